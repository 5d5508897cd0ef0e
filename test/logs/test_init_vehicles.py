"""`dhinf init` on the bag of a mobile base, with a localiser's pose beside its odometry."""

import math

import numpy as np
import pytest
from commands import dhinf
from rosbags.typesys import get_types_from_msg
from test_bags import STORE, T, header, write

import dhinf_ros as dh
from benchmarks.robots.bases import CAR, DRIVE, OMNI, STEP, TOPS, WHEELBASE, Bases

STORE.register(get_types_from_msg("float32 steering_angle\nfloat32 speed", "ackermann_msgs/msg/AckermannDrive"))


def twist(ahead=0.0, aside=0.0, turning=0.0):
    vector = T["geometry_msgs/msg/Vector3"]
    return T["geometry_msgs/msg/Twist"](vector(ahead, aside, 0.0), vector(0.0, 0.0, turning))


COMMANDS = {
    DRIVE: lambda v, omega: twist(v, 0.0, omega),
    OMNI: twist,
    CAR: lambda v, steering: T["ackermann_msgs/msg/AckermannDrive"](steering, v),
}


@pytest.mark.parametrize(
    ("kind", "odometry"), [(DRIVE, "/odom"), (DRIVE, "/base_controller/odom"), (OMNI, "/odom"), (CAR, "/odom")]
)
def test_the_kind_is_drafted_and_the_odometry_is_not_the_localisers_pose(tmp_path, kind, odometry):
    bases, rng, records = Bases([kind], [[0, 0, 0]]), np.random.default_rng(0), []
    tops = np.array(list(TOPS[kind].values()))
    for k, command in enumerate(np.repeat(tops * rng.uniform(-0.5, 0.8, (30, len(tops))), 10, axis=0).tolist()):
        ((x, y, yaw),) = bases.read().tolist()
        turn = T["geometry_msgs/msg/Quaternion"](0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2))
        pose = T["geometry_msgs/msg/Pose"](T["geometry_msgs/msg/Point"](x, y, 0.0), turn)
        placed = T["geometry_msgs/msg/PoseWithCovariance"](pose, np.zeros(36))
        moving, stamp = T["geometry_msgs/msg/TwistWithCovariance"](twist(), np.zeros(36)), header(k * STEP)
        records.append((odometry, k * STEP, T["nav_msgs/msg/Odometry"](stamp, "base_link", placed, moving)))
        records.append(("/cmd_vel", k * STEP + 0.005, COMMANDS[kind](*command)))
        records += [("/amcl_pose", k * STEP, T["geometry_msgs/msg/PoseWithCovarianceStamped"](stamp, placed))] * (
            k % 7 == 0
        )
        bases.step([command])
    done = dhinf("init", write(tmp_path / "bag", records), "--out", tmp_path / "network.yaml")
    assert done.code == 0, done.err
    (robot,) = dh.load_network(tmp_path / "network.yaml").keys.subsystems.values()
    assert (robot.vehicle, robot.inputs, robot.topics["x"].topic) == (kind, list(TOPS[kind]), odometry)
    assert robot.wheelbase == (pytest.approx(WHEELBASE, rel=0.2) if kind == CAR else None)
