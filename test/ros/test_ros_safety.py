"""An operator's mistakes, over real DDS."""

import math
import os
import signal

import pytest
from commands import processes_of, run, wait_for, write_yaml
from rosbags.highlevel import AnyReader

pytest.importorskip("rclpy", reason="rclpy is not installed")
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.qos import DurabilityPolicy, QoSProfile
from rig import BROKEN_SENSORS, SAFE, SAMPLE_TIME, SIDES, heater_network
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64
from std_srvs.srv import Trigger


def enable(rig, name="left"):
    return rig.call(Trigger, f"/dhinf/{name}/enable", Trigger.Request())


def test_enable_is_refused_while_a_sensor_is_broken_and_is_not_remembered(lab):
    rig = lab.prepare(heater_network())
    lab.up("run").expect("all nodes are up")
    assert run("enable", lab.network).code == 0
    for cause, sensor in BROKEN_SENSORS.items():
        rig.await_phase("controlling")
        rig.sensors["right"] = sensor
        rig.await_phase("safe")
        rig.pass_samples(3)
        counts = {name: len(rig.commands[name]) for name in SIDES}
        refusal = run("enable", lab.network)
        assert refusal.code == 1 and "right: the state temperature" in refusal.err and cause in refusal.err
        rig.sensors["right"] = float
        rig.pass_samples(30)
        assert {power for name in SIDES for power in rig.commands[name][counts[name] :]} == {SAFE}
        assert enable(rig).success

    rig.await_phase("controlling")
    rig.paused = True
    rig.await_diagnostic("left", "message", "controlling; /clock has stopped")
    rig.paused = False
    wait_for(lambda: rig.diagnostics["left"]["message"] == "controlling", "end of the warning")


def test_a_node_started_twice_is_refused_and_the_first_goes_on(lab, tmp_path):
    rig = lab.prepare(heater_network())
    left = lab.up("left", "--only", "left")
    right = lab.up("right", "--only", "right")
    left.expect("all nodes are up")
    assert enable(rig).success
    left.expect("left: set point temperature = 40")
    rig.await_phase("controlling")
    rig.aim("left", 43.0)
    left.expect("left: set point temperature = 43")
    aimed_by = rig.sample
    saved = (tmp_path / "left" / "controller.json").read_bytes()

    commands, sample = len(rig.commands["left"]), rig.sample
    twin = lab.up("twin", "--only", "left")
    while twin.process.poll() is None:
        assert enable(rig).message == "already enabled"
    assert twin.process.returncode == 1
    assert "left is running twice" in twin.output and f"--out {tmp_path / 'left'}" in twin.output
    assert len(rig.commands["left"]) - commands <= rig.sample - sample + 1, "two nodes commanded"
    assert "fault" not in left.output + right.output and left.output.count("controlling") == 1
    assert (tmp_path / "left" / "controller.json").read_bytes() == saved

    assert run("stop", lab.network).code == 0
    assert enable(rig, "right").success
    left.expect("controlling", count=2)

    (node,) = (pid for role, pid in processes_of(tmp_path / "left").items() if role.startswith("subsystems"))
    os.kill(node, signal.SIGKILL)
    assert left.process.wait(60) == 1
    with AnyReader([tmp_path / "left" / "bag"]) as bag:
        links = [link for link in bag.connections if link.topic == "/dhinf/left/set_point"]
        (stamp,) = (bag.deserialize(raw, link.msgtype).header.stamp for link, _, raw in bag.messages(links))
    assert 100 < stamp.sec / SAMPLE_TIME <= aimed_by
    restarted = lab.up("left", "--only", "left")
    restarted.expect("left: set point temperature = 43")
    restarted.expect("safe: every node")
    # The killed node's service lingers in DDS, and would swallow a request made before the new node has met the rig.
    rig.diagnostics.pop("left")
    rig.await_diagnostic("left", "warnings", "[]")
    assert enable(rig).success
    restarted.expect("controlling")
    rig.pass_samples(60)
    assert rig.temperatures == pytest.approx([43, 40], abs=0.2)


