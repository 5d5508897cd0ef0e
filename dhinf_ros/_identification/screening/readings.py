"""Recognising an input that is a noisy reading of a command in steps.

A dither looks the same, but the plant answers it. A slow plant hardly shows whether it does. So white noise between
steps, which no feedback explains, is a reading's unless the plant clearly answers it.
"""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, centred
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    ROWS_PER_TERM,
    LinearRegression,
    lag_count,
    lagged,
    whole_rows,
)

_QUARTILE = 0.45  # of the size of the difference of two Gaussians, in their deviations
_STEP = 7.0  # evidence; noise alone passes it in one sample of a hundred
_FLOOR = 0.5  # of an input's spread; above it there are no steps to be seen
_FAR = 4  # deviations of the floor; a larger change is a step
_ALTERNATING = 0.6  # the share of changes that turn back, which is 2/3 for white noise and 1/2 for a random walk
_SMOOTH = 0.4  # the same, below which the small changes are those of a curve
_SHOWN = 10.0  # evidence that the plant could give on a floor; one with less does the fit no harm


def noise_floor(values: Array) -> float:
    """The deviation of white noise between an input's steps, or 0 if it has no such floor."""
    changes = np.diff(values)
    changes = changes[np.isfinite(changes)]
    floor = float(np.quantile(np.abs(changes), 0.25)) / _QUARTILE if len(changes) > 1 else 0.0
    if not 0 < floor < _FLOOR * np.nanstd(values) or np.mean(changes[1:] * changes[:-1] < 0) < _SMOOTH:
        return 0.0
    for _ in range(2):  # the steps themselves raise the quartile
        levels = steps_of(values, floor)
        freedom = np.count_nonzero(np.diff(levels) == 0)
        floor = float(np.sqrt(np.nansum((values - levels) ** 2) / max(freedom, 1)))
    return float(f"{floor:.3g}")


def steps_of(values: Array, floor: float) -> Array:
    """Each stretch of one level as its mean. Stretches are joined, the most alike first, while noise explains them."""
    known = np.isfinite(values)
    sums = np.r_[0, np.cumsum(values[known] - values[known][0])]
    edges = np.arange(len(sums))
    while True:
        counts = np.diff(edges)
        means = np.diff(sums[edges]) / counts
        evidence = np.diff(means) ** 2 / (1 / counts[1:] + 1 / counts[:-1])
        beside = np.r_[np.inf, evidence, np.inf]
        joined = (evidence < _STEP * floor**2) & (evidence <= beside[:-2]) & (evidence <= beside[2:])
        if not joined.any():
            break
        edges = edges[np.r_[True, ~joined, True]]
    levels = np.full(len(values), np.nan)
    levels[known] = np.repeat(means, counts) + values[known][0]
    return levels


def is_reading(outputs: Array, inputs: Array, links: Array, which: int, floor: float) -> bool:
    """Whether the plant may answer the steps of one of the `inputs`, and not its `floor`.

    Args:
        outputs: As (outputs, samples), and NaN where unknown. So are the `inputs`.
    """
    values = np.vstack([outputs, inputs, _from_mean_so_far(inputs[which], steps_of(inputs[which], floor))])
    lags = lag_count(len(links) // 2, len(values))
    span = min(_thresholds.LONGEST_DEAD_TIME + LAGS, len(links) // (2 * ROWS_PER_TERM * len(values)))
    if span < 1:
        return False
    rows = whole_rows(values, links == LINKED, outputs, span)[-MOST_ROWS:]
    if 2 * len(rows) < min(len(links), MOST_ROWS):
        return False
    values = centred(values)[0]
    values[:-1] /= np.maximum(values[:-1].std(axis=1, keepdims=True), 1e-300)
    values[-1] /= np.nanstd(inputs[which])
    n = len(outputs)
    targets = values[:n, rows + 1]
    past = np.vstack([np.ones(len(rows)), *lagged(values[:n], rows, range(lags))])

    def squares(kept: float) -> Array:
        """With this share of the floor."""
        acting = values[n:-1].copy()
        acting[which] -= (1 - kept) * values[-1]
        regression = LinearRegression(np.vstack([past, *lagged(acting, rows, range(span))]))
        return np.asarray(np.mean(regression.residuals(targets) ** 2, axis=1) + _thresholds.LEAST_NOISE**2)

    # Small steps are lost with the floor, so even a reading predicts best with some of it.
    for_half, for_none = (len(rows) * np.log(squares(1.0) / squares(kept)).sum() for kept in (0.5, 0.0))
    if for_half > _thresholds.EARLY:
        return True
    shown = 4 * for_half - 2 * for_none  # the curvature of the evidence
    return bool(for_half > -_thresholds.DECISIVE and shown > _SHOWN and _is_bare_noise(inputs[which], outputs, floor))


def _is_bare_noise(values: Array, outputs: Array, floor: float) -> bool:
    """Whether the `values` have steps, and between them white noise that does not follow the `outputs`."""
    changes, moves = np.diff(values), np.diff(outputs)
    is_quiet = (np.abs(changes) < _FAR * floor) & np.isfinite(moves).all(axis=0)
    pairs = np.flatnonzero(is_quiet[:-1] & is_quiet[1:])
    if np.mean(np.abs(changes) > 2 * _FAR * floor) < _thresholds.RARELY or len(pairs) < ROWS_PER_TERM * LAGS:
        return False
    if np.mean(changes[pairs] * changes[pairs + 1] < 0) < _ALTERNATING:
        return False
    moves = moves / (moves[:, pairs].std(axis=1, keepdims=True) + 1e-300)
    left = LinearRegression(np.vstack([moves[:, pairs], moves[:, pairs + 1]])).residuals(changes[pairs + 1])
    return bool(left.var() > (1 - _thresholds.WORTH_TELLING) * changes[pairs + 1].var())


def _from_mean_so_far(values: Array, levels: Array) -> Array:
    """Each value less the mean of its stretch up to there. Under feedback, the later ones would foretell the output."""
    samples = np.arange(len(values))
    starts = np.maximum.accumulate(np.where(np.diff(levels, prepend=np.nan) != 0, samples, 0))
    sums = np.r_[0, np.nancumsum(values - levels)]
    return np.asarray(values - levels - (sums[1:] - sums[starts]) / (samples + 1 - starts))
