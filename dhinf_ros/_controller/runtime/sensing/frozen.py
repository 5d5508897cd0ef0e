"""Finding a sensor that keeps sending one value."""

import math
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._network.model import Subsystem

_FEWEST_REPEATS = 30
_RESPONSES = 4  # a quick loop does harm sooner, so a third of those repeats may be enough
_FINE = 30  # steps of a sensor, in its last change; friction brings a joint to a halt by smaller ones
_TIMES_THE_LOGS_LONGEST = 10
_CHANGES_TO_KNOW_A_SENSOR = 10
_SHARE_OF_A_BOUND = 0.1  # the noise that a stated bound is taken to stand for
_NEGLIGIBLE = 1e-3  # of the noise
_PUSH = 0.2  # of an input's range; friction seldom holds against more
_CREEPING_CHANGES = 4
_CREEPING_STEPS = 3


@dataclass(slots=True)
class _SensorHistory:
    """One state's history. `resolution` is the smallest change so far, and `one_way` counts changes of one sign.

    `command` is that at the first repeat, and `pushed` counts the repeats since the command has moved away from it.
    """

    index: int
    name: str
    value: float = math.nan
    repeats: int = 0
    changes: int = 0
    last_change: float = 0.0
    one_way: int = 0
    resolution: float = math.inf
    frozen: bool = False
    command: Array | None = None
    pushed: int = 0

    def move_to(self, value: float) -> None:
        if math.isfinite(change := value - self.value):
            self.changes += 1
            self.one_way = self.one_way + 1 if change * self.last_change > 0 else 1
            self.last_change = change
            if self.changes > 1:  # a first value may be a driver's default, and off the sensor's steps
                self.resolution = min(self.resolution, abs(change))
        self.value = value
        self.repeats = self.pushed = 0
        self.command = None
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

    def note(self, sample: Sample, regime: Regime | None, command: Array) -> None:
        """Follow a sample, taken under the control of this regime or of none, after this command (inputs,)."""
        x = sample.x.tolist()
        for reading in self._readings:
            value = x[reading.index]
            if reading.index in sample.silent:
                continue
            if value == reading.value:
                reading.repeats = reading.repeats + sample.exact if regime else 0
                if reading.command is None or regime is None:
                    reading.command, reading.pushed = command, 0
                elif (
                    reading.pushed
                    or (np.abs(command - reading.command) > _PUSH * regime.scales.ranges[: len(command)]).any()
                ):
                    reading.pushed += 1
                if regime and self._is_too_long(reading, regime):
                    reading.frozen = True
            elif math.isfinite(value):
                reading.move_to(value)

    def flaw(self, sample: Sample) -> str:
        """Names a sensor that was found frozen, and still shows that value in this sample."""
        for reading in self._readings:
            if reading.frozen and sample.x[reading.index] == reading.value:
                return (
                    f"the state {reading.name} is frozen at {reading.value:g}; "
                    "if this sensor can rightly rest for so long, set runtime.frozen_samples"
                )
        return ""

    def _is_too_long(self, reading: _SensorHistory, regime: Regime) -> bool:
        if self._stated_limit is not None:
            return 0 < self._stated_limit <= reading.repeats
        test = regime.noise_test
        fewest: float = _FEWEST_REPEATS
        if abs(reading.last_change) > _FINE * reading.resolution:
            fewest = np.clip(_RESPONSES * regime.scales.response, fewest / 3, fewest)
        if reading.repeats < fewest or test is None:
            return False
        longest = 0 if test.longest_repeat is None else int(test.longest_repeat[reading.index])
        if reading.repeats < _TIMES_THE_LOGS_LONGEST * longest:
            return False
        # A plant with no noise may rest, but only until its input is changed.
        is_pushed = reading.pushed >= _FEWEST_REPEATS + regime.structure.delay
        if reading.changes < _CHANGES_TO_KNOW_A_SENSOR:
            return longest == 1 and is_pushed  # it has hardly moved since the start, so only the log can tell
        noise = regime.scales.noise.item(reading.index) * (1.0 if test.model == "estimate" else _SHARE_OF_A_BOUND)
        # Rounding alone leaves a one-step error below the sensor's step, and such a sensor may rest for ever.
        return noise > reading.resolution and (is_pushed or not reading.came_to_rest(noise))
