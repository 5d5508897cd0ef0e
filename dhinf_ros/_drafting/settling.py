"""Whether a logged output settles on a command itself, as a servo's position does."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import correlate, lfilter

from dhinf_ros._arrays import Array

_FEWEST_ROWS = 20
_MOST_ROWS = 2000  # a longer log is averaged down, which keeps its gain
_SLOWEST = 0.25  # of the log, for a lag and for a dead time; of anything slower the log does not show the end
_FASTEST = 0.05  # samples; such a lag is none
_LAGS_TRIED = 16
_DAMPINGS = (0.1, 0.3, 1.0)
_UNEXPLAINED = 0.25  # of the power that the command explains; noise of half the motion leaves as much
_WORTH_A_TERM = 0.8  # of the simpler response's error; a sine fits any gain if the lag is free to make up for it
# The fit of second order takes longest, and is spared where that of first order leaves no hope:
_HOPELESS = 0.05  # the explained power, as a share of the error
_HOPELESS_GAIN = 0.3


class _Response(NamedTuple):
    """An output as `gain` times the lagged command plus `offset`. `lag` is in samples, and `error` is a power."""

    gain: float
    offset: float
    lag: float
    error: float
    explained: float

    @property
    def fits(self) -> bool:
        return self.error < _UNEXPLAINED * self.explained


def misfit_of(command: Array, output: Array, sag: float) -> float | None:
    """How closely an output follows a command, after a dead time and a lag of up to second order.

    The command need never rest, as the gain is that of a fitted response.

    Args:
        command: As (samples,), NaN where unknown.
        output: The same, on the same time grid.
        sag: How far the gain may be under 1. It may be over 1 by half as much, and so large may the offset be, as a
            share of the command's range.

    Returns:
        The power of what is left of the output, as a share of the command's part. None if it does not follow.
    """
    command, output = _shortened(command, output)
    known = np.isfinite(output)
    if known.sum() < _FEWEST_ROWS or not np.ptp(command) or not np.ptp(output[known]):
        return None
    mean = command.mean()
    width = np.ptp(command)
    if np.abs(output[known] - mean).min() > width + sag * abs(mean):  # far apart, which spares the fit
        return None
    response = _simplest_response((command - mean) / width, (output - mean) / width)
    # A gain under 1 leaves the output short of the mean command by itself, if the sag is towards 0.
    by_gain = (response.gain - 1) * mean / width
    offset = response.offset - np.clip(response.offset, min(by_gain, 0), max(by_gain, 0))
    ends_on_it = -sag <= response.gain - 1 <= sag / 2 and abs(offset) <= sag / 2
    is_shown = response.fits and response.lag <= _SLOWEST * len(command)
    return response.error / response.explained if ends_on_it and is_shown else None


def _shortened(command: Array, output: Array) -> tuple[Array, Array]:
    """From the first command on, with each command held through any gap, in few enough rows."""
    given = np.flatnonzero(np.isfinite(command))
    if not len(given):
        return command[:0], output[:0]
    rows = np.arange(given[0], len(command))
    command = command[given[np.searchsorted(given, rows, side="right") - 1]]
    output = output[rows]
    starts = np.arange(0, len(rows), -(-len(rows) // _MOST_ROWS))
    return _means(command, starts), _means(output, starts)


def _means(values: Array, starts: Array) -> Array:
    known = np.isfinite(values)
    counts = np.add.reduceat(known.astype(float), starts)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.where(counts, counts, np.nan)


def _simplest_response(command: Array, output: Array) -> _Response:
    """The fit with a dead time alone, unless a lag of the first order or of the second does clearly better."""
    lags = np.log(np.geomspace(_FASTEST, len(command), _LAGS_TRIED))
    delayed = _fitted(command, output, [[]])
    best = _clearly_better(delayed, _fitted(command, output, [[lag] for lag in lags]))
    is_unrelated = best.explained < _HOPELESS * best.error
    if is_unrelated or (best.fits and not _HOPELESS_GAIN < best.gain < 1 / _HOPELESS_GAIN):
        return best
    shapes = [[lag, np.log(damping)] for lag in lags for damping in _DAMPINGS]
    return _clearly_better(best, _fitted(command, output, shapes))


def _clearly_better(simple: _Response, rich: _Response) -> _Response:
    return rich if rich.error < _WORTH_A_TERM * simple.error else simple


def _fitted(command: Array, output: Array, shapes: list[list[float]]) -> _Response:
    """The least-squares fit, from the best of the `shapes`, which are as `_poles` takes them."""

    def errors(parameters: Array) -> Array:
        return _regressed(command, output, parameters)[1]

    starts = [np.array([_dead_time(_lagged(command, _poles(shape)), output), *shape]) for shape in shapes]
    start = min(starts, key=lambda parameters: float(np.square(errors(parameters)).sum()))
    return _regressed(command, output, least_squares(errors, start, ftol=1e-3, max_nfev=30).x)[0]


def _poles(shape: "Array | list[float]") -> Array:
    """From nothing, from the logarithm of a time constant in samples, or from that and the logarithm of a damping."""
    sizes = np.exp(np.clip(shape, np.log(_FASTEST), np.log(_MOST_ROWS / _FASTEST)))
    if len(sizes) < 2:
        return np.exp(-1 / sizes)
    lag, damping = sizes
    root = np.emath.sqrt(damping**2 - 1)
    rates = (damping + np.array([root, -root])) / lag
    # A swing that is faster than the samples would pass for a slow one.
    return np.exp(-rates.real - 1j * rates.imag.clip(-np.pi, np.pi))


def _lagged(signal: Array, poles: Array) -> Array:
    """Through a filter of gain 1."""
    denominator = np.atleast_1d(np.poly(poles)).real
    return np.asarray(lfilter([denominator.sum()], denominator, signal))


def _dead_time(lagged: Array, output: Array) -> float:
    """The shift in samples at which the two agree best."""
    agreement = correlate(np.nan_to_num(output - np.nanmean(output)), lagged - lagged.mean(), method="fft")
    return float(np.argmax(agreement[len(output) - 1 :][: int(_SLOWEST * len(output))]))


def _regressed(command: Array, output: Array, parameters: Array) -> tuple[_Response, Array]:
    """The best gain, offset and first state for a dead time and a shape, and the errors that they leave."""
    dead_time = abs(parameters[0])
    poles = _poles(parameters[1:])
    rows = np.arange(len(command))
    moved = _lagged(np.interp(rows - dead_time, rows, command), poles)
    # The log need not start at rest, and does not say what was commanded before it.
    kicks = [rows == row for row in range(len(poles))] + [rows < dead_time]
    fading = [_lagged(kick.astype(float), poles) for kick in kicks]
    known = np.isfinite(output)
    columns = np.column_stack([moved, np.ones(len(rows)), *fading])[known]
    weights = np.linalg.lstsq(columns, output[known], rcond=None)[0]
    errors = output[known] - columns @ weights
    lag = -1 / np.log(np.abs(poles).max(initial=np.exp(-1 / _FASTEST)))
    explained = np.var(weights[0] * moved[known])
    return _Response(weights[0], weights[1], lag, float(np.mean(errors**2)), float(explained)), errors
