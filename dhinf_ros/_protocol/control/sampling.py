"""One sample of a subsystem's signals, and taking samples from topics of any rate."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.watch.guard import Guard, baseline_signal
from dhinf_ros._network.angles import Unwrapper
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.vehicles.vehicle import Odometer

NOT_ARRIVED = "has not arrived"
_LATEST_EXACT = 0.25  # of a sample


@dataclass(slots=True)
class Sample:
    """Unknown values are NaN, and `flaws` says why, by signal.

    A simulator gives `y` with its sensor noise, and `applied`: the input that really acted before
    this sample. A playback gives `logged`, the input of this sample. `exact` is False if a state is
    held over from the sample before, or the sample is late: good enough to act on, but not to learn from.
    A vehicle's `x` is its odometry, once the node has worked that out from its `pose`.
    """

    k: int
    x: Array
    exogenous: Array
    y: Array | None = None
    applied: Array | None = None
    logged: Array | None = None
    baseline: Array | None = None
    flaws: dict[str, str] = field(default_factory=dict)
    exact: bool = True
    pose: Array | None = None


class Sampler:
    """Keeps the newest value of each signal. A bad value is remembered until the next sample has seen it."""

    def __init__(self, subsystem: Subsystem, state_timeout: float | None) -> None:
        keys = subsystem.keys
        self._own = subsystem.structure
        self._exogenous = keys.exogenous
        self._external = [
            baseline_signal(name) for name in self._own.inputs if keys.baseline and name in keys.baseline.topics
        ]
        self._timeout = state_timeout or 2.5 * self._own.sample_time
        self._newest: dict[str, tuple[float, float]] = {}
        self._bad: set[str] = set()
        self._renewed: set[str] = set()
        self._k: int | None = None
        self.angles = Unwrapper(keys.states, keys.angles, np.full(self._own.n, np.nan))

    def update(self, signal: str, value: float, time: float) -> None:
        """Note a value that was received at `time`."""
        self._newest[signal] = value, time
        self._renewed.add(signal)
        if not math.isfinite(value):
            self._bad.add(signal)

    def seconds_to_next(self, time: float) -> float:
        """The wait until `take` gives a sample again."""
        return (math.floor(time / self._own.sample_time) + 1) * self._own.sample_time - time

    def take(self, time: float) -> Sample | None:
        """A sample, if `time` lies in another period than the last one. Periods count from the clock's zero."""
        if time / self._own.sample_time // 1 == self._k:
            return None
        sample = self.preview(time)
        self._k = sample.k
        self.angles.note(sample.x)
        self._bad.clear()
        self._renewed.clear()
        return sample

    def preview(self, time: float) -> Sample:
        """The signals as they stand at `time`. Nothing is used up."""
        k, late = divmod(time / self._own.sample_time, 1)
        values = {}
        flaws = {}
        for signal in (*self._own.states, *self._external):
            value, received = self._newest.get(signal, (math.nan, None))
            if received is None:
                flaws[signal] = NOT_ARRIVED
            elif signal in self._bad or not math.isfinite(value):
                flaws[signal] = "is not finite, or its message has the wrong size"
            elif abs(time - received) > self._timeout:
                flaws[signal] = f"is stale ({time - received:.3g} s old)"
            values[signal] = math.nan if signal in flaws else value
        flaws |= {signal: NOT_ARRIVED for signal in self._exogenous if signal not in self._newest}
        baseline = None
        if self._external:
            baseline = np.array([values.get(baseline_signal(name), 0.0) for name in self._own.inputs])
        return Sample(
            k=int(k),
            x=self.angles.unwrapped(np.array([values[state] for state in self._own.states])),
            exogenous=np.array([self._newest.get(signal, (math.nan, 0))[0] for signal in self._exogenous]),
            baseline=baseline,
            flaws=flaws,
            exact=late < _LATEST_EXACT and all(state in self._renewed or state in flaws for state in self._own.states),
        )


class Odometry:
    """Turns a vehicle's samples of its pose into samples of its states, which begin at `start`."""

    def __init__(self, subsystem: Subsystem, start: Array) -> None:
        assert subsystem.vehicle is not None
        self._subsystem, self._guard = subsystem, Guard(subsystem.sensed)
        self._odometer = Odometer(subsystem.vehicle, start)

    def preview(self, sample: Sample) -> Sample:
        """A pose that is unfit gives unknown states, with its flaw."""
        flaw = self._guard.flaw(sample.x, "controlling", sample.flaws)
        flaws = dict.fromkeys(self._subsystem.keys.states, f"is unknown, as {flaw}") if flaw else {}
        x = self._odometer.reading(sample.x * np.nan if flaw else sample.x)
        return replace(sample, x=x, y=None, pose=sample.x, flaws=sample.flaws | flaws)

    def take(self, sample: Sample) -> Sample:
        """As `preview`, and the odometry goes on from here."""
        converted = self.preview(sample)
        if np.isfinite(converted.x).all():
            self._odometer.note(sample.x)
        return converted
