"""A node's peers: who is alive, which order holds, and the streams of the current epoch."""

from functools import partial

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.graph import Tree
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.settings import Timing
from dhinf_ros._protocol.transport.link import Link
from dhinf_ros._protocol.transport.messages import HEARTBEAT, STOP, STREAM, STREAM_PART, Message, Order
from dhinf_ros._protocol.transport.ports import Ports

_GREETING_PERIOD = 0.25
_EXIT_CODES = (0, 1, 2, 3)


def peers_of(network: Network, tree: Tree, name: str) -> list[str]:
    """The neighbours, and any node that only the spanning tree joins."""
    return list(dict.fromkeys([*network.graph[name], *tree.links(name)]))


class Peers:
    """Raises `DhinfError` for whatever must stop an active network. An idle node ignores those.

    `network_has_run` spreads with the heartbeats, so that a restarted node knows that this is no first start.
    `foreign_stops` are those already heard from nodes with another network file.
    """

    def __init__(
        self, network: Network, tree: Tree, name: str, fingerprint: int, incarnation: int, timing: Timing, ports: Ports
    ) -> None:
        self.order = Order()
        self.network_has_run = False
        self.foreign_stops: set[tuple[int, int]] = set()
        self.links = {peer: Link(timing, partial(self.transmit, peer)) for peer in peers_of(network, tree, name)}
        self._by_number = {network.names.index(peer): peer for peer in self.links}
        self._number = network.names.index(name)
        self._fingerprint = fingerprint
        self._incarnation = incarnation
        self._timing = timing
        self._ports = ports
        self.due = 0.0
        self._beat_at = 0.0

    def transmit(self, peer: str, kind: int, number: int, ack_or_exchange: int, payload: Array, text: str = "") -> None:
        """Send one message, once, under the present order."""
        message = Message(
            kind,
            self._number,
            self._fingerprint,
            self._incarnation,
            self.links[peer].incarnation,
            self.order.epoch,
            number,
            ack_or_exchange,
            payload,
            text,
        )
        self._ports.send(peer, message)

    def stream(self, peer: str, payload: Array) -> None:
        """Send a payload that must arrive once and in order."""
        link = self.links[peer]
        link.send(payload, self._ports.now())
        self.due = min(self.due, link.resend_at)

    def follow(self, order: Order) -> None:
        """Take on an order and pass it on. The streams of the old one are dropped."""
        self.order = order
        for peer, link in self.links.items():
            link.reset()
            self._beat(peer)

    def succeed(self, order: Order, known: "Peers") -> None:
        """Be at work under this order at once, with the very processes that `known` has heard."""
        self.order = order
        self.network_has_run = True
        for peer, link in self.links.items():
            link.adopt(known.links[peer].incarnation, known.links[peer].seen_at)
            link.heard_at = known.links[peer].heard_at
            link.shares_order = True

    def leave(self, order: Order) -> None:
        """Take on an order that concerns this node alone, and have no peers from now on."""
        self.order = order
        self.links = {}
        self._by_number = {}

    def unheard(self) -> list[str]:
        """The peers that have not answered this node yet."""
        return [
            f"{peer} (which runs another network file or other options)" if link.foreign else peer
            for peer, link in self.links.items()
            if link.heard_at is None
        ]

    def flaw(self, now: float) -> str:
        """Why the peers that were heard cannot be worked with, if so."""
        limit = self._timing.peer_timeout
        heard = {peer: link.heard_at for peer, link in self.links.items() if link.heard_at is not None}
        if silent := [peer for peer, heard_at in heard.items() if now - heard_at > limit]:
            return f"no message from {listing(silent)} for {limit:g} s"
        for peer in heard:
            # Delay only makes a peer's clock look behind, so one that is ahead really is.
            if (ahead := self.links[peer].clock_ahead) > self._timing.deadline:
                return f"the clock of {peer} is {ahead:.3g} s ahead; synchronise the clocks"
        return ""

    def sender_of(self, message: Message, now: float) -> str | None:
        """The peer, if the message is from the incarnation that we work with and is meant for ours."""
        peer = self._by_number.get(message.sender)
        if peer is None or message.fingerprint != self._fingerprint:
            if peer is not None:
                self.links[peer].foreign = True
            if message.kind == HEARTBEAT and not Order(message.epoch).active:
                self._heed_foreign_stop(message)
                return None  # it commands nothing, and may be waiting to join
            raise DhinfError("received a message from another run, or from a node with another network file")
        link = self.links[peer]
        if message.incarnation != link.incarnation:
            # A second node of that name gets no answer while the first lives, and so can never be enabled.
            if now - link.seen_at < self._timing.peer_timeout / 2:
                return None
            restarted = link.heard_at is not None
            link.adopt(message.incarnation, now)
            # The restarted node must not be sent the old order, so the fault comes first.
            if restarted and self.order.active:
                raise DhinfError(f"{peer} was restarted")
        link.seen_at = now
        if message.addressee != self._incarnation:
            # Answering a message for another node of our name would set off an endless exchange.
            if message.kind == HEARTBEAT and not message.addressee:
                self._beat(peer)
            return None
        link.heard_at = now
        return peer

    def accept(self, peer: str, message: Message, now: float) -> Order | None:
        """Take a heartbeat or a piece of the stream. Return the peer's order if it is newer than ours."""
        link = self.links[peer]
        if message.kind == HEARTBEAT:
            if len(message.payload) != 3 or message.payload[0] not in _EXIT_CODES:
                raise DhinfError(f"a message from {peer} has the wrong size")
            code, clock, has_run = message.payload.tolist()
            link.clock_ahead = clock - self._ports.shared_time()
            self.network_has_run |= bool(has_run)
            if message.epoch > self.order.epoch:
                return Order(message.epoch, int(code), message.text)
            wants_greeting = message.number
            if wants_greeting or message.epoch < self.order.epoch:
                self._beat(peer)
        elif message.kind not in (STREAM, STREAM_PART):
            raise DhinfError(f"a message from {peer} is of an unknown kind")
        if message.epoch == self.order.epoch:
            link.shares_order = True
            link.confirm(message.ack_or_exchange, now)
            if message.kind != HEARTBEAT and link.accept(message):
                self._beat(peer)
        return None

    def tick(self, now: float) -> None:
        """Send what is due, and set `due`."""
        if now >= self._beat_at:
            period = self._timing.heartbeat
            self._beat_at = now + (min(period, _GREETING_PERIOD) if self.unheard() else period)
            for peer in self.links:
                self._beat(peer)
        self.due = self._beat_at
        for link in self.links.values():
            if now >= link.resend_at:
                link.resend(now)
            self.due = min(self.due, link.resend_at)

    def _heed_foreign_stop(self, message: Message) -> None:
        """An operator whose stop reached a node that waits to join has been told that it succeeded."""
        stop = message.incarnation, message.epoch
        if Order(message.epoch).kind == STOP and stop not in self.foreign_stops:
            self.foreign_stops.add(stop)
            raise DhinfError(f"{message.text}, which runs another network file")

    def _beat(self, peer: str) -> None:
        link = self.links[peer]
        payload = np.array([self.order.code, self._ports.shared_time(), self.network_has_run])
        self.transmit(peer, HEARTBEAT, link.heard_at is None, link.received, payload, self.order.cause)
