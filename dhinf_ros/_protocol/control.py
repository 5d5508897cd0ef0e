"""Closed-loop control, one sample at a time: exchange messages, command, then keep the books."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.stepping import Stepper
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.actuator import Actuator
from dhinf_ros._protocol.experiment import generator
from dhinf_ros._protocol.journal import Entry, Step
from dhinf_ros._protocol.sampling import Sample
from dhinf_ros._protocol.settings import Settings

_SAMPLES_AHEAD = 1000


@dataclass
class Counters:
    """A miss is a sample that lacked a neighbour's message at the deadline, or that this node skipped."""

    steps: int = 0
    misses: int = 0
    saturated: int = 0
    void: bool = False
    latencies: deque[float] = field(default_factory=lambda: deque(maxlen=1000))


class Control:
    def __init__(
        self,
        network: Network,
        part: LocalController,
        claim: Claim,
        settings: Settings,
        actuator: Actuator,
        send: Callable[[str, int, int, Array], None],
        recent: Sequence[Entry],
    ) -> None:
        own, self._recent = part.structure, recent
        self.stepper, self.counters = Stepper(part), Counters()
        self.sample: Sample | None = None
        self._part, self._claim, self._settings, self._actuator, self._send = part, claim, settings, actuator, send
        self._max_misses = network.keys.runtime.max_misses
        self._u0, self._measured = part.point[own.n :], np.flatnonzero(own.C.any(axis=0))
        self._C = own.C[:, self._measured]
        self._sizes = {
            other: (size, network.structures[other].n) for other, size in zip(own.neighbors, part.receives, strict=True)
        }
        self._early: dict[tuple[int, int], dict[str, Array]] = {}
        self._k, self._exchange, self._in_a_row = -1, 0, 0
        self._lost: set[str] = set()
        self._loss_rng = generator(settings.seed, own.name, "loss")
        # A simulation starts from rest, where there is no bump to hide.
        self._fade_samples = network.keys.runtime.switch_on_samples if settings.mode == "hardware" else 0
        self._bump = np.zeros(own.m)
        self._states: dict[str, Array] = {}
        self.aim({})

    def aim(self, set_point: dict[str, float]) -> None:
        own = self._part.structure
        self._reference = own.C @ [
            set_point.get(state, value) for state, value in zip(own.states, self._part.point, strict=False)
        ]

    def begin(self, sample: Sample) -> bool:
        """Return whether every message is in, so that `command` may be called."""
        self.y = (self._C.dot(sample.x[self._measured]) if sample.y is None else sample.y) - self._reference
        self.stepper.measure(self.y)
        self._skipped = sample.k - self._k - 1 if self._k >= 0 and self._settings.mode != "playback" else 0
        self.sample, self._k, self._exchange, self._states = sample, sample.k, 0, {}
        if self._settings.loss:
            self._lost = {other for other in self._sizes if self._loss_rng.random() < self._settings.loss}
        # The states ride along for the neighbours' monitors; NaN where they are not measured.
        self._x = sample.x if sample.exact else sample.x * np.nan
        self._send_messages()
        return self._advance_exchanges()

    def receive(self, other: str, k: int, exchange: int, payload: Array) -> bool:
        """Return whether this message completes the sample."""
        if other not in self._sizes or len(payload) != sum(self._sizes[other]):
            raise DhinfError(f"a controller message from {other} has the wrong size")
        if not math.isfinite(sum(payload[: self._sizes[other][0]].tolist())):
            raise DhinfError(f"a controller message from {other} is not finite")
        if self.sample is not None and k == self._k and exchange == self._exchange:
            self._take(other, payload)
            return self._advance_exchanges()
        if (k, exchange) > (self._k, self._exchange) and len(self._early) < _SAMPLES_AHEAD * self._claim.exchanges:
            self._early.setdefault((k, exchange), {})[other] = payload
        return False

    def _send_messages(self) -> None:
        for other, message in self.stepper.messages().items():
            self._send(other, self._k, self._exchange, np.concatenate((message, self._x)))
        for other, payload in self._early.pop((self._k, self._exchange), {}).items():
            self._take(other, payload)

    def _take(self, other: str, payload: Array) -> None:
        if other not in self._lost:
            size = self._sizes[other][0]
            self.stepper.receive(other, payload[:size])
            self._states[other] = payload[size:]

    def _advance_exchanges(self) -> bool:
        while self.stepper.missing <= self._lost:
            if self._exchange + 1 == self._claim.exchanges:
                return True
            self._exchange += 1
            self._send_messages()
        return False

    def command(self) -> Array:
        """With what has arrived. At switch-on, the difference from the last input is added and faded out."""
        self.wanted = self.stepper.output()
        self.aimed = self._u0 + self.wanted
        if self.counters.steps < self._fade_samples:
            if not self.counters.steps:
                self._bump = self._actuator.last - self.aimed
            self.aimed = self.aimed + self._bump * (1 - self.counters.steps / self._fade_samples)
        return self._actuator.limited(self.aimed)

    def step(self) -> Step:
        return Step(self.y, self.wanted, self.aimed, self.stepper.missing, self._states)

    def settle(self, latency: float) -> None:
        """After the command is out. Raises `DhinfError` after too many misses in a row."""
        counters, u, saturated, missing = (
            self.counters,
            self._actuator.last,
            self._actuator.saturated,
            self.stepper.missing,
        )
        altered = saturated or counters.steps < self._fade_samples
        self.stepper.advance(u - self._u0 if altered else None, self.aimed - u if saturated else None)
        self.sample = None
        counters.steps += 1
        counters.saturated += saturated
        counters.latencies.append(latency)
        counters.misses += bool(missing) + self._skipped
        if self._early:
            self._early = {key: messages for key, messages in self._early.items() if key[0] > self._k}
        uncovered = bool(missing) and self._claim.gamma_lossy is None
        self._in_a_row = self._in_a_row + uncovered + self._skipped if uncovered or self._skipped else 0
        if self._in_a_row >= self._max_misses:
            cause = f"with no controller message from {listing(sorted(missing))}" if uncovered else "by running late"
            raise DhinfError(f"missed {self._in_a_row} deadlines in a row {cause}")
