"""Recognising an output that was filled in between its true samples: by holding them, by lines or by splines.

Each leaves pieces of polynomials, within which a difference of the column vanishes but for rounding. A coarse sensor
has such pieces too, but no sharp corners between them. A plant with no noise may have both, but then its inputs
explain the corners.
"""

from typing import Literal, NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.transitions import centred
from dhinf_ros._identification.screening.signals import quantum, spans_of
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    ROWS_PER_TERM,
    lag_count,
    lagged,
    lagged_regression,
    whole_rows,
)

Filling = Literal["held", "lines", "splines"]

_ORDERS: dict[Filling, int] = {"held": 1, "lines": 2, "splines": 4}  # of the difference that vanishes
_FEWEST = 20  # pieces
_LONGEST_PERIOD = 64
_NARROW = 0.25  # of a signal's spread
_SHARP = 5  # times as many differences are far from rounding as near it
_NEARLY_ALL = 0.95
_MOST_TOUCHED = 0.75  # of the samples, that are repeats or follow one
_DIGITS = range(3, 8)  # a logger may keep more, but single precision does not


class Pieces(NamedTuple):
    """How a column was filled in. `period` is that of its true samples, or 0 if they are irregular."""

    filling: Filling
    period: int


def pieces_of(values: Array, inputs: Array) -> Pieces | None:
    """Of an output (samples,) beside the `inputs` (inputs, samples) that drive it. Both are NaN where unknown."""
    if np.count_nonzero(np.abs(np.diff(values)) > 0) < _FEWEST:
        return None
    tried = {filling: _Differences(values, filling) for filling in _ORDERS}
    # A spline is straight here and there, and a line is a spline, so the kind that leaves the fewest bends is first.
    for filling, differences in sorted(tried.items(), key=lambda pair: np.count_nonzero(pair[1].bent)):
        period = differences.period()
        if (period or differences.are_sharp()) and not differences.follow(inputs, bool(period)):
            return None if not period and differences.are_within_noise(inputs) else Pieces(filling, period)
    return None


def true_samples(values: Array, pieces: Pieces) -> Array:
    """Marks those of the `values` that are readings: the corners."""
    corners = _Differences(values, pieces.filling).corners
    if pieces.period:
        phases = np.arange(len(values)) % pieces.period
        corners = phases == np.argmax(np.bincount(phases, corners))
    return np.asarray(corners & np.isfinite(values))


def is_compressed(values: Array, pieces: Pieces) -> bool:
    """Whether a piece ended when the signal left a narrow band, as in a historian. Then no value is far off.

    Each corner is then usually near the line between those beside it.
    """
    if pieces.period:
        return False
    corners = np.flatnonzero(true_samples(values, pieces))
    line = np.interp(corners[1::2], corners[::2], values[corners[::2]])
    return bool(np.median(np.abs(values[corners[1::2]] - line)) < _NARROW * np.nanstd(values))


def resolution(values: Array) -> float:
    """The step to which a signal was rounded, by its sensor or by the digits of the file."""
    known = values[np.isfinite(values) & (values != 0)]
    levels = np.unique(known)
    if len(levels) < 2:
        return 0.0
    decades = 10 ** np.floor(np.log10(np.abs(levels)) + 1)
    scaled = (levels / decades * 10**count for count in _DIGITS)
    exact = [np.abs(one - np.round(one)).max() < 1e-6 for one in scaled]
    digits = _DIGITS[exact.index(True)] if any(exact) else _DIGITS[-1]
    # A sensor that keeps meeting the same levels has their step, even if a few values lie between them.
    recurring = 2 * len(levels) < np.count_nonzero(np.diff(known))
    step = quantum(levels) if recurring else np.diff(levels).min()
    return float(max(step, decades.max() / 10**digits, np.finfo(np.float32).eps * np.abs(levels).max()))


