"""Recognising an output that a filter has smoothed, and undoing the filter where it is a usual one.

A sensor's noise has every frequency. Where a filter has taken some out, the best prediction magnifies them greatly,
and so would a controller. Only a filter's gain is undone. If it was not centred, its delay stays in the plant.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.transitions import LINKED, centred
from dhinf_ros._identification.screening.pieces import resolution
from dhinf_ros._identification.screening.signals import spans_of
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    ROWS_PER_TERM,
    LinearRegression,
    lagged,
    lagged_regression,
    whole_rows,
)

_WIDEST = 15  # samples
_FREQUENCIES = 1 << 14
_EXACT = 1e-6  # of an output's spread; a prediction with less error is that of a plant with no noise
_OCTAVES = 0.4 / 2 ** np.arange(4)  # where each starts, in shares of the highest frequency
_LAGS = range(-LAGS, _thresholds.LONGEST_DEAD_TIME + LAGS)
_SEGMENT = 256  # samples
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
        rows = whole_rows(self._output[None], self._links == LINKED, self._output[None], LAGS) + 1
        if len(rows) < 2 * ROWS_PER_TERM * LAGS * (len(inputs) + 1) or not np.ptp(self._output[rows]):
            return
        values = np.vstack([centred(self._output[None])[0] / self._output[rows].std(), self._inputs])
        regression = lagged_regression(values, rows, dict.fromkeys(range(len(values)), range(1, LAGS + 1)))
        weights = regression.coefficients(values[0, rows])[:LAGS]
        self.magnification = float(np.abs(np.fft.rfft(np.r_[1, -weights], 8 * LAGS)).max())

    def usual_filter(self, may_share: bool) -> list[float] | None:
        """The taps of the one whose undoing makes the output decisively likelier, if any.

        Unless it `may_share` a notch with the inputs, one that does is not tried.
        """
        # The inputs may have notches of their own, so all that they explain is taken out, before and after.
        around = whole_rows(self._output[None], self._links == LINKED, self._output[None], len(_LAGS) + _WIDEST)
        rows = around - _WIDEST
        if len(rows) < ROWS_PER_TERM * (len(_LAGS) * len(self._inputs) + LAGS):
            return None
        driven = lagged_regression(self._inputs, rows, dict.fromkeys(range(len(self._inputs)), _LAGS))
        spread = self._output[rows].std()

        def variance(values: Array) -> float:
            left = driven.residuals(lagged(values - values[rows].mean(), rows, range(LAGS + 1)) / spread)
            return float(np.mean(LinearRegression(left[1:]).residuals(left[0]) ** 2))

        as_logged = variance(self._output)
        if as_logged < _EXACT**2:
            return None

        inverse_filter = Unfilter(self._output, self._inputs, self._links)

        def evidence(taps: Array) -> float:
            gain = np.abs(np.fft.rfft(taps, _FREQUENCIES))
            roughness = np.abs(np.fft.rfft([1, -1], _FREQUENCIES)) ** 2
            inverse = np.maximum(gain, 1 / _FREQUENCIES) / (gain**2 + inverse_filter.damping * roughness)
            undone = variance(inverse_filter.undone(taps.tolist()))
            return float(len(rows) * (np.log(as_logged / undone) + 2 * np.log(inverse).mean()))

        filters = [taps for taps in _usual_filters() if may_share or not self._shares_notch(taps)]
        # A wider filter may hold the zeros of the true one, and the prediction then cancels the others.
        scores = [evidence(taps) - _thresholds.WORTH_A_TAP * len(taps) for taps in filters]
        if max(scores, default=0) < _thresholds.DECISIVE:
            return None
        taps: list[float] = filters[int(np.argmax(scores))].tolist()
        undone = Spectrum(inverse_filter.undone(taps), self._inputs, self._links)
        return None if undone.magnification > _thresholds.NO_FLOOR else taps

    def fall(self) -> float:
        """The most decibels by which the output falls off within an octave, where the inputs hardly do."""
        first, last = max(spans_of(np.isfinite(self._output[1:]) & (self._links == LINKED)), key=lambda s: s[1] - s[0])
        if last - first < 2 * _SEGMENT or not len(self._inputs):
            return 0.0
        values = np.vstack([self._output, self._inputs])[:, first + 1 : last + 2]
        segments = np.lib.stride_tricks.sliding_window_view(np.diff(values), _SEGMENT, axis=1)[:, :: _SEGMENT // 4]
        power = np.mean(np.abs(np.fft.rfft(segments * np.kaiser(_SEGMENT, 16))) ** 2, axis=1) + 1e-300

        def level(share: float) -> Array:
            return np.asarray(
                10 * np.log10(power[:, int(share * _SEGMENT / 2) : int(share * _SEGMENT * 0.625) + 1].mean(axis=1))
            )

        falls = np.array([level(start) - level(2 * start) for start in _OCTAVES])
        return float(np.max(falls[:, 0], initial=0, where=falls[:, 1:].max(axis=1) < _thresholds.STEEP / 3))

    def _shares_notch(self, taps: Array) -> bool:
        """Inputs that step on a grid lack some frequencies, and so may a neighbour's, which is noise here."""
        period = int(np.gcd.reduce(np.diff(np.flatnonzero(np.diff(self._inputs).any(axis=0)))))
        notches = np.exp(2j * np.pi * np.arange(1, period) / max(period, 1))
        return bool(np.any(np.abs(np.polyval(taps, notches)) < _EXACT))


class Unfilter:
    """Undoes a centred filter on an `output` (samples,). What a notch took out comes from the `inputs`, as far as they
    explain it.

    Attributes:
        damping: That of Wiener's inverse: the power of the rounding, over that of the output's steps.
    """

    def __init__(self, output: Array, inputs: Array, links: Array) -> None:
        self._output = output
        self._links = links
        self.damping = max(resolution(output) ** 2 / 12 / float(np.nanvar(np.diff(output))), _LEAST_DAMPING)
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
        bands[:2] += self.damping * np.array([[2], [-1]])
        pull = np.convolve(deviations[half : half + len(whole)] * whole, taps)
        known = np.r_[np.zeros(half, bool), whole, np.zeros(width - 1 - half, bool)]
        return np.where(known, mean + solveh_banded(bands, pull, lower=True), np.nan)
