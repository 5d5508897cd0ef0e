"""A prediction of a subsystem's outputs from the recent past, fitted so that a few wrong samples do not move it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, Log
from dhinf_ros._identification.screening.signals import isolation, quantum, spans_of
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    MOST_ROWS,
    ROWS_PER_TERM,
    LinearRegression,
    lagged_regression,
)
from dhinf_ros._network.model import Signal

PENALTY = (_thresholds.OUTLYING / 2) ** 2
"""What a free parameter must take off the squared errors. No single error counts for more either."""
ROUNDS = 5  # of any step that is repeated until nothing changes

_DECILE = 0.9
_GAUSSIAN_DECILE = 1.645  # of the size of a Gaussian, in deviations
_LARGEST = 1e6  # spreads; beyond this, sums of squares would lose all other values
_PULSES = 5  # so many extreme values of one input may be its excitation, and can bear each other out
_SHORT = 400  # rows; among more, a few values that are not extreme have too little leverage to hide
_KEPT = 0.7  # of the rows, by least trimmed squares


class ArxFit(NamedTuple):
    """The errors e(k) = sum over s and l of kernel[:, s, l] values[s, k - l] - constant, in units of the `noise`.

    Attributes:
        rows: The samples that were fitted.
        kernel: As (outputs, signals, lags), in which lag 0 is the output itself.
        errors: As (outputs, samples), and zero where there is no prediction.
        noise: Each output's deviation, in spreads.
    """

    rows: Array
    kernel: Array
    errors: Array
    noise: Array


class Predictor:
    """A subsystem's signals, and their robust `fit` if the log is long enough to be `usable`.

    Attributes:
        signals: The `n` outputs that are predicted, then the subsystem's `m` inputs, and then any others.
        values: Those as (signals, samples), less their median and over their `spread`; zero where not `known`.
        isolation: How far each value is from those around it, in usual steps.
        extreme: The values that are isolated, or briefly far from the rest, and which the fit leaves out.
        least_noise: For each output, the size in spreads below which errors come from rounding.
        lags: Those of each signal that moves. The longest is the `span`.
        valid: The samples that can be predicted. The `ordinary` ones depend on no extreme value.
    """

    def __init__(self, log: Log, outputs: Sequence[Signal], inputs: Sequence[Signal], others: Sequence[Signal]) -> None:
        self.n = len(outputs)
        self.m = len(inputs)
        self.signals = [*outputs, *inputs, *others]
        moving = self._normalise(log.of(self.signals))
        self.inputs = [signal for signal in moving if self.n <= signal < self.n + self.m]
        self._breaks = np.r_[0, np.cumsum(log.links != LINKED)][: self.values.shape[1]]
        for count in range(LAGS, 0, -1):
            self.usable = self._take_lags({signal: np.arange(1, count + 1) for signal in moving})
            if self.usable and 2 * self.valid.sum() > self.known[: self.n].all(axis=0).sum():
                break
        self.usable = self.usable and set(range(self.n)) <= set(moving)
        if self.usable:
            self._trust_pulses()
            self._choose_fit()
            self._add_dead_times()

    def regression(self, without: int | None = None) -> LinearRegression:
        """At the fitted rows, and without the lags of one signal."""
        lags = {signal: own for signal, own in self.lags.items() if signal != without}
        return lagged_regression(self.values, self.fit.rows, lags)

    def effect(self, fit: ArxFit, signal: int, values: Array) -> Array:
        """What `values` (samples,) in this signal's place add to the predictions, in the form of the errors."""
        return -np.array([np.convolve(values, row)[: len(values)] for row in fit.kernel[:, signal]]) * self.valid

    def touching(self, cells: Array) -> Array:
        """The samples whose error depends on any of these `cells` (signals, samples)."""
        touched = np.asarray(cells[: self.n].any(axis=0))
        for signal in np.flatnonzero(cells.any(axis=1)).tolist():
            for lag in self.lags.get(signal, ()):
                touched[lag:] |= cells[signal, :-lag]
        return touched

    def robust_fit(self, allowed: Array, start: Array | None = None) -> ArxFit:
        """Fit the samples of the `start`, and then again and again those `allowed` that do not stand out."""
        samples = allowed if start is None else start
        fit = self._least_squares(samples if self._suffice(samples) else self.valid)
        for _ in range(ROUNDS):
            kept = allowed & ~self.touching(fit.errors**2 > PENALTY)
            if np.array_equal(kept, samples) or not self._suffice(kept):
                break
            samples = kept
            fit = self._least_squares(samples)
        return fit

    def _normalise(self, logged: Array) -> list[int]:
        """Return the signals that move, and are mostly known."""
        self.known = np.isfinite(logged)
        self.values: Array = np.zeros(logged.shape)
        self.isolation = np.zeros(logged.shape)
        self.extreme = np.zeros(logged.shape, dtype=bool)
        self.spread = np.ones(len(logged))
        self.least_noise = np.full(self.n, _thresholds.LEAST_NOISE)
        moving = []
        for signal, (row, known) in enumerate(zip(logged, self.known, strict=True)):
            if 2 * known.sum() <= self.known[: self.n].all(axis=0).sum() or not np.ptp(row[known]):
                continue
            moving.append(signal)
            low, middle, high = np.quantile(row[known], [1 - _DECILE, 1 / 2, _DECILE], method="higher")
            self.spread[signal] = high - low or np.ptp(row[known])
            self.values[signal, known] = np.clip((row[known] - middle) / self.spread[signal], -_LARGEST, _LARGEST)
            for first, last in spans_of(np.abs(self.values[signal]) > _thresholds.FAR):
                self.extreme[signal, first : last + 1] = last - first <= LAGS
            values = self.values[signal, known]
            usual = 1.0  # an input may step across its spread at any time
            if signal < self.n:
                self.least_noise[signal] += quantum(values) / _thresholds.QUANTA
                usual = max(np.quantile(np.abs(np.diff(values)), _DECILE), self.least_noise[signal])
                usual = min(usual, _thresholds.FAR / _thresholds.OUTLYING)
            self.isolation[signal, known] = isolation(values, usual)
        self.extreme |= self.isolation > _thresholds.OUTLYING
        return moving

    def _take_lags(self, lags: dict[int, Array]) -> bool:
        """Return whether the log is long enough for them."""
        self.lags = lags
        self.terms = sum(map(len, lags.values()))
        self.span = int(max(map(max, lags.values()), default=1))
        self.valid = ~self.touching(~self.known)
        self.valid[: self.span] = False
        self.valid[self.span :] &= self._breaks[self.span :] == self._breaks[: -self.span]
        return bool(self.valid.sum() >= ROWS_PER_TERM * max(self.terms, LAGS))

    def _suffice(self, samples: Array) -> bool:
        return bool(2 * samples.sum() > ROWS_PER_TERM * self.terms)

    def _choose_fit(self) -> None:
        """A robust fit depends on its start, so the likeliest of a few is taken."""
        self.ordinary = self.valid & ~self.touching(self.extreme)
        if not self._suffice(self.ordinary):
            self.ordinary = self.valid
        fits = [self.robust_fit(self.ordinary)]
        if self.ordinary.sum() < _SHORT:
            fits.append(self.robust_fit(self.ordinary, self._trimmed(fits[0])))
        self.fit = min(fits, key=self._deviance)

    def _deviance(self, fit: ArxFit) -> float:
        """Minus twice the log likelihood, with each squared error capped."""
        return float(np.minimum(fit.errors**2, PENALTY).sum() + 2 * self.valid.sum() * np.log(fit.noise).sum())

    def _trust_pulses(self) -> None:
        """Extreme values that the plant answers alike each time are an excitation, without which no effect is known."""
        pulsed = [signal for signal in self.lags if signal >= self.n and len(spans_of(self.extreme[signal])) >= _PULSES]
        for signal in pulsed:
            fit = self.robust_fit(self.valid)
            windows = [slice(first, last + self.span + 1) for first, last in spans_of(self.extreme[signal])]
            effects = self.effect(fit, signal, self.values[signal] * self.extreme[signal])
            effect = np.median([np.linalg.norm(effects[:, window]) for window in windows])
            error = np.median([np.linalg.norm(fit.errors[:, window]) for window in windows])
            if effect > max(_thresholds.OUTLYING, 2 * error):
                trusted = [*range(self.n), signal]
                self.extreme[trusted] = False
                self.isolation[trusted] = 0

    def _trimmed(self, fit: ArxFit) -> Array:
        """The samples that least trimmed squares keeps. In a short log, a wrong value bends a fit so far as to hide."""
        for _ in range(ROUNDS):
            sizes = np.abs(fit.errors).max(axis=0)
            kept = self.ordinary & (sizes <= np.quantile(sizes[self.valid], _KEPT))
            if not self._suffice(kept):
                break
            fit = self._least_squares(kept)
        return kept

    def _least_squares(self, samples: Array) -> ArxFit:
        rows = np.flatnonzero(samples)
        if len(rows) > MOST_ROWS:
            # An even stride would meet a periodic excitation at the same few phases.
            rows = rows[np.random.RandomState(0).random(len(samples))[rows] < MOST_ROWS / len(rows)]
        regression = lagged_regression(self.values, rows, self.lags)
        weights = regression.coefficients(self.values[: self.n, rows])
        kernel = np.zeros((self.n, len(self.values), self.span + 1))
        kernel[:, : self.n, 0] = np.eye(self.n)
        signals = [signal for signal, own in self.lags.items() for _ in own]
        kernel[:, signals, np.concatenate(list(self.lags.values()))] = -weights[:, :-1]
        errors = np.zeros((self.n, len(samples))) - weights[:, -1:]
        for lag in range(self.span + 1):
            errors[:, lag:] += kernel[:, :, lag] @ self.values[:, : len(samples) - lag]
        # The ninth decile gives a Gaussian's deviation, and a larger one for noise with heavy tails.
        noise = np.quantile(np.abs(errors[:, rows]), _DECILE, axis=1) / _GAUSSIAN_DECILE
        noise = np.maximum(noise * len(rows) / regression.freedom, self.least_noise)
        return ArxFit(rows, kernel / noise[:, None, None], errors * self.valid / noise[:, None], noise)

    def _add_dead_times(self) -> None:
        """Add the lags around a late effect: where an input's changes show in the errors, or else its strongest lag."""
        usual = self.lags
        lags = dict(usual)
        errors = np.zeros(self.fit.errors.shape)
        errors[:, self.fit.rows] = self.fit.errors[:, self.fit.rows]
        for signal in self.inputs:
            changes = np.diff(np.clip(self.values[signal], -1, 1), prepend=self.values[signal, 0])
            sums = [np.correlate(np.pad(row, (0, _thresholds.LONGEST_DEAD_TIME + 2)), changes) for row in errors]
            squares = np.sum(np.square(sums), axis=0)
            squares[: self.span] = 0
            peak = int(np.argmax(squares))
            if squares[peak] <= PENALTY * (changes @ changes) * np.mean(errors**2):
                improvable = self.fit.noise > self.least_noise
                peak = int(np.argmax(np.linalg.norm(self.fit.kernel[improvable, signal], axis=0)))
            if peak > LAGS // 2:
                lags[signal] = np.union1d(usual[signal], np.arange(max(peak - LAGS // 2, 1), peak + LAGS))
        if sum(map(len, lags.values())) == self.terms:
            return
        if self._take_lags(lags):
            self._choose_fit()
        else:
            self._take_lags(usual)
