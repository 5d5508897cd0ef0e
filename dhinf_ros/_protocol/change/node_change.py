"""One node's share in changing a network under control: its own links and order, beside those that are at work.

    checking -> exciting -> solving -> agreeing -> armed -> switched
        '----------'-----------'----------'----------'----> abandoned

Until a node has promised to switch, whatever goes wrong only abandons the change, and the former controllers go on.
From its promise on it cannot know whether another will switch, so it either switches at the agreed sample or stops
the whole network. No node is armed before all have promised, so no two neighbours ever run different certificates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._distributed.site import Site
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.phases.controlling import Controlling
from dhinf_ros._protocol.phases.experiment import Probe
from dhinf_ros._protocol.status import ChangeStatus
from dhinf_ros._protocol.transport.messages import CONTROL, ENABLE, FAULT, OF_A_CHANGE, RELEASE, Message, Order
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.task import NodeSteps, Task, Worker

TRACKED_SAMPLES = 10
"""For so long before the switch, the new controllers run beside the former ones."""

UNPROVEN = {
    False: "the network is changing: no bound is proven for the changed plant until the switch",
    True: "a redesign is under way: its excitation adds to the disturbance until it ends",
}
"""A node's warning during a change, by whether that is a redesign."""


class _ChangePeers(Peers):
    """Their messages are of kinds that a node with no change ignores."""

    def transmit(self, peer: str, kind: int, number: int, ack_or_exchange: int, payload: Array, text: str = "") -> None:
        super().transmit(peer, OF_A_CHANGE + kind, number, ack_or_exchange, payload, text)


@dataclass
class Switch:
    """A promise: from the sample `start` this node is `core` in the phase `controlling`, once it is `armed`.

    A `relearned` node has new data, which end a void certificate.
    """

    start: int
    core: NodeCore
    controlling: Controlling
    relearned: bool
    armed: bool = False


class NodeChange:
    """`running` is the phase that controls meanwhile, and None on a node that joins.

    `abandoned` is called with the order that ended the change. `order` is that of the network after the switch.
    """

    def __init__(
        self,
        core: NodeCore,
        request: ChangeRequest,
        running: Controlling | None,
        abandoned: Callable[["NodeChange", Order], None],
    ) -> None:
        self.core = core
        self.request = request
        self.running = running
        self.site = Site(request.network.graph, core.name, request.tree)
        self.stage = "checking"
        self.detail = ""
        self.deadline = core.ports.now() + core.timing.check_timeout
        self.probe: Probe | None = None
        self.order: Order | None = None
        self.switch: Switch | None = None
        self.fingerprint = core.settings.fingerprint(request.network)
        self._address = self.fingerprint ^ request.terms.number
        self.peers = _ChangePeers(
            request.network,
            request.tree,
            core.name,
            self._address,
            core.incarnation,
            core.timing,
            core.ports,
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

    def status(self) -> ChangeStatus:
        """For the operator, who knows the number."""
        return ChangeStatus(self.request.terms.number, self.stage, self.detail, self.peers.order.code)

    def warnings(self) -> list[str]:
        """What the certificate does not cover meanwhile."""
        return [UNPROVEN[self.request.terms.redesign]] if self.under_way else []

    def begin(self, plan: NodeSteps, worker: Worker | None) -> None:
        """Greet the peers, and take the steps of `plan`."""
        self.peers.follow(Order().followed_by(ENABLE, self.request.terms.number, 0, "a change was requested"))
        self._task = Task(plan, self.peers, self.fail, worker)

    def enter(self, stage: str, timeout: float = math.inf) -> None:
        """Go on to a stage that must end within so many seconds."""
        self.stage = stage
        self.deadline = self.core.ports.now() + timeout
        self.core.ports.status_changed()

    def poll(self) -> None:
        if self._task:
            self._task.poll()

    # Events

    def on_message(self, message: Message) -> None:
        """A message of an `OF_A_CHANGE` kind."""
        if message.fingerprint != self._address or not self._speaks():
            return
        now = self.core.ports.now()
        message = message._replace(kind=message.kind - OF_A_CHANGE)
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
            successor = self.switch.core
            if peer := successor.peers.sender_of(message, successor.ports.now()):
                self.switch.controlling.on_control(peer, message)
        return True

    def after_sample(self, sample: Sample) -> None:
        """The present phase has had this sample."""
        if self.probe:
            self.probe.note(self.core.drive.journal.recent, sample.k)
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
        """Abandon the change on every node."""
        name = self.core.name
        known = isinstance(error, DhinfError)
        cause = str(error).removeprefix(f"{name}: ") if known else f"internal error: {error!r}"
        self.abandon(Order(code=getattr(error, "exit_code", 1), cause=f"{name}: {cause}"), FAULT)

    def abandon(self, order: Order, kind: int, quietly: bool = False) -> None:
        """With this order's code and cause; a `STOP` stops every node. `quietly` is for a node that knows already."""
        if self.peers.order.active:
            self._end(self.peers.order.followed_by(kind, 0, order.code, order.cause), quietly)

    def complete(self, switch: Switch) -> None:
        """Hand the drive to the successor. The change answers for a while yet, as a peer may not have switched."""
        before, after = self.core, switch.core
        assert after.design is not None
        after.peers.succeed(after.peers.order, self.peers)
        after.drive.serve(after.network, after.peers)
        if after.network.fingerprint != before.network.fingerprint:
            after.ports.network_changed(after.network)
        stated = before.subsystem.sensed.keys.set_point
        if changed := dict(after.subsystem.sensed.keys.set_point.items() - stated.items()):
            after.goal.change(changed, switch.start)
        void = before.design.void if before.design and not switch.relearned else ""
        after.design = replace(after.design, first_state=switch.controlling.take_over(), void=void)
        after.results.counters = switch.controlling.counters
        self.stage = "switched"
        self.probe = None
        self._release_at = self.core.ports.now()
        self._silent_at = self._release_at + self.core.timing.peer_timeout

    def _end(self, order: Order, quietly: bool = False) -> None:
        if not self._speaks():
            return
        self.peers.follow(order)
        if self._task:
            self._task.cancel()
        if self.under_way:
            self.stage = "abandoned"
            self.detail = order.cause
            self._silent_at = self.core.ports.now() + self.core.timing.peer_timeout
        self.probe = None  # which ends the excitation
        if not quietly:
            self._abandoned(self, order)

    def _speaks(self) -> bool:
        return self.core.ports.now() < self._silent_at

    def _overdue(self, now: float) -> str:
        if now < self.deadline:
            return ""
        if unheard := self.peers.unheard():
            return f"{listing(unheard)} did not answer; a node that joins must already run, with the same options"
        awaited = self._task.awaited if self._task else None
        return f"ran out of time while {self.stage}: {self.detail or 'waiting for ' + (awaited or 'its own solve')}"

    def _release(self, now: float) -> None:
        """Tell the former peers that have left, who would else take the silence for a fault."""
        self._release_at = now + self.core.timing.heartbeat
        former = self.core.peers
        for peer in former.links.keys() - self.request.network.subsystems.keys():
            former.transmit(peer, RELEASE, self.request.terms.number, 0, np.empty(0))
