"""A subsystem's ROS node: the ports of a `SubsystemNode` on rclpy."""

import contextlib
import json
import math
import os
import random
import socket
import time
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from dhinf_ros._arrays import Array
from dhinf_ros._controller.file.reading import read_controller
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.runtime.floor.traffic import on_one_floor
from dhinf_ros._distributed.graph import Tree, tree_for_nodes
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._network.course import is_trajectory
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import CHANGE_TOPIC, DIAGNOSTICS_TOPIC, subsystem_node, topic
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.control.request import Answer, Request
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.phases.before_control import Withdrawn
from dhinf_ros._protocol.transport.messages import Message
from dhinf_ros._protocol.transport.peers import peers_of
from dhinf_ros._ros.actions.joints import JointsServer
from dhinf_ros._ros.actions.path import PathServer
from dhinf_ros._ros.actions.server import MoveServer
from dhinf_ros._ros.loop import LATCHED, LOOK_PERIOD, RELIABLE, Loop, ThreadWorker, declare_parameters, live_qos
from dhinf_ros._ros.node.adapters import Hardware, Simulated
from dhinf_ros._ros.node.frames import Frames
from dhinf_ros._ros.node.node_files import NodeFiles
from dhinf_ros._ros.node.outlets import Outlet
from dhinf_ros._ros.node.reporter import Reporter
from dhinf_ros._ros.node.requests import Read, RequestReader, subscribe
from dhinf_ros._ros.node.rows import RowPublisher
from dhinf_ros._ros.node.services import OperatorServices
from dhinf_ros._ros.node.wire import decode, encode, encode_status, hardware_id
from dhinf_ros._ros.run import Run

_SET_POINT_DELAY = 0.1  # a stream of set points is saved and announced no more often than this


def host_subsystems(loop: Loop, run: Run, names: list[str]) -> list["RosSubsystem"]:
    """The nodes of these subsystems, in this process."""
    tree = tree_for_nodes(run.network.graph, run.network.keys.runtime.reach)
    deployed, digest = read_controller(Path(run.controller)) if run.controller else (None, None)
    outlets: dict[str, Outlet] = {}
    return [RosSubsystem(loop, run, tree, name, deployed, digest, outlets) for name in names]


