"""Set points and trajectories as they come to a node in ROS messages."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import JointState

from dhinf_ros._errors import BadInput
from dhinf_ros._network.course import TIME
from dhinf_ros._network.fields import euler_angle
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.naming import TRAJECTORY_TOPIC, topic
from dhinf_ros._protocol.control.set_point import Wish
from dhinf_ros._ros.message_types import message_class

TRAJECTORY, PATH = "trajectory_msgs/msg/JointTrajectory", "nav_msgs/msg/Path"
_CRUISE = 0.5  # of a vehicle's top speeds, on a path with no times

Reader = Callable[[Any], tuple[Wish, float | None]]
"""From a message to the wish, which is empty if it is not for this subsystem, and its start in seconds, if any."""


def subscribe(ros: Node, subsystem: Subsystem, take: Callable[[Reader, Any], None], lean: bool) -> None:
    """A `lean` node takes set points only. A type that is not installed has no topic."""
    name = subsystem.structure.name
    ros.create_subscription(JointState, topic(name, "set_point"), partial(take, _set_point), 10)
    topics: list[tuple[str, str, Reader]] = [
        (TRAJECTORY, topic(name, "trajectory"), partial(_trajectory, subsystem, False)),
        (TRAJECTORY, TRAJECTORY_TOPIC, partial(_trajectory, subsystem, True)),
    ]
    if subsystem.vehicle:
        topics.append((PATH, topic(name, "path"), partial(_path, subsystem)))
    for kind, where, reader in () if lean else topics:
        with contextlib.suppress(ImportError):
            ros.create_subscription(message_class(kind), where, partial(take, reader), 10)


def seconds_of(time: Any) -> float:
    """Of a stamp or a duration."""
    return float(time.sec + time.nanosec / 1e9)


def _set_point(message: JointState) -> tuple[Wish, None]:
    if len(message.name) != len(message.position):
        raise BadInput("set point: expected one position for each name")
    return dict(zip(message.name, message.position, strict=True)), None


def _trajectory(subsystem: Subsystem, is_shared: bool, message: Any) -> tuple[Wish, float | None]:
    """A joint is subsystem/output, a subsystem with one controlled output, or on a subsystem's topic an output."""
    name, outputs = subsystem.structure.name, subsystem.sensed.keys.states
    known = {f"{name}/{output}": output for output in outputs}
    if len(subsystem.controlled) == 1:
        known[name] = subsystem.controlled[0]
    places = {
        known.get(joint, joint): place
        for place, joint in enumerate(message.joint_names)
        if joint in known or not is_shared
    }
    if is_shared and not places:
        return {}, None
    if any(len(point.positions) != len(message.joint_names) for point in message.points):
        raise BadInput("trajectory: expected a position for each joint in every point")
    table = {output: [point.positions[place] for point in message.points] for output, place in places.items()}
    times = [seconds_of(point.time_from_start) for point in message.points]
    return table | {TIME: times}, seconds_of(message.header.stamp) or None


def _path(subsystem: Subsystem, message: Any) -> tuple[Wish, float | None]:
    """A planner's path has no times, and often no headings. It is then driven along, at half of the top speeds."""
    assert subsystem.vehicle is not None
    turns = [one.pose.orientation for one in message.poses]
    places = [[one.pose.position.x, one.pose.position.y] for one in message.poses]
    poses = np.column_stack([np.reshape(places, (-1, 2)), [euler_angle("yaw", q.x, q.y, q.z, q.w) for q in turns]])
    times = np.array([seconds_of(one.header.stamp) for one in message.poses])
    if len(poses) < 2 or not np.isfinite(poses[:, :2]).all():
        raise BadInput("path: expected two poses or more, with finite positions")
    start: float | None = times[0] or None
    if not np.ptp(times):
        poses[:, 2] = poses[:, 2] if np.ptp(poses[:-1, 2]) > 0 else np.nan
        poses = subsystem.vehicle.completed(poses)
        durations = (np.abs(np.diff(subsystem.vehicle.odometry(poses), axis=0)) / subsystem.speeds).max(
            axis=1
        ) / _CRUISE
        start, times, poses = None, np.r_[0, np.cumsum(durations[durations > 0])], poses[np.r_[True, durations > 0]]
    table = dict(zip(subsystem.sensed.keys.states, poses.T.tolist(), strict=True))
    return table | {TIME: (times - times[0]).tolist()}, start