class _Differences:
    """Those that vanish within a piece. Entry k is over the samples from k to k + order.

    Attributes:
        straight: Those within rounding. The `bent` ones are beyond it, and an unknown one is neither.
        corners: The samples at which a new piece starts.
    """

    def __init__(self, values: Array, filling: Filling) -> None:
        self._values = values
        self._order = _ORDERS[filling]
        self._differences = np.diff(values, self._order)
        # Rounding leaves a held value as it is.
        self._step = quantum(values) if filling == "held" else resolution(values)
        self._rounding = 0 if filling == "held" else 1.01 * 2 ** (self._order - 1) * self._step
        self.straight = np.abs(self._differences) <= self._rounding
        self.bent = np.abs(self._differences) > self._rounding
        inner = max(self._order - 1, 1)
        all_bent = np.convolve(self.bent, np.ones(inner)) == inner
        self.corners = np.r_[False, all_bent, False][: len(values)]

    def period(self) -> int:
        """The longest one of which nearly all corners have the same phase, or 0."""
        corners = np.flatnonzero(self.corners)
        if len(corners) < _FEWEST:
            return 0
        periods = range(min(np.diff(corners).max(), _LONGEST_PERIOD), 1, -1)
        return next((one for one in periods if np.bincount(corners % one).max() >= _NEARLY_ALL * len(corners)), 0)

    def are_sharp(self) -> bool:
        """Whether there are many pieces, with few differences between those that vanish and the corners."""
        sizes = np.abs(self._differences)
        far = sizes > _thresholds.QUANTA * max(self._rounding, self._step)
        near = np.count_nonzero(self.bent & ~far)
        if self._order == 1:
            return self._are_held(sizes) and bool(far.sum() > _SHARP * near)
        moving = np.abs(np.diff(self._values))[: len(sizes)] > self._step
        straight = self.straight & moving
        is_common = len(spans_of(straight)) >= _FEWEST and straight.mean() > _thresholds.RARELY
        return bool(is_common and min(far.sum(), straight.sum()) > _SHARP * near)

    def are_within_noise(self, inputs: Array) -> bool:
        """Whether a value is repeated only in quiet times, as by a sensor that reports each change beyond a fine band.

        The repeats and the steps that end them are then better predicted than the other samples, and do no harm.
        """
        signals = np.nan_to_num(centred(np.vstack([self._values, inputs]))[0])
        signals /= signals.std(axis=1, keepdims=True) + 1e-300
        lags = lag_count(len(self._values), len(signals))
        links = np.ones(len(self._values) - 1, dtype=bool)
        rows = whole_rows(self._values[None], links, self._values[None], lags + 1)[:MOST_ROWS]
        if self._order > 1 or len(rows) < ROWS_PER_TERM * lags * len(signals):
            return False
        is_touched = self.straight[rows] | self.straight[rows - 1]
        if not 0 < is_touched.mean() < _MOST_TOUCHED:
            return False
        regression = lagged_regression(signals, rows, dict.fromkeys(range(len(signals)), range(lags)))
        errors = regression.residuals(signals[0, rows + 1])
        return bool(rms(errors[is_touched]) < rms(errors[~is_touched]))

    def _are_held(self, steps: Array) -> bool:
        """A plant at rest leaves a value slowly, and a clipped sensor repeats only the ends of its range."""
        ends = np.nanmin(self._values), np.nanmax(self._values)
        repeats = self.straight & ~np.isin(self._values[1:], ends)
        exits = steps[1:][repeats[:-1] & self.bent[1:]]
        if len(exits) < _FEWEST or repeats.mean() <= 2 * _thresholds.RARELY:
            return False
        return bool(2 * np.median(exits) > np.median(steps[self.bent]))

    def follow(self, inputs: Array, is_periodic: bool) -> bool:
        """Whether the inputs' changes explain the corners, as for an integrator with no noise.

        On a regular grid, they may meet the corners by chance. Elsewhere it is enough that they always do.
        """
        changes = np.nan_to_num(np.diff(inputs))
        changes = changes[changes.any(axis=1)]
        span = min(_thresholds.LONGEST_DEAD_TIME + LAGS, len(self.bent) // (ROWS_PER_TERM * max(len(changes), 1)))
        rows = np.flatnonzero(self.bent | self.straight) + self._order - 1
        rows = rows[rows >= span][:MOST_ROWS]
        if not len(changes) or not span or not self.bent[rows + 1 - self._order].any():
            return False
        differences = self._differences[rows + 1 - self._order]
        bent = self.bent[rows + 1 - self._order]
        lately = np.convolve(changes.any(axis=0), np.ones(max(self._order - 1, 1))) > 0
        moved = lagged(lately, rows, range(span))
        coincide = (moved[:, bent].mean(axis=1) > _NEARLY_ALL) & (2 * moved[:, ~bent].sum(axis=1) < np.sum(~bent))
        if coincide.any() and not is_periodic:
            return True
        changes /= changes.std(axis=1, keepdims=True) + np.abs(changes.mean(axis=1, keepdims=True))
        left = lagged_regression(changes, rows, dict.fromkeys(range(len(changes)), range(span))).residuals(differences)
        of_rounding = max(self._rounding, self._step) ** 2 / 4 * (self._order > 1)
        share = 1 - _NEARLY_ALL if is_periodic else _thresholds.LEAST_NOISE**2
        return bool(np.mean(left[bent] ** 2) < share * np.mean(differences[bent] ** 2) + of_rounding)
