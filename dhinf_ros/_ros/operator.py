"""What an operator hears of the nodes.

A hold passes through here, so this imports little more than a bare rclpy client does.
"""

import time
from collections.abc import Callable, Collection
from functools import cached_property
from typing import TYPE_CHECKING

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from dhinf_ros._network.naming import DIAGNOSTICS_TOPIC, hardware_id_prefix

if TYPE_CHECKING:
    from dhinf_ros._protocol.status import NodeStatus

_LOOK_PERIOD = 0.01
_STATUSES = 2000  # that may queue up


class Report:
    """A node's diagnostics, as the texts of their `keys`, and decoded as a `status` if that is asked for."""

    def __init__(self, encoded: DiagnosticStatus) -> None:
        self.heard_at = time.monotonic()
        self.keys = {pair.key: pair.value for pair in encoded.values}
        self._encoded = encoded

    @cached_property
    def status(self) -> "NodeStatus":
        from dhinf_ros._ros.node.wire import decode_status

        return decode_status(self._encoded)


class Operator:
    """`reports` has the newest of each subsystem in the namespace of `node`. It fills while that spins."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.reports: dict[str, Report] = {}
        self._clock_ahead = 0.0
        node.create_subscription(DiagnosticArray, DIAGNOSTICS_TOPIC, self._note, _STATUSES)

    @property
    def clock(self) -> float:
        """The nodes' time, from their newest report."""
        return time.monotonic() + self._clock_ahead

    def listen(self) -> None:
        """Handle one message, or wait a moment for it."""
        rclpy.spin_once(self.node, timeout_sec=_LOOK_PERIOD)

    def wait_for(self, names: Collection[str], is_ready: Callable[[str], object], timeout: float) -> list[str]:
        """Listen until each of these subsystems is ready. Return those that were not, within `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while (absent := [name for name in names if not is_ready(name)]) and time.monotonic() < deadline:
            self.listen()
        return absent

    def _note(self, message: DiagnosticArray) -> None:
        for encoded in message.status:
            if encoded.hardware_id.startswith(hardware_id_prefix(self.node.get_namespace())):
                report = Report(encoded)
                self.reports[report.keys["subsystem"]] = report
                self._clock_ahead = message.header.stamp.sec + message.header.stamp.nanosec / 1e9 - report.heard_at
