"""Whether a node is fit to leave its safe input, and what its operator should be warned of."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.watch.guard import Guard
from dhinf_ros._errors import listing
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._protocol.control.drive import Drive
from dhinf_ros._protocol.control.sampling import NOT_ARRIVED, Odometry, Sample
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.ports import Ports
from dhinf_ros._protocol.transport.twins import Twins

_FEWEST_REPEATS = 30
_TIMES_THE_LOGS_LONGEST = 10
_CHANGES_TO_KNOW_A_SENSOR = 10
_SHARE_OF_A_BOUND = 0.1  # the noise that a stated bound is taken to stand for
_NEGLIGIBLE = 1e-3  # of the noise
_CREEPING_CHANGES = 4
_CREEPING_STEPS = 3
_STILL_CLOCK_WARNING = 1.0


@dataclass(slots=True)
class _SensorHistory:
    """One state's history. `resolution` is the smallest change so far, and `one_way` counts changes of one sign."""

    index: int
    name: str
    value: float = math.nan
    repeats: int = 0
    changes: int = 0
    last_change: float = 0.0
    one_way: int = 0
    resolution: float = math.inf
    frozen: bool = False

    def move_to(self, value: float) -> None:
        if math.isfinite(change := value - self.value):
            self.changes += 1
            self.one_way = self.one_way + 1 if change * self.last_change > 0 else 1
            self.last_change = change
            self.resolution = min(self.resolution, abs(change))
        self.value = value
        self.repeats = 0
        self.frozen = False

    def came_to_rest(self, noise: float) -> bool:
        """Whether the signal died away or halted by its smallest steps, as in a plant with no noise at rest."""
        size = abs(self.last_change)
        crept = self.one_way >= _CREEPING_CHANGES and size <= _CREEPING_STEPS * self.resolution
        by_one_step = size < 1.5 * self.resolution
        return crept or by_one_step or size < _NEGLIGIBLE * noise


class FrozenSensors:
    """A sensor can be found frozen only under control, and counts as frozen until its value changes.

    `stated_limit` is the user's number of equal samples that is a fault: None derives it from the log, and 0 is never.
    """

    def __init__(self, subsystem: Subsystem, stated_limit: int | None) -> None:
        own = subsystem.structure
        # A wheel's odometry stands exactly still whenever the vehicle does.
        watched = () if subsystem.vehicle and stated_limit is None else own.measured_states
        self._readings = [_SensorHistory(own.states.index(name), name) for name in watched]
        self._stated_limit = stated_limit

    def note(self, sample: Sample, controller: LocalController | None) -> bool:
        """Follow a sample, taken under this controller or under none. Return whether a sensor is newly frozen."""
        found = False
        x = sample.x.tolist()
        for reading in self._readings:
            value = x[reading.index]
            if value == reading.value:
                reading.repeats = reading.repeats + sample.exact if controller else 0
                if controller and self._is_too_long(reading, controller):
                    reading.frozen = found = True
            elif math.isfinite(value):
                reading.move_to(value)
        return found

    def flaw(self, sample: Sample) -> str:
        """Names a sensor that was found frozen, and still shows that value in this sample."""
        for reading in self._readings:
            if reading.frozen and sample.x[reading.index] == reading.value:
                return (
                    f"the state {reading.name} is frozen at {reading.value:g}; "
                    "if this sensor can rightly rest for so long, set runtime.frozen_samples"
                )
        return ""

    def _is_too_long(self, reading: _SensorHistory, controller: LocalController) -> bool:
        if self._stated_limit is not None:
            return 0 < self._stated_limit <= reading.repeats
        test = controller.noise_test
        if reading.repeats < _FEWEST_REPEATS or test is None:
            return False
        longest = 0 if test.longest_repeat is None else int(test.longest_repeat[reading.index])
        if reading.repeats < _TIMES_THE_LOGS_LONGEST * longest:
            return False
        if reading.changes < _CHANGES_TO_KNOW_A_SENSOR:
            return longest == 1  # it has hardly moved since this node started, so only the log can tell
        noise = float(np.linalg.norm(test.level[reading.index])) * (
            1.0 if test.model == "estimate" else _SHARE_OF_A_BOUND
        )
        # Rounding alone leaves a one-step error below the sensor's step, and such a sensor may rest for ever.
        return noise > reading.resolution and not reading.came_to_rest(noise)


class Obstacle(NamedTuple):
    """Why a node cannot start. A fault refuses an enable at once; anything else has merely not come yet."""

    text: str
    is_fault: bool


