"""The observer of a run. It records the bag, shows progress and writes the files, and no node depends on it."""

import json
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.serialization import deserialize_message, serialize_message
from std_msgs.msg import Float64MultiArray, String

from dhinf_ros._controller.record import SolveRecord
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._network.naming import (
    CHANGE_TOPIC,
    DIAGNOSTICS_TOPIC,
    GAPS_TOPIC,
    RESULT_TOPIC,
    RUN_TOPIC,
    recorder_node,
    topic,
)
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._report.traces import Trace
from dhinf_ros._ros.loop import LATCHED, RELIABLE, Loop, declare_parameters
from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.node.rows import Blocks
from dhinf_ros._ros.node.topic_checks import discovered_type
from dhinf_ros._ros.node.wire import decode_status, hardware_id
from dhinf_ros._ros.record.folder import archive_outputs
from dhinf_ros._ros.record.outcome import Outcome
from dhinf_ros._ros.record.run_bag import RunBag
from dhinf_ros._ros.record.tap import Tap
from dhinf_ros._ros.run import Run
from dhinf_ros._ros.wiring import command_topics, sensed_topics

_FLUSH_PERIOD = 0.25
_MOST_EARLY = 100_000  # blocks of rows of a network to which the nodes may yet switch
_STRING = "std_msgs/msg/String"
_JOINTS = "sensor_msgs/msg/JointState"


