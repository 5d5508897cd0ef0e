"""One peer: whether it lives, and an ordered stream to it over a transport that loses, repeats and reorders."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._protocol.settings import Timing
from dhinf_ros._protocol.transport.messages import STREAM, STREAM_PART, Message

_BURST = 64
_MOST_EARLY = 1 << 16
Transmit = Callable[[int, int, int, Array], None]
"""Sends a message of this kind, number, acknowledgement and payload."""


class Link:
    """`seen_at` is when the peer's present incarnation last sent anything, and `heard_at` when it last addressed ours.

    `foreign` says that a node of its name runs another file, and `shares_order` that it was heard under our order.
    """

    def __init__(self, timing: Timing, transmit: Transmit) -> None:
        self._timing = timing
        self._transmit = transmit
        self.adopt(0, -math.inf)
        self.reset()

    def adopt(self, incarnation: int, now: float) -> None:
        """Work with this start of the peer from now on."""
        self.incarnation = incarnation
        self.seen_at = now
        self.heard_at: float | None = None
        self.clock_ahead = 0.0
        self.foreign = False

    def reset(self) -> None:
        """Each epoch has a stream of its own."""
        self.inbox: deque[Array] = deque()
        self.shares_order = False
        self.received = 0
        self.resend_at = math.inf
        self._sent = 0
        self._unconfirmed: deque[tuple[int, int, Array]] = deque()
        self._early: dict[int, Message] = {}
        self._parts: list[Array] = []
        self._wait = self._timing.resend

    def send(self, payload: Array, now: float) -> None:
        """Send a payload in parts, and keep them until they are confirmed."""
        chunk = self._timing.chunk
        for start in range(0, max(len(payload), 1), chunk):
            kind = STREAM if start + chunk >= len(payload) else STREAM_PART
            part = payload[start : start + chunk]
            self._unconfirmed.append((kind, self._sent, part))
            self._transmit(kind, self._sent, self.received, part)
            self._sent += 1
        self.resend_at = min(self.resend_at, now + self._wait)

    def confirm(self, count: int, now: float) -> None:
        """The peer holds the first `count` parts."""
        if self._unconfirmed and self._unconfirmed[0][1] < count:
            while self._unconfirmed and self._unconfirmed[0][1] < count:
                self._unconfirmed.popleft()
            self._wait = self._timing.resend
            self.resend_at = now + self._wait if self._unconfirmed else math.inf

    def resend(self, now: float) -> None:
        """Repeat the oldest unconfirmed parts, and wait longer before the next time."""
        for _, (kind, number, part) in zip(range(_BURST), self._unconfirmed, strict=False):
            self._transmit(kind, number, self.received, part)
        self._wait = min(2 * self._wait, max(self._timing.heartbeat, self._timing.resend))
        self.resend_at = now + self._wait

    def accept(self, message: Message) -> bool:
        """Return whether the peer is repeating the newest part that we hold, and so needs our confirmation."""
        if self.received <= message.number < self.received + _MOST_EARLY:
            self._early[message.number] = message
        elif message.number == self.received - 1:
            return True
        while (ready := self._early.pop(self.received, None)) is not None:
            self.received += 1
            self._parts.append(ready.payload)
            if ready.kind == STREAM:
                self.inbox.append(np.concatenate(self._parts) if len(self._parts) > 1 else ready.payload)
                self._parts = []
        return False
