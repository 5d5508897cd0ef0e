"""Moving robots over real DDS, and the messages that they are commanded with."""

import numpy as np
import pytest
from commands import example_arguments, run, wait_for

pytest.importorskip("rclpy", reason="rclpy is not installed")
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rig import WARM, heater_network
from threaded_rig import set_time
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

import dhinf_ros as dh
from benchmarks.over_ros import followed_over_ros
from benchmarks.robots import motion
from benchmarks.robots.column import Column
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._ros.command_messages import check_commands, filled
from dhinf_ros._ros.node.frames import Frames
from dhinf_ros._ros.node.requests import RequestReader
from dhinf_ros._ros.wiring import command_topics, sharing_a_process


def commanded(*sources, limits=(-5, 5)):
    subsystems = {
        f"joint{i}": {"outputs": ["x"], "inputs": ["u"], "limits": {"u": list(limits)}, "topics": {"u": source}}
        for i, source in enumerate({"topic": "/command"} | source for source in sources)
    }
    return dh.load_network({"sample_time": 0.5, "subsystems": subsystems})


def sent(*sources):
    check_commands(network := commanded(*sources))
    (command,) = command_topics(network)
    return filled(command, [1.75, -2.0][: len(sources)], 0.5)


def test_commands_fill_any_installed_type():
    assert sent({"type": "std_msgs/msg/Float32"}).data == 1.75
    assert sent({"type": "std_msgs/msg/Int16"}).data == 2
    assert sent({"field": "force.z"}).force.z == 1.75
    joints = sent({"field": "effort[knee]"}, {"field": "effort[hip]"})
    assert joints.name == ["knee", "hip"] and list(joints.effort) == [1.75, -2]
    trajectory = sent({"field": "points[0].positions[knee]"}, {"field": "points[0].positions[hip]"})
    (point,) = trajectory.points
    assert trajectory.joint_names == ["knee", "hip"] and list(point.positions) == [1.75, -2]
    assert point.time_from_start.nanosec == 5e8


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ([{"type": "std_msgs/msg/UInt8"}], "cannot take -5"),
        ([{"type": "std_msgs/msg/String"}], "no single number"),
        ([{"type": "no_msgs/msg/Such"}], "not installed"),
        ([{"field": "data[0]"}, {"field": "data[2]"}], "every entry"),
        ([{"field": "data[0]"}, {"field": "data[0]"}], "already used"),
    ],
)
def test_a_command_that_would_not_arrive_as_meant_is_refused(sources, cause):
    with pytest.raises(dh.BadInput, match=cause):
        check_commands(commanded(*sources))


def read_path(frame, stamps, start_pose=None):
    path = Path(poses=[PoseStamped() for _ in stamps])
    path.header.frame_id = frame
    for north, (pose, stamp) in enumerate(zip(path.poses, stamps, strict=True)):
        pose.pose.position.y = 0.1 * north
        set_time(pose.header.stamp, stamp)
    keys = Column(1, steers=True).network()
    keys["subsystems"]["robot1"]["start_pose"] = start_pose
    network = dh.load_network(keys)
    (lookout := Lookout(network, "robot1")).see(0, np.array([1, 0, np.pi]), np.zeros(2), None, is_driven=False)
    return RequestReader(network, "robot1", Frames(network, "robot1", lookout), has_clock=True).path(path)


@pytest.mark.parametrize("stamps", [[0] * 5, [7] * 5, [9, 9, 9, 7, 7], 7 + 1e-5 * np.arange(5)])
def test_stamps_that_only_say_when_a_path_was_planned_are_no_times(stamps):
    request = read_path("odom", stamps)
    assert request.start is None and "time" not in request.part and np.isnan(request.part["yaw"][:-1]).all()


def test_a_path_with_times_keeps_them():
    request = read_path("", [7, 8, 9, 10, 11])
    assert request.start == pytest.approx(70) and request.part["time"] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("frame", "end"), [("map", (0, 0.2, 0)), ("odom", (1.8, 1, np.pi / 2)), ("base_link", (2.2, 2, 1.5 * np.pi))]
)
def test_a_path_is_put_on_the_floor_from_any_frame_that_is_known(frame, end):
    part = read_path(frame, [0] * 3, start_pose=[2, 1, np.pi / 2]).part
    assert [values[-1] for values in part.values()] == pytest.approx(end)


def test_one_trajectory_message_moves_several_subsystems(lab):
    rig = lab.prepare(heater_network())
    lab.up("run").expect("all nodes are up")
    assert run("enable", lab.network).code == 0
    rig.await_phase("controlling")
    publisher = rig.node.create_publisher(JointTrajectory, "/dhinf/trajectory", 10)
    wait_for(lambda: publisher.get_subscription_count() == 2, "subscribers")
    point = JointTrajectoryPoint(positions=[WARM + 2, WARM + 1])
    point.time_from_start.sec = 20
    publisher.publish(JointTrajectory(joint_names=["left", "right/temperature"], points=[point]))
    wait_for(lambda: abs(rig.temperatures - point.positions).max() < 0.1, "the trajectory's end")


def test_joints_share_one_array_and_follow_a_table(tmp_path, domain):
    rails = Column(2)
    keys = rails.network()
    for place, (name, own) in enumerate(keys["subsystems"].items()):
        own["topics"] = {
            "x": {"topic": "/joint_states", "field": f"position[{name}]"},
            "v": {"topic": "/commands", "field": f"data[{place}]"},
        }
    assert sharing_a_process(dh.load_network(keys)) == [["robot1", "robot2"]]
    readings, wanted, _, messages = followed_over_ros(tmp_path, keys, *rails.plant(0), rails.route(), 300, 100)
    assert motion.rms(readings - wanted) < 0.005 and messages == 100
    assert "rebuilt from the recorded experiment" in run("replay", tmp_path / "run").out


def test_the_fleet_example_draws_its_paths_and_is_replayed(tmp_path, domain):
    done = run("up", *example_arguments("fleet"), "--out", tmp_path, "--samples", 400, "--steps", 300)
    assert (
        done.code == 0
        and done.out.count("on a trajectory") == 1
        and "From above" in (tmp_path / "report.html").read_text()
    )
    assert "rebuilt from the recorded experiment" in run("replay", tmp_path).out
