"""Stretches of a log in which the plant was another, as when an actuator was off or a dead time grew."""

from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.statistics.regressors import explained

_BLOCKS = 48
_SHORTEST = 20  # samples
_LONG_ENOUGH = 200  # samples, for a quarter of them to show an input's effect
_SPLITS = 5


class Stretch(NamedTuple):
    """From the sample `first` to `last`, the predictor's `signal` had `strength` times its effect elsewhere."""

    signal: int
    first: int
    last: int
    strength: float
    evidence: float


def other_stretch(predictor: Predictor) -> Stretch | None:
    """The clearest one, if it is beyond doubt. It is never the longer part of the log."""
    inputs = [signal for signal in range(predictor.n, predictor.n + predictor.m) if predictor.acts(signal)]
    found = max((_scan(predictor, signal) for signal in inputs), key=lambda one: one.evidence, default=None)
    if found is None or found.evidence < _thresholds.BEYOND_DOUBT / 2:
        return None
    # The stretch has bent the fit, so it shows better without it.
    for _ in range(2):
        left_out = np.zeros(len(predictor.valid), dtype=bool)
        left_out[found.first : found.last + 1] = True
        predictor.fit(left_out)
        found = _scan(predictor, found.signal)
    predictor.fit()
    # A shorter one may be no more than the start of a load.
    return found if found.evidence > _thresholds.BEYOND_DOUBT and found.last - found.first >= _SHORTEST else None


def _scan(predictor: Predictor, signal: int) -> Stretch:
    """Within each stretch of whole blocks and without, regress the errors on the input's effect and a constant."""
    counted = predictor.valid & ~predictor.touching(predictor.odd)
    effect = predictor.effect(signal, predictor.values[signal]) * counted
    errors = predictor.errors * counted
    samples = len(counted)
    edges = np.linspace(0, samples, int(np.clip(samples // _SHORTEST, 2, _BLOCKS)) + 1).astype(int)
    terms = np.array([np.broadcast_to(counted, effect.shape), effect, errors, effect**2, effect * errors, errors**2])
    sums = np.pad(np.cumsum(np.add.reduceat(terms, edges[:-1], axis=-1), axis=-1), [(0, 0), (0, 0), (1, 0)])
    starts, ends = np.triu_indices(len(edges), 1)
    within = sums[..., ends] - sums[..., starts]
    (slope, energy, noise), (other_slope, other_energy, other_noise) = map(_line, (within, sums[..., -1:] - within))
    evidence = (slope - other_slope) ** 2 / (np.maximum(noise, other_noise) * (1 / energy + 1 / other_energy))
    # Only a change beside a well-known strength counts.
    comparable = (1 + other_slope > 0.5) & (other_energy > _thresholds.BEYOND_DOUBT * other_noise)
    evidence[~comparable | (within[0, 0] < _SHORTEST / 2) | (2 * within[0, 0] > counted.sum() + _SHORTEST)] = 0
    best = int(np.argmax(evidence))
    first, last = _edges(errors - other_slope[best] * effect, effect, counted, edges[starts[best]], edges[ends[best]])
    strength = (1 + slope[best]) / max(1 + other_slope[best], 0.5)
    return Stretch(signal, first, last, float(strength), float(evidence[best]))


def _line(sums: Array) -> tuple[Array, Array, Array]:
    """The slope, the effect's energy and the variance that is left, with a constant for each output."""
    count, effect, errors, squares, products, error_squares = sums
    count = np.maximum(count, 1)
    energy = np.maximum(np.sum(squares - effect**2 / count, axis=0), 1e-9)
    slope = np.sum(products - effect * errors / count, axis=0) / energy
    left = np.sum(error_squares - errors**2 / count, axis=0) - slope**2 * energy
    return slope, energy, np.maximum(left / count.sum(axis=0), 1.0)


def _edges(errors: Array, effect: Array, counted: Array, start: int, end: int) -> tuple[int, int]:
    """To the sample: the stretch over which the line that fits from `start` to `end` gains most."""
    inside = np.flatnonzero(counted[start:end]) + start
    if not len(inside):
        return start, end - 1
    centred = effect - effect[:, inside].mean(axis=1, keepdims=True)
    slope = np.sum(centred[:, inside] * errors[:, inside]) / max(np.sum(centred[:, inside] ** 2), 1e-9)
    left = errors - errors[:, inside].mean(axis=1, keepdims=True) - slope * centred
    gained = np.r_[0, np.cumsum(np.sum(errors**2 - left**2, axis=0) * counted)]
    middle = (start + end) // 2
    return int(np.argmin(gained[: middle + 1])), middle + max(int(np.argmax(gained[middle:])) - 1, 0)


def turning_point(predictor: Predictor) -> int | None:
    """About the sample from which the inputs act in another way, such as later, if that is beyond doubt.

    The outputs' lags stay common to both parts, since a load would change those.
    """
    inputs = [signal for signal in range(predictor.n, predictor.n + predictor.m) if predictor.acts(signal)]
    count = len(predictor.rows)
    if not inputs or count < _LONG_ENOUGH:
        return None
    lags = np.vstack([predictor.lagged(signal, predictor.values[signal]) for signal in inputs])
    splits = np.linspace(count / 4, 3 * count / 4, _SPLITS).astype(int)
    later = np.zeros((_SPLITS, len(lags), count))
    for rows, split in zip(later, splits.tolist(), strict=True):
        rows[:, split:] = lags[:, split:] - lags[:, split:].mean(axis=1, keepdims=True)
    later = predictor.unexplained(later.reshape(-1, count)).reshape(later.shape)
    # The errors of a coarse sensor lie in a few samples, which any further regressor can explain.
    errors = predictor.fitted_errors * (predictor.least_error < 1)[:, None]
    shares, _ = explained(errors, later, count - predictor.terms)
    best = int(np.argmax(shares))
    is_clear = shares[best] > _thresholds.CHANGED and shares[best] * count > _thresholds.BEYOND_DOUBT + len(lags)
    return int(predictor.rows[splits[best]]) if is_clear else None
