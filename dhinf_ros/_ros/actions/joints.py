"""control_msgs/FollowJointTrajectory, for all joints of the network, as joint_trajectory_controller serves it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.node import Node
from std_msgs.msg import String

from dhinf_ros._errors import BadInput
from dhinf_ros._network.course import ENDED
from dhinf_ros._network.model import Network, Signal
from dhinf_ros._network.naming import JOINTS_ACTION, PROGRESS_TOPIC, TRAJECTORY_TOPIC, WITHDRAWN, operator_label
from dhinf_ros._network.validation import unknown
from dhinf_ros._protocol.control.progress import MoveWatch, Outcome, Tolerance, Tolerances, report_from
from dhinf_ros._ros.actions.server import MoveServer
from dhinf_ros._ros.message_types import TRAJECTORY, action_class, message_class

_UNKNOWN_JOINT = "goal: found the unknown joint"


class JointsServer(MoveServer):
    """It speaks to the nodes as any operator does. Raises `ImportError` if control_msgs is not installed."""

    def __init__(self, ros: Node, network: Callable[[], Network], wake: Callable[[], None]) -> None:
        silence = 3 * network().keys.runtime.peer_timeout
        super().__init__(ros, action_class("control_msgs", "FollowJointTrajectory"), JOINTS_ACTION, silence, wake)
        self._ros = ros
        self._network = network
        self._publisher = ros.create_publisher(message_class(TRAJECTORY), TRAJECTORY_TOPIC, 10)
        ros.create_subscription(String, PROGRESS_TOPIC, self._on_report, 100)

    def _on_report(self, message: String) -> None:
        if self._goals and (report := report_from(message.data)):
            self.note(report)

    def _signal(self, joint: str) -> Signal:
        joints = self._network().joints
        if joint not in joints:
            raise BadInput(f"goal: {unknown('joint', joint, joints)}")
        return joints[joint]

    def _watch_for(self, goal: Any, token: str) -> MoveWatch:
        members = {self._signal(joint)[0] for joint in goal.trajectory.joint_names}
        if not (members and goal.trajectory.points):
            raise BadInput("goal: expected some joints and some points")
        late = goal.goal_time_tolerance.sec + goal.goal_time_tolerance.nanosec / 1e9
        stated = self._tolerances(goal.path_tolerance), self._tolerances(goal.goal_tolerance)
        return MoveWatch(token, members, Tolerances(*stated, late if late > 0 else None))

    def _tolerances(self, stated: Sequence[Any]) -> dict[Signal, Tolerance]:
        """Zero asks for the default, and a negative one for none at all."""
        if any(one.acceleration > 0 for one in stated):
            raise BadInput("goal: found a tolerance on an acceleration, which is not measured")
        return {
            self._signal(one.name): Tolerance(
                math.inf if one.position < 0 else one.position or math.nan,
                one.velocity if one.velocity > 0 else math.inf,
            )
            for one in stated
        }

    def _send(self, goal: Any, token: str) -> None:
        message = copy.copy(goal.trajectory)
        message.header = copy.copy(message.header)
        message.header.frame_id = operator_label(token, [], goal.trajectory.header.frame_id)
        self._publisher.publish(message)

    def _withdraw(self, token: str) -> None:
        message = message_class(TRAJECTORY)()
        message.header.frame_id = operator_label(WITHDRAWN + token, [])
        self._publisher.publish(message)

    def _feedback(self, goal: Any, watch: MoveWatch) -> Any:
        feedback = self._kind.Feedback(joint_names=goal.trajectory.joint_names)
        feedback.header.stamp = self._ros.get_clock().now().to_msg()
        reports = [(watch.reports[name], output) for name, output in map(self._signal, feedback.joint_names)]
        feedback.desired.positions = [report.wanted.get(output, math.nan) for report, output in reports]
        feedback.actual.positions = [report.actual.get(output, math.nan) for report, output in reports]
        feedback.error.positions = [report.error(output) for report, output in reports]
        for point in feedback.desired, feedback.actual, feedback.error:
            point.time_from_start.sec, point.time_from_start.nanosec = divmod(round(reports[0][0].elapsed * 1e9), 10**9)
        return feedback

    def _result(self, outcome: Outcome) -> Any:
        result = self._kind.Result
        codes = {
            "arrived": result.SUCCESSFUL,
            "strayed": result.PATH_TOLERANCE_VIOLATED,
            "stuck": result.PATH_TOLERANCE_VIOLATED,
            "missed": result.GOAL_TOLERANCE_VIOLATED,
        }
        code = codes.get(outcome.kind, result.INVALID_GOAL)
        if outcome.text.startswith(_UNKNOWN_JOINT):
            code = result.INVALID_JOINTS
        elif ENDED in outcome.text:
            code = result.OLD_HEADER_TIMESTAMP
        return result(error_code=code, error_string=outcome.text)
