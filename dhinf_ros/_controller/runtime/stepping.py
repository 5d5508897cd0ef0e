"""Running one Theta, a sample at a time."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

# Neighbours correct their integrators at the same time, and each feels the other's, so a whole step could overshoot.
_CORRECTION = 0.5


class Stepper:
    """Each sample: `measure`, then `messages` and `receive` for every exchange, then `output` and `advance`.

    A message that is not received counts as missing, and selects the Theta for that loss if there is one.
    Otherwise the last message stands in for it.

    Shaped gains may hold an output with a neighbour's input. So each of their messages ends with an entry for each of
    the receiver's integrators: the direction in which that one would wind up against the sender's limits.

    Attributes:
        state: Theta's xi.
        sizes: Those of the messages that it receives, by neighbour.
        missing: The neighbours that have not been heard in this exchange.
        leash: A follower takes its leader's error to be no larger than this.
        is_tracking: Whether every error of this sample is of about the noise's size.
    """

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self._own = own = model.now.structure
        gains = model.now.gains
        self._vector = np.zeros(gains.y.stop)
        self.state = self._tracking_state = np.zeros(gains.known.stop)
        self._winding = {other: np.zeros(push.shape[1]) for other, push in gains.pushes.items() if other != own.name}
        self._told: dict[str, Array] = {}
        self._was_cut = False
        self._bias = np.zeros(own.m)
        self._before: Array | None = None
        appended = len(own.integrators) if model.now.is_grouped else 0
        self.sizes = {other: span.stop - span.start + appended for other, span in gains.heard.items()}
        self.missing = set(own.neighbors)
        self.leash = math.inf
        self.is_tracking = True
        # Where the plants are coupled too, the same entries serve the certified feedback, and must stay as they are.
        self._leashed = own.leader if own.leader and own.leader.name in own.uncoupled else None

    def measure(self, y: Array) -> None:
        """Begin a sample with the outputs' deviations `y` (outputs,) from their reference."""
        regime = self._model.now
        if regime.gains.has_loops:
            self._vector.fill(0)
        self._vector[: len(self.state)] = self.state
        self._vector[regime.gains.y] = y
        errors = [abs(error) / _thresholds.OUTLYING for error in y.tolist()]  # quicker than numpy, for a few
        self.is_tracking = all(map(operator.le, errors, regime.scales.output_noise.tolist()))
        if self.is_tracking:
            self._tracking_state = self.state

    def recall(self) -> None:
        """Before `measure`: go back to the state of the last sample in which it was tracking.

        The reference has been put where the plant is, so what the lag has built up is void.
        """
        self.state = self._tracking_state.copy()

    def messages(self) -> dict[str, Array]:
        """Begin an exchange, and return what to send to each neighbour."""
        gains = self._model.now.gains
        sent = gains.sending.dot(self._vector)
        self.missing = set(gains.heard)
        if self._winding:
            return {other: np.concatenate((sent[span], self._winding[other])) for other, span in gains.sent.items()}
        return {other: sent[span] for other, span in gains.sent.items()}

    def receive(self, other: str, message: Array) -> None:
        """Take a neighbour's message."""
        heard = self._vector[self._model.now.gains.heard[other]]
        heard[:] = message[: len(heard)]
        if self.leash < math.inf and self._leashed and other == self._leashed.name:
            errors = heard[-self._leashed.outputs :]
            errors.clip(-self.leash, self.leash, out=errors)
        if self._winding and any((winding := message[len(heard) :]).tolist()):
            self._told[other] = winding
        self.missing.discard(other)

    def leaders_errors(self) -> Array | None:
        """For each output, the y of the leader's that it follows. None if the leader was not heard in this sample."""
        own = self._own
        if own.leader is None or own.leader.name in self.missing:
            return None
        heard = self._vector[self._model.now.gains.heard[own.leader.name]][-own.leader.outputs :]
        errors = np.zeros(len(own.C))
        for index, row in own.leader.pairs:
            errors[own.integrators[index][0]] = heard[row]
        return errors

    def output(self) -> Array:
        """Theta's u (inputs,), which is a deviation from the planned input."""
        gain = self._model.gain(self.missing)
        self._result = gain.dot(self._vector)
        if self._model.schedule:
            self._run_on_increments(gain[len(self.state) :])
        return self._result[len(self.state) :]

    def _run_on_increments(self, gain: Array) -> None:
        """What a change of the `gain` (inputs, v) would add for the sample before is taken off again."""
        if self._before is not None:
            self._bias = self._bias + (self._gain - gain).dot(self._before)
        self._gain: Array = gain
        self._result[len(self.state) :] += self._bias
        self._result[self._model.now.gains.known] += self._own.known.Bu.dot(self._bias)

    def warm(self, y: Array, u: Array) -> None:
        """Start the filters from past deviations, as if they had been at the first for ever.

        Args:
            y: As (samples, outputs).
            u: As (samples, inputs). A relay's are left out, as the filters take its mean and not its pulses.
        """
        known, relays = self._own.known, self._model.now.subsystem.keys.switching
        u = u * [name not in relays for name in self._own.inputs]
        filters = slice(known.integrators.stop, known.size)
        A = known.A[filters, filters]
        drives = y @ known.By[self._own.name][filters].T + u @ known.Bu[filters].T
        if len(A) and len(drives):
            state = np.linalg.solve(np.eye(len(A)) - A, drives[0])
            for drive in drives:
                state = A.dot(state) + drive
            self.state[self._model.now.gains.known][filters] = state

    def amend(self, change: Array) -> None:
        """The input of the sample before turned out to be larger by `change` (inputs,)."""
        self.state[self._model.now.gains.known] += self._own.known.Bu.dot(change)

    def advance(self, applied: Array | None = None, shortfall: Array | None = None, integral_share: float = 1) -> None:
        """End the sample. An integrator stands still while it would push an input further beyond its limit.

        Args:
            applied: The deviation (inputs,) that acted, if it differed from `output`.
            shortfall: What a limit cut off each input, if any did.
            integral_share: What the integrators' step is multiplied by.
        """
        gains = self._model.now.gains
        state, wanted = self._result[: len(self.state)], self._result[len(self.state) :]
        if applied is not None:
            state[gains.known] += self._own.known.Bu.dot(applied - wanted)
        if integral_share != 1:
            state[gains.integrators] -= (1 - integral_share) * (state - self.state)[gains.integrators]
        directions = list(self._told.values())
        if shortfall is not None or self._was_cut:
            cut = np.zeros(self._own.m) if shortfall is None else shortfall
            self._winding = {name: np.sign(cut @ push) for name, push in gains.pushes.items()}
            directions.append(self._winding.pop(self._own.name))
            self._was_cut = shortfall is not None
        for direction in directions:
            before = self.state[gains.integrators]
            is_winding = direction * (state[gains.integrators] - before) > 0
            state[gains.integrators] = np.where(is_winding, before, state[gains.integrators])
        self._told.clear()
        self._before = self._vector.copy() if self._model.schedule else None
        self.state = state

    def shadow(self, applied: Array) -> None:
        """In place of `output` and `advance`: the filters take this input, and the integrators move to give it too."""
        error = applied - self.output()
        self.advance(applied)
        self._before = None  # so that xi is all of its state when it takes over
        self.correct(error)

    def correct(self, error: Array) -> None:
        """After `advance`: move the integrators a part of the way to an output that is larger by `error` (inputs,)."""
        self.state[self._model.now.gains.integrators] += _CORRECTION * self._integrals_for(error)

    def track(self, wanted: Array) -> None:
        """Before `output`: move the integrators, so that it is as near to this (inputs,) as they can take it.

        An entry that is NaN is to stay as it is.
        """
        integrators = self._model.now.gains.integrators
        self.state = self.state.copy()
        self.state[integrators] += self._integrals_for(np.nan_to_num(wanted - self.output()))
        self._vector[integrators] = self.state[integrators]

    def _integrals_for(self, change: Array) -> Array:
        pushes = self._model.gain(set())[len(self.state) :, self._model.now.gains.integrators]
        return np.linalg.lstsq(pushes, change, rcond=1e-6)[0] if pushes.size else np.zeros(pushes.shape[1])


def step_together(
    steppers: Mapping[str, Stepper], y: Mapping[str, Array], exchanges: int, lost: Mapping[str, set[str]] | None = None
) -> dict[str, Array]:
    """One sample of a whole network, up to `output`. `lost` has the senders that each receiver misses.

    A subsystem that is not among `steppers` skips the sample.
    """
    for name, stepper in steppers.items():
        stepper.measure(y[name])
    exchange_messages(steppers, exchanges, lost)
    return {name: stepper.output() for name, stepper in steppers.items()}


def exchange_messages(nodes: Mapping[str, Any], exchanges: int, lost: Mapping[str, set[str]] | None = None) -> None:
    """Pass what each stepper or regulator has in `messages` to the others' `receive`, for so many rounds."""
    for _ in range(exchanges):
        sent = {name: node.messages() for name, node in nodes.items()}
        for name, messages in sent.items():
            for other, message in messages.items():
                if other in nodes and not (lost and name in lost[other]):
                    nodes[other].receive(name, message)
