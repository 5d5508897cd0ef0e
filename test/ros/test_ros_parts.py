"""The event loop and the recorded rows, on real rclpy in this process."""

import gc
import math
import time
from dataclasses import replace

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from world import NAMES, network_keys

import dhinf_ros as dh
from dhinf_ros._errors import DhinfError
from dhinf_ros._logs.bags.rows import PHASES, row_layout
from dhinf_ros._logs.bags.writing import BagWriter
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._ros.run import Run

pytest.importorskip("rclpy", reason="rclpy is not installed")
from rclpy.serialization import serialize_message
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from dhinf_ros._ros.loop import Loop
from dhinf_ros._ros.message_types import installed_definition, message_class
from dhinf_ros._ros.node.rows import Blocks, RowPublisher


class Ticked:
    def __init__(self, tick):
        self.tick = tick

    def close(self):
        return 0.0


@pytest.fixture
def loop(domain, tmp_path):
    give_up = time.monotonic() + 20
    with Loop([], stop=lambda: time.monotonic() > give_up, turnstile=tmp_path / "none") as loop:
        yield loop
    gc.unfreeze()


@pytest.mark.parametrize("punctual", [True, False])
def test_a_deadline_is_kept_while_messages_never_stop(loop, punctual):
    node, heard, most = loop.node("chatter", lean=True), [], 200_000
    publisher = node.create_publisher(String, "chatter", 10)

    def tick(now):
        if heard:
            loop.finished = True
        else:
            publisher.publish(String())
        return math.inf

    def echo(message):
        heard.append(None)
        if len(heard) < most and not loop.finished:
            publisher.publish(message)
        loop.wake_at(hosted, 0.0)

    hosted = Ticked(tick)
    node.create_subscription(String, "chatter", echo, 10)
    loop.spin([hosted], punctual)
    assert loop.finished and 0 < len(heard) < most


def run_and_block(tmp_path):
    run = Run(dh.load_network(network_keys()), Settings("hardware"), tmp_path, list(NAMES))
    names = row_layout(run.network.subsystems["c"]).names
    block = np.random.default_rng(0).normal(size=(3, 1 + len(names)))
    block[:, 0] = [PHASES.index(phase) for phase in ("waiting", "controlling", "safe")]
    block[:, 1 + names.index("#sample")] = [40, 41, 42]
    return run, names, block


def test_a_user_gets_each_row_as_a_joint_state_and_the_recorder_a_block(loop, tmp_path):
    run, names, block = run_and_block(tmp_path)
    node, rows, blocks = loop.node("rows", lean=True), [], []
    node.create_subscription(JointState, "dhinf/c/sample", rows.append, 10)
    node.create_subscription(Float64MultiArray, "dhinf/c/rows", blocks.append, 10, raw=True)
    publisher, unsent = RowPublisher(node, run, "c"), [block]

    def tick(now):
        if publisher.is_recorded() and unsent:
            publisher.publish(unsent.pop(), "odom")
        loop.finished = len(rows) == 3 and bool(blocks)
        return now + 0.01

    loop.spin([Ticked(tick)])
    assert [(row.header.frame_id, row.name) for row in rows] == [(p, names) for p in ("waiting", "controlling", "safe")]
    stamps = [row.header.stamp.sec + row.header.stamp.nanosec / 1e9 for row in rows]
    assert stamps == pytest.approx(run.network.sample_time * np.array([40, 41, 42]))
    assert np.array_equal([row.position for row in rows], block[:, 1:])
    assert np.array_equal(Blocks(run, "c").unpack(blocks[0]), block)


def test_rows_of_another_run_or_shape_are_refused(tmp_path):
    run, names, block = run_and_block(tmp_path)
    own, foreign = Blocks(run, "c"), Blocks(replace(run, settings=Settings("hardware", samples=7)), "c")
    no_phase, no_sample = block.copy(), block.copy()
    no_phase[1, 0], no_sample[1, 1 + names.index("#sample")] = len(PHASES), np.nan
    for packed in (foreign.pack(block), own.pack(block[:, 1:]), own.pack(no_phase), own.pack(no_sample)):
        with pytest.raises(DhinfError, match="another run"):
            own.unpack(packed)


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_bag_defines_its_types_as_the_installed_ros_does(tmp_path, storage):
    kind = "nav_msgs/msg/Odometry"
    definition = installed_definition(kind)
    assert "# This represents an estimate of a position" in definition.text, "not the installed file"
    message = message_class(kind)(child_frame_id="base")
    message.twist.twist.angular.z = 0.25
    writer = BagWriter(tmp_path / "bag", storage)
    writer.add_topic("/odom", kind, definition)
    writer.write("/odom", 10**18, serialize_message(message))
    writer.close()
    with AnyReader([tmp_path / "bag"]) as reader:
        ((link, _, raw),) = reader.messages()
        assert reader.deserialize(raw, kind).twist.twist.angular.z == 0.25
        assert link.digest == definition.type_hash == reader.typestore.hash_rihs01(kind)
