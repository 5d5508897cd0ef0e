"""A subsystem node: events in, calls on its ports out. ROS and the fault simulation drive the same object."""

import math
import random
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhinf_ros._controller.runtime.reference.goal import Move
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._distributed.graph import Tree
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.change.node_change import NodeChange, Switch
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.change.steps import ChangeSteps
from dhinf_ros._protocol.control.health import lasting_fault
from dhinf_ros._protocol.control.intake import Intake
from dhinf_ros._protocol.control.progress import MoveReport
from dhinf_ros._protocol.control.request import Request
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.phases.before_control import Checking, Holding, Phase, Released, Resting, Withdrawn
from dhinf_ros._protocol.phases.controlling import Controlling, RedesignNeeded
from dhinf_ros._protocol.phases.mission import Mission
from dhinf_ros._protocol.phases.resuming import expected_of
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._protocol.status import ChangeStatus, NodeStatus, lacking, move_report_of, status_of
from dhinf_ros._protocol.transport.messages import (
    BEACON,
    COMMANDS,
    CONTROL,
    DECISION,
    ENABLE,
    FAULT,
    FINISHED,
    OF_A_CHANGE,
    PRESENCE,
    REDESIGN,
    RELEASE,
    STOP,
    VOTE,
    Message,
    Order,
)
from dhinf_ros._protocol.transport.ports import Ports
from dhinf_ros._protocol.transport.task import NodeSteps, Task, Worker


class Reply(NamedTuple):
    """The answer to an operator."""

    success: bool
    text: str


def _plain(command: str) -> str:
    return "enable" if COMMANDS[command] == ENABLE else command


