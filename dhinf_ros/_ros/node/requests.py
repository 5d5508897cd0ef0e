"""Set points, trajectories, forecasts and holds as they come to a node in ROS messages."""

import contextlib
import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rclpy.node import Node

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._network.course import TIME, velocity_column
from dhinf_ros._network.fields import euler_angle
from dhinf_ros._network.forecast import forecast_columns
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import OPERATOR_LABEL, TRAJECTORY_TOPIC, topic
from dhinf_ros._network.validation import unknown
from dhinf_ros._network.vehicles.paths import lengths_along, meant_yaws
from dhinf_ros._network.vehicles.poses import composed
from dhinf_ros._protocol.control.request import Request
from dhinf_ros._ros.message_types import PATH, SET_POINT, TRAJECTORY, message_class
from dhinf_ros._ros.node.frames import Frames

_ABSURD = 10  # times a vehicle's top speed; stamps that ask for more only say when each pose was made
_DIGEST_BYTES = 6  # a float holds so many exactly


class RequestReader:
    """Turns one node's messages into its requests.

    Args:
        network: The network file that the node runs.
        frames: They put a vehicle's poses on the floor.
        has_clock: Whether stamps count. A simulation's samples are on no clock.
    """

    def __init__(self, network: Network, name: str, frames: Frames, has_clock: bool) -> None:
        self._network = network
        self._name = name
        self._subsystem = network.subsystems[name]
        self._frames = frames
        self._joints = network.joints
        self._has_clock = has_clock

    def set_point(self, message: Any) -> Request:
        """From a JointState. An operator's that names nothing is a hold."""
        request = self._envelope(message)
        if len(message.name) != len(message.position) or len(set(message.name)) != len(message.name):
            return replace(request, flaw="set point: expected distinct names, and one position for each")
        if not message.name:
            return replace(request, part=None) if request.is_repeated else replace(request, flaw="set point: no names")
        return self._with_part(request, dict(zip(message.name, message.position, strict=True)))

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
        content = [(point.time_from_start, list(point.positions), list(point.velocities)) for point in message.points]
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
            poses = self._poses_on_the_floor(message)
        except BadInput as error:
            return replace(request, flaw=str(error))
        table = dict(zip(self._subsystem.sensed.keys.states, poses.T.tolist(), strict=True))
        times = np.array([_seconds(one.header.stamp) for one in message.poses])
        if not self._is_timed(poses, times):
            return replace(request, part=table)
        if np.isnan(poses[:, 2]).any():
            table.popitem()
        return replace(request, part=table | {TIME: (times - times[0]).tolist()}, start=self._sample_at(times.item(0)))

    def _envelope(self, message: Any) -> Request:
        """The request but for its part."""
        label = message.header.frame_id
        if not label.startswith(OPERATOR_LABEL):
            return Request({}, token=label, frame=label)
        try:
            listed, end = json.JSONDecoder().raw_decode(label, len(OPERATOR_LABEL))
            token, *members = map(str, listed)
        except (ValueError, TypeError, RecursionError):
            return Request({}, token=label, flaw=f"a frame_id that starts with {OPERATOR_LABEL} is reserved")
        distinct = tuple(dict.fromkeys(members))
        return Request({}, members=distinct, digest=_digest(token), token=token, is_repeated=True, frame=label[end:])

    def _with_part(self, request: Request, part: dict[str, Any]) -> Request:
        """A vehicle's is put on the floor."""
        try:
            frame = self._frames.on_the_floor(request.frame)
        except BadInput as error:
            return replace(request, flaw=str(error))
        if frame is None or not frame.any():
            return replace(request, part=part)
        x, y, yaw = self._subsystem.sensed.keys.states
        if (x in part) != (y in part) or (velocity_column(x) in part) != (velocity_column(y) in part):
            return replace(request, flaw=f"in the frame '{request.frame}', it must give both {x} and {y}, or neither")
        placed = {yaw: (np.array(part[yaw]) + frame[2]).tolist()} if yaw in part else {}
        for east, north, origin in (x, y, complex(*frame[:2])), (velocity_column(x), velocity_column(y), 0):
            if east in part:
                points = origin + np.exp(1j * frame[2]) * (np.array(part[east]) + 1j * np.array(part[north]))
                placed |= {east: points.real.tolist(), north: points.imag.tolist()}
        return replace(request, part=part | placed)

    def _trajectory(self, message: Any, places: dict[str, int], what: str = "trajectory") -> Request:
        """`places` locates the subsystem's outputs among the joints. One with no points is a hold."""
        request, points, joints = self._envelope(message), message.points, len(message.joint_names)
        if not points:
            return Request(None, token=request.token)
        if any(len(point.positions) != joints for point in points):
            return replace(request, flaw=f"{what}: expected a position for each joint in every point")
        table = {output: [point.positions[place] for point in points] for output, place in places.items()}
        table[TIME] = [_seconds(point.time_from_start) for point in points]
        request = replace(request, start=self._sample_at(_seconds(message.header.stamp)))
        if what != "trajectory":
            return replace(request, part=table)
        if any(len(point.velocities) not in (0, joints) for point in points):
            return replace(request, flaw=f"{what}: expected a velocity for each joint of a point, or for none")
        if all(point.velocities for point in points):
            table |= {
                velocity_column(one): [point.velocities[place] for point in points] for one, place in places.items()
            }
        return self._with_part(request, table)

    def _poses_on_the_floor(self, message: Any) -> Array:
        """As (poses, 3). A pose with no frame is in the path's. Raises `BadInput` for a frame that is not known."""
        turns = [one.pose.orientation for one in message.poses]
        places = [[one.pose.position.x, one.pose.position.y] for one in message.poses]
        poses = np.column_stack([places, [euler_angle("yaw", q.x, q.y, q.z, q.w) for q in turns]])
        names = np.array([one.header.frame_id or message.header.frame_id for one in message.poses])
        poses[:, 2] = meant_yaws(poses)
        for name in {message.header.frame_id, *names.tolist()}:
            if (frame := self._frames.on_the_floor(name)) is not None:
                poses[names == name] = composed(frame, poses[names == name])
        return poses

    def _is_timed(self, poses: Array, times: Array) -> bool:
        """A planner stamps its poses, or each leg's, with the time at which it made them."""
        assert self._subsystem.vehicle is not None
        steps = np.diff(lengths_along(poses))
        is_a_time = np.diff(times) * _ABSURD * self._subsystem.vehicle.top_speed > steps
        return bool(is_a_time.sum() > len(steps) / 2)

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
