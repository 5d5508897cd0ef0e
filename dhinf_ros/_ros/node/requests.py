"""Set points, trajectories, forecasts and holds as they come to a node in ROS messages."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from rclpy.node import Node

from dhinf_ros._errors import BadInput
from dhinf_ros._network.course import TIME
from dhinf_ros._network.fields import euler_angle
from dhinf_ros._network.forecast import forecast_columns
from dhinf_ros._network.model import Network, Signal
from dhinf_ros._network.naming import OPERATOR_LABEL, TRAJECTORY_TOPIC, topic
from dhinf_ros._network.validation import unknown
from dhinf_ros._protocol.control.request import Request
from dhinf_ros._ros.message_types import PATH, SET_POINT, TRAJECTORY, message_class

_CRUISE = 0.5  # of a vehicle's top speeds, on a path with no times
_DIGEST_BYTES = 6  # a float holds so many exactly


class RequestReader:
    """Turns one node's messages into its requests.

    Args:
        network: The network file that the node runs.
        frame: Gives the frame of a vehicle's odometry.
        has_clock: Whether stamps count. A simulation's samples are on no clock.
    """

    def __init__(self, network: Network, name: str, frame: Callable[[], str], has_clock: bool) -> None:
        self._network = network
        self._name = name
        self._subsystem = network.subsystems[name]
        self._frame = frame
        self._has_clock = has_clock

    def set_point(self, message: Any) -> Request:
        """From a JointState. An operator's that names nothing is a hold."""
        request = self._envelope(message)
        if len(message.name) != len(message.position) or len(set(message.name)) != len(message.name):
            return replace(request, flaw="set point: expected distinct names, and one position for each")
        if not message.name:
            return replace(request, part=None) if request.is_repeated else replace(request, flaw="set point: no names")
        return replace(request, part=dict(zip(message.name, message.position, strict=True)))

    def own_trajectory(self, message: Any) -> Request:
        """From a JointTrajectory on the subsystem's own topic, where a joint may be named as its output alone."""
        outputs = {joint: output for joint, (name, output) in self._joints.items() if name == self._name}
        places = {outputs.get(joint, joint): place for place, joint in enumerate(message.joint_names)}
        request = self._trajectory(message, places)
        if message.points and len(places) < len(message.joint_names):
            return replace(request, flaw="trajectory: it names an output twice")
        return request

    def shared_trajectory(self, message: Any) -> Request | None:
        """From a JointTrajectory that every node gets. It is None if it concerns only others."""
        signals = [self._joints[joint] for joint in message.joint_names if joint in self._joints]
        members = tuple(dict.fromkeys(name for name, _ in signals))
        if message.points and members and self._name not in members:
            return None
        places = {
            self._joints[joint][1]: place
            for place, joint in enumerate(message.joint_names)
            if joint in self._joints and self._joints[joint][0] == self._name
        }
        request = self._trajectory(message, places)
        if not message.points:
            return request
        for joint in message.joint_names:
            if joint not in self._joints:
                return replace(request, flaw=f"trajectory: {unknown('joint', joint, self._joints)}")
        if len(set(signals)) < len(signals):
            return replace(request, flaw="trajectory: it names an output twice")
        content = [(point.time_from_start, list(point.positions)) for point in message.points]
        return replace(request, members=members, digest=_digest((message.header, message.joint_names, content)))

    def forecast(self, message: Any) -> Request:
        """From a JointTrajectory whose joints are the columns that are forecast."""
        places = {column: place for place, column in enumerate(message.joint_names)}
        request = replace(self._trajectory(message, places, "forecast"), members=(), is_forecast=True)
        if not message.points or len(places) < len(message.joint_names):
            return replace(request, part={}, flaw="forecast: expected some points, and distinct names")
        return request

    def path(self, message: Any) -> Request:
        """From a vehicle's Path. One with no poses is a hold."""
        request = self._envelope(message)
        if not message.poses:
            return Request(None, token=request.token)
        try:
            table, start = self._timed(message.poses)
        except BadInput as error:
            return replace(request, flaw=str(error))
        flaws = (self._foreign(pose.header.frame_id) for pose in message.poses)
        return replace(request, part=table, start=start, flaw=request.flaw or next(filter(None, flaws), ""))

    @cached_property
    def _joints(self) -> dict[str, Signal]:
        """A joint is subsystem/output, or a subsystem with one controlled output."""
        joints: dict[str, Signal] = {}
        for name, own in self._network.subsystems.items():
            joints |= {f"{name}/{output}": (name, output) for output in own.sensed.keys.states}
            if len(own.controlled) == 1:
                joints[name] = name, own.controlled[0]
        return joints

    def _envelope(self, message: Any) -> Request:
        """The request but for its part."""
        label = message.header.frame_id
        if not label.startswith(OPERATOR_LABEL):
            return Request({}, token=label, flaw=self._foreign(label))
        try:
            token, *members = map(str, json.loads(label.removeprefix(OPERATOR_LABEL)))
        except (ValueError, TypeError, RecursionError):
            return Request({}, token=label, flaw=f"a frame_id that starts with {OPERATOR_LABEL} is reserved")
        return Request({}, members=tuple(dict.fromkeys(members)), digest=_digest(token), token=token, is_repeated=True)

    def _foreign(self, frame: str) -> str:
        """Why a vehicle cannot take poses in this frame, if it cannot. With no name they are in its odometry's."""
        if not self._subsystem.vehicle or frame.lstrip("/") in ("", self._frame()):
            return ""
        return f"it is in the frame '{frame}', but the odometry is in '{self._frame()}'; transform it to that frame"

    def _trajectory(self, message: Any, places: dict[str, int], what: str = "trajectory") -> Request:
        """`places` locates the subsystem's outputs among the joints. One with no points is a hold."""
        request = self._envelope(message)
        if not message.points:
            return Request(None, token=request.token)
        if any(len(point.positions) != len(message.joint_names) for point in message.points):
            return replace(request, flaw=f"{what}: expected a position for each joint in every point")
        table = {output: [point.positions[place] for point in message.points] for output, place in places.items()}
        table[TIME] = [_seconds(point.time_from_start) for point in message.points]
        return replace(request, part=table, start=self._sample_at(_seconds(message.header.stamp)))

    def _timed(self, stamped: Sequence[Any]) -> tuple[dict[str, list[float]], float | None]:
        """A planner's path has no times, and often no headings. It is then driven along, at half of the top speeds."""
        subsystem, vehicle = self._subsystem, self._subsystem.vehicle
        assert vehicle is not None
        turns = [one.pose.orientation for one in stamped]
        places = [[one.pose.position.x, one.pose.position.y] for one in stamped]
        poses = np.column_stack([places, [euler_angle("yaw", q.x, q.y, q.z, q.w) for q in turns]])
        times = np.array([_seconds(one.header.stamp) for one in stamped])
        if len(poses) < 2 or not np.isfinite(poses[:, :2]).all():
            raise BadInput("path: expected two poses or more, with finite positions")
        start = self._sample_at(times.item(0))
        if not np.ptp(times):
            poses[:, 2] = poses[:, 2] if np.ptp(poses[:-1, 2]) > 0 else np.nan
            poses = vehicle.completed(poses)
            steps = np.abs(np.diff(vehicle.odometry(poses), axis=0))
            durations = (steps / subsystem.speeds).max(axis=1) / _CRUISE
            start = None
            times = np.r_[0, np.cumsum(durations[durations > 0])]
            poses = poses[np.r_[True, durations > 0]]
        table = dict(zip(subsystem.sensed.keys.states, poses.T.tolist(), strict=True))
        return table | {TIME: (times - times[0]).tolist()}, start

    def _sample_at(self, seconds: float) -> float | None:
        return seconds / self._network.sample_time if seconds and self._has_clock else None


Read = Callable[[RequestReader, Any], Request | None]


def subscribe(ros: Node, network: Network, name: str, take: Callable[[Read, Any], None], lean: bool) -> None:
    """A `lean` node takes no trajectory or path. A type that is not installed has no topic."""
    topics: list[tuple[str, str, Read]] = [(SET_POINT, topic(name, "set_point"), RequestReader.set_point)]
    if not lean:
        topics.append((TRAJECTORY, topic(name, "trajectory"), RequestReader.own_trajectory))
        topics.append((TRAJECTORY, TRAJECTORY_TOPIC, RequestReader.shared_trajectory))
    if forecast_columns(network.subsystems[name]):
        topics.append((TRAJECTORY, topic(name, "forecast"), RequestReader.forecast))
    if network.subsystems[name].vehicle and not lean:
        topics.append((PATH, topic(name, "path"), RequestReader.path))
    for kind, where, read in topics:
        with contextlib.suppress(ImportError):
            ros.create_subscription(message_class(kind), where, partial(take, read), 10)


def _seconds(time: Any) -> float:
    """Of a stamp or a duration."""
    return float(time.sec + time.nanosec / 1e9)


def _digest(content: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(content).encode(), digest_size=_DIGEST_BYTES).digest(), "big")
