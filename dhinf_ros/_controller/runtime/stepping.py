"""Running one Theta, a sample at a time."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.scales import noise_of

# Neighbours correct their integrators at the same time, and each feels the other's, so a whole step could overshoot.
_CORRECTION = 0.5
_MAIN = 0.5  # of the strongest integrator's gain on an input; a weaker one goes on holding its output with other inputs


class Stepper:
    """Each sample: `measure`, then `messages` and `receive` for every exchange, then `output` and `advance`.

    A message that is not received counts as missing, and selects the Theta for that loss if there is one.
    Otherwise the last message stands in for it. `sizes` are those of the messages that it receives.

    Shaped gains may hold an output with a neighbour's input. So each of their messages ends with an entry for each of
    the receiver's integrators: the direction in which that one would wind up against the sender's limits.

    A follower takes its leader's error to be no larger than `leash`.
    It keeps its state of the last sample in which it `is_tracking`, with every error of about the noise's size.
    """

    def __init__(self, part: LocalController) -> None:
        own, order = part.structure, part.order
        self.part = part
        _, *incoming, self._y = spans([order, *part.receives, len(own.C)])
        self._incoming = dict(zip(own.neighbors, incoming, strict=True))
        self._outgoing = dict(zip(own.neighbors, spans(part.sends), strict=True))
        self._message_rows = part.theta[order : order + sum(part.sends)].copy()
        self._loops = bool(self._message_rows[:, order : self._y.start].any())
        kept = np.r_[:order, order + sum(part.sends) : len(part.theta)]
        self._gains = {frozenset(missing): part.thetas[missing][kept] for missing in sorted(part.thetas, key=len)}
        self._nominal = self._gains[frozenset()]
        self._vector = np.zeros(part.theta.shape[1])
        self.state = np.zeros(order)
        first = order - own.known_size
        self._known = slice(first, order)
        self._integrators = slice(first, first + len(own.integrators))
        self._pushes = _main_pushes(part) if part.group else {own.name: self._integrator_effect()}
        self._winding = {other: np.zeros(push.shape[1]) for other, push in self._pushes.items() if other != own.name}
        self._told: dict[str, Array] = {}
        self._cut = False
        appended = len(own.integrators) * bool(part.group)
        self.sizes = {other: size + appended for other, size in zip(own.neighbors, part.receives, strict=True)}
        self.missing = set(own.neighbors)
        self.leash = math.inf
        self._tracking_errors = (_thresholds.OUTLYING * np.linalg.norm(own.C * noise_of(part), axis=1)).tolist()
        self._tracking_state = self.state
        self.is_tracking = True
        # Where the plants are coupled too, the same entries serve the certified feedback, and must stay as they are.
        self._leader = own.leader.name if own.leader and own.leader.name in own.uncoupled else None

    @property
    def pushes(self) -> Array:
        """How the integrators drive u, as (inputs, integrators), with its own first."""
        return np.hstack(list(self._pushes.values()))

    def _integrator_effect(self) -> Array:
        """How u moves, over some samples, when the integrators are raised and held."""
        order, integrators = self.part.order, self._integrators
        state = np.zeros((order, integrators.stop - integrators.start))
        effect = np.zeros((self.part.structure.m, state.shape[1]))
        for _ in range(3):
            state[integrators] = np.eye(state.shape[1])
            effect += self._nominal[order:, :order] @ state
            state = self._nominal[:order, :order] @ state
        return effect

    def measure(self, y: Array) -> None:
        """`y` is the deviation from the set point."""
        if self._loops:
            self._vector.fill(0)
        self._vector[: self.part.order] = self.state
        self._vector[self._y] = y
        self.is_tracking = all(map(operator.le, map(abs, y.tolist()), self._tracking_errors))
        if self.is_tracking:
            self._tracking_state = self.state

    def recall(self) -> None:
        """Before `measure`: the reference has been put where the plant is, so what the lag has built up is void."""
        self.state = self._tracking_state.copy()

    def messages(self) -> dict[str, Array]:
        sent = self._message_rows.dot(self._vector)
        self.missing = set(self._incoming)
        if self._winding:
            return {other: np.concatenate((sent[span], self._winding[other])) for other, span in self._outgoing.items()}
        return {other: sent[span] for other, span in self._outgoing.items()}

    def receive(self, other: str, message: Array) -> None:
        span = self._incoming[other]
        self._vector[span] = message[: span.stop - span.start]
        if other == self._leader and self.leash < math.inf:
            assert self.part.structure.leader is not None
            errors = self._vector[span][-self.part.structure.leader.outputs :]
            errors.clip(-self.leash, self.leash, out=errors)
        if self._winding and any((winding := message[span.stop - span.start :]).tolist()):
            self._told[other] = winding
        self.missing.discard(other)

    def deviations(self) -> Array | None:
        """The y of the subsystem and then of each neighbour, as last heard. None unless the messages hold them."""
        if self._loops:
            return None
        heard = [self._vector[span][-len(self.part.structures[other].C) :] for other, span in self._incoming.items()]
        return np.concatenate([self._vector[self._y], *heard])

    def leaders_errors(self) -> Array | None:
        """For each output, the y of the leader's that it follows. None if the leader was not heard in this sample."""
        own = self.part.structure
        if own.leader is None or own.leader.name in self.missing:
            return None
        errors, heard = np.zeros(len(own.C)), self._vector[self._incoming[own.leader.name]][-own.leader.outputs :]
        for index, row in own.leader.pairs:
            errors[own.integrators[index][0]] = heard[row]
        return errors

    def output(self) -> Array:
        """The input's deviation from the operating point."""
        gain = self._nominal
        if self.missing:
            gain = next((gain for covered, gain in self._gains.items() if covered >= self.missing), gain)
        self._result = gain.dot(self._vector)
        return self._result[self.part.order :]

    def warm(self, y: Array, u: Array) -> None:
        """Start the filters from past deviations, a row for each sample, as if they had been at the first for ever."""
        known, name = self.part.structure.known, self.part.structure.name
        filters = slice(known.integrators.stop, known.size)
        A, drives = known.A[filters, filters], y @ known.By[name][filters].T + u @ known.Bu[filters].T
        if len(A) and len(drives):
            state = np.linalg.solve(np.eye(len(A)) - A, drives[0])
            for drive in drives:
                state = A.dot(state) + drive
            self.state[self._known][filters] = state

    def amend(self, change: Array) -> None:
        """The input of the sample before turned out to be larger by `change`."""
        self.state[self._known] += self.part.structure.known.Bu.dot(change)

    def advance(self, applied: Array | None = None, shortfall: Array | None = None) -> None:
        """Give `applied` if the input differed from `output`, and `shortfall` if a limit cut that much off."""
        state = self._result[: self.part.order]
        if applied is not None:
            state[self._known] += self.part.structure.known.Bu.dot(applied - self._result[self.part.order :])
        directions = list(self._told.values())
        if shortfall is not None or self._cut:
            cut = np.zeros(self.part.structure.m) if shortfall is None else shortfall
            self._winding = {name: np.sign(cut @ push) for name, push in self._pushes.items()}
            directions.append(self._winding.pop(self.part.structure.name))
            self._cut = shortfall is not None
        for direction in directions:
            before = self.state[self._integrators]
            winding = direction * (state[self._integrators] - before) > 0
            state[self._integrators] = np.where(winding, before, state[self._integrators])
        self._told.clear()
        self.state = state

    def shadow(self, applied: Array) -> None:
        """In place of `output` and `advance`: the filters take this input, and the integrators move to give it too."""
        error = applied - self.output()
        self.advance(applied)
        gains = self._nominal[self.part.order :, self._integrators]
        if gains.size:
            self.state[self._integrators] += _CORRECTION * np.linalg.lstsq(gains, error, rcond=1e-6)[0]


def _main_pushes(part: LocalController) -> dict[str, Array]:
    """Each member's integrators' gain on u, as (inputs, integrators), without those that hardly drive an input."""
    own = part.structure
    rows = part.theta[len(part.theta) - own.m :]
    pushes = {}
    for (name, member), span in zip(part.structures.items(), spans([part.order, *part.receives]), strict=True):
        weights = [weight for _, weight in member.integrators]
        pushes[name] = rows[:, span][:, : len(weights)] / weights
    strongest = np.abs(np.hstack(list(pushes.values()))).max(axis=1, initial=0, keepdims=True)
    return {name: push * (np.abs(push) >= _MAIN * strongest) for name, push in pushes.items()}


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