def test_a_command_that_no_driver_would_receive_refuses_the_enable(lab):
    keys = heater_network()
    keys["subsystems"]["left"]["topics"]["power"] = {"topic": "/cmd_vel", "field": "linear.x"}
    rig = lab.prepare(keys, driven=())
    base = rig.other_node("diff_drive_controller")
    stamped = base.create_subscription(TwistStamped, "/cmd_vel", print, 10)
    started = lab.up("run")
    rig.await_diagnostic("left", "lacking", "no command on /cmd_vel")
    refusal = run("enable", lab.network)
    assert refusal.code == 1 and "/diff_drive_controller takes geometry_msgs/msg/TwistStamped" in refusal.err
    assert "use `field: twist.linear.x`" in refusal.err

    base.destroy_subscription(stamped)
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    base.create_subscription(Float64, "/right/power", print, latched)
    rig.await_diagnostic("left", "warnings", "nothing subscribes to /cmd_vel")
    rig.await_diagnostic("right", "lacking", "incompatible QoS")
    reply = enable(rig)
    assert not reply.success and "right: no command on /right/power would arrive" in reply.message

    rig.drive("right")
    teleop = rig.other_node("teleop")
    teleop.create_publisher(Float64, "/right/power", 10)
    started.expect("warning: right: /teleop also publishes on /right/power")
    wait_for(lambda: not rig.diagnostics["right"]["lacking"], "driver")
    assert not rig.commands["right"]
    accepted = run("enable", lab.network)
    assert accepted.code == 0 and "warning: left: nothing subscribes to /cmd_vel" in accepted.err
    started.expect("warning: left: nothing subscribes to /cmd_vel")
    rig.await_phase("controlling")


def test_parameters_chained_remapping_a_heading_and_the_clock_timeout(lab, tmp_path):
    keys = heater_network()
    keys["subsystems"]["left"]["topics"]["temperature"] = {"topic": "/a", "field": "pose.pose.orientation.yaw"}
    rig = lab.prepare(keys)
    odometry = rig.node.create_publisher(Odometry, "/b", 10)

    def as_heading(temperature):
        """40 radians is over six turns, so only unwrapping near the operating point gives the temperature back."""
        message = Odometry()
        message.pose.pose.orientation.z = math.sin(temperature / 2)
        message.pose.pose.orientation.w = math.cos(temperature / 2)
        odometry.publish(message)

    rig.sensors["left"] = as_heading
    rows = []
    rig.node.create_subscription(JointState, "/dhinf/left/sample", lambda row: rows.append(row.position[0]), 100)
    parameters = {"/**": {"ros__parameters": {"runtime": {"clock_timeout": 4}, "storage": "mcap", "seed": 7}}}
    file = write_yaml(tmp_path / "parameters.yaml", parameters)
    started = lab.up("run", "--remap", "/a:=/b", "--remap", "/b:=/c", "--params-file", file)
    started.expect("all nodes are up")
    assert enable(rig).success
    rig.aim("left", 41.5)  # past the wrap at 13 pi, by steps of under half a turn
    rig.await_phase("controlling")
    rig.pass_samples(60)
    assert rig.temperatures[0] == pytest.approx(41.5, abs=0.2) and rows[-1] == pytest.approx(41.5, abs=0.2)

    for node, name in (("dhinf_left", "runtime.deadline"), ("dhinf_recorder_left", "storage")):
        assert name in rig.call(ListParameters, f"/{node}/list_parameters", ListParameters.Request()).result.names
    asked = ["seed", "runtime.clock_timeout", "runtime.deadline"]
    seed, timeout, _ = rig.call(GetParameters, "/dhinf_left/get_parameters", GetParameters.Request(names=asked)).values
    assert (seed.integer_value, timeout.double_value) == (7, 4.0)
    described = rig.call(DescribeParameters, "/dhinf_left/describe_parameters", DescribeParameters.Request(names=asked))
    assert all(descriptor.description for descriptor in described.descriptors)
    assert described.descriptors[2].floating_point_range[0].to_value == 0.9

    rig.paused = True
    started.expect("/clock has stood still for over 4 s")
    wait_for(lambda: [rig.commands[name][-1] for name in SIDES] == [SAFE, SAFE], "safe input")
    assert not enable(rig).success
    started.process.terminate()
    started.process.wait(60)
    with AnyReader([tmp_path / "run" / "bag"]) as bag:
        assert {link.topic: link.msgtype for link in bag.connections}["/b"] == "nav_msgs/msg/Odometry"
    assert (tmp_path / "run" / "bag" / "bag_0.mcap").exists()
