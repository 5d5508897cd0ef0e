"""A node's peers: who is alive, which order holds, and the streams of the current epoch."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._protocol.link import Link
from dhinf_ros._protocol.messages import CONTROL, HEARTBEAT, STREAM, STREAM_PART, Message, Order
from dhinf_ros._protocol.settings import Timing

_GREETING = 0.25


class Peers:
    """Raises `DhinfError` for whatever must stop an active network. An idle node ignores those."""

    def __init__(
        self,
        names: list[str],
        name: str,
        peers: list[str],
        fingerprint: int,
        life: int,
        timing: Timing,
        send: Callable[[str, Message], None],
        clock: Callable[[], float],
    ) -> None:
        self.order = Order()
        self.links = {peer: Link(timing, partial(self.transmit, peer)) for peer in peers}
        self._by_number = {names.index(peer): peer for peer in peers}
        self._number, self._fingerprint, self._life = names.index(name), fingerprint, life
        self._timing, self._send, self._clock = timing, send, clock
        self._beat_at = 0.0

    def transmit(self, peer: str, kind: int, number: int, mark: int, payload: Array, text: str = "") -> None:
        echo, epoch = self.links[peer].life, self.order.epoch
        self._send(
            peer, Message(kind, self._number, self._fingerprint, self._life, echo, epoch, number, mark, payload, text)
        )

    def beat(self, peer: str) -> None:
        link = self.links[peer]
        self.transmit(
            peer,
            HEARTBEAT,
            link.heard is None,
            link.received,
            np.array([self.order.code, self._clock()]),
            self.order.cause,
        )

    def follow(self, order: Order) -> None:
        """Take on an order and pass it on. The streams of the old one are dropped."""
        self.order = order
        for peer, link in self.links.items():
            link.reset()
            self.beat(peer)

    def unheard(self) -> list[str]:
        return [
            peer + " (which runs another network file or other options)" * link.foreign
            for peer, link in self.links.items()
            if link.heard is None
        ]

    def sender_of(self, message: Message, now: float) -> str | None:
        """The peer, if the message is from its present life and meant for ours."""
        peer = self._by_number.get(message.sender)
        if peer is None or message.fingerprint != self._fingerprint:
            if peer is not None:
                self.links[peer].foreign = True
            raise DhinfError("received a message from another run, or from a node with another network file")
        link = self.links[peer]
        if message.life != link.life:
            if message.life in link.former_lives:
                return None
            restarted = link.heard is not None
            link.former_lives.append(link.life)
            link.life, link.heard, link.foreign = message.life, None, False
            # The restarted node must not hear the old order with its own echo, so the fault comes first.
            if restarted and self.order.active:
                raise DhinfError(f"{peer} was restarted")
        if message.echo != self._life:
            if message.kind == HEARTBEAT:
                self.beat(peer)
            return None
        link.heard = now
        return peer

    def accept(self, peer: str, message: Message, now: float) -> Order | None:
        """Take a heartbeat or a piece of the stream. Return the peer's order if it is newer than ours."""
        link = self.links[peer]
        if message.kind == HEARTBEAT:
            if len(message.payload) != 2 or message.payload[0] not in (0, 1, 2, 3):
                raise DhinfError(f"a message from {peer} has the wrong size")
            if message.epoch > self.order.epoch:
                return Order(message.epoch, int(message.payload[0]), message.text)
            if message.number or message.epoch < self.order.epoch:
                self.beat(peer)
            # Delay only makes a peer's clock look behind, so one that is ahead really is.
            if (ahead := message.payload[1] - self._clock()) > self._timing.deadline:
                raise DhinfError(f"the clock of {peer} is {ahead:.3g} s ahead; synchronise the clocks")
        elif message.kind not in (STREAM, STREAM_PART, CONTROL):
            raise DhinfError(f"a message from {peer} is of an unknown kind")
        if message.epoch == self.order.epoch and message.kind != CONTROL:
            link.confirm(message.mark, now)
            if message.kind != HEARTBEAT and link.accept(message):
                self.beat(peer)
        return None

    def tick(self, now: float) -> float:
        """Send what is due, and return when to be called again."""
        if now >= self._beat_at:
            self._beat_at = now + (min(self._timing.heartbeat, _GREETING) if self.unheard() else self._timing.heartbeat)
            for peer in self.links:
                self.beat(peer)
        due = self._beat_at
        for link in self.links.values():
            if now >= link.resend_at:
                link.resend(now)
            due = min(due, link.resend_at)
        return due

    def require_alive(self, now: float) -> None:
        limit = self._timing.peer_timeout
        if silent := [peer for peer, link in self.links.items() if link.heard is not None and now - link.heard > limit]:
            raise DhinfError(f"no message from {listing(silent)} for {limit:g} s")
