"""The phases that hold a checked controller: armed until the agreed sample, and controlling from then on."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.reference.forwarder import Feedforward
from dhinf_ros._controller.runtime.reference.goal import Move, checked_move
from dhinf_ros._controller.runtime.reference.guide import Progress
from dhinf_ros._controller.runtime.sensing.sample import Reading, Sample
from dhinf_ros._errors import NoCertificate
from dhinf_ros._protocol.control.cycle import Control
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.phases.before_control import Holding, Phase
from dhinf_ros._protocol.transport.messages import Message

CURE = "`dhinf redesign --keep-control` learns the changed plant with no stop"
"""What to do about a void certificate while the controller still runs."""
AFTER_AN_ALARM = "`dhinf redesign` learns the plant again, and `dhinf enable --clear-alarm` resumes once it is mended"


class RedesignNeeded(NoCertificate):
    """The plant has changed, and the network file asks for a new experiment instead of a stop."""


class Controlling(Holding):
    """Runs `design` from the sample `start` to the one before `end`. It may be made before that sample.

    One that is to follow a `former` has `track` called for some samples, and then `take_over`. A change sets
    `excitation`, which gives what to add to the command at a sample, or None. Any other is given the feedforward
    that it has `heard` from the neighbours' plans at the start.
    """

    name = "controlling"

    def __init__(
        self,
        core: NodeCore,
        design: NodeDesign,
        start: int,
        former: "Controlling | None" = None,
        heard: Feedforward | None = None,
    ) -> None:
        super().__init__(core)
        self.start = start
        self.model = ActiveModel(core.network, design.part)
        self.end = start + (core.settings.steps or math.inf)
        self.excitation: Callable[[Sample], Array | None] | None = None
        self._drive = core.drive
        planned = deque((start + after, values) for after, values in core.scenario)
        self._planned: deque[tuple[int, dict[str, Any]]] = former._planned if former else planned
        self._control: Control = Control(core, self.model, design.claim, former._control if former else None, heard)
        self.counters = self._control.counters
        self._regulator = self._control.regulator

    def begin_with(self, set_point: dict[str, float]) -> None:
        """Take this set point in the first sample."""
        self._planned.appendleft((self.start, set_point))

    def progress(self) -> Progress | None:
        """That of the present move, once a sample has been answered."""
        return self._regulator.guide.progress() if self._control.has_begun else None

    def is_complete(self) -> bool:
        """Whether the last of the run's steps has been answered."""
        return self._drive.answered >= self.end - 1

    def track(self, sample: Sample) -> None:
        """Run beside the phase that has the actuators, and has had this sample."""
        self._shadow()
        bridged, _ = self._regulator.watch.glitches.bridged(sample.x)
        reading = self.core.senses.reading_of(sample, bridged)
        if np.isfinite(reading.y).all():
            self._begin(sample, reading)

    def _begin(self, sample: Sample, reading: Reading) -> bool:
        """As `Control.begin`."""
        if not self._control.has_begun:
            self.core.goal.resume(self._regulator.guide, sample.k, reading.x)
            self.core.ports.goal_changed()
        return self._control.begin(sample, reading)

    def take_over(self) -> list[float] | None:
        """Answer the next sample. Return xi, unless no sample was tracked."""
        self._shadow()
        if self._control.has_begun:
            self.core.goal.resume(self._regulator.guide, self.next_sample)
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
            glitches = self._regulator.watch.glitches if self._control.has_begun else None
            reading = self.core.senses.read(sample, self.name, glitches)
            while self._planned and sample.k >= self._planned[0][0]:
                move = checked_move(self.core.subsystem, self._planned.popleft()[1])
                self.core.goal.change(move, sample.k)
                self.on_move(move)
                self.core.ports.status_changed()
            if self._begin(sample, reading):
                self._act()
            else:
                self.due = self._drive.sampled_at + self.core.timing.deadline
        elif not self.core.settings.paced_by_nodes:
            self._hold(sample, "safe")

    def on_control(self, peer: str, message: Message) -> None:
        complete = self._control.receive(peer, message.number, message.ack_or_exchange, message.payload)
        if complete and message.number >= self.start:
            self._act()

    @property
    def next_sample(self) -> int:
        """The one that it will take next."""
        return self._control.next_sample(self.start)

    def on_move(self, move: Move) -> None:
        if self._control.has_begun:  # else it is given the whole goal when it begins
            self.core.goal.direct(self._regulator.guide, move, self.next_sample)

    def on_tick(self, now: float) -> None:
        if now >= self.due:
            self.finish_sample()

    def late_messages(self, now: float) -> int:
        return len(self._control.stepper.missing) if now >= self.due else 0

    def warnings(self) -> list[str]:
        return self._regulator.warnings

    @property
    def standing(self) -> tuple[str, int]:
        """What the plant has said of the model, and the level of caution."""
        return self._regulator.watch.monitor.standing, self._regulator.detuner.level

    def longest_step(self) -> float:
        """Skipped samples cost an experiment some data, but leave a controller blind."""
        return self.core.network.keys.runtime.max_misses

    def _act(self) -> None:
        self.due = math.inf
        control = self._control
        added = self.excitation(self._drive.sample) if self.excitation and self._drive.sample else None
        latency = self._drive.answer(control.command(added), self.name, control.step())
        control.settle(latency)
        if self.core.goal.note(self._regulator.guide):
            self.core.ports.goal_changed()
        if self._drive.actuator.saturated and self.counters.saturated == 1:
            self.core.ports.status_changed()
        if latency >= self.core.timing.latest_command:
            self._regulator.watch.observer.note_gap()
        monitor = self._regulator.watch.monitor
        if self.core.settings.actuates and (reason := monitor.alarm or monitor.contradiction):
            self._set_aside(reason, must_act=bool(monitor.alarm))

    def _set_aside(self, reason: str, must_act: bool) -> None:
        """Mark the certificate void, and if the monitor `must_act`, do what the network file says."""
        core, cause = self.core, f"the certificate is void: {reason}"
        assert core.design is not None
        action = core.network.keys.runtime.on_model_change if must_act else "warn"
        if not core.design.void or action != "warn":
            core.keep(replace(core.design, void=reason))
            core.ports.status_changed()
        if action == "redesign":
            raise RedesignNeeded(cause)
        if action != "warn":
            raise NoCertificate(f"{cause}; {AFTER_AN_ALARM}")


class Armed(Holding):
    """Holds the plant until the agreed sample. A neighbour's early messages already go to the controller.

    If it is `idle` and has never commanded, it gives the command `resting`, under which the plant stays where it is.
    """

    name = "armed"

    def __init__(self, core: NodeCore, successor: Controlling, idle: bool, resting: Array | None) -> None:
        self._resting = resting if idle and not core.drive.has_commanded else None
        self._is_held = np.isnan(core.subsystem.safe_input)
        super().__init__(core, idle=idle and self._resting is None)
        self._successor = successor

    def _held(self, x: Array, sample: Sample) -> Array:
        if self._resting is None:
            return super()._held(x, sample)
        return np.where(self._is_held, self.core.drive.actuator.last, self._resting)

    def at_sample(self, k: int) -> Phase:
        return self._successor if k >= self._successor.start else self

    def on_sample(self, sample: Sample) -> None:
        self._hold(sample, self.name)

    def on_control(self, peer: str, message: Message) -> None:
        self._successor.on_control(peer, message)

    def longest_step(self) -> float:
        return self._successor.longest_step()
