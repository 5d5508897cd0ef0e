"""Where a subsystem node's samples come from and its commands go: the user's topics, or a simulation's."""

import importlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Float64MultiArray

from dhinf_ros._arrays import Array, spans
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.fields import MissingField, read_field
from dhinf_ros._network.naming import topic
from dhinf_ros._network.schema import Source
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.sampling import Sample, Sampler
from dhinf_ros._ros.loop import LOOK_PERIOD, live_qos
from dhinf_ros._ros.wire import ANSWER, STATE
from dhinf_ros._ros.wiring import command_topics, sensed_topics

SENSOR = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)  # matches reliable publishers too
_SIM_TIME_POLL = 0.001


def message_class(name: str) -> Any:
    package, _, kind = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), kind)


def discovered_type(ros: Node, name: str) -> str | None:
    publishers = ros.get_publishers_info_by_topic(ros.resolve_topic_name(name))
    return publishers[0].topic_type if publishers else None


class Hardware:
    def __init__(self, ros: Node, node: SubsystemNode) -> None:
        self._ros, self._node = ros, node
        self._sampler = Sampler(node.subsystem, node.network.keys.runtime.state_timeout)
        self._unmatched = sensed_topics(node.subsystem)
        self._look_at = 0.0
        self._complaints: set[str] = set()
        self.simulated_time = bool(ros.get_parameter("use_sim_time").value)
        self._outputs = [
            (command, message_class(command.type), ros.create_publisher(message_class(command.type), command.topic, 10))
            for command in command_topics(node.subsystem)
        ]

    def time(self) -> float:
        return float(self._ros.get_clock().now().nanoseconds / 1e9)

    def shared_time(self) -> float:
        return math.nan if self.simulated_time else self.time()

    def tick(self, now: float) -> float:
        if self._unmatched and now >= self._look_at:
            self._look_at = now + 0.2
            self._subscribe()
        time = self.time()
        if time and (sample := self._sampler.take(time)):  # simulated time is zero until /clock arrives
            self._node.on_sample(sample)
        return now + (_SIM_TIME_POLL if self.simulated_time else min(self._sampler.seconds_to_next(time), LOOK_PERIOD))

    def _subscribe(self) -> None:
        for name, sources in list(self._unmatched.items()):
            if kind := next((source.type for source in sources.values() if source.type), None) or discovered_type(
                self._ros, name
            ):
                del self._unmatched[name]
                try:
                    self._ros.create_subscription(message_class(kind), name, partial(self._on_message, sources), SENSOR)
                except (ImportError, AttributeError):
                    self._complain(f"{name} has the type {kind}, which is not installed")

    def _on_message(self, sources: Mapping[str, Source], message: Any) -> None:
        time = self.time()
        for signal, source in sources.items():
            try:
                value = read_field(message, source.field)
            except MissingField as error:
                self._complain(f"{source.topic}: {error}")
                value = math.nan
            if value is not None:
                self._sampler.update(signal, value, time)

    def _complain(self, text: str) -> None:
        if text not in self._complaints:
            self._complaints.add(text)
            self._ros.get_logger().error(text)

    def command(self, u: Array, k: int) -> None:
        values = u.tolist()
        for command, kind, publisher in self._outputs:
            message = kind()
            if kind is Float64MultiArray:
                message.data = [values[command.fields[f"data[{index}]"]] for index in range(len(command.fields))]
            else:
                for path, number in command.fields.items():
                    *parents, last = path.split(".")
                    holder = message
                    for parent in parents:
                        holder = getattr(holder, parent)
                    setattr(holder, last, values[number])
            if hasattr(message, "header"):
                message.header.stamp = self._ros.get_clock().now().to_msg()
            publisher.publish(message)


class Simulated:
    """The topics of a simulated plant, or of a playback."""

    def __init__(self, ros: Node, node: SubsystemNode, after: Callable[[], None]) -> None:
        own, qos = node.subsystem.structure, live_qos(node.settings)
        self._node, self._after, self._playback = node, after, node.settings.mode == "playback"
        self._parts = spans([own.n, len(node.subsystem.keys.exogenous), len(own.C), own.m])
        self._answer = b""
        self._publisher = ros.create_publisher(
            Float64MultiArray, topic(own.name, "next" if self._playback else "command"), qos
        )
        ros.create_subscription(Float64MultiArray, topic(own.name, "state"), self._on_state, qos, raw=True)

    def shared_time(self) -> float:
        return math.nan

    def tick(self, now: float) -> float:
        return math.inf

    def _on_state(self, packed: bytes) -> None:
        try:
            (k,), values, _ = STATE.unpack(packed)
            self._take(k, values)
        except DhinfError as error:
            self._node.on_error(error)
        self._after()

    def _take(self, k: int, values: Array) -> None:
        x, exogenous, y, u = self._parts
        if len(values) != u.stop:
            raise DhinfError("a state message has the wrong size")
        if k > self._node.k:
            inputs = (None, values[u]) if self._playback else (values[u], None)
            self._node.on_sample(Sample(k, values[x], values[exogenous], values[y], *inputs))
        elif self._answer and self._node.answered == k:  # asked again: the answer left before the topic was matched
            self._publisher.publish(self._answer)

    def command(self, u: Array, k: int) -> None:
        self._answer = ANSWER.pack((k, self._node.start), u[:0] if self._playback else u)
        self._publisher.publish(self._answer)
