"""What a log shows of a plant that is not linear, beyond any map of its actuators."""

from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening import causes
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.statistics.lagged import LAGS, lagged, lagged_regression
from dhinf_ros._network.model import Signal

_ALL_BUT_LINEAR = 0.02  # of a shape's size; of an input with two levels, only a trace of its older lags is left


class Nonlinearity(NamedTuple):
    """The `share` of the errors' power that depends on the level of a `signal`, or if `of_change` on its change.

    The signal is named only if it `is_the_cause`, and less excitation is advised only if it `is_straighter_within`.
    """

    signal: Signal
    of_change: bool
    share: float
    is_the_cause: bool = False
    is_straighter_within: bool = False

    def __str__(self) -> str:
        cause = "a term whose cause the log does not tell"
        if self.is_the_cause:
            kind = "the size or direction of the changes" if self.of_change else "a bend in the effect"
            cause = f"{kind} of {self.signal[1]}"
        cure = "; record with less excitation around the operating point" * self.is_straighter_within
        return f"the plant is not linear over this range: {cause} explains {self.share:.0%} of the residual{cure}"


def nonlinearity(predictor: Predictor, subsystems: int) -> Nonlinearity | None:
    """The strongest one in the subsystem's own signals, if it is large and, in a network of that size, significant."""
    if not predictor.usable:
        return None
    tests = [(signal, False) for signal in range(predictor.n)]
    tests += [(signal, of_change) for signal in predictor.inputs for of_change in (False, True)]
    return _strongest(predictor, tests, subsystems)


def changes_matter(predictor: Predictor, signal: int) -> bool:
    """Whether the size or direction of this input's changes shows in the errors."""
    return _strongest(predictor, [(signal, True)], 1) is not None


def _strongest(predictor: Predictor, tests: list[tuple[int, bool]], subsystems: int) -> Nonlinearity | None:
    """Each of the `tests` is a signal, and whether it is of that signal's changes."""
    groups = np.array([_shapes(predictor, signal, of_change) for signal, of_change in tests])
    errors = predictor.fit.errors[:, predictor.fit.rows]
    # Errors that are mere rounding may have any shape.
    errors = errors * (errors.std(axis=1, keepdims=True) > 1e-3)
    shares, chances = predictor.regression().f_test(errors, groups)
    shares = shares * (chances * len(tests) * subsystems < _thresholds.FALSE_REFUTATIONS)
    shares *= shares > [_thresholds.OF_CHANGES if of_change else _thresholds.WORTH_TELLING for _, of_change in tests]
    best = int(np.argmax(shares))
    if not shares[best]:
        return None
    signal, of_change = tests[best]
    named = causes.is_the_cause(predictor, groups[best])
    cured = named and not of_change and causes.is_straighter_within(predictor, signal)
    return Nonlinearity(predictor.signals[signal], of_change, float(shares[best]), named, cured)


def _shapes(predictor: Predictor, signal: int, of_change: bool) -> Array:
    """Two nonlinear functions of the signal, each at two lags, as (4, fitted rows)."""
    values = predictor.values[signal]
    change = np.diff(values, prepend=values[0])
    if of_change:
        moved = np.maximum.accumulate(np.where(change != 0, np.arange(len(change)), 0))
        shapes = np.array([np.sign(change[moved]), change * np.abs(change)])
    else:
        shapes = np.array([values * values, values * values * values])
    sizes = shapes.std(axis=1, keepdims=True)
    shapes /= np.where(sizes, sizes, 1)
    if signal >= predictor.n:
        # Their linear part, back to the level before a held input's last change, would only stand in for further lags.
        # The first rows have no such past, so what is left of them would mark only the log's start.
        rows = np.arange(2 * LAGS, len(values))
        shapes[:, rows] = lagged_regression(values[None], rows, {0: range(2 * LAGS)}).residuals(shapes[:, rows])
        shapes[:, : rows[0]] = 0
        shapes *= np.mean(np.abs(shapes[:, predictor.fit.rows]), axis=1, keepdims=True) > _ALL_BUT_LINEAR
        # They act as the input itself does, on the output that feels it most.
        weights = max(predictor.fit.kernel[:, signal, 1:], key=lambda row: row @ row)
        shapes = np.array([np.convolve(row, weights / np.linalg.norm(weights))[: len(values)] for row in shapes])
    return np.vstack(list(lagged(shapes, predictor.fit.rows, (1, 2))))
