"""Asking a running network to change under control, and following it until it has switched or given up."""

import json
import os
import time
from collections.abc import Callable
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from std_msgs.msg import String

from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._network.naming import CHANGE_TOPIC, DIAGNOSTICS_TOPIC
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._ros.loop import RELIABLE
from dhinf_ros._ros.node.codec import decode_status, hardware_id_prefix

_REPEAT_PERIOD = 0.5
_REPEATS = 8
_SPIN = 0.05
_DOING = {
    "exciting": "the subsystems that need new data are excited, under the former controllers",
    "solving": "the nodes solve, and check their new inequalities",
    "armed": "every inequality holds, and the nodes have agreed on a sample",
}


def propose(request: ChangeRequest, ros_arguments: list[str], timeout: float, say: Callable[[str], None]) -> str:
    """Return the outcome in words, or raise `DhinfError`. `timeout` is the longest silence of any node."""
    rclpy.init(args=["dhinf", "--ros-args", *ros_arguments])
    node = rclpy.create_node(f"_dhinf_operator_{os.getpid()}", enable_rosout=False, start_parameter_services=False)
    try:
        operator = _Operator(node, request, timeout)
        operator.await_nodes()
        return operator.follow(say)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


class _Operator:
    def __init__(self, node: Node, request: ChangeRequest, timeout: float) -> None:
        self._node = node
        self._request = request
        self._names = request.network.names
        self._timeout = timeout
        self._statuses: dict[str, dict[str, Any]] = {}
        self._heard_at: dict[str, float] = {}
        self._publisher = node.create_publisher(String, CHANGE_TOPIC, RELIABLE)
        node.create_subscription(DiagnosticArray, DIAGNOSTICS_TOPIC, self._note, RELIABLE)

    def await_nodes(self) -> None:
        """All must get the request at about the same time, so it waits until each has been heard."""
        deadline = time.monotonic() + self._timeout
        while (absent := self._absent()) or self._publisher.get_subscription_count() < len(self._names):
            if time.monotonic() > deadline:
                raise DhinfError(
                    f"nothing was changed, as no node of {listing(absent or self._names)} answered within "
                    f"{self._timeout:g} s. Start a node that joins with `dhinf up NETWORK --only NAME`, and check "
                    "ROS_DOMAIN_ID and the namespace"
                )
            rclpy.spin_once(self._node, timeout_sec=_SPIN)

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
            rclpy.spin_once(self._node, timeout_sec=_SPIN)
            answers = self._answers()
            for stage in [answer["stage"] for answer in answers.values() if answer["stage"] in untold][:1]:
                say(f"{stage}: {untold.pop(stage)}")
            self._raise_any_failure(answers, began)
            if len(answers) == len(self._names) and all(answer["stage"] == "switched" for answer in answers.values()):
                return f"every node has switched: {answers[self._names[0]]['detail']}"

    def _note(self, message: DiagnosticArray) -> None:
        for encoded in message.status:
            if encoded.hardware_id.startswith(hardware_id_prefix(self._node.get_namespace())):
                status = decode_status(encoded)
                self._statuses[status["subsystem"]] = status
                self._heard_at[status["subsystem"]] = time.monotonic()

    def _absent(self) -> list[str]:
        return [name for name in self._names if name not in self._statuses]

    def _answers(self) -> dict[str, dict[str, Any]]:
        answers = {name: self._statuses[name].get("revision", {}) for name in self._names}
        return {name: one for name, one in answers.items() if one.get("number") == self._request.terms.number}

    def _raise_any_failure(self, answers: dict[str, dict[str, Any]], began: float) -> None:
        for name, answer in answers.items():
            if answer["stage"] == "abandoned":
                error = DhinfError(f"the change was given up: {answer['detail']}")
                error.exit_code = answer.get("code") or 1
                raise error
            if answer["stage"] == "switched" and self._statuses[name]["phase"] != "controlling":
                raise DhinfError(f"{name} switched, but the network then stopped: {self._statuses[name]['cause']}")
        oldest = time.monotonic() - self._timeout
        if silent := [name for name in self._names if (self._heard_at[name] if name in answers else began) < oldest]:
            raise DhinfError(f"no news of {listing(silent)} for {self._timeout:g} s; look at /diagnostics")
