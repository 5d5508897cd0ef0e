"""Sending a command again within its sample, for drivers that drop a command after a timeout."""

import math

_LATEST = 1.5  # samples after a command; the next one is overdue by then, and the driver's timeout must act


class Repeater:
    """Splits a sample into equal parts, so that commands go out at least `rate` times a second.

    The node's own event loop must ask it, so that the repeats end when the node hangs.
    """

    def __init__(self, sample_time: float, rate: float) -> None:
        self._parts = max(math.ceil(sample_time * rate - 1e-9), 1)
        self._sample_time = sample_time
        self._values: list[float] = []
        self._given_at = 0.0
        self.next_at = math.inf

    def note(self, values: list[float], now: float) -> None:
        """A new command has gone out."""
        self._values, self._given_at = values, now
        self.next_at = now + self._sample_time / self._parts if self._parts > 1 else math.inf

    def postpone(self, now: float) -> None:
        """A sample has begun. Its command is near, and a simulator may take any command for it."""
        self.next_at = max(self.next_at, now + self._sample_time / self._parts)

    def due_at(self, now: float) -> list[float] | None:
        """The command, if it is to be sent again now."""
        if not 0 <= now - self._given_at < _LATEST * self._sample_time:
            self.next_at = math.inf
        if now < self.next_at:
            return None
        self.next_at = now + self._sample_time / self._parts
        return self._values
