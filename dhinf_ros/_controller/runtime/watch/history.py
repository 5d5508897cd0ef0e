"""A running subsystem's last samples, and the signs in them that its loop is in trouble."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.detuning import DELAYS
from dhinf_ros._controller.runtime.watch.effect import Signals, detrended

LONGEST = 24
"""The response times that a window may have."""

_SWING_WINDOW = 8  # response times; two cycles within them are about as fast as the loop, or faster
_SWINGS = 4  # two cycles
_TURN = 1 / 4  # of the widest swing; a smaller turn back is a ripple on it
_LASTING = 0.7  # the last cycle's width over the first's; a loop that rings out loses more
_RELENTING = 0.7  # of the error's peak
_NEAR_LIMIT = 1e-3  # of an input's range


class History:
    """Windows are counted in samples, back from the newest. Before the first sample, all was as in that one.

    Attributes:
        response: The loop's response time, in whole samples.
        count: The samples so far.
    """

    def __init__(self, model: ActiveModel) -> None:
        regime = model.now
        assert regime.one_step is not None
        own = regime.structure
        self._model = model
        self._unit = regime.caution.delay_unit
        self.response = max(round(model.longest_response), 4)
        self._residuals, self._inputs, self._meant, self._feedback, self._probes, last = spans([own.n, *[own.m] * 4, 1])
        self._error = last.start
        length = LONGEST * self.response + (max(DELAYS) + 1) * self._unit + len(regime.one_step.pulse)
        self._rows = np.zeros((length, last.stop))
        self.count = 0

    def add(self, residual: Array, inputs: Array, meant: Array, feedback: Array, probe: Array, error: float) -> None:
        """One sample.

        Args:
            residual: The prediction's error in units of the noise, as (states,).
            inputs: Those that acted before it, as (inputs,). The next three are as in `Doings`.
            error: The largest of the controlled outputs' errors, in units of the noise.
        """
        row = np.concatenate((residual, inputs, meant, feedback, probe, (error,)))
        if self.count:
            self._rows[self.count % len(self._rows)] = row
        else:
            self._rows[:] = row
        self.count += 1

    def _last(self, samples: int) -> Array:
        return self._rows.take(np.arange(self.count - samples, self.count), axis=0, mode="wrap")

    def signals(self, samples: int, hold: int | None = None) -> Signals:
        """A window for the test, with the probe if its `hold` is given.

        A slow loop's samples are averaged, a `delay_unit` at a time.
        """
        one_step = self._model.now.one_step
        assert one_step is not None
        pulse, unit = one_step.pulse, self._unit
        samples = max(min(samples, LONGEST * self.response) // unit, 1) * unit
        rows = self._last(samples + max(DELAYS) * unit + len(pulse) - 1)

        def averaged(values: Array) -> Array:
            return np.asarray(values.reshape(-1, unit, *values.shape[1:]).sum(axis=1) / np.sqrt(unit))

        def effects(inputs: Array) -> Array:
            pasts = np.lib.stride_tricks.sliding_window_view(inputs - inputs[-1], len(pulse), axis=0)
            return averaged(np.einsum("kjl,lij->kij", pasts, pulse[::-1]))

        probes = effects(rows[:, self._probes]) if hold else None
        return Signals(
            averaged(rows[-samples:, self._residuals]), effects(rows[:, self._inputs]), probes, (hold or 1) / unit
        )

    def misfit(self, responses: float = 2) -> float:
        """How far the residual has varied within so many response times. A steady load leaves only noise, or 1."""
        return float(self._last(round(responses * self.response))[:, self._residuals].std(axis=0).max())

    def is_failing(self) -> bool:
        """Whether the error is beyond the noise, and has not fallen within a response time."""
        earlier, latest = self._last(2 * self.response)[:, self._error].reshape(2, -1).mean(axis=1)
        return bool(latest > max(_thresholds.RECOVERING * earlier, _thresholds.WITHIN_NOISE))

    def has_turned(self) -> bool:
        """Whether the error is below its peak of the last three response times, as when a load is being taken up."""
        errors = self._errors()
        return bool(errors[-1] < _thresholds.RECOVERING * errors.max())

    def has_relented(self) -> bool:
        """Whether the error has fallen by much within three response times, as under a load that comes and goes."""
        errors = self._errors()
        peaks = np.maximum.accumulate(errors)
        return bool(((errors < _RELENTING * peaks) & (peaks > _thresholds.WITHIN_NOISE)).any())

    def is_growing_beyond(self, size: float) -> bool:
        """Whether the error is larger than that, and has grown throughout three response times."""
        errors = self._errors()
        return bool(errors[0] > size and (np.diff(errors) > 0).all())

    def _errors(self) -> Array:
        """The means over the last six halves of a response time."""
        half = self.response // 2
        return np.asarray(self._last(6 * half)[:, self._error].reshape(6, half).mean(axis=1))

    def pushed(self, samples: int) -> Array:
        """How far feedback has moved each input within a window, as shares of their ranges."""
        feedback = self._last(min(samples + 1, len(self._rows)))[:, self._feedback]
        return np.asarray(np.ptp(feedback, axis=0) / self._model.now.scales.ranges[: feedback.shape[1]])

    def feedback_before(self, samples: int) -> Array:
        """Its share in the inputs just before a window, as (inputs,)."""
        return self._last(min(samples + 1, len(self._rows)))[0, self._feedback]

    def at_limit(self) -> Array:
        """Marks the inputs that have been at a limit, but for the probe, in most of the last half response time."""
        rows, scales = self._last(max(self.response // 2, 4)), self._model.now.scales
        inputs = rows[:, self._meant]
        own = slice(inputs.shape[1])
        near = _NEAR_LIMIT * scales.ranges[own] + 2 * np.abs(rows[:, self._probes])
        is_at_limit = (inputs <= scales.low[own] + near) | (inputs >= scales.high[own] - near)
        return np.asarray(is_at_limit.mean(axis=0) > 0.8)

    def swinging(self, samples: int) -> int | None:
        """The input whose feedback has swung through two cycles within a window, with no sign of dying away.

        The model's error must swing too. Else the plant does as it should, and the loop only answers the noise.
        """
        rows = self._last(min(samples + 1, _SWING_WINDOW * self.response))
        for place, values in enumerate(rows[:, self._feedback].T):
            least = max(_TURN * np.ptp(values), 4 * np.abs(rows[:, self._probes][:, place]).max())
            turns = _turns(values.tolist(), least)[-_SWINGS - 1 :]
            if len(turns) <= _SWINGS:
                continue
            widths = np.abs(np.diff(values[turns]))
            is_going_on = len(values) - turns[-2] <= turns[-2] - turns[-4]
            is_lasting = is_going_on and widths[-2:].max() > _LASTING * widths[:2].max()
            cycles = (rows[turns[first] : turns[first + 2] + 1, self._residuals] for first in (0, 2))
            if is_lasting and all(detrended(one, 2).std(axis=0).max() > _thresholds.MISFIT for one in cycles):
                return place
        return None


def _turns(values: list[float], least: float) -> list[int]:
    """Where the values turn back by at least `least`, and last the furthest that they have come since."""
    turns = [0]
    direction = 0
    for place, value in enumerate(values):
        change = value - values[turns[-1]]
        if change * direction > 0:
            turns[-1] = place
        elif abs(change) > least:
            turns.append(place)
            direction = 1 if change > 0 else -1
    return turns[1:]