class RosSubsystem:
    """Is `Hosted` to the loop, and `Ports` to the node."""

    now = staticmethod(time.monotonic)

    def __init__(
        self,
        loop: Loop,
        run: Run,
        tree: Tree,
        name: str,
        deployed: NetworkController | None,
        digest: str | None,
        outlets: dict[str, Outlet],
    ) -> None:
        network = run.network
        settings = run.settings
        hardware = settings.on_hardware
        lean = run.is_large_simulation
        self.whereabouts = f"process {os.getpid()} on {socket.gethostname()}, with --out {run.out}"
        self._loop = loop
        self._run = run
        self._name = name
        self._ros = ros = loop.node(subsystem_node(name), lean)
        declare_parameters(ros, run, "subsystems")

        qos = live_qos(settings)
        addressees = peers_of(network, tree, name)
        if hardware:
            addressees.append(name)  # where a second node of this name would hear us
        self._outboxes: dict[str, Any] = {}
        self._open_outboxes([*addressees, *on_one_floor(network, name)])
        self._rows = RowPublisher(ros, run, name)
        self._designs = ros.create_publisher(String, topic(name, "controller"), LATCHED)
        self._diagnostics = ros.create_publisher(DiagnosticArray, DIAGNOSTICS_TOPIC, 100)
        self._identity = hardware_id(ros.get_namespace(), settings.fingerprint(network))
        self._status_period = max(4.0, 0.02 * len(network.names)) if lean else 1.0
        self._status_at = 0.0
        self._own_due = 0.0
        self._reported_misses = 0

        self._worker = None if settings.paced_by_nodes else ThreadWorker(loop, self._after_event)
        self.node = SubsystemNode(network, tree, name, settings, self, self._worker, random.SystemRandom())
        self.node.core.design = NodeDesign.from_controller(deployed, network, name) if deployed else None
        self.node.core.scenario = run.set_points.get(name, [])
        self._files = NodeFiles(run, name, digest) if hardware else None
        self._set_point_unsaved = False
        if self._files:
            self._restore(self._files)
        self._frames = frames = Frames(network, name, self.node.core.drive.actuator.lookout)
        self._plant = (
            Hardware(ros, self.node, outlets, frames) if hardware else Simulated(ros, self.node, self._after_event)
        )
        self.command = self._plant.command
        self.shared_time = self._plant.shared_time
        self.preview = self._plant.preview
        self.check_topics = self._plant.check_topics

        self._awaits_recorder = not hardware
        self._open_inbox = partial(
            ros.create_subscription, Float64MultiArray, topic(name, "inbox"), self._on_inbox, qos, raw=True
        )
        if hardware:
            self._open_inbox()
            self._accepted = ros.create_publisher(JointState, topic(name, "accepted"), 10)
        self._reader = self._reader_for(network)
        self._last_refusal = ""
        subscribe(ros, network, name, self._on_request, lean)
        if self._worker:
            ros.create_subscription(String, CHANGE_TOPIC, partial(self._on_change_request, self._worker), RELIABLE)
        self._request_text = ""
        self._offers_services = not lean or name == network.names[0]
        self._services: OperatorServices | None = None
        self._reporter = None if lean else Reporter(ros, self.node)
        self._actions: list[MoveServer] = []

    # The loop's side

    def tick(self, now: float) -> float:
        """As `Hosted.tick`. Raises `DhinfError` if this node is a duplicate, which ends the process."""
        node = self.node
        if isinstance(node.phase, Withdrawn):
            raise DhinfError(node.phase.cause)
        if self._offers_services and not self._services and self._is_the_only_one():
            self._services = OperatorServices(self._ros, node, self._after_event)
            self._serve_actions()
        # A simulation enables itself, once the recorder listens, so that the bag has the first sample.
        if self._awaits_recorder and self._rows.is_recorded() and self._designs.get_subscription_count():
            self._awaits_recorder = False
            self._open_inbox()
            if node.core.site.parent is None:
                node.on_command("enable", "the simulation started")
        due = self._plant.tick(now)
        if now >= node.due:
            self._loop.catch_up(node.phase.late_messages(now))
            node.on_tick()
        if now >= self._status_at:
            self._save_set_point()
            self.status_changed()
        if self._services:
            self._services.send_replies()
        for action in self._actions:
            due = min(due, action.tick(now))
        if self._reporter:
            due = min(due, self._reporter.tick(now))
        self._own_due = min(due, now + LOOK_PERIOD if self._awaits_recorder else math.inf)
        return self._due()

    def close(self) -> float:
        """As `Hosted.close`."""
        self.node.close()
        for action in self._actions:
            action.close()
        if self._worker:
            self._worker.close()
        self._save_set_point()
        if self._services:
            self._services.send_replies()
        return 0.3 if self._files else 0.05

    def _serve_actions(self) -> None:
        """Those whose types are installed. The first subsystem's node serves the one for all joints."""
        if self._reporter is None or self._run.settings.paced_by_nodes:
            return
        with contextlib.suppress(ImportError):
            if self._name == self._run.network.names[0]:
                self._actions.append(JointsServer(self._ros, lambda: self.node.core.network, self._wake))
        with contextlib.suppress(ImportError):
            if self.node.core.subsystem.vehicle:
                self._actions.append(PathServer(self._ros, self.node, lambda path: self._reader.path(path), self._wake))
                self._reporter.listeners.append(self._actions[-1].note)

    def _wake(self) -> None:
        self._own_due = 0.0
        self._after_event()

    def _is_the_only_one(self) -> bool:
        """Until that is sure, this node must not speak for its subsystem to an operator or a recorder."""
        listening = self.node.core.twins.still_listening(self.now())
        return not listening and not isinstance(self.node.phase, Withdrawn)

    def _due(self) -> float:
        return min(self._own_due, self._status_at, self.node.due)

    def _after_event(self) -> None:
        if self._services:
            self._services.send_replies()
        self._loop.wake_at(self, self._due())

    def _on_inbox(self, packed: bytes) -> None:
        try:
            self.node.on_message(decode(packed))
        except DhinfError as error:
            self.node.on_error(error)
        self._after_event()

    def _reader_for(self, network: Network) -> RequestReader:
        return RequestReader(network, self._name, self._frames, self._run.settings.on_hardware)

    def _on_request(self, read: Read, message: Any) -> None:
        if request := read(self._reader, message):
            self.node.on_request(request)
            self._announce_soon()
        self._after_event()

    def _announce_soon(self) -> None:
        self._status_at = min(self._status_at, self.now() + _SET_POINT_DELAY)

    def _on_change_request(self, worker: ThreadWorker, message: String) -> None:
        """A large network file takes longer to read than a sample may wait."""

        def read() -> None:
            try:
                request = ChangeRequest.from_document(json.loads(message.data))
                addressees = request.peers_of(self._name)
            except (BadInput, ValueError, RecursionError) as error:
                self._ros.get_logger().warning(f"a request to change the network is ignored: {error}")
            else:
                worker.post(partial(self._take_change_request, request, addressees))

        if message.data != self._request_text:
            self._request_text = message.data
            worker.submit(read)

    def _take_change_request(self, request: ChangeRequest, addressees: list[str]) -> None:
        self._open_outboxes(addressees)
        self.node.on_change_request(request)

    def _open_outboxes(self, addressees: list[str]) -> None:
        qos = live_qos(self._run.settings)
        for one in addressees:
            if one not in self._outboxes:
                self._outboxes[one] = self._ros.create_publisher(Float64MultiArray, topic(one, "inbox"), qos)

    def _restore(self, files: NodeFiles) -> None:
        core = self.node.core
        core.design = files.saved_design() or core.design
        core.had_other_design = files.has_design()
        try:
            files.restore(core.goal)
        except ValueError as error:
            self._ros.get_logger().warning(f"the set point from before the restart is not used: {error}")

    def _save_set_point(self) -> None:
        if self._files and self._set_point_unsaved:
            self._set_point_unsaved = False
            try:
                self._files.save_goal(self.node.core.goal)
            except BadInput as error:
                self._ros.get_logger().warning(f"the set point would not survive a restart: {error}")

    # The node's ports

    def send(self, name: str, message: Message) -> None:
        """As `Ports.send`."""
        if name not in self._outboxes:  # a vehicle that joins asks for beacons before it is a member
            self._open_outboxes([name])
        self._outboxes[name].publish(encode(message))

    def record(self, block: Array) -> None:
        """As `Ports.record`."""
        self._rows.publish(block, self._frames.floor)

    def answered(self, request: Request, answer: Answer) -> None:
        """The diagnostics carry the answer. A refusal is logged too, and an accepted set point goes into the bag."""
        if answer.refusal and answer.refusal != self._last_refusal:
            self._ros.get_logger().warning(f"a request was refused: {answer.refusal}")
        self._last_refusal = answer.refusal
        if self._reporter:
            self._reporter.answered(answer.token, self.now())
        if self._files and request.part and not answer.refusal and not is_trajectory(request.part):
            message = JointState(name=list(request.part), position=list(request.part.values()))
            message.header.stamp = self._ros.get_clock().now().to_msg()
            self._accepted.publish(message)
        self._announce_soon()

    def goal_changed(self) -> None:
        """As `Ports.goal_changed`."""
        self._set_point_unsaved = self._files is not None
        self._announce_soon()

    def status_changed(self) -> None:
        """Publish the diagnostics, and plan the next time."""
        if not self._is_the_only_one():
            self._status_at = self.now() + LOOK_PERIOD
            return
        status = self.node.status()
        self._status_at = self._quiet_moment(_SET_POINT_DELAY if self._set_point_unsaved else self._status_period)
        missed_lately = status.misses > self._reported_misses
        self._reported_misses = status.misses
        message = DiagnosticArray(status=[encode_status(self._identity, status, missed_lately)])
        message.header.stamp = self._ros.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def network_changed(self, network: Network) -> None:
        """As `Ports.network_changed`. After a restart with that file, the node finds its design and set point."""
        self._run = self._run.of_network(network)
        self._rows.describe(self._run, self._name)
        self._reader = self._reader_for(network)
        self._identity = hardware_id(self._ros.get_namespace(), self._run.settings.fingerprint(network))
        if self._files:
            self._files = NodeFiles(self._run, self._name, deployed=None)

    def design_changed(self, design: NodeDesign) -> None:
        """Save it, so that this node can rejoin after a restart, and show it to the recorder."""
        if design.first_state is not None:
            self._set_point_unsaved = True
        document = design.document()
        try:
            if self._files:
                self._files.save_design(document)
        except BadInput as error:
            self._ros.get_logger().warning(f"the controller and any alarm would not survive a restart: {error}")
        self._designs.publish(String(data=json.dumps(document)))

    def _quiet_moment(self, delay: float) -> float:
        """About `delay` from now, and halfway between two fast samples, where other work delays no command."""
        core = self.node.core
        near = self.now() + delay
        if core.timing.batch == 1:
            return near
        period = core.network.sample_time
        return near + (core.drive.sampled_at + period / 2 - near) % period
