"""A node's reports on a move whose sender waits for its end."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict

from rclpy.node import Node
from std_msgs.msg import String

from dhinf_ros._network.naming import AWAITED, PROGRESS_TOPIC
from dhinf_ros._protocol.control.progress import MoveReport
from dhinf_ros._protocol.node import SubsystemNode

_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.02, 0.5  # seconds
_AFTERWARDS = 3.0  # seconds for which it goes on once the sender should know the outcome


class Reporter:
    """Reports each sample, as far as the periods above allow. `listeners` in this process are told too."""

    def __init__(self, ros: Node, node: SubsystemNode) -> None:
        self._node = node
        self._publisher = ros.create_publisher(String, PROGRESS_TOPIC, 100)
        self._until = self._sent_at = -math.inf
        self._sample = -1
        self._over_at = math.inf
        self.listeners: list[Callable[[MoveReport], None]] = []

    def answered(self, token: str, now: float) -> None:
        """A request has been taken or refused."""
        if token.startswith(AWAITED):
            self._until, self._over_at = now + _AFTERWARDS, math.inf
            self._report(now)

    def tick(self, now: float) -> float:
        """Report if that is due, and return when to be called next."""
        if now >= self._until:
            return math.inf
        is_new = self._node.core.drive.answered != self._sample
        if now >= self._sent_at + (_SHORTEST_PERIOD if is_new else _LONGEST_PERIOD):
            self._report(now)
        return now + _SHORTEST_PERIOD

    def _report(self, now: float) -> None:
        report = self._node.move_report()
        self._sent_at, self._sample = now, self._node.core.drive.answered
        self._over_at = min(self._over_at, report.elapsed) if report.is_over else math.inf
        # A sender's own tolerances may take longer than the loop should.
        if report.token.startswith(AWAITED) and report.elapsed < self._over_at + 10 * report.patience:
            self._until = now + _AFTERWARDS
        self._publisher.publish(String(data=json.dumps(asdict(report))))
        for listener in self.listeners:
            listener(report)
