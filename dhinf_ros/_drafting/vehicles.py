"""Finding vehicles in bags: an odometry topic, and the topic that drives it."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._drafting.channels import Channel, Role
from dhinf_ros._network.vehicles import KINDS

_POSE = {"pose.pose.position.x": "x", "pose.pose.position.y": "y", "pose.pose.orientation.yaw": "yaw"}
_ODOMETRY = "nav_msgs/msg/Odometry"
_STRETCH = 10  # poses, over which a bend is measured, so that noise and lag count for little


class FoundVehicle(NamedTuple):
    """Of a `kind`, with the `channels` of its pose and of its commands by their usual names."""

    kind: str
    channels: dict[str, Channel]


def pose_topics(roles: dict[Channel, Role]) -> dict[str, dict[str, Channel]]:
    """The channels of x, y and yaw on each topic that has all three."""
    topics: dict[str, dict[str, Channel]] = {}
    for channel, role in roles.items():
        if channel.source and role is Role.OUTPUT and channel.source.field in _POSE:
            topics.setdefault(channel.source.topic, {})[_POSE[channel.source.field]] = channel
    return {
        topic: {name: pose[name] for name in _POSE.values()}
        for topic, pose in topics.items()
        if len(pose) == len(_POSE)
    }


def vehicles_among(roles: dict[Channel, Role]) -> dict[str, FoundVehicle]:
    """By namespace, where the inputs that move are just those of a kind.

    A localiser's pose comes seldom and jumps. So an Odometry is taken before any other type, and then the fastest.
    """
    poses = list(pose_topics(roles).values())
    poses = [pose for pose in poses if pose["x"].source and pose["x"].source.type == _ODOMETRY] or poses
    outputs = {pose["x"].owner: pose for pose in sorted(poses, key=lambda pose: -pose["x"].period)}
    inputs: dict[str, dict[str, Channel]] = {}
    for channel, role in roles.items():
        if channel.source and role is Role.INPUT:
            field = channel.source.field.removeprefix("twist.").removeprefix("drive.")
            inputs.setdefault(channel.owner, {})[field] = channel
    # A base's controller often publishes its odometry under its own name.
    if len(outputs) == len(inputs) == 1:
        inputs = dict(zip(outputs, inputs.values(), strict=True))
    return {
        owner: FoundVehicle(
            name, outputs[owner] | dict(zip(kind.inputs, map(fields.__getitem__, kind.fields), strict=True))
        )
        for owner, fields in inputs.items()
        for name, kind in KINDS.items()
        if owner in outputs and fields.keys() == set(kind.fields)
    }


def wheelbase_of(car: FoundVehicle) -> float:
    """The one that fits the log's bends best. It is NaN if they do not follow the steering."""
    times = car.channels["yaw"].series.time
    x, y, yaw, steering = (
        np.interp(times, one.series.time, one.series.values)
        for one in map(car.channels.__getitem__, ("x", "y", "yaw", "steering"))
    )
    steered = np.cumsum((np.diff(x) * np.cos(yaw[1:]) + np.diff(y) * np.sin(yaw[1:])) * np.tan(steering[:-1]))
    asked, turned = (np.nan_to_num(np.diff(sums[::_STRETCH])) for sums in (steered, np.unwrap(yaw)[1:]))
    return float(asked @ asked / (asked @ turned)) if asked @ turned > 0 else np.nan
