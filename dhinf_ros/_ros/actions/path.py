"""nav2_msgs/FollowPath, for one vehicle, as nav2's controller server serves it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from rclpy.node import Node

from dhinf_ros._errors import BadInput
from dhinf_ros._network.naming import UNKNOWN_FRAME, WITHDRAWN, topic
from dhinf_ros._protocol.control.progress import MoveWatch, Outcome, Tolerances
from dhinf_ros._protocol.control.request import Request
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._ros.actions.server import MoveServer
from dhinf_ros._ros.message_types import action_class

_CODES = {
    "arrived": "NONE",
    "refused": "INVALID_PATH",
    "stuck": "FAILED_TO_MAKE_PROGRESS",
    "missed": "FAILED_TO_MAKE_PROGRESS",
}


class PathServer(MoveServer):
    """It gives `node` what `read` makes of a Path. Raises `ImportError` if nav2_msgs is not installed."""

    def __init__(
        self, ros: Node, node: SubsystemNode, read: Callable[[Any], Request], wake: Callable[[], None]
    ) -> None:
        core = node.core
        silence = 3 * core.network.keys.runtime.peer_timeout
        super().__init__(ros, action_class("nav2_msgs", "FollowPath"), topic(core.name, "follow_path"), silence, wake)
        self._node = node
        self._read = read

    def _watch_for(self, goal: Any, token: str) -> MoveWatch:
        if not goal.path.poses:
            raise BadInput("path: expected some poses")
        return MoveWatch(token, [self._node.core.name], Tolerances())

    def _send(self, goal: Any, token: str) -> None:
        self._node.on_request(replace(self._read(goal.path), token=token, is_repeated=True))

    def _withdraw(self, token: str) -> None:
        self._node.on_request(Request(None, token=WITHDRAWN + token))

    def _feedback(self, goal: Any, watch: MoveWatch) -> Any:
        (report,) = watch.reports.values()
        return self._kind.Feedback(distance_to_goal=report.remaining, speed=report.speed)

    def _result(self, outcome: Outcome) -> Any:
        """Humble's has no code, and only later ones have a text."""
        result = self._kind.Result()
        if hasattr(result, "error_code"):
            name = "TF_ERROR" if UNKNOWN_FRAME in outcome.text else _CODES.get(outcome.kind, "UNKNOWN")
            result.error_code = getattr(self._kind.Result, name)
        if hasattr(result, "error_msg"):
            result.error_msg = outcome.text
        return result
