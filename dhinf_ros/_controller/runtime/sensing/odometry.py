"""From a vehicle's poses to its odometry, in which a jump of the pose never counts as travel."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.sensing.guard import Guard
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.vehicles.vehicle import Odometer

_OVERSPEED = 1.25  # times the top speeds, for a drive that is stronger than it says
_JITTER = 1  # samples by which one pose may be older than the next seems
_LONGEST_REPEAT = 2  # samples for which a slow sensor may repeat a pose while the vehicle moves
_SCATTERS = 4.0  # the scatter is that of second differences, so this is about ten deviations of a step
_MEMORY = 10  # samples, over which the scatter is averaged


class Odometry:
    """Turns a vehicle's samples of its pose into samples of its states.

    Args:
        subsystem: The vehicle.
        start: Its states (states,) at the first pose.
        noise: The one-step error of each state, if a design knows it. The first poses show it otherwise.
        most_bridged: The samples for which the vehicle drives on with no pose that is believed.
        placed: Gives a pose on the floor, where its limits are.
    """

    def __init__(
        self,
        subsystem: Subsystem,
        start: Array,
        noise: Array | None,
        most_bridged: int,
        placed: Callable[[Array], Array],
    ) -> None:
        assert subsystem.vehicle is not None
        self._subsystem = subsystem
        self._vehicle = subsystem.vehicle
        self._placed = placed
        self._guard = Guard(subsystem.sensed)
        self._odometer = Odometer(subsystem.vehicle, start)
        self._top_step = _OVERSPEED * subsystem.vehicle.speeds * subsystem.structure.sample_time
        self._last: Sample | None = None
        self._step = np.zeros(len(start))
        self._repeats = 0
        self._jumps = 0
        self._most_bridged = most_bridged
        self._scatter = np.zeros(len(start)) if noise is None else noise**2
        self._steps_seen = 0 if noise is None else _MEMORY

    def preview(self, sample: Sample) -> Sample:
        """The sample with the states in place of the pose. A pose that is unfit gives unknown states."""
        return self._converted(sample, self._flaw(sample))

    def take(self, sample: Sample, is_driven: bool | None) -> Sample:
        """As `preview`, and the odometry goes on from here.

        Args:
            is_driven: Whether the vehicle is being commanded. A pose that has jumped is then unfit, and otherwise
                it is where the vehicle now stands. With None any change is travel, as in a log.
        """
        flaw = self._flaw(sample)
        jump = "" if flaw or is_driven is None else self._jump_to(sample)
        if jump and is_driven:
            self._jumps += 1
            return self._converted(sample, jump)
        if jump:
            self._odometer.place(sample.x)
            self._last = None
        converted = self._converted(sample, flaw)
        if not flaw:
            self._odometer.note(sample.x)
            self._note(sample)
        return converted

    def _flaw(self, sample: Sample) -> str:
        return self._guard.flaw(self._placed(sample.x), "controlling", sample.flaws)

    def _converted(self, sample: Sample, flaw: str) -> Sample:
        flaws = dict.fromkeys(self._subsystem.keys.states, f"is unknown, as {flaw}") if flaw else {}
        x = self._odometer.reading(sample.x * np.nan if flaw else sample.x)
        return replace(sample, x=x, y=None, pose=sample.x, placed=self._placed(sample.x), flaws=sample.flaws | flaws)

    def _jump_to(self, sample: Sample) -> str:
        """Describes the change from the last pose that was believed, if the vehicle cannot have driven it."""
        if self._last is None or self._steps_seen < _MEMORY:
            return ""
        # While a jump lasts, only the vehicle's own pace may explain more of it. Waiting must not make it travel.
        samples = max(sample.k - self._last.k - self._jumps, 1) + self._repeats + _JITTER
        coasted = min(self._jumps, self._most_bridged) * self._step
        allowed = samples * self._top_step + coasted + _SCATTERS * np.sqrt(self._scatter)
        if (self._vehicle.apart(self._last.x, sample.x) <= allowed).all():
            return ""
        before, after = (", ".join(f"{value:.3g}" for value in one.x.tolist()) for one in (self._last, sample))
        return f"the pose jumped from ({before}) to ({after}), which is further than the vehicle can drive"

    def _note(self, sample: Sample) -> None:
        last, self._last, self._jumps = self._last, sample, 0
        if last is None:
            return
        step = self._vehicle.apart(last.x, sample.x) / max(sample.k - last.k, 1)
        self._repeats = 0 if step.any() else min(self._repeats + 1, _LONGEST_REPEAT)
        self._steps_seen += 1
        # A step's size scatters by about half as much as a second difference does.
        self._scatter += ((2 * (step - self._step)) ** 2 - self._scatter) / min(self._steps_seen, _MEMORY)
        self._step = step
