"""The phases that hold a certified controller: armed until the agreed sample, and controlling from then on."""

import math
from collections import deque
from collections.abc import Callable

from dhinf_ros._arrays import Array
from dhinf_ros._errors import NoCertificate
from dhinf_ros._protocol.control.cycle import Control
from dhinf_ros._protocol.control.monitor import ModelWatch
from dhinf_ros._protocol.control.sampling import Sample
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.phases.before_control import Holding, Phase
from dhinf_ros._protocol.transport.messages import CONTROL, Message

_VOID = "the certificate is void: new data contradict the consistency set"
CURE = "`dhinf redesign --keep-control` learns the changed plant with no stop"
"""What to do about a void certificate while the controller still runs."""


class RedesignNeeded(NoCertificate):
    """The plant has changed, and the network file asks for a new experiment instead of a stop."""


class Controlling(Holding):
    """Runs `design` from the sample `start` to the one before `end`. It may be made before that sample.

    One that is to follow a `former` has `track` called for some samples, and then `take_over`. A change sets
    `excitation`, which gives what to add to the command at a sample, or None.
    """

    name = "controlling"

    def __init__(self, core: NodeCore, design: NodeDesign, start: int, former: "Controlling | None" = None) -> None:
        super().__init__(core)
        settings = core.settings
        self.start = start
        self.controller = design.part
        self.end = start + (settings.steps or math.inf)
        self.excitation: Callable[[int], Array | None] | None = None
        self._drive = core.drive
        planned = deque((start + after, values) for after, values in core.set_point.planned)
        self._planned: deque[tuple[int, dict[str, float]]] = former._planned if former else planned
        self._control: Control = Control(
            core.network,
            design.part,
            design.claim,
            settings,
            core.drive.actuator,
            self._send,
            recent=core.drive.journal.recent,
            succeeds=former._control if former else None,
        )
        self.counters = self._control.counters
        self._watch: ModelWatch | None = None
        if design.part.noise_test and settings.actuates:
            self._watch = ModelWatch(design.part, core.timing.latest_command)
        self.on_set_point()

    def is_complete(self) -> bool:
        """Whether the last of the run's steps has been answered."""
        return self._drive.answered >= self.end - 1

    def track(self, sample: Sample) -> None:
        """Run beside the phase that has the actuators, and has had this sample."""
        self._shadow()
        self._control.begin(sample)

    def take_over(self) -> list[float] | None:
        """Answer the next sample. Return xi, unless no sample was tracked."""
        self._shadow()
        self.on_set_point()
        return self._control.take_over()

    def _shadow(self) -> None:
        if sample := self._control.sample:
            given = (entry.applied for entry in reversed(self._drive.journal.recent) if entry.sample is sample)
            self._control.shadow(next(given, self._drive.actuator.last))

    def finish_sample(self) -> None:
        if self._control.sample:
            self._act()

    def on_sample(self, sample: Sample) -> None:
        if sample.k < self.end:
            self._require_fit(sample, self.name)
            while self._planned and sample.k >= self._planned[0][0]:
                self.core.set_point.change(self._planned.popleft()[1])
                self.on_set_point()
                self.core.ports.status_changed()
            if self._control.begin(sample):
                self._act()
            else:
                self.due = self._drive.sampled_at + self.core.timing.deadline
        elif not self.core.settings.paced_by_nodes:
            self._hold(sample, "safe")

    def on_control(self, peer: str, message: Message) -> None:
        complete = self._control.receive(peer, message.number, message.ack_or_exchange, message.payload)
        if complete and message.number >= self.start:
            self._act()

    def on_set_point(self) -> None:
        self._control.aim(self.core.set_point.stated)

    def on_tick(self, now: float) -> None:
        if now >= self.due:
            self.finish_sample()

    def late_messages(self, now: float) -> int:
        return len(self._control.stepper.missing) if now >= self.due else 0

    def longest_step(self) -> float:
        """Skipped samples cost an experiment some data, but leave a controller blind."""
        return self.core.network.keys.runtime.max_misses

    def _send(self, peer: str, k: int, exchange: int, payload: Array) -> None:
        self.core.peers.transmit(peer, CONTROL, k, exchange, payload)

    def _act(self) -> None:
        self.due = math.inf
        control = self._control
        added = self.excitation(self._drive.k) if self.excitation else None
        latency, written = self._drive.answer(control.command(added), self.name, control.step())
        control.settle(latency)
        if self._drive.actuator.saturated and self.counters.saturated == 1:
            self.core.ports.status_changed()
        if written and self._watch and self._watch.finds_change(written):
            self._on_model_change()

    def _on_model_change(self) -> None:
        self.counters.void = True
        self._watch = None
        self.core.ports.status_changed()
        action = self.core.network.keys.runtime.on_model_change
        if action == "redesign":
            raise RedesignNeeded(_VOID)
        if action == "safe":
            self.core.keep(None)
            raise NoCertificate(f"{_VOID}; `dhinf redesign` learns it again. With on_model_change: warn, {CURE}")


class Armed(Holding):
    """Holds the plant until the agreed sample. A neighbour's early messages already go to the controller."""

    name = "armed"

    def __init__(self, core: NodeCore, successor: Controlling) -> None:
        super().__init__(core)
        self._successor = successor

    def at_sample(self, k: int) -> Phase:
        return self._successor if k >= self._successor.start else self

    def on_sample(self, sample: Sample) -> None:
        self._hold(sample, self.name)

    def on_control(self, peer: str, message: Message) -> None:
        self._successor.on_control(peer, message)

    def on_set_point(self) -> None:
        self._successor.on_set_point()

    def longest_step(self) -> float:
        return self._successor.longest_step()
