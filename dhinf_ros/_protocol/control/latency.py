"""Carrying a vehicle's pose on from the time of its stamp to that of the sample."""

import math
from collections import deque

_LONGEST = 0.5  # seconds; a stamp that is further back, or ahead, is taken to be of another clock
_BASE = 2  # times the latency, over which the rate is measured; the noise then grows by 1.6 at most
_OVERSPEED = 1.25


class Latency:
    """Of one of a pose's three signals, which changes by at most `top` in a second, and wraps if it `is_angle`."""

    def __init__(self, top: float, is_angle: bool, sample_time: float) -> None:
        self._top = _OVERSPEED * top
        self._is_angle = is_angle
        self._sample_time = sample_time
        self._readings: deque[tuple[float, float]] = deque()

    def note(self, value: float, stamp: float) -> None:
        """A reading, with its stamp in seconds."""
        readings = self._readings
        if not math.isfinite(value) or (readings and stamp < readings[-1][0]):
            readings.clear()
        readings.append((stamp, value))
        while readings[0][0] < stamp - 2 * _BASE * max(_LONGEST, self._sample_time) or len(readings) > 2000:
            readings.popleft()

    def change_until(self, time: float) -> float:
        """What the newest reading lacks at this `time`."""
        if not self._readings or not 0 < (age := time - self._readings[-1][0]) <= _LONGEST:
            return 0.0
        stamp, value = self._readings[-1]
        since = stamp - _BASE * max(age, self._sample_time) * 0.999
        for earlier, before in reversed(self._readings):
            if earlier <= since and math.isfinite(before):
                rise = math.remainder(value - before, math.tau) if self._is_angle else value - before
                return age * rise / (stamp - earlier) if abs(rise) <= self._top * (stamp - earlier) else 0.0
        return 0.0