class SubsystemNode:
    """Passes events to the present phase, and turns orders into phases.

    Call `on_tick` no later than `due`. No event raises: what goes wrong becomes a fault of the whole network.
    `change` is the newest change under control that it took part in.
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
        self.core = NodeCore(network, tree, name, settings, ports, incarnation=rng.randrange(1, 1 << 48))
        self.phase: Phase = Resting(self.core)
        self._drive = self.core.drive
        self._ports = ports
        self._worker = worker
        self._rng = rng
        self._mission: Task | None = None
        self._closed = False
        self.change: NodeChange | None = None
        self._answer_to_request: ChangeStatus | None = None
        self._leaves_with = 0
        self._former_fingerprints: set[int] = set()
        self._intake = Intake(self.core, self._obstacle_to, self._carry_out)

    @property
    def order(self) -> Order:
        """The order that this node follows. While it joins, that is the change's."""
        change = self.change
        return change.peers.order if change and change.under_way and not change.running else self.core.peers.order

    @property
    def due(self) -> float:
        """When `on_tick` is needed, on the clock of `Ports.now`."""
        if isinstance(self.phase, Withdrawn):
            return math.inf
        due = min(self.core.peers.due, self.core.twins.due, self.phase.due, self._intake.due)
        return min(due, self.change.due) if self.change else due

    def status(self) -> NodeStatus:
        """What the diagnostics say."""
        change = self.change
        answer = self._answer_to_request or (change.status() if change else None)
        return status_of(self.core, self.phase, change.warnings() if change else [], answer, self._intake.answer)

    def move_report(self) -> MoveReport:
        """How the move of the newest request is going."""
        return move_report_of(self.core, self.phase, self._intake.token, self._intake.answer)

    # Events

    def on_sample(self, sample: Sample) -> None:
        """A new sample of the subsystem's signals."""
        try:
            sample = self._sensed(sample)
            self.phase.finish_sample()
            step = sample.k - self._drive.k
            self._drive.take(sample)
            if step != 1 and self.phase.left_safe_input:
                self._require_steady_clock(step)
            if self.change:
                self._answer_during_change(self.change, sample)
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
            elif message.kind == BEACON:
                if lookout := self._drive.actuator.lookout:
                    lookout.hear(message.text, message.number, message.payload, bool(message.ack_or_exchange))
            elif message.kind >= OF_A_CHANGE:
                if self.change:
                    self.change.on_message(message)
            elif not (self.change and self._is_from_across_a_switch(self.change, message)):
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
            self._intake.tick(now)
            if self.order.active:
                self._require_progress(now)
            if self.change:
                self.change.on_tick(now)
        except Exception as error:
            self.on_error(error)
        self._poll()
        self.core.peers.tick(now)
        if now >= self.core.twins.due:
            self.core.twins.announce(now, self._drive.has_commanded)

    def on_command(self, command: str, cause: str = "") -> None:
        """An operator's enable, redesign or stop. `reply` tells what came of it."""
        if isinstance(self.phase, Withdrawn | Released) or (COMMANDS[command] == ENABLE and self.order.active):
            return
        self._issue(COMMANDS[command], 0, cause or f"{_plain(command)} requested at {self.core.name}")
        self.core.consent = command
        self._poll()

    def reply(self, command: str) -> Reply | None:
        """What came of this command, or None while the nodes still check whether they can follow it."""
        phase = self.phase
        if isinstance(phase, Withdrawn):
            return None  # the other node of this name got the call too, and it is that one's to answer
        if command == "stop" and not isinstance(phase, Released):
            return Reply(not self.order.active, self.order.cause)
        if isinstance(phase, Released) or not self.order.active:
            return Reply(False, f"{_plain(command)} was refused: {self.order.cause}")
        if not isinstance(phase, Checking):
            return Reply(True, "; ".join(filter(None, [self.order.cause, self.core.intent])))
        if phase.awaits_latecomers(self._ports.now()):
            return Reply(True, f"{self.order.cause}; {self._awaited()}; once all is there, {expected_of(self.core)}")
        return None

    def on_request(self, request: Request) -> None:
        """A set point, a trajectory, a forecast or a hold. `Ports.answered` tells what comes of it."""
        # A node that may be a duplicate must not refuse what the other of its name agrees to.
        may_be_twin = len(request.members) > 1 and self.core.twins.still_listening(self._ports.now())
        if isinstance(self.phase, Withdrawn) or may_be_twin:
            return
        try:
            self._intake.take(request)
        except Exception as error:
            self.on_error(error)

    def on_change_request(self, request: ChangeRequest) -> None:
        """An operator asks every node to change the network under control. `status` tells what comes of it."""
        core, terms = self.core, request.terms
        if isinstance(self.phase, Withdrawn) or self._closed:
            return
        if self.change and self.change.request.terms.number == terms.number:
            return
        if core.name not in request.network.subsystems:
            self._leaves_with = 0 if terms.redesign else terms.number
        elif isinstance(self.phase, Released):
            self._decline(terms.number, "it has left the network; to join again it must be started anew")
        elif self.change and self.change.under_way:
            self._decline(terms.number, "another change is under way")
        else:
            running = self.phase if isinstance(self.phase, Controlling) else None
            request = replace(request, network=core.network) if terms.redesign else request
            self._answer_to_request = None
            self.core.peers.network_has_run |= not terms.redesign  # so that no enable at a joining node is remembered
            self.change = NodeChange(core, request, running, self._on_abandoned)
            self.change.begin(ChangeSteps(self.change, self._enter).steps(), self._worker)
            self._poll()
        self._ports.status_changed()

    def on_error(self, error: Exception) -> None:
        """Make this a fault of the whole network, if it is at work."""
        if not self.order.active:
            return
        name = self.core.name
        if isinstance(error, RedesignNeeded):
            self._issue(REDESIGN, 0, f"{name}: {error}")
        elif isinstance(error, DhinfError):
            self._issue(FAULT, error.exit_code, f"{name}: {str(error).removeprefix(f'{name}: ')}")
        else:
            self._issue(FAULT, 1, f"{name}: internal error: {error!r}")

    def close(self) -> None:
        """The process is about to end: stop the network, and start nothing more."""
        if self.order.active:
            self.on_command("stop", f"{self.core.name} was shut down")
        self._closed = True

    def _on_peers_message(self, message: Message, now: float) -> None:
        if (peer := self.core.peers.sender_of(message, now)) is None:
            return
        if message.kind == CONTROL:
            if message.epoch == self.core.peers.order.epoch:
                self.phase.on_control(peer, message)
        elif message.kind in (VOTE, DECISION):
            if message.epoch == self.core.peers.order.epoch:
                self._intake.on_message(message, now)
        elif message.kind == RELEASE:
            self._on_release(message.number)
        elif newer := self.core.peers.accept(peer, message, now):
            self._on_newer_order(peer, newer)

    # Requests

    def _obstacle_to(self, move: Move, is_shared: bool) -> str:
        """Only a process takes its set point ahead of control. Any other goal would be stale by then."""
        subsystem, peers = self.core.subsystem, self.core.peers
        is_unstarted = not (peers.order.epoch or peers.network_has_run)
        if self._closed or not (peers.order.active or is_unstarted):
            return "the network is stopped; enable it first"
        if is_shared and self.change and self.change.under_way and self.change.switch:
            return "the nodes are switching to new controllers; send it again in a moment"
        is_of_a_process = isinstance(move, Mapping) and not (subsystem.vehicle or subsystem.held_inputs)
        if is_of_a_process or isinstance(self.phase, Controlling):
            return ""
        return f"the network is not under control, but in the phase {self.phase.name}"

    def _carry_out(self, move: Move, start: float | None) -> None:
        following = self.phase.next_sample if isinstance(self.phase, Controlling) else 0
        self.core.goal.change(move, following if start is None else start)
        self.phase.on_move(move)
        if self.change and self.change.under_way and self.change.switch:
            self.change.switch.controlling.on_move(move)
        self._ports.goal_changed()

    # Samples and deadlines

    def _sensed(self, sample: Sample) -> Sample:
        core = self.core
        # A simulation that puts its plant at rest moves a vehicle by itself.
        is_driven = None if core.settings.starts_at_rest else self.phase.left_safe_input
        if isinstance(self.phase, Controlling):
            return core.senses.take(sample, self.phase.model.now, True, is_driven)
        return core.senses.take(sample, core.regime, False, is_driven)

    def _answer(self, sample: Sample) -> None:
        before = self.phase
        phase = self.phase = before.at_sample(sample.k)
        phase.on_sample(sample)
        # Only now, so that neither delays the command.
        if phase is not before:
            self._ports.status_changed()

    def _require_steady_clock(self, step: int) -> None:
        if self.core.settings.actuates and not 0 < step <= self.phase.longest_step():
            raise DhinfError(f"the clock jumped by {step - 1} samples, or this process stalled for as long")

    def _require_progress(self, now: float) -> None:
        if fault := lasting_fault(self.core, now):
            raise DhinfError(fault)
        age = now - self._drive.sampled_at
        if self.phase.left_safe_input and age > self.core.timing.sample_silence:
            raise DhinfError(f"the state is stale ({age:.3g} s old)")
        if self.phase.overdue(now):
            raise DhinfError(f"ran out of time in the phase {self.phase.name}: {self._awaited()}")

    def _awaited(self) -> str:
        peer = self._mission.awaited if self._mission else None
        return lacking(self.core, self.phase) or f"waiting for {peer or 'its own solve'}"

    # Changes under control

    def _decline(self, number: int, reason: str) -> None:
        self._answer_to_request = ChangeStatus(number, "abandoned", f"{self.core.name}: {reason}")

    def _answer_during_change(self, change: NodeChange, sample: Sample) -> None:
        switch = change.switch
        if not (switch and change.under_way and sample.k >= switch.start):
            self._answer(sample)
            change.after_sample(sample)
        elif switch.armed:
            self._switch(change, switch, sample)
        else:
            raise DhinfError("the sample for the switch came before the word that every node is ready")

    def _switch(self, change: NodeChange, switch: Switch, sample: Sample) -> None:
        self._cancel_mission()
        change.complete(switch)
        self._former_fingerprints.add(self.core.settings.fingerprint(self.core.network))
        self._former_fingerprints.discard(change.fingerprint)
        self._answer_to_request = None
        self.core = switch.core
        self._intake.begin_period(self.core, "the network has switched to new controllers")
        self.phase = switch.controlling
        self._start(Mission(self.core, self._enter, self._worker).rest_of_run(switch.controlling))
        try:
            self._answer(sample)
        finally:
            assert self.core.design is not None
            self._ports.design_changed(self.core.design)
            self._ports.status_changed()

    def _is_from_across_a_switch(self, change: NodeChange, message: Message) -> bool:
        """Nodes take a sample at slightly different times, so some messages are early for a switch and some late."""
        is_stop = Order(message.epoch).kind == STOP
        is_late = message.fingerprint in self._former_fingerprints and self.order.active and not is_stop
        return change.takes_early(message) or is_late

    def _on_abandoned(self, change: NodeChange, order: Order) -> None:
        """The former controller goes on, unless the order is a stop or another node may switch."""
        self._answer_to_request = None
        joins = change.running is None and not self.core.peers.order.active and self.phase.left_safe_input
        if self.core.peers.order.active and order.kind == STOP:
            self._issue(STOP, 0, order.cause)
        elif self.core.peers.order.active and change.switch:
            self._issue(FAULT, 1, f"the switch to the new controllers failed: {order.cause}")
        elif joins:
            self._issue(order.kind, order.code, order.cause)
        self._ports.status_changed()

    def _on_release(self, number: int) -> None:
        if number != self._leaves_with or not self.core.peers.links:
            return
        for peer in self.core.peers.links:  # one that leaves too may have no other peer
            self.core.peers.transmit(peer, RELEASE, number, 0, np.empty(0))
        self._cancel_mission()
        self._drive.make_safe()
        self._drive.journal.flush()
        self.core.peers.leave(self.order.followed_by(STOP, 0, 0, f"{self.core.name} has left the network"))
        self._intake.begin_period(self.core, self.order.cause)
        self.phase = Released(self.core)
        self._answer_to_request = ChangeStatus(number, "left")
        self._ports.status_changed()

    # Other nodes of this name

    def _on_presence(self, message: Message, now: float) -> None:
        twins = self.core.twins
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
        if self.change:
            self.change.abandon(Order(code=1, cause=cause), FAULT, quietly=True)
        self.phase = Withdrawn(self.core, cause)

    # Orders

    def _on_newer_order(self, peer: str, newer: Order) -> None:
        # An enable that was given in ignorance of a stop must not undo it.
        if newer.active and self.order.kind == STOP and not self.core.peers.links[peer].shares_order:
            self._follow(newer.followed_by(STOP, 0, 0, self.order.cause))
        else:
            self._follow(newer, told_by=peer)

    def _issue(self, kind: int, code: int, cause: str) -> None:
        # It must override the order of any node that has switched already.
        planned = self.change.order if self.change else None
        newest = planned if planned and planned.epoch > self.core.peers.order.epoch else self.core.peers.order
        self._follow(newest.followed_by(kind, self._rng.getrandbits(32), code, cause))

    def _follow(self, order: Order, told_by: str | None = None) -> None:
        core = self.core
        core.consent = core.intent = self._intake.token = ""
        if isinstance(self.phase, Controlling):
            core.goal.expire()
        self._cancel_mission()
        if self.change and (self.change.under_way or not order.active):
            self.change.abandon(order, STOP if order.kind == STOP else FAULT, quietly=True)
        works = order.active and not self._closed
        # A redesign under control keeps the plant in place. Every other order passes through the safe input.
        keeps_holding = works and order.kind == REDESIGN and not self._drive.actuator.is_safe
        if not keeps_holding:
            self._drive.make_safe()
        self._drive.journal.flush()
        self.core.peers.follow(order)
        self._intake.begin_period(core, order.cause)
        if told_by:
            self.core.peers.links[told_by].shares_order = True
        if works:
            checking = Checking(core, Holding(core) if keeps_holding else Resting(core))
            self._start(Mission(core, self._enter, self._worker).steps(checking))
            self.phase = checking
        else:
            untouched = self.phase.name == "waiting" and order.kind != FAULT and not self._drive.has_commanded
            self.phase = Resting(core, "waiting" if untouched else "safe")
        self._ports.status_changed()

    def _start(self, mission: NodeSteps) -> None:
        self._mission = Task(self._steps(mission), self.core.peers, self.on_error, self._worker)

    def _steps(self, mission: NodeSteps) -> NodeSteps:
        outcome = yield from mission
        self._issue(STOP, 0, FINISHED + outcome)

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self._ports.status_changed()
        # A simulation that waits for the nodes repeats no sample, so the new phase gets the one that is open.
        sample = self._drive.sample
        is_open = self.core.settings.paced_by_nodes and self._drive.k > self._drive.answered
        if sample and is_open and phase.left_safe_input:
            self._answer(sample)

    def _cancel_mission(self) -> None:
        if self._mission:
            self._mission.cancel()
            self._mission = None

    def _poll(self) -> None:
        if self._mission:
            self._mission.poll()
        if self.change:
            self.change.poll()
