"""A node's phases up to control. Each owns its data, and decides what a sample is answered with.

    Resting -> Checking -> [Holding -> Collecting] -> Solving -> Armed -> Controlling
       ^----------------------- a stop or a fault ----------------------------'

Only the phases from `Holding` on can command anything but the safe input. The mission chooses the next phase; a phase
that ends at an agreed sample names its successor itself, in `at_sample`.
"""

import math
from collections.abc import Callable

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.reference.goal import Move
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._errors import DhinfError
from dhinf_ros._protocol.control.health import obstacle_to
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.phases.experiment import Probe
from dhinf_ros._protocol.transport.messages import Message

_TIME_TO_BE_NAMED = 0.5


class Phase:
    """Ignores every event. `name` is what the user sees, and `due` is when `on_tick` is needed at the latest."""

    name = "waiting"
    left_safe_input = False
    due = math.inf

    def __init__(self, core: NodeCore) -> None:
        self.core = core

    def at_sample(self, k: int) -> "Phase":
        """The phase that answers sample `k`."""
        return self

    def finish_sample(self) -> None:
        """The next sample is here, so the one before can wait no longer."""

    def on_sample(self, sample: Sample) -> None:
        """Answer a sample, now or by `due`."""

    def on_control(self, peer: str, message: Message) -> None:
        """Take a neighbour's controller message."""

    def on_move(self, move: Move) -> None:
        """The node's goal has changed by this move."""

    def on_tick(self, now: float) -> None:
        """Do what is due. Raises `DhinfError` for a fault."""

    def late_messages(self, now: float) -> int:
        """How many controller messages `on_tick` would declare late."""
        return 0

    def warnings(self) -> list[str]:
        """What the user should know of this phase."""
        return []

    def longest_step(self) -> float:
        """The most samples by which the clock may move on at once."""
        core = self.core
        return max(core.network.keys.runtime.max_misses, core.timing.peer_timeout / core.network.sample_time)

    def overdue(self, now: float) -> bool:
        """Whether this phase has lasted too long."""
        return False


class Withdrawn(Phase):
    """Another node of this name was there first, so this one commands nothing and says nothing."""

    name = "safe"

    def __init__(self, core: NodeCore, cause: str) -> None:
        super().__init__(core)
        self.cause = cause


class Resting(Phase):
    """No order to work. A node that has ever commanded sends its safe input each sample; any other is silent."""

    def __init__(self, core: NodeCore, name: str = "waiting") -> None:
        super().__init__(core)
        self.name = name

    def on_sample(self, sample: Sample) -> None:
        drive = self.core.drive
        if not drive.has_commanded:
            drive.locate(sample.x)
        elif not self.core.settings.paced_by_nodes:
            drive.answer(drive.actuator.safe(), self.name)


class Released(Resting):
    """The network has gone on without this subsystem, whose node now only sends its safe input."""

    def __init__(self, core: NodeCore) -> None:
        super().__init__(core, "safe")


class Holding(Phase):
    """The operating point and the baseline keep the plant in place while the nodes agree on something.

    An `idle` one rests instead, since a baseline would pull a plant that has moved on back to where it was logged.
    """

    def __init__(self, core: NodeCore, timeout: float = math.inf, idle: bool = False) -> None:
        super().__init__(core)
        self.left_safe_input = not idle
        self._deadline = core.ports.now() + timeout
        if core.settings.on_hardware:
            core.experiment.centre_on(core.drive.actuator.last)

    def on_sample(self, sample: Sample) -> None:
        # Simulated time stands still for as long as a sample is not answered.
        if not self.core.settings.paced_by_nodes:
            self._hold(sample, self.name)

    def overdue(self, now: float) -> bool:
        return now >= self._deadline

    def warnings(self) -> list[str]:
        lookout = self.core.drive.actuator.lookout
        return lookout.warnings if lookout else []

    def _hold(self, sample: Sample, label: str, added: Array | None = None) -> None:
        """Answer with the baseline, and any excitation that is `added` to it."""
        x = self.core.senses.read(sample, "waiting" if added is None else Collecting.name).x
        drive, u = self.core.drive, sample.logged
        if not self.left_safe_input:
            Resting(self.core, label).on_sample(sample)
            return
        if u is None:
            held = self._held(x, sample)
            u = drive.actuator.limited(held if added is None else held + added)
        drive.answer(u, label)

    def _held(self, x: Array, sample: Sample) -> Array:
        return self.core.experiment.held(x, sample.baseline, sample.placed)


class Checking(Phase):
    """An enable has come, and the nodes find out whether all of them are healthy. Meanwhile `before` goes on.

    `purpose` is the phase whose signals are needed. Only at a network's first start do they wait for latecomers.
    """

    def __init__(self, core: NodeCore, before: Resting | Holding) -> None:
        super().__init__(core)
        self.left_safe_input = before.left_safe_input
        self.purpose = "waiting"
        self._before = before
        self._began = core.ports.now()

    def on_sample(self, sample: Sample) -> None:
        self._before.on_sample(sample)
        self.still_waits()

    def still_waits(self) -> bool:
        """Whether something has not come yet. Raises `DhinfError` for a fault, which refuses the enable."""
        obstacle = obstacle_to(self.core, self.purpose)
        if obstacle and obstacle.is_fault:
            raise DhinfError(obstacle.text)
        return obstacle is not None

    def is_decided(self) -> bool:
        """Whether `still_waits` would say no, or raise."""
        obstacle = obstacle_to(self.core, self.purpose)
        return obstacle is None or obstacle.is_fault

    def awaits_latecomers(self, now: float) -> bool:
        """Whether this is a first start, and has taken longer than a healthy network needs."""
        return not self.core.peers.network_has_run and now > self._began + self.core.timing.check_timeout

    def overdue(self, now: float) -> bool:
        core = self.core
        first_start = not core.peers.network_has_run
        deadline = self._began + (core.network.keys.runtime.start_timeout if first_start else core.timing.check_timeout)
        # A node that knows the cause speaks before those that only wait for it.
        return now >= deadline + _TIME_TO_BE_NAMED or (now >= deadline and not self.is_decided())


class Exciting(Holding):
    """Holds the plant, and adds what `excitation` gives at a sample, or None. So does a node that joins a network."""

    def __init__(self, core: NodeCore, excitation: Callable[[Sample], Array | None]) -> None:
        super().__init__(core)
        self._excitation = excitation

    def on_sample(self, sample: Sample) -> None:
        self.name = self._excite(sample)

    def _excite(self, sample: Sample) -> str:
        """Return what the sample counts as."""
        added = self._excitation(sample)
        label = "waiting" if added is None else Collecting.name
        if added is not None or not self.core.settings.paced_by_nodes:
            self._hold(sample, label, added)
        return label


class Collecting(Exciting):
    """The experiment before a design, which fills the rows of `probe`."""

    name = "collecting"

    def __init__(self, core: NodeCore, probe: Probe) -> None:
        super().__init__(core, probe.excitation)
        self._probe = probe

    def on_sample(self, sample: Sample) -> None:
        probe = self._probe
        self._excite(sample)
        if (explorer := probe.experiment.explorer) and explorer.failure:
            raise DhinfError(explorer.failure)
        # The last sample's input is never learned from, so it need not be final.
        is_last = probe.pause_at > sample.k >= probe.window[-1]
        probe.note(self.core.drive.journal.recent, sample.k + is_last)


class Solving(Holding):
    """The nodes solve, or check a design that they already have."""

    name = "solving"

    def __init__(self, core: NodeCore, idle: bool = False) -> None:
        super().__init__(core, core.network.keys.runtime.solve_timeout, idle)
