"""Taking samples from topics of any rate."""

import math

import numpy as np

from dhinf_ros._controller.runtime.sensing.guard import applied_signal, baseline_signal
from dhinf_ros._controller.runtime.sensing.sample import BROKEN, Sample
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.control.latency import Latency

NOT_ARRIVED = "has not arrived"
_LATEST_EXACT = 0.25  # of a sample


class Sampler:
    """Keeps the newest value of each signal. A bad value is remembered until the next sample has seen it."""

    def __init__(self, subsystem: Subsystem, state_timeout: float | None) -> None:
        keys = subsystem.sensed.keys
        self._own = own = subsystem.sensed.structure
        self._latencies: dict[str, Latency] = {}
        if vehicle := subsystem.vehicle:
            x, y, yaw = own.states
            self._latencies = {one: Latency(vehicle.top_speed, False, own.sample_time) for one in (x, y)}
            self._latencies[yaw] = Latency(vehicle.speeds.item(-1), True, own.sample_time)
        self._exogenous = keys.exogenous
        self._external = [
            baseline_signal(name) for name in self._own.inputs if keys.baseline and name in keys.baseline.topics
        ]
        self._applied = [applied_signal(name) for name in self._own.inputs] if keys.applied else []
        self._slow = set(keys.update_every)
        self._timeout = state_timeout or 2.5 * self._own.sample_time
        self._newest: dict[str, tuple[float, float]] = {}
        self._bad: set[str] = set()
        self._renewed: set[str] = set()
        self._k: int | None = None

    def update(self, signal: str, value: float, time: float, stamp: float = 0.0) -> None:
        """Note a value that was received at `time`. A vehicle's pose is carried on from its `stamp`, if it has one."""
        if signal in self._latencies:
            self._latencies[signal].note(value, stamp)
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
                flaws[signal] = BROKEN
            elif abs(time - received) > self._timeout:
                flaws[signal] = f"is stale ({time - received:.3g} s old)"
            values[signal] = math.nan if signal in flaws else value
        for signal, latency in self._latencies.items():
            values[signal] += latency.change_until(time)
        flaws |= {signal: NOT_ARRIVED for signal in self._exogenous if signal not in self._newest}
        baseline = None
        if self._external:
            baseline = np.array([values.get(baseline_signal(name), 0.0) for name in self._own.inputs])
        return Sample(
            k=int(k),
            x=np.array([values[state] for state in self._own.states]),
            exogenous=np.array([self._newest.get(signal, (math.nan, 0))[0] for signal in self._exogenous]),
            applied=np.array([self._fresh(signal, time) for signal in self._applied]) if self._applied else None,
            baseline=baseline,
            flaws=flaws,
            exact=late < _LATEST_EXACT and (self._renewed | self._slow | flaws.keys()).issuperset(self._own.states),
        )

    def _fresh(self, signal: str, time: float) -> float:
        """A stale report must not pass for an override, so it is unknown."""
        value, received = self._newest.get(signal, (math.nan, time))
        return value if abs(time - received) <= self._timeout else math.nan
