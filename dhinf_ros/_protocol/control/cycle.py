"""Closed-loop control, one sample at a time: exchange messages, command, then keep the books."""

import math
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.local import Claim
from dhinf_ros._controller.runtime.reference.forwarder import Feedforward
from dhinf_ros._controller.runtime.regulator import Regulator
from dhinf_ros._controller.runtime.sensing.sample import Reading, Sample
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._protocol.control.drive import unbroken_history
from dhinf_ros._protocol.core import Counters, NodeCore
from dhinf_ros._protocol.phases.experiment import generator
from dhinf_ros._protocol.transport.messages import CONTROL

_SAMPLES_AHEAD = 1000


class Control:
    """One node's. Its filters start from the last entries of the node's journal.

    A controller that `succeeds` another runs beside it at first: `shadow` then stands for `command` and `settle`.
    Any other starts with the feedforward that it has `heard` from the neighbours' plans.
    """

    def __init__(
        self, core: NodeCore, model: ActiveModel, claim: Claim, succeeds: "Control | None", heard: Feedforward | None
    ) -> None:
        runtime = core.network.keys.runtime
        self._core = core
        self._own = model.now.structure
        self._claim = claim
        self._settings = core.settings
        self._actuator = core.drive.actuator
        self._heard = heard
        self._max_misses = runtime.max_misses
        # From rest there is no bump to hide, and the filters are right at zero.
        self._from_rest = core.settings.starts_at_rest and not succeeds
        fade = 0 if self._from_rest else runtime.switch_on_samples
        self.regulator = Regulator(model, self._actuator, fade, core.settings.actuates)
        self.stepper = self.regulator.stepper
        self.counters: Counters = succeeds.counters if succeeds else Counters()
        self._former_regulator: Regulator | None = succeeds.regulator if succeeds else None
        self.sample: Sample | None = None
        self._shadowed = self._bridged = False
        self._wanted_pose = np.empty(0)
        self._early: dict[tuple[int, int], dict[str, Array]] = {}
        self._k = -1
        self._exchange = self._in_a_row = 0
        self._lost: set[str] = set()
        self._loss_rng = generator(core.settings.seed, self._own.name, "loss")

    @property
    def has_begun(self) -> bool:
        return self._k >= 0

    def next_sample(self, first: int) -> int:
        """The one that will be begun next, if the `first` has been or will be."""
        return self._k + 1 if self.has_begun else first

    def begin(self, sample: Sample, reading: Reading) -> bool:
        """Go on with this reading of a sample. Return whether every message is in, so that `command` may be called."""
        if not (self.has_begun or self._from_rest):
            self._switch_on(sample.k, reading)
        elif sample.applied is not None and sample.k == self._k + 1 > 0 and not self._shadowed:
            self._heed(sample.applied)
        if sample.k != self._k + 1:
            self.regulator.watch.observer.note_gap()
        if self.has_begun:
            self.regulator.guide.skip(sample.k - self._k - 1)
        if sample.pose is not None:
            self._wanted_pose = self.regulator.guide.reference()
        self.regulator.measure(reading)
        self._bridged = reading.is_bridged
        self._skipped = sample.k - self._k - 1 if self.has_begun and self._settings.actuates else 0
        self.sample, self._k, self._exchange = sample, sample.k, 0
        if self._settings.loss:
            self._lost = {other for other in self._own.neighbors if self._loss_rng.random() < self._settings.loss}
        self._send_messages()
        return self._advance_exchanges()

    def _switch_on(self, k: int, reading: Reading) -> None:
        entries = [entry for entry in self._core.drive.journal.recent if entry.sample.k != k]
        # Under control the reference goes on from where it is, so the error that the feedback acts on stays too.
        if self._former_regulator:
            reading = reading._replace(y=self._former_regulator.planner.y_offset)
        self._former_regulator = None
        rows = np.array([np.r_[self._own.measure(entry.x), entry.applied] for entry in entries])
        samples = np.array([entry.sample.k for entry in entries], dtype=np.int64)
        past = unbroken_history(samples, rows.reshape(len(entries), len(reading.y) + self._own.m), k)
        self.regulator.switch_on(reading, past, self._heard)

    def _heed(self, applied: Array) -> None:
        """A simulator tells which input really acted, which is an older one if the command was late."""
        if self._settings.on_hardware:
            self.regulator.heed(applied)
        elif self._settings.learns_applied_input and applied.tolist() != self._actuator.last.tolist():
            self.regulator.amend(applied)

    def receive(self, other: str, k: int, exchange: int, payload: Array) -> bool:
        """Return whether this message completes the sample."""
        layout = self.regulator.layouts.get(other)
        if layout is None or len(payload) != layout.size:
            raise DhinfError(f"a controller message from {other} has the wrong size")
        if not math.isfinite(sum(payload[: layout.finite].tolist())):
            raise DhinfError(f"a controller message from {other} is not finite")
        if self.sample is not None and k == self._k and exchange == self._exchange:
            self._take(other, payload)
            return self._advance_exchanges()
        if (k, exchange) > (self._k, self._exchange) and len(self._early) < _SAMPLES_AHEAD * self._claim.exchanges:
            self._early.setdefault((k, exchange), {})[other] = payload
        return False

    def _send_messages(self) -> None:
        for other, message in self.regulator.messages().items():
            self._core.peers.transmit(other, CONTROL, self._k, self._exchange, message)
        for other, payload in self._early.pop((self._k, self._exchange), {}).items():
            self._take(other, payload)

    def _take(self, other: str, payload: Array) -> None:
        if other not in self._lost:
            self.regulator.receive(other, payload)

    def _advance_exchanges(self) -> bool:
        while self.stepper.missing <= self._lost:
            if self._exchange + 1 == self._claim.exchanges:
                return True
            self._exchange += 1
            self._send_messages()
        return False

    def shadow(self, applied: Array) -> None:
        """End a sample in which another controller gave this input."""
        self.regulator.shadow(applied)
        self._shadowed = True
        self._early = {key: messages for key, messages in self._early.items() if key[0] > self._k}
        self.sample = None

    def take_over(self) -> list[float] | None:
        """Command from the next sample on, with no jump. Return xi, unless the filters have yet to be started."""
        xi: list[float] = self.regulator.take_over().tolist()
        return xi if self.has_begun else None

    def command(self, excitation: Array | None = None) -> Array:
        """With what has arrived."""
        self.regulator.excitation.added = excitation
        self._shadowed = False
        return self.regulator.command()

    def step(self) -> dict[str, Any]:
        """What the controller did in this sample, as the parts of a row of the journal."""
        regulator = self.regulator
        return {
            "y": regulator.y,
            "theta": regulator.wanted,
            "cut": np.zeros(self._own.m) if regulator.unmet is None else regulator.unmet,
            "missing": [other in self.stepper.missing for other in self._own.neighbors],
            "offset": regulator.offset(),
            "recall": regulator.has_recalled,
            "level": regulator.detuner.level,
            "probe": regulator.probe.added,
            "tracked": regulator.tracked,
            "place": regulator.model.place,
            "leash": self.stepper.leash,
            "wanted": self._wanted_pose,
        }

    def settle(self, latency: float) -> None:
        """After the command is out. Raises `DhinfError` after too many misses in a row."""
        counters, saturated, missing = self.counters, self._actuator.saturated, self.stepper.missing
        counters.cautious += bool(self.regulator.detuner.level or self.regulator.probe.is_on)
        self.regulator.settle()
        self.sample = None
        counters.steps += 1
        counters.glitches += self._bridged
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
