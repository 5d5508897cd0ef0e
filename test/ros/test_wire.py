"""The hand-packed messages, against the serialisers of rclpy and rosbags."""

import numpy as np
import pytest
from rosbags.typesys import Stores, get_typestore

from dhinf_ros._errors import DhinfError

serialization = pytest.importorskip("rclpy.serialization", reason="ROS 2 is not installed")
wire = pytest.importorskip("dhinf_ros._ros.node.wire")
std_msgs, sensor_msgs = pytest.importorskip("std_msgs.msg"), pytest.importorskip("sensor_msgs.msg")

STORE, ARRAY, JOINTS = get_typestore(Stores.LATEST), "std_msgs/msg/Float64MultiArray", "sensor_msgs/msg/JointState"
VALUES = np.array([1.5, -0.0, np.nan, np.inf, 5e-324, 2.0**48 - 1])
PACKER = wire.ArrayPacker(2)


def serialised(data, label=""):
    message = std_msgs.Float64MultiArray(data=data)
    message.layout.dim = [std_msgs.MultiArrayDimension(label=label)] * bool(label)
    return serialization.serialize_message(message)


@pytest.mark.parametrize("label", ["", "a", "Kühler: 温度 is stale"])
@pytest.mark.parametrize("count", range(len(VALUES) + 1))
def test_an_array_crosses_to_rclpy_and_back(count, label):
    head, values = [-1, 2**53 - 1], VALUES[:count]
    theirs = serialization.deserialize_message(PACKER.pack(tuple(head), values, label), std_msgs.Float64MultiArray)
    assert theirs.data.tobytes() == np.r_[head, values].tobytes()
    assert [dimension.label for dimension in theirs.layout.dim] == [label] * bool(label)
    found, data, text = PACKER.unpack(serialization.serialize_message(theirs))
    assert (found, data.tobytes(), text) == (head, values.tobytes(), label)


def test_an_array_from_a_big_endian_machine_is_read():
    message = STORE.deserialize_cdr(PACKER.pack((7, 8), VALUES), ARRAY)
    head, data, _ = PACKER.unpack(bytes(STORE.serialize_cdr(message, ARRAY, little_endian=False)))
    assert (head, data.tobytes()) == ([7, 8], VALUES.tobytes())


@pytest.mark.parametrize("label", ["", "cause"])
@pytest.mark.parametrize("data", [[], [1.0], [1.0, np.nan, 3.0], [np.inf, 1.0]])
def test_a_short_or_unreadable_head_is_refused(data, label):
    with pytest.raises(DhinfError, match="wrong size"):
        PACKER.unpack(serialised(data, label) + bytes(32))


def test_an_array_that_is_cut_short_is_refused():
    packed = PACKER.pack((7, 8), VALUES)
    for length in range(len(packed)):
        with pytest.raises(DhinfError, match="wrong size"):
            PACKER.unpack(packed[:length])


@pytest.mark.parametrize("frame", ["", "safe", "armed", "waiting", "controlling"])
@pytest.mark.parametrize("names", [["x"], ["abc"], ["abcd", ""], ["Δh", "#missing/ä b", "u"]])
def test_a_joint_state_is_as_the_libraries_write_it(names, frame):
    positions = VALUES[: len(names)]
    packed = wire.JointStatePacker(names).pack(12.25, frame, positions)
    theirs = serialization.deserialize_message(packed, sensor_msgs.JointState)
    assert (theirs.header.stamp.sec, theirs.header.stamp.nanosec, theirs.header.frame_id) == (12, 250_000_000, frame)
    assert (theirs.name, theirs.position.tobytes()) == (names, positions.tobytes())
    assert bytes(STORE.serialize_cdr(STORE.deserialize_cdr(packed, JOINTS), JOINTS)) == packed
