"""The observer of a run. It records the bag, shows progress and writes the files, and no node depends on it."""

import json
import math
import time
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.serialization import deserialize_message, serialize_message
from std_msgs.msg import Float64MultiArray, String

from dhinf_ros._errors import DhinfError
from dhinf_ros._logs.bag_writer import BagWriter
from dhinf_ros._network.naming import DIAGNOSTICS_TOPIC, RESULT_TOPIC, RUN_TOPIC, recorder_node, topic
from dhinf_ros._protocol.design import Design
from dhinf_ros._ros.adapters import SENSOR
from dhinf_ros._ros.codec import decode_status, hardware_id
from dhinf_ros._ros.declaring import declare_parameters
from dhinf_ros._ros.loop import LATCHED, RELIABLE, Loop
from dhinf_ros._ros.message_types import installed_definition, message_class
from dhinf_ros._ros.outcome import Outcome
from dhinf_ros._ros.rows import Blocks
from dhinf_ros._ros.run import Run
from dhinf_ros._ros.survey import discovered_type
from dhinf_ros._ros.wiring import command_topics, sensed_topics

_FLUSH_PERIOD = 0.25
_STRING = "std_msgs/msg/String"
_JOINTS = "sensor_msgs/msg/JointState"


class Recorder:
    """Is `Hosted` to the loop. Call `conclude` once the loop has ended."""

    def __init__(self, loop: Loop, run: Run) -> None:
        network = run.network
        self._loop = loop
        self._run = run
        self._ros = loop.node(recorder_node(run.local[0]), lean=True)
        declare_parameters(self._ros, run, "recorder")
        self._outcome = Outcome(run)
        self._identity = hardware_id(self._ros.get_namespace(), run.settings.fingerprint(network))
        self._bag = BagWriter(run.out / "bag", run.storage)
        self._flush_at = 0.0
        self._quiet_since = time.monotonic()
        self._end_by = math.inf
        self._recorded: set[str] = set()
        self._unmatched: list[str] = []

        settings = self._ros.resolve_topic_name(RUN_TOPIC)
        self._add_topic(settings, _STRING)
        self._bag.write(settings, time.time_ns(), serialize_message(String(data=json.dumps(run.document()))))
        self._record(DIAGNOSTICS_TOPIC, "diagnostic_msgs/msg/DiagnosticArray", RELIABLE, self._on_diagnostics)
        if run.plant:
            self._record(RESULT_TOPIC, _STRING, LATCHED, self._on_result)
        for name, subsystem in network.subsystems.items():
            self._record_rows(name)
            self._record(topic(name, "controller"), _STRING, LATCHED, partial(self._on_design, name))
            if run.settings.mode == "hardware" and name in run.local:
                # Not from set_point itself: a one-off publisher sends as soon as it has any subscriber.
                self._record(topic(name, "set_point"), _JOINTS, RELIABLE, source=topic(name, "accepted"))
                self._unmatched += sensed_topics(subsystem)
                for command in command_topics(subsystem):
                    self._record(command.topic, command.type, SENSOR)

    def _add_topic(self, resolved: str, kind: str) -> None:
        self._recorded.add(resolved)
        self._bag.add_topic(resolved, kind, installed_definition(kind))

    def _record(self, name: str, kind: str, qos: Any, handle: Any = None, source: str = "") -> None:
        resolved = self._ros.resolve_topic_name(name)
        message_type = message_class(kind)

        def store(data: bytes) -> None:
            self._bag.write(resolved, time.time_ns(), data)
            if handle:
                handle(deserialize_message(data, message_type))

        if resolved not in self._recorded:
            self._add_topic(resolved, kind)
            self._ros.create_subscription(message_type, source or name, store, qos, raw=True)

    def _record_rows(self, name: str) -> None:
        resolved = self._ros.resolve_topic_name(topic(name, "sample"))
        blocks = Blocks(self._run, name)

        def store(packed: bytes) -> None:
            try:
                for data in blocks.joint_states(blocks.unpack(packed)):
                    self._bag.write(resolved, time.time_ns(), data)
            except DhinfError as error:
                self._outcome.say(f"rows published for {name} are not recorded: {error}", f"rows of {name}")
            if self._run.settings.paced_by_nodes:
                self._quiet_since = time.monotonic()

        self._add_topic(resolved, _JOINTS)
        self._ros.create_subscription(Float64MultiArray, topic(name, "rows"), store, RELIABLE, raw=True)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.hardware_id == self._identity:
                self._outcome.note_status(decode_status(status))

    def _on_result(self, message: String) -> None:
        self._outcome.measurement = json.loads(message.data)

    def _on_design(self, name: str, message: String) -> None:
        try:
            self._outcome.note_design(name, Design.from_document(json.loads(message.data), self._run.network, name))
        except (DhinfError, ValueError, KeyError, TypeError) as error:
            self._outcome.say(f"the controller published for {name} was not saved: {error}")

    def tick(self, now: float) -> float:
        if now >= self._flush_at:
            self._flush_at = now + _FLUSH_PERIOD
            self._bag.flush()
            for name in list(self._unmatched):
                if kind := discovered_type(self._ros, name):
                    self._unmatched.remove(name)
                    try:
                        self._record(name, kind, SENSOR)
                    except (ImportError, AttributeError):
                        self._outcome.say(f"{name} is not recorded: its type {kind} is not installed")
        if self._outcome.over():
            self._end_by = min(self._end_by, now + 10)
            self._loop.finished = (self._outcome.complete() and now > self._quiet_since + 0.2) or now > self._end_by
        return self._flush_at

    def close(self) -> float:
        return 0.3

    def conclude(self) -> int:
        """Write the run's files, and return its exit code."""
        self._bag.close()
        return self._outcome.conclude()
