"""Noticing a sensor that keeps sending one value, although its log showed noise."""

import math
from dataclasses import dataclass

import numpy as np

from dhinf_ros._controller.local import LocalController
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.sampling import Sample

_FEWEST_REPEATS = 30
_TIMES_THE_LOGS_LONGEST = 10
_CHANGES_TO_KNOW_RESOLUTION = 10
_SETTLED = 1e-3
"""A last change below this share of the noise is that of a noiseless signal that came to rest."""


@dataclass(slots=True)
class _Reading:
    """One state's history. `resolution` is the smallest change so far."""

    index: int
    name: str
    value: float = math.nan
    repeats: int = 0
    changes: int = 0
    last_change: float = math.inf
    resolution: float = math.inf
    frozen: bool = False


class FrozenSensors:
    """A sensor can be found frozen only under control, and counts as frozen until its value changes.

    `stated_limit` is the user's number of equal samples that is a fault: None derives it from the log, and 0 is never.
    """

    def __init__(self, subsystem: Subsystem, stated_limit: int | None) -> None:
        own = subsystem.structure
        self._readings = [_Reading(own.states.index(name), name) for name in own.measured_states]
        self._stated_limit = stated_limit

    def note(self, sample: Sample, controller: LocalController | None) -> bool:
        """Follow a sample, taken under this controller or under none. Return whether a sensor is newly frozen."""
        found = False
        x = sample.x.tolist()
        for reading in self._readings:
            change = abs(x[reading.index] - reading.value)
            if change == 0:
                reading.repeats = reading.repeats + sample.exact if controller else 0
                if controller and self._is_too_long(reading, controller):
                    reading.frozen = found = True
            elif math.isfinite(x[reading.index]):
                reading.value = x[reading.index]
                reading.repeats = 0
                reading.frozen = False
                if math.isfinite(change):
                    reading.changes += 1
                    reading.last_change = change
                    reading.resolution = min(reading.resolution, change)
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

    def _is_too_long(self, reading: _Reading, controller: LocalController) -> bool:
        if self._stated_limit is not None:
            return 0 < self._stated_limit <= reading.repeats
        test = controller.noise_test
        longest_repeat = getattr(test, "longest_repeat", None)
        # A hard bound says how large noise may be, not that there is any.
        if reading.repeats < _FEWEST_REPEATS or test is None or test.model != "estimate" or longest_repeat is None:
            return False
        longest = int(longest_repeat[reading.index])
        noise = float(np.linalg.norm(test.level[reading.index]))
        if reading.repeats < _TIMES_THE_LOGS_LONGEST * longest or reading.last_change < _SETTLED * noise:
            return False
        # Rounding alone leaves a one-step error below the sensor's step, and such a sensor may rest for ever.
        if reading.changes >= _CHANGES_TO_KNOW_RESOLUTION:
            return noise > reading.resolution
        return longest <= 1
