"""One node's share in changing a network under control: its own links and order, beside those that are at work.

    checking -> exciting -> solving -> agreeing -> armed -> switched
        '----------'-----------'----------'----------'----> abandoned

Until a node has promised to switch, whatever goes wrong only abandons the revision, and the former controllers go on.
From its promise on it cannot know whether another will switch, so it either switches at the agreed sample or stops
the whole network. No node is armed before all have promised, so no two neighbours ever run different certificates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._protocol.controlling import Controlling
from dhinf_ros._protocol.messages import ASIDE, CONTROL, ENABLE, FAULT, RELEASE, Message, Order
from dhinf_ros._protocol.peers import Peers
from dhinf_ros._protocol.probe import Probe
from dhinf_ros._protocol.proposal import Proposal
from dhinf_ros._protocol.sampling import Sample
from dhinf_ros._protocol.station import Station
from dhinf_ros._protocol.task import Plan, Task, Worker
from dhinf_ros._solver.site import Site

TRACKED_SAMPLES = 10
"""For so long before the switch, the new controllers run beside the former ones."""

UNPROVEN = {
    False: "the network is changing: no bound is proven for the changed plant until the switch",
    True: "a redesign is under way: its excitation adds to the disturbance until it ends",
}
"""A node's warning during a revision, by whether that is a redesign."""


class _AsidePeers(Peers):
    """Their messages are of kinds that a node with no revision ignores."""

    def transmit(self, peer: str, kind: int, number: int, ack_or_exchange: int, payload: Array, text: str = "") -> None:
        super().transmit(peer, ASIDE + kind, number, ack_or_exchange, payload, text)


@dataclass
class Switch:
    """A promise: from the sample `start` this node is `station` in the phase `controlling`, once it is `armed`.

    A `relearned` node has new data, which end a void certificate.
    """

    start: int
    station: Station
    controlling: Controlling
    relearned: bool
    armed: bool = False


