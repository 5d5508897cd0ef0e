"""An operator's own ROS node: it hears the nodes' status, calls their services, and asks for a change under control."""

import json
import time
from collections.abc import Callable, Sequence

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from std_msgs.msg import String

from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import CHANGE_TOPIC, DIAGNOSTICS_TOPIC
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.status import ChangeStatus, NodeStatus
from dhinf_ros._ros.calling import REPLY_WAIT, first_answer, leave, operator_node
from dhinf_ros._ros.loop import RELIABLE
from dhinf_ros._ros.node.wire import decode_status, hardware_id_prefix

_SPIN = 0.05
_REPEAT_PERIOD = 0.5
_REPEATS = 8
_DOING = {
    "exciting": "the subsystems that need new data are excited, under the former controllers",
    "solving": "the nodes solve, and check their new inequalities",
    "armed": "every inequality holds, and the nodes have agreed on a sample",
}


class Operator:
    """`statuses` has each subsystem's newest, and `heard_at` its time. They fill while `node` spins."""

    def __init__(self, ros_arguments: list[str]) -> None:
        self.node = operator_node(ros_arguments)
        self.statuses: dict[str, NodeStatus] = {}
        self.heard_at: dict[str, float] = {}
        self._stamp = 0.0, time.monotonic()
        self.node.create_subscription(DiagnosticArray, DIAGNOSTICS_TOPIC, self._note, RELIABLE)

    def __enter__(self) -> "Operator":
        return self

    def __exit__(self, *_: object) -> None:
        leave(self.node)

    @property
    def clock(self) -> float:
        """The nodes' time, from their newest status."""
        return self._stamp[0] + time.monotonic() - self._stamp[1]

    def listen(self) -> None:
        """Handle one message, or wait a moment for it."""
        rclpy.spin_once(self.node, timeout_sec=_SPIN)

    def await_statuses(self, names: Sequence[str], timeout: float) -> list[str]:
        """Listen until each of these subsystems has been heard. Return those that were not, within `timeout`."""
        deadline = time.monotonic() + timeout
        while (absent := [name for name in names if name not in self.statuses]) and time.monotonic() < deadline:
            self.listen()
        return absent

    def _note(self, message: DiagnosticArray) -> None:
        for encoded in message.status:
            if encoded.hardware_id.startswith(hardware_id_prefix(self.node.get_namespace())):
                status = decode_status(encoded)
                self.statuses[status.subsystem] = status
                self.heard_at[status.subsystem] = time.monotonic()
                self._stamp = message.header.stamp.sec + message.header.stamp.nanosec / 1e9, time.monotonic()


def call(network: Network, command: str, ros_arguments: list[str], timeout: float) -> tuple[str, list[str]]:
    """Return the network's answer and its nodes' warnings, or raise `DhinfError` with its refusal."""
    reply_wait = REPLY_WAIT + network.keys.runtime.enable_timeout
    with Operator(ros_arguments) as operator:
        answer = first_answer(operator.node, network.names, command, timeout, reply_wait)
        # Each topic is discovered apart, so on a busy machine a service may answer long before any status comes.
        unheard = operator.await_statuses(network.names, min(timeout, reply_wait))
    warnings = [f"{name}: {text}" for name, status in operator.statuses.items() for text in status.warnings]
    if unheard:
        warnings.append(f"no status of {listing(unheard)} came, so any warning there is not shown here")
    return answer, warnings


def request_change(request: ChangeRequest, ros_arguments: list[str], timeout: float, say: Callable[[str], None]) -> str:
    """Return the outcome in words, or raise `DhinfError`. `timeout` is the longest silence of any node."""
    with Operator(ros_arguments) as operator:
        requester = _Requester(operator, request, timeout)
        requester.await_nodes()
        return requester.follow(say)


class _Requester:
    def __init__(self, operator: Operator, request: ChangeRequest, timeout: float) -> None:
        self._operator = operator
        self._request = request
        self._names = request.network.names
        self._timeout = timeout
        self._publisher = operator.node.create_publisher(String, CHANGE_TOPIC, RELIABLE)

    def await_nodes(self) -> None:
        """All must get the request at about the same time, so it waits until each has been heard."""
        deadline = time.monotonic() + self._timeout
        absent = self._operator.await_statuses(self._names, self._timeout)
        while absent or self._publisher.get_subscription_count() < len(self._names):
            if time.monotonic() > deadline:
                raise DhinfError(
                    f"nothing was changed, as no node of {listing(absent or self._names)} answered within "
                    f"{self._timeout:g} s. Start a node that joins with `dhinf up NETWORK --only NAME`, and check "
                    "ROS_DOMAIN_ID and the namespace"
                )
            self._operator.listen()

    def follow(self, say: Callable[[str], None]) -> str:
        """Make the request, and tell each stage once."""
        message = String(data=json.dumps(self._request.document()))
        began = time.monotonic()
        sent = 0
        untold = dict(_DOING)
        while True:
            if sent < _REPEATS and time.monotonic() >= began + sent * _REPEAT_PERIOD:
                self._publisher.publish(message)
                sent += 1
            self._operator.listen()
            answers = self._answers()
            for stage in [answer.stage for answer in answers.values() if answer.stage in untold][:1]:
                say(f"{stage}: {untold.pop(stage)}")
            self._raise_any_failure(answers, began)
            if len(answers) == len(self._names) and all(answer.stage == "switched" for answer in answers.values()):
                return f"every node has switched: {answers[self._names[0]].detail}"

    def _answers(self) -> dict[str, ChangeStatus]:
        answers = {name: self._operator.statuses[name].revision for name in self._names}
        return {name: one for name, one in answers.items() if one and one.number == self._request.terms.number}

    def _raise_any_failure(self, answers: dict[str, ChangeStatus], began: float) -> None:
        statuses, heard_at = self._operator.statuses, self._operator.heard_at
        for name, answer in answers.items():
            if answer.stage == "abandoned":
                error = DhinfError(f"the change was given up: {answer.detail}")
                error.exit_code = answer.code or 1
                raise error
            if answer.stage == "switched" and statuses[name].phase != "controlling":
                raise DhinfError(f"{name} switched, but the network then stopped: {statuses[name].cause}")
        oldest = time.monotonic() - self._timeout
        if silent := [name for name in self._names if (heard_at[name] if name in answers else began) < oldest]:
            raise DhinfError(f"no news of {listing(silent)} for {self._timeout:g} s; look at /diagnostics")