class Health:
    """`guard` is None in a playback, where no sample is acted on."""

    def __init__(
        self, network: Network, name: str, guard: Guard | None, peers: Peers, twins: Twins, drive: Drive, ports: Ports
    ) -> None:
        runtime = network.keys.runtime
        self.guard = guard
        self.frozen = FrozenSensors(network.subsystems[name], runtime.frozen_samples)
        self._clock_timeout = runtime.clock_timeout or math.inf
        self._clock_moved_at = math.inf
        self._max_glitches = runtime.max_glitches
        self._exogenous = network.subsystems[name].keys.exogenous
        self._subsystem = network.subsystems[name]
        self._odometry: Odometry | None = None
        self._fed = network.subsystems[name].keys.feedforward
        self._last_whole = 0, np.full(network.structures[name].n, np.nan)
        self._peers = peers
        self._twins = twins
        self._drive = drive
        self._ports = ports

    def taken(self, sample: Sample, design: NodeDesign | None) -> Sample:
        """A new sample, with a vehicle's odometry. That starts where any design has its operating point."""
        own = self._subsystem
        if own.vehicle and not self._odometry:
            start = design.part.point[: own.structure.n] if design else own.stated_point(own.structure.states)
            self._odometry = Odometry(own, start)
        return self._odometry.take(sample) if self._odometry else sample

    def patched(self, sample: Sample) -> Array:
        """The sample's states. With no model to predict them, a missing one keeps its value for a few samples."""
        k, last = self._last_whole
        is_missing = ~np.isfinite(sample.x)
        if not (is_missing & np.isfinite(last)).any():
            self._last_whole = sample.k, sample.x
        elif 0 < sample.k - k <= self._max_glitches:
            return np.where(is_missing, last, sample.x)
        return sample.x

    def note_clock_moved(self) -> None:
        """A simulator's clock has advanced. A node that is never told so has a clock that cannot stop."""
        self._clock_moved_at = self._ports.now()

    def lasting_fault(self, now: float) -> str:
        """A fault that no sample would show: of a peer, or of the clock."""
        if now - self._clock_moved_at > self._clock_timeout:
            return f"/clock has stood still for over {self._clock_timeout:g} s (runtime.clock_timeout)"
        return self._peers.flaw(now)

    def obstacle(self, purpose: str = "waiting", joining: bool = False) -> Obstacle | None:
        """What keeps this node from the phase named `purpose`. Faults come first.

        A node that is `joining` does not wait for its peers, who still run another network file.
        """
        now = self._ports.now()
        signal_flaw = self._signal_flaw(purpose)
        signal_is_late = signal_flaw.endswith(NOT_ARRIVED)
        faults = [self.lasting_fault(now), "" if signal_is_late else signal_flaw, *self._ports.check_topics().refusals]
        if fault := next(filter(None, faults), ""):
            return Obstacle(fault, is_fault=True)
        awaited = self._awaited(now, signal_flaw, joining)
        return Obstacle(awaited, is_fault=False) if awaited else None

    def among(self, peers: Peers) -> "Health":
        """That of the same node in a changed network."""
        revised = copy.copy(self)
        revised._peers = peers
        return revised

    def warnings(self) -> list[str]:
        """What is suspect, but stops nothing."""
        now = self._ports.now()
        topics = self._ports.check_topics()
        found = [*topics.refusals, *topics.warnings, self._twins.named(now)]
        if sample := self._drive.sample:
            found += [f"{name} {NOT_ARRIVED}, so it is not fed forward" for name in self._fed if name in sample.flaws]
        if now - self._clock_moved_at > _STILL_CLOCK_WARNING:
            found.append("/clock has stopped, so no sample is taken and the last command stays applied")
        return list(filter(None, found))

    def _signal_flaw(self, purpose: str) -> str:
        if (sample := self._ports.preview()) and self._subsystem.vehicle:
            sample = self._odometry.preview(sample) if self._odometry else None
        sample = sample or self._drive.sample
        if sample is None or self.guard is None:
            return ""
        absent = [name for name in self._exogenous if sample.flaws.get(name) == NOT_ARRIVED and purpose == "collecting"]
        late = f"the exogenous signal {absent[0]} {NOT_ARRIVED}" if absent else ""
        return self.guard.flaw(sample.x, purpose, sample.flaws) or self.frozen.flaw(sample) or late

    def _awaited(self, now: float, late_signal: str, joining: bool) -> str:
        if twin := self._twins.named(now):
            return twin
        if not joining and (unheard := self._peers.unheard()):
            return f"waiting for {listing(unheard)}"
        if self._drive.sample is None:
            return "waiting for the first sample"
        if not late_signal and self._twins.still_listening(now):
            return "listening for another node of the same name"
        return late_signal
