"""Where a subsystem node's samples come from and its commands go: the user's topics, or a simulation's."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Float64MultiArray

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.fields import FieldReader, MissingField
from dhinf_ros._network.naming import topic
from dhinf_ros._protocol.control.sampling import Sampler
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.transport.ports import TopicCheck
from dhinf_ros._ros.loop import LATCHED, LOOK_PERIOD, live_qos
from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.node.frames import Frames
from dhinf_ros._ros.node.outlets import Outlet
from dhinf_ros._ros.node.topic_checks import check_command_topics, discovered_type, latched_type
from dhinf_ros._ros.node.wire import ANSWER, STATE
from dhinf_ros._ros.wiring import command_topics, sensed_topics

# Best effort matches reliable publishers too. On /tf, a burst of other frames must not push ours out.
SENSOR = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
_SIM_TIME_POLL = 0.001
_GRAPH_PERIOD = 0.2


class Hardware:
    """The user's topics. The node's design, if it has one, must be in place first.

    `outlets` are those of the whole process, by topic. It adds any of its own that are missing.
    It keeps a vehicle's `frames` up to date.
    """

    def __init__(self, ros: Node, node: SubsystemNode, outlets: dict[str, Outlet], frames: Frames) -> None:
        core = node.core
        keys = core.subsystem.sensed.keys
        self._ros = ros
        self._node = node
        self._sampler = Sampler(core.subsystem, core.network.keys.runtime.state_timeout)
        self._unmatched = sensed_topics(core.subsystem)
        self._match_at = 0.0
        self._complaints: set[str] = set()
        self._simulated_time = bool(ros.get_parameter("use_sim_time").value)
        self._last_time = 0.0
        commands = [command for command in command_topics(core.network) if core.name in command.owners]
        self._published = [command for command in commands if command.topic not in outlets]
        outlets |= {command.topic: Outlet(ros, command, core.network) for command in self._published}
        self._outlets = [outlets[command.topic] for command in commands]
        self._inputs = [(core.name, signal) for signal in keys.inputs]
        slow = {*keys.exogenous, *keys.update_every}
        self._latched = {source.topic for name, source in keys.topics.items() if name in slow}
        self._readers: dict[str, Callable[[Any], None]] = {}
        self._position = keys.states[0] if core.subsystem.vehicle else None
        self._frames = frames
        if self._position:
            frames.transforms.listen(
                ros, ros.resolve_topic_name(keys.topics[self._position].topic).rpartition("/")[0], SENSOR
            )
        self._topic_check = TopicCheck()
        self._began = time.monotonic()
        self._topic_check_expires = 0.0

    def _point(self) -> dict[str, float]:
        """An angle that started a whole turn from this operating point would be driven through that turn."""
        core = self._node.core
        designed = zip(core.subsystem.keys.states, core.regime.point.x.tolist(), strict=True) if core.regime else ()
        return core.subsystem.keys.operating_point | dict(designed)

    def shared_time(self) -> float:
        """As `Ports.shared_time`."""
        return math.nan if self._simulated_time else self._time()

    def preview(self) -> Sample | None:
        """As `Ports.preview`."""
        return self._sampler.preview(self._time())

    def check_topics(self) -> TopicCheck:
        """As `Ports.check_topics`."""
        if (now := time.monotonic()) >= self._topic_check_expires:
            self._topic_check_expires = now + _GRAPH_PERIOD
            self._topic_check = check_command_topics(self._ros, self._published, now - self._began)
        return self._topic_check

    def tick(self, now: float) -> float:
        """Take a sample if one is due, and return when to be called next."""
        if (self._unmatched or self._latched) and now >= self._match_at:
            self._match_at = now + _GRAPH_PERIOD
            self._subscribe()
            self._fetch_latched()
        ros_time = self._time()
        if self._simulated_time and ros_time != self._last_time:
            self._last_time = ros_time
            self._node.core.drive.clock_moved_at = now
        if ros_time and (sample := self._sampler.take(ros_time)):  # simulated time is zero until /clock arrives
            for outlet in self._outlets:
                outlet.begin_sample(ros_time)
            self._frames.localise(self._node.phase.left_safe_input)
            self._node.on_sample(sample)
        due = min((outlet.tick(ros_time) for outlet in self._outlets), default=math.inf)
        if self._simulated_time:
            return now + _SIM_TIME_POLL
        return now + min(self._sampler.seconds_to_next(ros_time), due - ros_time, LOOK_PERIOD)

    def command(self, u: Array, k: int) -> None:
        """As `Ports.command`."""
        values, now = dict(zip(self._inputs, u.tolist(), strict=True)), self._time()
        for outlet in self._outlets:
            outlet.give(self._node.core.name, values, k, now)

    def _time(self) -> float:
        return float(self._ros.get_clock().now().nanoseconds / 1e9)

    def _subscribe(self) -> None:
        for name, sources in list(self._unmatched.items()):
            stated = next((source.type for source in sources.values() if source.type), None)
            if not (kind := stated or discovered_type(self._ros, name)):
                continue
            del self._unmatched[name]
            readers = {
                signal: FieldReader(source.field, near=self._point().get(signal, 0.0))
                for signal, source in sources.items()
            }
            try:
                self._ros.create_subscription(
                    message_class(kind), name, read := partial(self._read, name, readers), SENSOR
                )
                self._readers[name] = read
            except (ImportError, AttributeError):
                self._complain(f"{name} has the type {kind}, which is not installed")

    def _fetch_latched(self) -> None:
        """A slow signal may have been published once, before this node started. Only a like subscription gets that."""
        for name in self._latched & self._readers.keys():
            if kind := latched_type(self._ros, name):
                self._latched.remove(name)
                self._ros.create_subscription(message_class(kind), name, self._readers[name], LATCHED)

    def _read(self, name: str, readers: Mapping[str, FieldReader], message: Any) -> None:
        ros_time = self._time()
        for signal, reader in readers.items():
            try:
                if reading := reader.read(message):
                    if signal == self._position:
                        self._note_frames(reader)
                    self._sampler.update(signal, reading.value, ros_time, (reading.stamp or 0) / 1e9)
            except MissingField as error:
                self._complain(f"{name}: {error}")
                self._sampler.update(signal, math.nan, ros_time)

    def _note_frames(self, reader: FieldReader) -> None:
        try:
            self._frames.note_odometry(reader.frame, reader.child_frame, self._node.phase.left_safe_input)
        except DhinfError as error:
            self._node.on_error(error)
        for outlet in self._outlets:
            outlet.usual_frame = self._frames.base

    def _complain(self, text: str) -> None:
        if text not in self._complaints:
            self._complaints.add(text)
            self._ros.get_logger().error(text)


class Simulated:
    """The topics of a simulated plant, or of a playback. `after` is called after each of their messages."""

    def __init__(self, ros: Node, node: SubsystemNode, after: Callable[[], None]) -> None:
        core = node.core
        own = core.subsystem.structure
        qos = live_qos(core.settings)
        self._node = node
        self._drive = core.drive
        self._results = core.results
        self._after = after
        self._playback = not core.settings.actuates
        self._parts = spans([core.subsystem.sensed.structure.n, len(core.subsystem.keys.exogenous), len(own.C), own.m])
        self._answer = b""
        answers = topic(own.name, "next" if self._playback else "command")
        self._publisher = ros.create_publisher(Float64MultiArray, answers, qos)
        ros.create_subscription(Float64MultiArray, topic(own.name, "state"), self._on_state, qos, raw=True)

    def shared_time(self) -> float:
        """The source numbers the samples, so no clock needs a check."""
        return math.nan

    def preview(self) -> Sample | None:
        """Nothing arrives between samples."""
        return None

    def check_topics(self) -> TopicCheck:
        """These topics are private to the run."""
        return TopicCheck()

    def tick(self, now: float) -> float:
        """Samples come as messages, so nothing is ever due."""
        return math.inf

    def command(self, u: Array, k: int) -> None:
        """As `Ports.command`. In a playback it only asks for the next sample."""
        self._answer = ANSWER.pack((k, self._results.control_start), u[:0] if self._playback else u)
        self._publisher.publish(self._answer)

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
        if k > self._drive.k:
            inputs = (None, values[u]) if self._playback else (values[u], None)
            self._node.on_sample(Sample(k, values[x], values[exogenous], values[y], *inputs))
        elif self._answer and self._drive.answered == k:  # asked again: the answer left before the topic was matched
            self._publisher.publish(self._answer)
