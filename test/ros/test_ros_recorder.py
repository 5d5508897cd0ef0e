"""The recorder hears every publisher of the user's topics, over real DDS."""

import contextlib
import sqlite3
import struct
import time

import pytest
from commands import needs_ros, wait_for

pytestmark = needs_ros


@pytest.mark.parametrize("latched_comes", ["first", "later"])
def test_each_message_of_each_publisher_is_recorded_once(tmp_path, lab, request, latched_comes):
    import rclpy
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
    from rig import heater_network
    from std_msgs.msg import Float64

    keys = heater_network()
    keys["subsystems"]["left"]["topics"]["temperature"] = {"topic": "/shared"}
    drivers = lab.prepare(keys).other_node("drivers")
    publishers = []

    def publisher(latched, reliable=True, node=drivers):
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=1, durability=durability, reliability=reliability)
        publishers.append(node.create_publisher(Float64, "/shared", qos))
        return publishers[-1]

    def recorded():
        query = "SELECT data FROM messages JOIN topics ON topics.id = topic_id WHERE name = '/shared'"
        with contextlib.closing(sqlite3.connect(tmp_path / "run" / "bag" / "bag_0.db3")) as database:
            return sorted(struct.unpack_from("<d", data, 4)[0] for (data,) in database.execute(query))

    def await_being_heard(one, value):
        """A volatile subscription misses what is sent before it has found the publisher."""
        wait_for(lambda: one.publish(Float64(data=value)) or value in recorded(), f"{value} in the bag", 20)

    def latch_two():
        """From a new participant, which has sent them before it finds any subscriber."""
        context = rclpy.Context()
        rclpy.init(context=context)
        request.addfinalizer(context.shutdown)
        node = rclpy.create_node("latching", context=context)
        request.addfinalizer(node.destroy_node)
        for value in (1.0, 2.0):
            publisher(latched=True, node=node).publish(Float64(data=value))

    if latched_comes == "first":
        latch_two()
    up = lab.up("run")
    up.expect("all nodes are up")
    await_being_heard(publisher(latched=False), -1.0)
    if latched_comes == "later":
        latch_two()
    await_being_heard(publisher(latched=False, reliable=False), -2.0)
    await_being_heard(publisher(latched=True, reliable=False), -3.0)
    wait_for(lambda: {1, 2} <= set(recorded()), "latched messages in the bag", 20)

    # Each repeats a value of its own, and one that the others send too.
    sent = [1.0, 2.0]
    for number, one in enumerate(publishers):
        for value in (10.0 + number, 10.0 + number, 20.0):
            one.publish(Float64(data=value))
            sent.append(value)
            time.sleep(0.02)  # or a history of one could drop it at the publisher
    await_being_heard(publishers[-1], -4.0)
    up.process.terminate()
    assert up.process.wait(60) == 0, up.output
    assert [value for value in recorded() if value > 0] == sorted(sent)