class Recorder:
    """Is `Hosted` to the loop. Call `conclude` once the loop has ended.

    A bag is of one network. When the nodes switch to another, the files so far move to earlier/ and a new bag begins.
    """

    def __init__(self, loop: Loop, run: Run) -> None:
        self._loop = loop
        self._ros = loop.node(recorder_node(run.local[0]), lean=True)
        declare_parameters(self._ros, run, "recorder")
        self._outcome = Outcome(run)
        self._flush_at = 0.0
        self._quiet_since = time.monotonic()
        self._end_by = math.inf
        self._recorded = {self._ros.resolve_topic_name(RUN_TOPIC): _STRING}
        self._unmatched: list[str] = []
        self._taps: list[Tap] = []
        self._proposed: Run | None = None
        self._has_switched = False
        self._early: deque[Callable[[], None]] = deque(maxlen=_MOST_EARLY)

        self._begin_bag(run)
        if run.settings.on_hardware:
            self._record(CHANGE_TOPIC, _STRING, RELIABLE, self._on_change_request)
        self._record(DIAGNOSTICS_TOPIC, "diagnostic_msgs/msg/DiagnosticArray", RELIABLE, self._on_diagnostics)
        if run.plant:
            self._record(RESULT_TOPIC, _STRING, LATCHED, self._on_result)
        for name, subsystem in run.network.subsystems.items():
            self._record_node(name)
            if run.settings.on_hardware and name in run.local:
                # Not from set_point itself: a one-off publisher sends as soon as it has any subscriber.
                self._record(topic(name, "set_point"), _JOINTS, RELIABLE, source=topic(name, "accepted"))
                self._unmatched += sensed_topics(subsystem)
        for command in command_topics(run.network) if run.settings.on_hardware else ():
            if command.owners[0] in run.local:
                self._tap(command.topic, command.type)

    def _begin_bag(self, run: Run) -> None:
        """With the topics that are recorded so far, and this run's description as its first message."""
        self._run = run
        self._identity = hardware_id(self._ros.get_namespace(), run.settings.fingerprint(run.network))
        self._blocks = {name: Blocks(run, name) for name in run.network.names}
        self._bag = RunBag(run, self._ros.resolve_topic_name(GAPS_TOPIC), self._outcome.say)
        self._traces = {name: Trace(own) for name, own in run.network.subsystems.items()}
        self._troubles: dict[str, tuple[object, ...]] = {}
        for resolved, kind in self._recorded.items():
            self._bag.add_topic(resolved, kind)
        described = serialize_message(String(data=json.dumps(run.document())))
        self._bag.write(self._ros.resolve_topic_name(RUN_TOPIC), time.time_ns(), described)

    def _add_topic(self, resolved: str, kind: str) -> None:
        self._recorded[resolved] = kind
        self._bag.add_topic(resolved, kind)

    def _record(self, name: str, kind: str, qos: Any, handle: Any = None, source: str = "") -> None:
        resolved = self._ros.resolve_topic_name(name)
        message_type = message_class(kind)

        def store(data: bytes) -> None:
            # The handler comes first, since it may begin a new bag, or find that the message is of another network.
            if handle and handle(deserialize_message(data, message_type)) is False:
                return
            self._bag.write(resolved, time.time_ns(), data)

        if resolved not in self._recorded:
            self._add_topic(resolved, kind)
            self._ros.create_subscription(message_type, source or name, store, qos, raw=True)

    def _tap(self, name: str, kind: str) -> None:
        """Record one of the user's topics, whose publishers may be many and of any QoS."""
        resolved = self._ros.resolve_topic_name(name)
        if resolved not in self._recorded:
            self._taps.append(Tap(self._ros, name, kind, lambda data: self._bag.write(resolved, time.time_ns(), data)))
            self._add_topic(resolved, kind)

    def _record_node(self, name: str) -> None:
        resolved = self._ros.resolve_topic_name(topic(name, "sample"))
        if resolved not in self._recorded:
            self._add_topic(resolved, _JOINTS)
            store = partial(self._store_rows, name, resolved)
            self._ros.create_subscription(Float64MultiArray, topic(name, "rows"), store, RELIABLE, raw=True)
            self._record(topic(name, "controller"), _STRING, LATCHED, partial(self._on_design, name))

    def _store_rows(self, name: str, resolved: str, packed: bytes) -> None:
        try:
            if (blocks := self._blocks.get(name)) is None:
                raise DhinfError("it is not in the network")
            block = blocks.unpack(packed)
            for data in blocks.joint_states(block):
                self._bag.write(resolved, time.time_ns(), data)
            self._bag.retention.note_rows(name, blocks.marks(block))
            self._traces[name].add(block)
        except DhinfError as error:
            if self._proposed:
                self._early.append(partial(self._store_rows, name, resolved, packed))
            elif not self._has_switched:  # after a switch, some rows are late and some of a node that has left
                self._complain(name, f"rows published for {name} are not recorded: {error}")
        if self._run.settings.paced_by_nodes:
            self._quiet_since = time.monotonic()

    def _on_change_request(self, message: String) -> None:
        try:
            request = ChangeRequest.from_document(json.loads(message.data))
        except (DhinfError, ValueError, RecursionError):
            return  # the nodes say why
        proposed = self._run.of_network(request.network)
        if proposed.local and not request.terms.redesign:
            self._proposed = proposed if proposed.network.fingerprint != self._run.network.fingerprint else None
            for name in proposed.network.names:
                self._record_node(name)

    def _switch(self, run: Run) -> None:
        self._bag.close()
        try:
            self._outcome.say(f"the network has changed; the run so far is kept in {archive_outputs(run.out)}")
            run.save()
        except (OSError, BadInput) as error:
            self._outcome.say(f"warning: the network has changed, but its files cannot be written: {error}")
        self._outcome.follow(run)
        self._proposed = None
        self._has_switched = True
        self._begin_bag(run)
        while self._early:
            self._early.popleft()()

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for entry in message.status:
            if entry.hardware_id == self._identity:
                status = decode_status(entry)
                self._outcome.note_status(status)
                trouble = (status.code and status.epoch, status.void, status.level)
                if any(trouble) and trouble != self._troubles.get(status.subsystem):
                    self._bag.retention.note_incident()
                self._troubles[status.subsystem] = trouble

    def _on_result(self, message: String) -> None:
        self._outcome.measurement = json.loads(message.data)

    def _on_design(self, name: str, message: String) -> bool:
        """Return whether it belongs in the bag."""
        try:
            document = json.loads(message.data)
            switch = SolveRecord.from_document(document["solve"]).switch
            if self._proposed and switch and switch.network == self._proposed.network.fingerprint:
                self._switch(self._proposed)
            if switch and switch.network != self._run.network.fingerprint:
                return False  # the others have gone on without the subsystems of this machine
            if name in self._blocks:
                design = NodeDesign.from_document(document, self._run.network, name)
                self._bag.retention.note_design(name, design.solve.experiment)
                self._outcome.note_design(name, design)
        except (DhinfError, ValueError, KeyError, TypeError) as error:
            self._complain(name, f"the controller published for {name} was not saved: {error}")
        return True

    def _complain(self, name: str, text: str) -> None:
        """Each text once. On a machine that waits to join, all the others give cause, so one line stands for them."""
        if name in self._run.local:
            self._outcome.say(text, text)
        else:
            self._outcome.say(f"{text}. That is as it should be on a machine that waits to join", "others", "once")

    def tick(self, now: float) -> float:
        if now >= self._flush_at:
            self._flush_at = now + _FLUSH_PERIOD
            self._bag.flush()
            for tap in self._taps:
                tap.look()
            for name in list(self._unmatched):
                if kind := discovered_type(self._ros, name):
                    self._unmatched.remove(name)
                    try:
                        self._tap(name, kind)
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
        return self._outcome.conclude(self._bag.retention, self._traces)
