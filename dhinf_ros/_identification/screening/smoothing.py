"""Recognising an output that a filter has smoothed, and undoing the filter where it is a usual one.

A sensor's noise has every frequency. Where a filter has taken some out, the best prediction magnifies them greatly,
and so would a controller. Only a filter's gain is undone. If it was not centred, its delay stays in the plant.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.transitions import LINKED, centred
from dhinf_ros._identification.screening.pieces import resolution
from dhinf_ros._identification.screening.signals import spans_of
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    ROWS_PER_TERM,
    lagged_regression,
    whole_rows,
)

_WIDEST = 15  # samples
_EXACT = 1e-5  # of an output's spread; a prediction with less error leaves no noise in which a notch could show
_OCTAVES = 0.4 / 2 ** np.arange(4)  # where each starts, in shares of the highest frequency
_LAGS = range(-LAGS, _thresholds.LONGEST_DEAD_TIME + LAGS)
_BAND = 1.25  # a level is the mean from a frequency to this multiple of it
_SMOOTH_INPUT = 0.1  # of its spread, as its fourth difference; steps leave far more
_SEGMENT = 256  # samples
_KAISER = 16  # its window then leaks less than the digits of a log
_SMOOTH = 41  # frequencies, over which a plant's spectrum changes little
_LEAST_DAMPING = 1e-9  # of the inverse, which has no limit where the filter's gain is zero


@cache
def _usual_filters() -> list[Array]:
    """Moving means, triangles, and the parabolas of Savitzky and Golay."""
    means = [np.ones(width) / width for width in range(2, _WIDEST + 1)]
    triangles = [np.convolve(mean, mean) for mean in means[: _WIDEST // 2]]
    parabolas = [np.linalg.pinv(np.vander(np.arange(-half, half + 1), 3))[-1] for half in range(2, _WIDEST // 2 + 1)]
    return means[1:] + triangles + parabolas


class Spectrum:
    """What an output (samples,) shows beside the `inputs` (inputs, samples), both NaN where unknown.

    Attributes:
        magnification: The most that the best prediction makes of a sine in the output, at any frequency.
    """

    def __init__(self, output: Array, inputs: Array, links: Array) -> None:
        self._output = output[-MOST_ROWS:]
        self._links = links[len(output) - len(self._output) :]
        inputs = centred(inputs[:, -MOST_ROWS:])[0]
        inputs = inputs[inputs.any(axis=1)]
        self._inputs = inputs / inputs.std(axis=1, keepdims=True)
        self.magnification = 0.0
        self._error = 0.0
        rows = whole_rows(self._output[None], self._links == LINKED, self._output[None], LAGS) + 1
        if len(rows) < 2 * ROWS_PER_TERM * LAGS * (len(inputs) + 1) or not np.ptp(self._output[rows]):
            return
        values = np.vstack([centred(self._output[None])[0] / self._output[rows].std(), self._inputs])
        regression = lagged_regression(values, rows, dict.fromkeys(range(len(values)), range(1, LAGS + 1)))
        weights = regression.coefficients(values[0, rows])[:LAGS]
        self._error = float(rms(regression.residuals(values[0, rows])))
        self.magnification = float(np.abs(np.fft.rfft(np.r_[1, -weights], 8 * LAGS)).max())

    def usual_filter(self, may_share: bool) -> list[float] | None:
        """The taps of the one whose notches the output has, if any.

        Inputs that step on a grid have notches too. Unless it `may_share` them with the inputs, those do not count.
        """
        if self._stretch.shape[1] < 2 * _SEGMENT or self._error < _EXACT:
            return None
        output, *inputs = self._stretch
        if self.magnification > _thresholds.NO_FLOOR and np.all(rms(np.diff(self._stretch[1:], 4)) < _SMOOTH_INPUT):
            return None  # with no noise, the output has only the inputs' few frequencies
        rounding = resolution(self._output) ** 2 / 12
        evidence = _notch_evidence(output, _usual_filters(), rounding)
        taps = _usual_filters()[int(np.argmax(evidence))]
        if evidence.max() < _thresholds.NOTCH:
            return None
        if not may_share and any(_notch_evidence(one, _usual_filters(), 0).max() > 0 for one in inputs if np.ptp(one)):
            return None
        undone = Unfilter(self._output, self._inputs, self._links).undone(taps.tolist())
        has_floor = Spectrum(undone, self._inputs, self._links).magnification < _thresholds.NO_FLOOR
        return taps.tolist() if has_floor else None

    def fall(self) -> float:
        """The most decibels by which the output falls off within an octave, where the inputs hardly do."""
        if self._stretch.shape[1] < 2 * _SEGMENT or not len(self._inputs):
            return 0.0
        segments = sliding_window_view(np.diff(self._stretch), _SEGMENT, axis=1)[:, :: _SEGMENT // 4]
        power = np.mean(np.abs(np.fft.rfft(segments * np.kaiser(_SEGMENT, _KAISER))) ** 2, axis=1) + 1e-300
        shares = np.linspace(0, 1, power.shape[1])

        def level(start: float) -> Array:
            return np.asarray(10 * np.log10(power[:, (start <= shares) & (shares <= _BAND * start)].mean(axis=1)))

        falls = np.array([level(start) - level(2 * start) for start in _OCTAVES])
        return float(np.max(falls[:, 0], initial=0, where=falls[:, 1:].max(axis=1) < _thresholds.STEEP / 3))

    @cached_property
    def _stretch(self) -> Array:
        """The output and the inputs in the longest unbroken stretch, but for the ends, where filters differ."""
        unbroken = spans_of(np.isfinite(np.diff(self._output)) & (self._links == LINKED))
        first, last = max(unbroken, key=lambda span: span[1] - span[0], default=(0, 0))
        return np.vstack([self._output, self._inputs])[:, first + LAGS : max(last - LAGS, 0)]


def _notch_evidence(values: Array, filters: Sequence[Array], rounding: float) -> Array:
    """For each filter, that the spectrum is a smooth one behind it, and not a smooth one (Whittle's likelihood).

    `rounding` is the power of the white noise that came after the filter.
    """
    from scipy.ndimage import convolve1d

    steps = np.diff(values)
    window = np.hanning(len(steps))
    power = np.abs(np.fft.rfft(steps * window)) ** 2 / (window @ window) + 1e-300
    gains = np.array([np.abs(np.fft.rfft(taps, len(steps))) ** 2 for taps in (np.ones(1), *filters)])
    gains = convolve1d(gains, [1 / 6, 2 / 3, 1 / 6], mode="mirror")  # as the window blurs them

    def smooth(spectra: Array) -> Array:
        return np.asarray(convolve1d(spectra, np.ones(_SMOOTH) / _SMOOTH, mode="mirror"))

    gains += rounding * np.abs(np.fft.rfft([1, -1], len(steps))) ** 2 * smooth(gains) / smooth(power)
    expected = gains * smooth(power / gains)
    deviances = np.sum(np.log(expected) + power / expected, axis=1)
    return np.asarray(deviances[0] - deviances[1:])


class Unfilter:
    """Undoes a centred filter on an `output` (samples,). What a notch took out comes from the `inputs`, as far as they
    explain it.
    """

    def __init__(self, output: Array, inputs: Array, links: Array) -> None:
        self._output = output
        self._links = links
        # That of Wiener's inverse: the power of the rounding, over that of the output's steps.
        self._damping = max(resolution(output) ** 2 / 12 / float(np.nanvar(np.diff(output))), _LEAST_DAMPING)
        steps = np.nan_to_num(np.diff(inputs))
        self._steps = steps[steps.any(axis=1)] / rms(steps[steps.any(axis=1)])[:, None]
        rows = whole_rows(output[None], links == LINKED, output[None], len(_LAGS) + _WIDEST)[-MOST_ROWS:] - _WIDEST
        self._rows = rows
        self._driven = lagged_regression(self._steps, rows, dict.fromkeys(range(len(self._steps)), _LAGS))

    def undone(self, taps: Sequence[float]) -> Array:
        """It is unknown where the filter reached over an end or a gap, as each tool has its own way with those."""
        alone = self._smoothest(self._output, taps)
        weights = self._driven.coefficients(np.diff(alone)[self._rows])[:-1].reshape(-1, len(_LAGS))
        driven = np.zeros(len(alone))
        for steps, response in zip(self._steps, weights, strict=True):
            driven[1:] += np.cumsum(np.convolve(steps, response)[LAGS:][: len(steps)])
        smoothed = np.convolve(driven, taps)[(len(taps) - 1) // 2 :][: len(driven)]
        return np.asarray(driven + self._smoothest(self._output - smoothed, taps))

    def _smoothest(self, values: Array, taps: Sequence[float]) -> Array:
        """The smoothest signal of which the `values` are the centred filter, up to their rounding."""
        from scipy.linalg import solveh_banded

        width = len(taps)
        half = width // 2
        (deviations,), (mean,) = centred(values[None])
        whole = np.convolve(np.isfinite(values), np.ones(width), "valid") == width
        whole &= np.convolve(self._links == LINKED, np.ones(width - 1), "valid") == width - 1
        bands = np.zeros((width, len(values)))
        for later, weight in enumerate(taps):
            for earlier in range(later + 1):
                bands[later - earlier, earlier : earlier + len(whole)] += weight * taps[earlier] * whole
        bands[:2] += self._damping * np.array([[2], [-1]])
        pull = np.convolve(deviations[half : half + len(whole)] * whole, taps)
        known = np.r_[np.zeros(half, bool), whole, np.zeros(width - 1 - half, bool)]
        return np.where(known, mean + solveh_banded(bands, pull, lower=True), np.nan)
