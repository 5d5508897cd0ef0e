"""Sending a command again until the next one comes, for drivers that drop a command after a timeout."""

import math

# In samples. A command goes out before its sample ends, so by then one is lost, and the driver's timeout must act.
_LIFETIME = 2
_GRACE = 0.1  # of a period
_ROUNDING = 1e-6  # seconds; a /clock that ticks once a period must not fall short of it


class Repeater:
    """Tells when a command is to go out again.

    The node's own event loop must ask it, so that the repeats end when the node hangs.

    Args:
        sample_time: In seconds.
        rate: How often a command goes out each second, at least. Zero gives no repeats.
    """

    def __init__(self, sample_time: float, rate: float) -> None:
        self.period = 1 / rate if rate else math.inf
        self.given_at = -math.inf
        self._lifetime = _LIFETIME * sample_time
        self._values: list[float] = []
        self._next_at = math.inf

    def note(self, values: list[float], now: float) -> None:
        """A new command, of these `values`, has gone out at the time `now`."""
        self._values = values
        self.given_at = now
        self._next_at = now + self.period

    def postpone(self, now: float) -> None:
        """A sample has begun at the time `now`, so give its command a moment to come.

        A simulator that stops its clock until it is answered would take a repeat for that answer.
        """
        self._next_at = max(self._next_at, now + _GRACE * self.period)

    def due_at(self, now: float) -> list[float] | None:
        """The command, if it is to be sent again at the time `now`."""
        age = now + _ROUNDING - self.given_at
        if age >= self._lifetime:
            self._next_at = math.inf
        if now + _ROUNDING < self._next_at:
            return None
        # Counted from the command, so that late repeats do not add up to a lower rate.
        self._next_at = self.given_at + (age // self.period + 1) * self.period
        return self._values

    def next_look(self, now: float) -> float:
        """When to ask `due_at` after the time `now`. That is soon enough for a command that is noted meanwhile."""
        return min(self._next_at, now + self.period)
