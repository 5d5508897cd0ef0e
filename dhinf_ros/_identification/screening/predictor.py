"""A prediction of a subsystem's outputs from the recent past, fitted so that a few wrong samples do not move it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, Log
from dhinf_ros._identification.screening.signals import quantum, spans_of
from dhinf_ros._network.model import Signal

_LAGS = 6
_ROWS_PER_TERM = 5  # with fewer, the fit follows a wrong sample too closely to show it
_FEWEST_ROWS = 40
_MOST_ROWS = 8000  # that are fitted, spread over the log; errors are found for all
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread most evenly over every period
_LONGEST_ODD = 10  # samples; values that stay far for longer are where the plant was
_PULSES = 5  # so many odd values of one signal may be its excitation, and can bear each other out
_RIDGE = 1e-10
_ROUNDS = 8
_SHORT = 400  # rows; among more, a few values that are not odd have too little leverage to hide
_TRIMMINGS, _KEPT = 5, 0.7
_FAR_BETTER = 2.5  # on sound data, trimming seldom halves the median error


class Predictor:
    """Errors are `constant` plus the signals through `kernel` (outputs, signals, lags), in which lag 0 is the output.

    Attributes:
        signals: The `n` outputs that are predicted, then the subsystem's `m` inputs, and then any others.
        values: Those as (signals, samples), less their median and over their `spread`; zero where not `known`.
        odd: The values that are briefly far from the rest. The fit leaves them out.
        valid: The samples that can be predicted, and `trusted` those of them that the fit could use.
        errors: As (outputs, samples) in units of `noise`, and zero where not valid.
        usable: Whether the log is long enough. If not, there is no fit.
    """

    def __init__(self, log: Log, outputs: Sequence[Signal], inputs: Sequence[Signal], others: Sequence[Signal]) -> None:
        self.n = len(outputs)
        self.m = len(inputs)
        self.signals = [*outputs, *inputs, *others]
        self._normalise(log.of(self.signals))
        self._stretch = np.r_[0, np.cumsum(log.links != LINKED)][: self.values.shape[1]]
        for lags in (_LAGS, 3, 2, 1):
            self._take_lags({signal: np.arange(1, lags + 1) for signal in self._moving})
            self.usable = self.valid.sum() >= max(_ROWS_PER_TERM * self.terms, _FEWEST_ROWS)
            if self.usable and (lags == 1 or 3 * self.valid.sum() > self.known[: self.n].all(axis=0).sum()):
                break
        self.usable = self.usable and set(range(self.n)) <= set(self._moving)
        if self.usable:
            self._trust_pulses()
            self.fit()
            if self._takes_late_inputs():
                self.fit()

    def _normalise(self, logged: Array) -> None:
        self.known = np.isfinite(logged)
        self.values: Array = np.zeros(logged.shape)
        self.odd = np.zeros(logged.shape, dtype=bool)
        self.spread = np.ones(len(logged))
        self._least_noise = np.full(self.n, _thresholds.LEAST_NOISE)
        self._moving: list[int] = []
        for signal, (row, known) in enumerate(zip(logged, self.known, strict=True)):
            ascending = np.sort(row[known])
            if 2 * len(ascending) <= self.known[: self.n].all(axis=0).sum() or not ascending[-1:] > ascending[:1]:
                continue
            self._moving.append(signal)
            low, middle, high = ascending[(np.array([0.1, 0.5, 0.9]) * len(ascending)).astype(int)]
            self.spread[signal] = high - low or np.ptp(ascending)
            # Beyond this, sums of squares would overflow.
            self.values[signal, known] = np.clip((row[known] - middle) / self.spread[signal], -1e6, 1e6)
            for first, last in spans_of(np.abs(self.values[signal]) > _thresholds.FAR):
                self.odd[signal, first : last + 1] = last - first < _LONGEST_ODD
            if signal < self.n:
                self._least_noise[signal] += quantum(ascending) / self.spread[signal] / 3

    def _take_lags(self, lags: dict[int, Array]) -> None:
        self._lags = lags
        self._terms = np.array([(signal, lag) for signal, own in lags.items() for lag in own], dtype=int).reshape(-1, 2)
        self.terms = len(self._terms)
        self.span = int(self._terms[:, 1].max(initial=1))
        self.valid = ~self.touching(~self.known)
        self.valid[: self.span] = False
        self.valid[self.span :] &= self._stretch[self.span :] == self._stretch[: -self.span]

    @property
    def fitted_errors(self) -> Array:
        """Those at the fitted `rows`. An output's are zero if they are mere rounding, whatever their shape."""
        errors = self.errors[:, self.rows]
        return np.asarray(errors * (errors.std(axis=1, keepdims=True) > 1e-3))

    @property
    def least_error(self) -> Array:
        """For each output, in units of `noise`: the size below which errors come from rounding."""
        return np.asarray(self._least_noise / self.noise)

    @cached_property
    def roughness(self) -> Array:
        """Each output's median change in a sample, in spreads."""
        return np.asarray(np.median(np.abs(np.diff(self.values[: self.n])), axis=1))

    def touching(self, cells: Array) -> Array:
        """The samples whose error depends on any of these `cells` (signals, samples)."""
        touched = np.asarray(cells[: self.n].any(axis=0))
        for signal in np.flatnonzero(cells.any(axis=1)).tolist():
            for lag in self._lags.get(signal, ()):
                touched[lag:] |= cells[signal, : max(len(touched) - lag, 0)]
        return touched

    def fit(self, left_out: Array | None = None) -> None:
        """Fit, and fit again without the samples that stand out. `left_out` (samples,) marks more to do without."""
        allowed = self.valid & ~self.touching(self.odd)
        if left_out is not None:
            allowed &= ~left_out
        trusted = allowed if self._suffice(allowed) else self.valid
        if trusted.sum() < _SHORT:
            trusted = self._unmasked(trusted)
        for _ in range(_ROUNDS):
            self._least_squares(trusted)
            cells = np.zeros(self.known.shape, dtype=bool)
            cells[: self.n] = np.abs(self.errors) > _thresholds.OUTLYING / 2
            trusted = allowed & ~self.touching(cells)
            if np.array_equal(trusted, self.trusted) or not self._suffice(trusted):
                break

    def _unmasked(self, allowed: Array) -> Array:
        """The samples to start from. In a short log, a few wrong values bend the fit so far that none stands out.

        So the fit is repeated on the best samples (least trimmed squares), and is believed if it is far better.
        """
        self._least_squares(allowed)
        plain, trusted = self._robust_noise(allowed), allowed
        for _ in range(_TRIMMINGS):
            sizes = np.abs(self.errors).max(axis=0)
            if not self._suffice(trusted := allowed & (sizes <= np.quantile(sizes[allowed], _KEPT))):
                return allowed
            self._least_squares(trusted)
        noise = self._robust_noise(allowed)
        ordinary = allowed & (np.abs(self.errors) * (self.noise / noise)[:, None] < _thresholds.OUTLYING / 2).all(
            axis=0
        )
        is_better = (noise < plain / _FAR_BETTER).any() and ordinary.sum() >= trusted.sum()
        return ordinary if is_better else allowed

    def _robust_noise(self, samples: Array) -> Array:
        return np.asarray(
            np.maximum(self.noise * np.median(np.abs(self.errors[:, samples]), axis=1) / 0.6745, self._least_noise)
        )

    def _trust_pulses(self) -> None:
        """Odd values that the plant answers alike each time are an excitation, without which a fit knows no effect."""
        pulsed = [signal for signal in self._moving if signal >= self.n and len(spans_of(self.odd[signal])) >= _PULSES]
        if not pulsed:
            return
        odd = self.odd
        typical = [
            np.median(np.abs(row[marked])) if marked.any() else 0 for row, marked in zip(self.values, odd, strict=True)
        ]
        self.odd = odd & (np.abs(self.values) > _thresholds.FAR * np.array(typical)[:, None])
        self.fit()
        for signal in set(range(self.n, len(odd))) - {one for one in pulsed if self._answers(one, odd[one])}:
            self.odd[signal] = odd[signal]
        if np.array_equal(self.odd[self.n :], odd[self.n :]):
            self.odd = odd

    def _answers(self, signal: int, pulses: Array) -> bool:
        """Whether a typical pulse has an effect that stands out, and leaves far less error than that."""
        windows = [slice(first, last + self.span + 1) for first, last in spans_of(pulses)]
        effect, error = (
            np.median([np.linalg.norm(rows[:, window]) for window in windows])
            for rows in (self.effect(signal, self.values[signal] * pulses), self.errors)
        )
        return bool(effect > max(_thresholds.OUTLYING, 2 * error))

    def _suffice(self, samples: Array) -> bool:
        return bool(samples.sum() > 3 * self.terms)

    def _least_squares(self, trusted: Array) -> None:
        self.trusted = trusted
        self.rows = np.flatnonzero(trusted)
        if len(self.rows) > _MOST_ROWS:
            # An even stride would meet a periodic excitation at the same few phases.
            self.rows = self.rows[self.rows * _GOLDEN_RATIO % 1 < _MOST_ROWS / len(self.rows)]
        vars(self).pop("_regression", None)
        weights = self._weights(self.values[: self.n, self.rows])
        self.kernel = np.zeros((self.n, len(self.values), self.span + 1))
        self.kernel[:, self._terms[:, 0], self._terms[:, 1]] = -weights[:, :-1]
        self.kernel[np.arange(self.n), np.arange(self.n), 0] = 1
        errors = np.zeros((self.n, self.values.shape[1])) - weights[:, -1:]
        for lag in range(self.span + 1):
            errors[:, lag:] += self.kernel[:, :, lag] @ self.values[:, : self.values.shape[1] - lag]
        # The ninth decile gives a Gaussian's deviation, and a larger one for noise with heavy tails.
        decile = len(self.rows) * 9 // 10
        noise = np.partition(np.abs(errors[:, self.rows]), decile)[:, decile] / 1.645
        self.noise = np.maximum(noise * len(self.rows) / (len(self.rows) - self.terms), self._least_noise)
        self.kernel /= self.noise[:, None, None]
        self.errors = errors * self.valid / self.noise[:, None]

    def _takes_late_inputs(self) -> bool:
        """Add the lags around a dead time, where an input's changes show in the errors only after the usual ones."""
        lags = dict(self._lags)
        longest = min(_thresholds.LONGEST_DEAD_TIME + 2, len(self.rows) // 10)
        errors = self.errors * self.trusted
        for signal in set(range(self.n, self.n + self.m)) & set(lags):
            changes = np.diff(np.clip(self.values[signal], -1, 1), prepend=self.values[signal, 0])
            sums = np.array([np.correlate(np.pad(row, (0, longest)), changes) for row in errors])
            evidence = np.sum(sums**2, axis=0) / max(changes @ changes * np.mean(errors**2), 1e-300)
            evidence[: len(lags[signal])] = 0
            latest = int(np.argmax(evidence))
            if evidence[latest] > _thresholds.BEYOND_DOUBT / 2:
                lags[signal] = np.union1d(lags[signal], np.arange(max(latest - 4, 1), latest + _LAGS))
        if sum(map(len, lags.values())) == self.terms:
            return False
        before = self._lags
        self._take_lags(lags)
        if self.valid.sum() < _ROWS_PER_TERM * self.terms:
            self._take_lags(before)
        return True

    def regressors(self, without: int | None = None) -> Array:
        """At the fitted `rows`, with a row of ones last, and without the lags of one signal."""
        blocks = [self.lagged(signal, self.values[signal]) for signal in self._lags if signal != without]
        return np.vstack([*blocks, np.ones(len(self.rows))])

    def lagged(self, signal: int, values: Array) -> Array:
        """Any `values` (..., samples) at the lags that this signal has, as (..., lags, fitted rows)."""
        return values.take(self.rows - self._lags[signal][:, None], axis=-1)

    def acts(self, signal: int) -> bool:
        """Whether this signal is among the regressors."""
        return signal in self._lags

    def effect(self, signal: int, values: Array) -> Array:
        """What `values` (samples,) in this signal's place add to the predictions, in the form of `errors`."""
        return -np.array([np.convolve(values, row)[: len(values)] for row in self.kernel[:, signal]]) * self.valid

    def unexplained(self, series: Array) -> Array:
        """What the regressors leave of `series` (count, fitted rows)."""
        return np.asarray(series - self._weights(series) @ self._regression[0])

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        Z = self.regressors()
        return Z, Z @ Z.T + _RIDGE * len(self.rows) * np.eye(len(Z))

    def _weights(self, series: Array) -> Array:
        Z, gram = self._regression
        return np.linalg.solve(gram, Z @ series.T).T

    def release(self) -> None:
        """Free the regressors, which are made again when they are needed."""
        vars(self).pop("_regression", None)
