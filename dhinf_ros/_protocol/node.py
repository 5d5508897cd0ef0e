"""A subsystem node: events in, calls on its ports out. ROS and the fault simulation drive the same object."""

import math
import random
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros._errors import DhinfError
from dhinf_ros._network.graph import Tree
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.controlling import Controlling, RedesignNeeded
from dhinf_ros._protocol.messages import (
    ASIDE,
    COMMANDS,
    CONTROL,
    FAULT,
    FINISHED,
    PRESENCE,
    REDESIGN,
    RELEASE,
    STOP,
    Message,
    Order,
)
from dhinf_ros._protocol.mission import Mission
from dhinf_ros._protocol.phases import Checking, Holding, Phase, Released, Resting, Withdrawn
from dhinf_ros._protocol.ports import Ports
from dhinf_ros._protocol.proposal import Proposal
from dhinf_ros._protocol.revising import Revising
from dhinf_ros._protocol.revision import Revision, Switch
from dhinf_ros._protocol.sampling import Sample
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._protocol.station import Station
from dhinf_ros._protocol.status import lacking, status_of
from dhinf_ros._protocol.task import Plan, Task, Worker


class Reply(NamedTuple):
    """The answer to an operator."""

    success: bool
    text: str


class SubsystemNode:
    """Passes events to the present phase, and turns orders into phases.

    Call `on_tick` no later than `due`. No event raises: what goes wrong becomes a fault of the whole network.
    `revision` is the newest change under control that it took part in.
    """

    def __init__(
        self,
        network: Network,
        tree: Tree,
        name: str,
        settings: Settings,
        ports: Ports,
        worker: Worker | None,
        rng: random.Random,
    ) -> None:
        self.station = Station(network, tree, name, settings, ports, incarnation=rng.randrange(1, 1 << 48))
        self.phase: Phase = Resting(self.station)
        self._peers = self.station.peers
        self._drive = self.station.drive
        self._ports = ports
        self._worker = worker
        self._rng = rng
        self._mission: Task | None = None
        self._closed = False
        self.revision: Revision | None = None
        self._answer_to_proposal: dict[str, Any] | None = None
        self._leaves_with = 0
        self._former_fingerprints: set[int] = set()

    @property
    def order(self) -> Order:
        """The order that this node follows. While it joins, that is the revision's."""
        revision = self.revision
        return revision.peers.order if revision and revision.under_way and not revision.running else self._peers.order

    @property
    def due(self) -> float:
        """When `on_tick` is needed, on the clock of `Ports.now`."""
        if isinstance(self.phase, Withdrawn):
            return math.inf
        due = min(self._peers.due, self.station.twins.due, self.phase.due)
        return min(due, self.revision.due) if self.revision else due

    def status(self) -> dict[str, Any]:
        """The keys and values of the diagnostics."""
        status = status_of(self.station, self.phase)
        if self.revision:
            status["warnings"] += self.revision.warnings()
        if answer := self._answer_to_proposal or (self.revision and self.revision.status()):
            status["revision"] = answer
        return status

    # Events

    def on_sample(self, sample: Sample) -> None:
        """A new sample of the subsystem's signals."""
        try:
            self.phase.finish_sample()
            step = sample.k - self._drive.k
            self._drive.take(sample)
            if step != 1 and self.phase.left_safe_input:
                self._require_steady_clock(step)
            if self.revision:
                self._answer_in_revision(self.revision, sample)
            else:
                self._answer(sample)
        except Exception as error:
            self.on_error(error)
        self._poll()

    def on_message(self, message: Message) -> None:
        """A message to this node's name, from anyone."""
        if isinstance(self.phase, Withdrawn):
            return
        try:
            now = self._ports.now()
            if message.kind == PRESENCE:
                self._on_presence(message, now)
            elif message.kind >= ASIDE:
                if self.revision:
                    self.revision.on_message(message)
            elif not (self.revision and self._is_from_across_a_switch(self.revision, message)):
                self._on_peers_message(message, now)
        except Exception as error:
            self.on_error(error)
        self._poll()

    def on_tick(self) -> None:
        """Keep the deadlines, and send what is due."""
        if isinstance(self.phase, Withdrawn):
            return
        now = self._ports.now()
        try:
            self.phase.on_tick(now)
            if self.order.active:
                self._require_progress(now)
            if self.revision:
                self.revision.on_tick(now)
        except Exception as error:
            self.on_error(error)
        self._poll()
        self._peers.tick(now)
        if now >= self.station.twins.due:
            self.station.twins.announce(now, self._drive.has_commanded)

    def on_command(self, command: str, cause: str = "") -> None:
        """An operator's enable, redesign or stop. `reply` tells what came of it."""
        if isinstance(self.phase, Withdrawn | Released) or (command == "enable" and self.order.active):
            return
        self._issue(COMMANDS[command], 0, cause or f"{command} requested at {self.station.name}")
        self._poll()

    def reply(self, command: str) -> Reply | None:
        """What came of this command, or None while the nodes still check whether they can follow it."""
        phase = self.phase
        if isinstance(phase, Withdrawn):
            return None  # the other node of this name got the call too, and it is that one's to answer
        if isinstance(phase, Released):
            return Reply(False, f"{command} was refused: {self.order.cause}")
        if command == "stop":
            return Reply(not self.order.active, self.order.cause)
        if not self.order.active:
            return Reply(False, f"{command} was refused: {self.order.cause}")
        if not isinstance(phase, Checking):
            return Reply(True, self.order.cause)
        if phase.awaits_latecomers(self._ports.now()):
            return Reply(True, f"{self.order.cause}; {self._awaited()}; the network starts once all is there")
        return None

    def on_set_point(self, values: Mapping[str, float]) -> None:
        """Raises `BadInput`, and changes nothing, unless every value is for a measured state and within its limits."""
        self.station.set_point.change(values)
        self.phase.on_set_point()
        if self.revision and self.revision.under_way and self.revision.switch:
            self.revision.switch.controlling.on_set_point()

    def on_proposal(self, proposal: Proposal) -> None:
        """An operator asks every node to change the network under control. `status` tells what comes of it."""
        station, terms = self.station, proposal.terms
        if isinstance(self.phase, Withdrawn) or self._closed:
            return
        if self.revision and self.revision.proposal.terms.number == terms.number:
            return
        if station.name not in proposal.network.subsystems:
            self._leaves_with = 0 if terms.redesign else terms.number
        elif isinstance(self.phase, Released):
            self._decline(terms.number, "it has left the network; to join again it must be started anew")
        elif self.revision and self.revision.under_way:
            self._decline(terms.number, "another change is under way")
        else:
            running = self.phase if isinstance(self.phase, Controlling) else None
            proposal = replace(proposal, network=station.network) if terms.redesign else proposal
            self._answer_to_proposal = None
            self._peers.network_has_run |= not terms.redesign  # so that no enable at a joining node is remembered
            self.revision = Revision(station, proposal, running, self._on_abandoned)
            self.revision.begin(Revising(self.revision, self._enter).steps(), self._worker)
            self._poll()
        self._ports.status_changed()

    def on_error(self, error: Exception) -> None:
        """Make this a fault of the whole network, if it is at work."""
        if not self.order.active:
            return
        name = self.station.name
        if isinstance(error, RedesignNeeded):
            self._issue(REDESIGN, 0, f"{name}: {error}")
        elif isinstance(error, DhinfError):
            self._issue(FAULT, error.exit_code, f"{name}: {str(error).removeprefix(f'{name}: ')}")
        else:
            self._issue(FAULT, 1, f"{name}: internal error: {error!r}")

    def close(self) -> None:
        """The process is about to end: stop the network, and start nothing more."""
        if self.order.active:
            self.on_command("stop", f"{self.station.name} was shut down")
        self._closed = True

    def _on_peers_message(self, message: Message, now: float) -> None:
        if (peer := self._peers.sender_of(message, now)) is None:
            return
        if message.kind == CONTROL:
            if message.epoch == self._peers.order.epoch:
                self.phase.on_control(peer, message)
        elif message.kind == RELEASE:
            self._on_release(message.number)
        elif newer := self._peers.accept(peer, message, now):
            self._on_newer_order(peer, newer)

    # Samples and deadlines

    def _answer(self, sample: Sample) -> None:
        before = self.phase
        phase = self.phase = before.at_sample(sample.k)
        phase.on_sample(sample)
        # Only now, so that neither delays the command.
        if phase is not before:
            self._ports.status_changed()
        frozen = self.station.health.frozen
        if self.station.settings.mode == "hardware" and frozen.note(sample, phase.controller):
            raise DhinfError(frozen.flaw(sample))

    def _require_steady_clock(self, step: int) -> None:
        if self.station.settings.mode != "playback" and not 0 < step <= self.phase.longest_step():
            raise DhinfError(f"the clock jumped by {step - 1} samples, or this process stalled for as long")

    def _require_progress(self, now: float) -> None:
        if fault := self.station.health.lasting_fault(now):
            raise DhinfError(fault)
        age = now - self._drive.sampled_at
        if self.phase.left_safe_input and age > self.station.timing.sample_silence:
            raise DhinfError(f"the state is stale ({age:.3g} s old)")
        if self.phase.overdue(now):
            raise DhinfError(f"ran out of time in the phase {self.phase.name}: {self._awaited()}")

    def _awaited(self) -> str:
        peer = self._mission.awaited if self._mission else None
        return lacking(self.station, self.phase) or f"waiting for {peer or 'its own solve'}"

    # Changes under control

    def _decline(self, number: int, reason: str) -> None:
        self._answer_to_proposal = {"number": number, "stage": "abandoned", "detail": f"{self.station.name}: {reason}"}

    def _answer_in_revision(self, revision: Revision, sample: Sample) -> None:
        switch = revision.switch
        if not (switch and revision.under_way and sample.k >= switch.start):
            self._answer(sample)
            revision.after_sample(sample)
        elif switch.armed:
            self._switch(revision, switch, sample)
        else:
            raise DhinfError("the sample for the switch came before the word that every node is ready")

    def _switch(self, revision: Revision, switch: Switch, sample: Sample) -> None:
        self._cancel_mission()
        revision.complete(switch)
        self._former_fingerprints.add(self.station.settings.fingerprint(self.station.network))
        self._former_fingerprints.discard(revision.fingerprint)
        self._answer_to_proposal = None
        self.station = switch.station
        self._peers = switch.station.peers
        self.phase = switch.controlling
        self._start(Mission(self.station, self._enter, self._worker).rest_of_run(switch.controlling))
        try:
            self._answer(sample)
        finally:
            self._ports.design_changed(self.station.design)
            self._ports.status_changed()

    def _is_from_across_a_switch(self, revision: Revision, message: Message) -> bool:
        """Nodes take a sample at slightly different times, so some messages are early for a switch and some late."""
        is_stop = Order(message.epoch).kind == STOP
        is_late = message.fingerprint in self._former_fingerprints and self.order.active and not is_stop
        return revision.takes_early(message) or is_late

    def _on_abandoned(self, revision: Revision, order: Order) -> None:
        """The former controller goes on, unless the order is a stop or another node may switch."""
        self._answer_to_proposal = None
        joins = revision.running is None and not self._peers.order.active and self.phase.left_safe_input
        if self._peers.order.active and order.kind == STOP:
            self._issue(STOP, 0, order.cause)
        elif self._peers.order.active and revision.switch:
            self._issue(FAULT, 1, f"the switch to the new controllers failed: {order.cause}")
        elif joins:
            self._issue(order.kind, order.code, order.cause)
        self._ports.status_changed()

    def _on_release(self, number: int) -> None:
        if number != self._leaves_with or not self._peers.links:
            return
        for peer in self._peers.links:  # one that leaves too may have no other peer
            self._peers.transmit(peer, RELEASE, number, 0, np.empty(0))
        self._cancel_mission()
        self._drive.make_safe()
        self._drive.journal.flush()
        self._peers.leave(self.order.followed_by(STOP, 0, 0, f"{self.station.name} has left the network"))
        self.phase = Released(self.station)
        self._answer_to_proposal = {"number": number, "stage": "left", "detail": ""}
        self._ports.status_changed()

    # Other nodes of this name

    def _on_presence(self, message: Message, now: float) -> None:
        twins = self.station.twins
        if not twins.is_twin(message):
            return
        known = twins.named(now)
        twin_is_elder, twin_commands = twins.hear(message, now)
        if twin_is_elder:
            self._withdraw(f"{twins.named(now)}, which was there first, so this duplicate ends")
        elif twin_commands and self.order.active:
            raise DhinfError(twins.named(now))
        elif not known:
            self._ports.status_changed()

    def _withdraw(self, cause: str) -> None:
        if self._drive.has_commanded:
            self.on_error(DhinfError(cause))
        self._cancel_mission()
        if self.revision:
            self.revision.abandon(Order(code=1, cause=cause), FAULT, quietly=True)
        self.phase = Withdrawn(self.station, cause)

    # Orders

    def _on_newer_order(self, peer: str, newer: Order) -> None:
        # An enable that was given in ignorance of a stop must not undo it.
        if newer.active and self.order.kind == STOP and not self._peers.links[peer].shares_order:
            self._follow(newer.followed_by(STOP, 0, 0, self.order.cause))
        else:
            self._follow(newer, told_by=peer)

    def _issue(self, kind: int, code: int, cause: str) -> None:
        # It must override the order of any node that has switched already.
        planned = self.revision.order if self.revision else None
        newest = planned if planned and planned.epoch > self._peers.order.epoch else self._peers.order
        self._follow(newest.followed_by(kind, self._rng.getrandbits(32), code, cause))

    def _follow(self, order: Order, told_by: str | None = None) -> None:
        station = self.station
        self._cancel_mission()
        if self.revision and (self.revision.under_way or not order.active):
            self.revision.abandon(order, STOP if order.kind == STOP else FAULT, quietly=True)
        works = order.active and not self._closed
        # A redesign under control keeps the plant in place. Every other order passes through the safe input.
        keeps_holding = works and order.kind == REDESIGN and self._drive.is_off_safe_input()
        if not keeps_holding:
            self._drive.make_safe()
        self._drive.journal.flush()
        self._peers.follow(order)
        if told_by:
            self._peers.links[told_by].shares_order = True
        if works:
            checking = Checking(station, Holding(station) if keeps_holding else Resting(station))
            self._start(Mission(station, self._enter, self._worker).steps(checking))
            self.phase = checking
        else:
            untouched = self.phase.name == "waiting" and order.kind != FAULT and not self._drive.has_commanded
            self.phase = Resting(station, "waiting" if untouched else "safe")
        self._ports.status_changed()

    def _start(self, mission: Plan) -> None:
        inboxes = {peer: link.inbox for peer, link in self._peers.links.items()}
        self._mission = Task(self._steps(mission), inboxes, self._peers.stream, self.on_error, self._worker)

    def _steps(self, mission: Plan) -> Plan:
        outcome = yield from mission
        self._issue(STOP, 0, FINISHED + outcome)

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self._ports.status_changed()
        # A simulation that waits for the nodes repeats no sample, so the new phase gets the one that is open.
        sample = self._drive.sample
        is_open = self.station.settings.paced_by_nodes and self._drive.k > self._drive.answered
        if sample and is_open and phase.left_safe_input:
            self._answer(sample)

    def _cancel_mission(self) -> None:
        if self._mission:
            self._mission.cancel()
            self._mission = None

    def _poll(self) -> None:
        if self._mission:
            self._mission.poll()
        if self.revision:
            self.revision.poll()
