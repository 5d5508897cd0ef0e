"""Turning the mean input that is wanted of a relay into pulses."""

import bisect
import math

from dhinf_ros._network.schema import Switching

_ROUNDING = 1e-9


class Modulator:
    """Keeps the sum of the wanted input less the given one small and centred, within the least on and off times.

    That sum is bounded, so the pulses are a bounded load on the input. Times are numbers of samples.

    Attributes:
        level: The present one. Nothing is known of the time before the first sample, so it counts as just set.
    """

    def __init__(self, keys: Switching, sample_time: float) -> None:
        self._levels = keys.levels
        self._on, self._off = (max(math.ceil(one / sample_time - _ROUNDING), 1) for one in (keys.min_on, keys.min_off))
        self.level = keys.levels[0]
        self._since = math.inf
        self._owed = 0.0

    def set(self, value: float, now: float) -> None:
        """The relay is at about this `value` from `now` on, whatever the least times say."""
        level = min(self._levels, key=lambda one: abs(one - value))
        if level != self.level:
            self.level = level
            self._since = now
        self._owed = 0.0

    def next(self, wanted: float, now: float) -> float:
        """The level for the sample `now`."""
        levels = self._levels
        wanted = min(max(wanted, levels[0]), levels[-1])
        above = min(bisect.bisect_right(levels, wanted), len(levels) - 1)
        low, high = levels[above - 1], levels[above]
        # The least times make the sum swing by twice as much.
        reach = max((high - wanted) * self._on, (wanted - low) * self._least(low)) / 2
        self._since = min(self._since, now)  # at the start, or after the clock has jumped back
        if now - self._since >= self._least(self.level):
            halfway = self._owed + (wanted - self.level) / 2
            level = min(max(self.level, low), high)
            if halfway >= reach or wanted == high:
                level = high
            if halfway <= -reach or wanted == low:
                level = low
            if level != self.level:
                self.level = level
                self._since = now
        most = 2 * reach + high - low
        self._owed = min(max(self._owed + wanted - self.level, -most), most)
        return self.level

    def _least(self, level: float) -> int:
        return self._off if level == self._levels[0] else self._on
