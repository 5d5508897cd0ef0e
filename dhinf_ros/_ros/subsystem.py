"""A subsystem's ROS node: the ports of a `SubsystemNode` on rclpy."""

import json
import math
import random
import time
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger

from dhinf_ros._controller.controller import Controller
from dhinf_ros._controller.file import controller_document, load_controller
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._files import write_text
from dhinf_ros._network.graph import Tree, spanning_tree
from dhinf_ros._network.naming import DIAGNOSTICS_TOPIC, token, topic
from dhinf_ros._protocol.design import Design
from dhinf_ros._protocol.messages import Message
from dhinf_ros._protocol.node import COMMANDS, SubsystemNode, peers_of
from dhinf_ros._ros.adapters import Hardware, Simulated
from dhinf_ros._ros.codec import decode, encode, encode_status, hardware_id
from dhinf_ros._ros.loop import LATCHED, LOOK_PERIOD, Loop, ThreadWorker, live_qos
from dhinf_ros._ros.rows import RowPublisher
from dhinf_ros._ros.run import Run

_SMALL_SIMULATION = 8


def host_subsystems(loop: Loop, run: Run, names: list[str]) -> list["RosSubsystem"]:
    tree, deployed = spanning_tree(run.network.graph), load_controller(run.controller) if run.controller else None
    digest = controller_document(deployed)["digest"] if deployed else None
    return [RosSubsystem(loop, run, tree, name, deployed, digest) for name in names]


class RosSubsystem:
    now = staticmethod(time.monotonic)

    def __init__(
        self, loop: Loop, run: Run, tree: Tree, name: str, deployed: Controller | None, digest: str | None
    ) -> None:
        network, settings = run.network, run.settings
        self._loop, self._run, self._name, self._hardware = loop, run, name, settings.mode == "hardware"
        lean = not self._hardware and len(network.names) > _SMALL_SIMULATION
        self._ros = ros = loop.node(f"dhinf_{token(name)}", lean)
        between_nodes = live_qos(settings)
        self._outboxes = {
            peer: ros.create_publisher(Float64MultiArray, topic(peer, "inbox"), between_nodes)
            for peer in peers_of(network, tree, name)
        }
        self._rows = RowPublisher(ros, run, name)
        self.record = self._rows.publish
        self._designs = ros.create_publisher(String, topic(name, "controller"), LATCHED)
        self._diagnostics = ros.create_publisher(DiagnosticArray, DIAGNOSTICS_TOPIC, 100)
        self._identity = hardware_id(ros.get_namespace(), settings.fingerprint(network))
        self._status_at, self._own_due, self._misses = 0.0, 0.0, 0
        self._status_period = max(4.0, 0.02 * len(network.names)) if lean else 1.0

        self._worker = None if settings.paced_by_nodes else ThreadWorker(loop, self._reschedule)
        self.node = SubsystemNode(network, tree, name, settings, self, self._worker, random.SystemRandom())
        self._plant = Hardware(ros, self.node) if self._hardware else Simulated(ros, self.node, self._reschedule)
        self.command = self._plant.command
        self._origin = [settings.fingerprint(network), digest]
        self.node.design = self._saved_design() or (Design.from_controller(deployed, name) if deployed else None)

        self._unstarted = not self._hardware
        self._inbox = partial(
            ros.create_subscription, Float64MultiArray, topic(name, "inbox"), self._on_inbox, between_nodes, raw=True
        )
        if self._hardware:
            self._inbox()
            self._accepted = ros.create_publisher(JointState, topic(name, "accepted"), 10)
        ros.create_subscription(JointState, topic(name, "set_point"), self._on_set_point, 10)
        for command in COMMANDS if not lean or name == network.names[0] else ():
            ros.create_service(Trigger, topic(name, command), partial(self._on_service, command))

    # The loop's side

    def tick(self, now: float) -> float:
        # A simulation enables itself, once the recorder listens, so that the bag has the first sample.
        if self._unstarted and self._rows.is_recorded() and self._designs.get_subscription_count():
            self._unstarted = False
            self._inbox()
            if self.node.site.parent is None:
                self.node.on_command("enable", "the simulation started")
        due = self._plant.tick(now)
        if now >= self.node.due:
            self._loop.catch_up(self.node.awaited(now))
            self.node.on_tick()
        if now >= self._status_at:
            self.status_changed()
        self._own_due = min(due, self._status_at, now + LOOK_PERIOD if self._unstarted else math.inf)
        return min(self._own_due, self.node.due)

    def close(self) -> float:
        if self.node.order.active:
            self.node.on_command("stop", f"{self._name} was shut down")
        if self._worker:
            self._worker.close()
        self.node.closing = True
        return 0.3 if self._hardware else 0.05

    def _reschedule(self) -> None:
        self._loop.wake_at(self, min(self._own_due, self.node.due))

    def _on_inbox(self, packed: bytes) -> None:
        try:
            self.node.on_message(decode(packed))
        except DhinfError as error:
            self.node.on_error(error)
        self._reschedule()

    def _on_set_point(self, message: JointState) -> None:
        try:
            if len(message.name) != len(message.position):
                raise BadInput("set point: expected one position for each name")
            self.node.on_set_point(dict(zip(message.name, message.position, strict=True)))
            if self._hardware:
                self._accepted.publish(message)
        except BadInput as error:
            self._ros.get_logger().warning(f"ignored: {error}")

    def _on_service(self, command: str, _: Any, response: Any) -> Any:
        response.message = self.node.on_command(command)
        response.success = self.node.order.active != (command == "stop")
        self._reschedule()
        return response

    # The node's ports

    def shared_time(self) -> float:
        return self._plant.shared_time()

    def send(self, peer: str, message: Message) -> None:
        self._outboxes[peer].publish(encode(message))

    def status_changed(self) -> None:
        status, self._status_at = self.node.status(), self.node.quiet_moment(self.now() + self._status_period)
        troubled = status["misses"] > self._misses or status["saturated_now"] or bool(status.get("lacking"))
        self._misses = status["misses"]
        message = DiagnosticArray(status=[encode_status(self._name, self._identity, status, troubled)])
        message.header.stamp = self._ros.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def design_changed(self, design: Design | None) -> None:
        """Save it, so that this node can rejoin after a restart, and show it to the recorder."""
        document = design and design.document()
        if self._hardware:
            write_text(self._design_file, json.dumps({"origin": self._origin, "design": document}))
        if document:
            self._designs.publish(String(data=json.dumps(document)))

    @property
    def _design_file(self) -> Path:
        return self._run.out / "nodes" / f"{token(self._name)}.json"

    def _saved_design(self) -> Design | None:
        """Like any design, it is checked again before it is armed."""
        try:
            saved = json.loads(self._design_file.read_text(encoding="utf-8"))
            return (
                Design.from_document(saved["design"], self._run.network, self._name)
                if saved["origin"] == self._origin
                else None
            )
        except (OSError, ValueError, KeyError, TypeError):
            return None