class Revision:
    """`running` is the phase that controls meanwhile, and None on a node that joins.

    `abandoned` is called with the order that ended the revision. `order` is that of the network after the switch.
    """

    def __init__(
        self,
        station: Station,
        proposal: Proposal,
        running: Controlling | None,
        abandoned: Callable[["Revision", Order], None],
    ) -> None:
        self.station = station
        self.proposal = proposal
        self.running = running
        self.site = Site(proposal.network.graph, station.name, proposal.tree)
        self.stage = "checking"
        self.detail = ""
        self.deadline = station.ports.now() + station.timing.check_timeout
        self.probe: Probe | None = None
        self.order: Order | None = None
        self.switch: Switch | None = None
        self.fingerprint = station.settings.fingerprint(proposal.network)
        self._address = self.fingerprint ^ proposal.terms.number
        self.peers = _AsidePeers(
            proposal.network,
            proposal.tree,
            station.name,
            self._address,
            station.incarnation,
            station.timing,
            station.ports,
        )
        self._abandoned = abandoned
        self._task: Task | None = None
        self._silent_at = math.inf
        self._release_at = math.inf

    @property
    def under_way(self) -> bool:
        return self.stage not in ("switched", "abandoned")

    @property
    def due(self) -> float:
        """When `on_tick` is needed."""
        return min(self.peers.due, self._release_at) if self._speaks() else math.inf

    def status(self) -> dict[str, Any]:
        """For the operator, who knows the number."""
        number = self.proposal.terms.number
        return {"number": number, "stage": self.stage, "detail": self.detail, "code": self.peers.order.code}

    def warnings(self) -> list[str]:
        """What the certificate does not cover meanwhile."""
        return [UNPROVEN[self.proposal.terms.redesign]] if self.under_way else []

    def begin(self, plan: Plan, worker: Worker | None) -> None:
        """Greet the peers, and take the steps of `plan`."""
        self.peers.follow(Order().followed_by(ENABLE, self.proposal.terms.number, 0, "a change was requested"))
        inboxes = {peer: link.inbox for peer, link in self.peers.links.items()}
        self._task = Task(plan, inboxes, self.peers.stream, self.fail, worker)

    def enter(self, stage: str, timeout: float = math.inf) -> None:
        """Go on to a stage that must end within so many seconds."""
        self.stage = stage
        self.deadline = self.station.ports.now() + timeout
        self.station.ports.status_changed()

    def poll(self) -> None:
        if self._task:
            self._task.poll()

    # Events

    def on_message(self, message: Message) -> None:
        """A message of an `ASIDE` kind."""
        if message.fingerprint != self._address or not self._speaks():
            return
        now = self.station.ports.now()
        message = message._replace(kind=message.kind - ASIDE)
        try:
            peer = self.peers.sender_of(message, now)
            newer = peer and self.peers.accept(peer, message, now)
        except DhinfError as error:
            self.fail(error)
            return
        if newer:
            self._end(newer)

    def takes_early(self, message: Message) -> bool:
        """Whether this is a message of the network after the switch, which is then dealt with."""
        if self.stage == "switched" or self.order is None:
            return False
        if (message.fingerprint, message.epoch) != (self.fingerprint, self.order.epoch):
            return False
        if self.switch and self.under_way and message.kind == CONTROL:
            successor = self.switch.station
            if peer := successor.peers.sender_of(message, successor.ports.now()):
                self.switch.controlling.on_control(peer, message)
        return True

    def after_sample(self, sample: Sample) -> None:
        """The present phase has had this sample."""
        if self.probe:
            self.probe.note(self.station.drive.journal.recent, sample.k)
        if self.under_way and self.switch and self.switch.armed and sample.k >= self.switch.start - TRACKED_SAMPLES:
            self.switch.controlling.track(sample)

    def on_tick(self, now: float) -> None:
        """Keep the deadlines, and send what is due."""
        if not self._speaks():
            return
        if self.under_way and (flaw := self.peers.flaw(now) or self._overdue(now)):
            self.fail(DhinfError(flaw))
        self.peers.tick(now)
        if now >= self._release_at:
            self._release(now)

    # The two ends

    def fail(self, error: Exception) -> None:
        """Abandon the revision on every node."""
        name = self.station.name
        known = isinstance(error, DhinfError)
        cause = str(error).removeprefix(f"{name}: ") if known else f"internal error: {error!r}"
        self.abandon(Order(code=getattr(error, "exit_code", 1), cause=f"{name}: {cause}"), FAULT)

    def abandon(self, order: Order, kind: int, quietly: bool = False) -> None:
        """With this order's code and cause; a `STOP` stops every node. `quietly` is for a node that knows already."""
        if self.peers.order.active:
            self._end(self.peers.order.followed_by(kind, 0, order.code, order.cause), quietly)

    def complete(self, switch: Switch) -> None:
        """Hand the drive to the successor. The revision answers for a while yet, as a peer may not have switched."""
        before, after = self.station, switch.station
        assert after.design is not None
        after.peers.succeed(after.peers.order, self.peers)
        after.health = before.health.among(after.peers)
        after.drive.serve(after.subsystem, after.peers)
        if after.network.fingerprint != before.network.fingerprint:
            after.ports.network_changed(after.network)
        stated = before.subsystem.keys.set_point
        after.set_point.change(dict(after.subsystem.keys.set_point.items() - stated.items()))
        after.design = replace(after.design, first_state=switch.controlling.take_over())
        after.results.counters = switch.controlling.counters
        after.results.counters.void &= not switch.relearned
        self.stage = "switched"
        self.probe = None
        self._release_at = self.station.ports.now()
        self._silent_at = self._release_at + self.station.timing.peer_timeout

    def _end(self, order: Order, quietly: bool = False) -> None:
        if not self._speaks():
            return
        self.peers.follow(order)
        if self._task:
            self._task.cancel()
        if self.under_way:
            self.stage = "abandoned"
            self.detail = order.cause
            self._silent_at = self.station.ports.now() + self.station.timing.peer_timeout
        self.probe = None  # which ends the excitation
        if not quietly:
            self._abandoned(self, order)

    def _speaks(self) -> bool:
        return self.station.ports.now() < self._silent_at

    def _overdue(self, now: float) -> str:
        if now < self.deadline:
            return ""
        if unheard := self.peers.unheard():
            return f"{listing(unheard)} did not answer; a node that joins must already run, with the same options"
        awaited = self._task.awaited if self._task else None
        return f"ran out of time while {self.stage}: {self.detail or 'waiting for ' + (awaited or 'its own solve')}"

    def _release(self, now: float) -> None:
        """Tell the former peers that have left, who would else take the silence for a fault."""
        self._release_at = now + self.station.timing.heartbeat
        former = self.station.peers
        for peer in former.links.keys() - self.proposal.network.subsystems.keys():
            former.transmit(peer, RELEASE, self.proposal.terms.number, 0, np.empty(0))
