"""Field paths, on plain objects shaped like ROS messages."""

import math
from types import SimpleNamespace as Message

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dhinf_ros._network.fields import FieldReader, FieldValue, MissingField


def quaternion(yaw, pitch=0.0, roll=0.0, length=1.0):
    parts = length * Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_quat()
    return Message(**dict(zip("xyzw", parts, strict=True)))


def transform(parent, child, x, second=1):
    header = Message(frame_id=parent, stamp=Message(sec=second, nanosec=5))
    return Message(header=header, child_frame_id=child, transform=Message(translation=Message(x=x)))


@pytest.mark.parametrize("length", [1.0, -1.0, 3.0])
def test_the_angles_of_a_quaternion(length):
    message = Message(orientation=quaternion(2.5, -0.4, 0.7, length))
    angles = [FieldReader(f"orientation.{name}").read(message).value for name in ("yaw", "pitch", "roll")]
    assert angles == pytest.approx([2.5, -0.4, 0.7])


def test_yaw_is_unwrapped_past_an_empty_quaternion():
    reader = FieldReader("orientation.yaw")
    yaws = np.arange(0, -20, -0.9)
    for yaw in yaws:
        assert reader.read(Message(orientation=quaternion(yaw))).value == pytest.approx(yaw)
        assert math.isnan(reader.read(Message(orientation=quaternion(yaw, length=0))).value)


def test_yaw_starts_on_the_turn_of_the_operating_point():
    reading = FieldReader("orientation.yaw", near=3.1).read(Message(orientation=quaternion(-3.1)))
    assert reading.value == pytest.approx(math.tau - 3.1)


@pytest.mark.parametrize("frames", ["base", "/base", "odom>base"])
def test_a_transform_is_found_by_frame_and_has_its_own_stamp(frames):
    reader = FieldReader(f"transforms[{frames}].transform.translation.x")
    other = transform("odom", "r2/base", 9.0)
    assert reader.read(Message(transforms=[other])) is None
    assert reader.read(Message(transforms=[])) is None
    assert reader.read(Message(transforms=[other, transform("/odom", "base", 2.0, 7)])) == FieldValue(
        2.0, 7_000_000_005
    )


def test_a_frame_with_two_parents_is_refused():
    reader = FieldReader("transforms[base].transform.translation.x")
    reader.read(Message(transforms=[transform("odom", "base", 1.0)]))
    with pytest.raises(MissingField, match=r"as in transforms\[odom>base\]"):
        reader.read(Message(transforms=[transform("map", "base", 5.0)]))


def test_an_index_that_means_two_joints_is_refused():
    reader = FieldReader("position[0]")
    assert reader.read(Message(name=["elbow"], position=[1.0])).value == 1.0
    with pytest.raises(MissingField, match="'elbow' in one message and 'finger' in another"):
        reader.read(Message(name=["finger"], position=[2.0]))


def test_only_a_quaternion_has_a_yaw():
    with pytest.raises(MissingField, match="no field 'yaw'"):
        FieldReader("position.yaw").read(Message(position=Message(x=0, y=0, z=0)))
