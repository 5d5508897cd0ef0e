"""Over real DDS, nothing moves unless it was asked to. Each machine meets one event after another."""

import json

import numpy as np
import pytest
from commands import run, wait_for, write_yaml
from machines import STEP, Drives, Joints

pytest.importorskip("rclpy", reason="rclpy is not installed")
from geometry_msgs.msg import PoseStamped
from machine_rig import deployed, trajectory
from nav_msgs.msg import Path


def refusal_of(rig, message, topic="/dhinf/trajectory", names=None):
    """Send the message, and return what the nodes answer."""
    names = names or rig.machine.names
    rig.publisher(type(message), topic, len(names)).publish(message)
    rig.await_status("answer", json.dumps(message.header.frame_id), names)
    refusals = [json.loads(rig.diagnostics[name]["answer"])["refusal"] for name in names]
    assert all(refusals) or not any(refusals)
    return refusals[0]


def moved(rig, samples=15):
    """How far anything moves in so many samples."""
    return np.ptp(rig.watch(samples), axis=0).max()


def test_an_arm_under_position_commands(tmp_path, domain):
    arm, joints = Joints(), list(Joints.names)
    with deployed(arm, tmp_path) as lab:
        rig = lab.rig
        rig.watch(20)
        assert np.abs(np.array(rig.history) - rig.history[0]).max() < 0.02, "control starts where the joints are"

        # A request is taken whole, or not at all.
        assert "'wrist'" in refusal_of(rig, trajectory("a", [*joints, "wrist"], [(1, 0, 0, 0)]))
        assert "elbow: trajectory: q is not finite" in refusal_of(rig, trajectory("b", joints, [(1, 0, np.nan)]))
        assert "ended" in refusal_of(rig, trajectory("c", joints, [(0, 1.5, -1), (4, 0, 0)], stamp=rig.now - 60))
        lab.up.expect("a request was refused")
        (tmp_path / "table.csv").write_text("time,shoulder/q,elbwo/q\n0,1.5,-1\n5,0,0\n")
        assert (done := lab.dhinf("follow", tmp_path / "table.csv")).code == 2 and "elbwo" in done.err
        stranger = arm.network()
        stranger["subsystems"]["elbow"]["outputs"] = ["q", "speed"]
        done = run("set", write_yaml(tmp_path / "other.yaml", stranger), "shoulder/q=0", "elbow/speed=1")
        assert done.code == 2 and "nothing moves" in done.err and "'speed'" in done.err
        rig.watch(10)
        assert np.abs(np.array(rig.history) - rig.history[0]).max() < 0.02

        # One that is under way is joined, at no more than twice its speed.
        first = len(rig.history)
        assert not refusal_of(rig, trajectory("d", joints, [(0, 1.5, -1), (5, 0.5, -0.5)], stamp=rig.now - 2.5))
        wait_for(lambda: np.abs(arm.true.ravel() - [0.5, -0.5]).max() < 0.003, "end of the trajectory")
        assert np.abs(np.diff(rig.history[first:], axis=0)).max() < 2.2 * 0.2 * STEP

        # An empty trajectory and `dhinf hold` each end a move, and control goes on.
        for token, hold in [
            ("e", lambda: refusal_of(rig, trajectory("", [], []))),
            ("f", lambda: lab.dhinf("hold").code),
        ]:
            assert not refusal_of(rig, trajectory(token, joints, [(100, 2.9, 2.9)]))
            assert moved(rig) > 0.02 and not hold()
            rig.watch(10)
            assert moved(rig) < 0.003 and rig.diagnostics["elbow"]["phase"] == "controlling"

        # A stop stays where it is, and no trajectory from before it or during it runs afterwards.
        assert not refusal_of(rig, trajectory("g", joints, [(100, -2.9, -2.9)]))
        first = len(rig.history)
        assert lab.dhinf("stop").code == 0
        rig.await_status("phase", "safe")
        assert "stopped" in refusal_of(rig, trajectory("h", ["elbow"], [(1, 2)]), names=["elbow"])
        assert (done := lab.dhinf("set", "shoulder/q=2", "elbow/q=2")).code == 1 and "stopped" in done.err
        assert moved(rig) < 0.001 and np.abs(np.diff(rig.history[first:], axis=0)).max() < 0.01
        where = arm.true
        lab.enable()
        assert np.abs(rig.watch(30) - where).max() < 0.01

        # It is moved by hand while the nodes are down.
        lab.end()
        assert run("replay", tmp_path / "run").code == 0
        rig.commands = np.full((2, 1), np.nan)
        arm.true = where = where + 0.7
        first = len(rig.history) + 1
        lab.start()
        rig.watch(30)
        assert np.abs(rig.history[first:] - where).max() < 0.02

        # A new experiment moves it by its amplitude about where it is.
        assert lab.dhinf("redesign").code == 0
        rig.await_status("phase", "collecting")
        assert moved(rig) > 0.02 and np.abs(rig.history[first:] - where).max() < 0.13


def path(frame, *places):
    message = Path(poses=[PoseStamped() for _ in places])
    message.header.frame_id = frame
    for pose, (x, y) in zip(message.poses, places, strict=True):
        pose.pose.position.x, pose.pose.position.y = float(x), float(y)
    return message


def test_two_robots_on_their_odometry(tmp_path, domain):
    robots = Drives()
    with deployed(robots, tmp_path) as lab:
        rig = lab.rig

        def drive(message):
            return refusal_of(rig, message, "/dhinf/leader/path", ["leader"])

        shown = []
        rig.node.create_subscription(PoseStamped, "/dhinf/leader/pose", shown.append, 10)
        for frame in ("map", "follower/base_link", "odom"):
            assert f"'{frame}', but the odometry is in 'leader/odom'" in drive(path(frame, (1.5, 0), (9, 0)))
        assert moved(rig) < 0.005
        assert wait_for(lambda: shown, "pose for RViz")[-1].header.frame_id == "leader/odom"

        # An empty path ends the move, with no turn.
        assert not drive(path("leader/odom", (1.5, 0), (29, 0))) and moved(rig) > 0.1
        assert not drive(path(""))
        rig.watch(15)
        assert moved(rig) < 0.005 and np.abs(np.array(rig.history)[:, :, 2]).max() < 0.05

        # A hold of a robot that is stuck, and then free, leaves it where it is.
        robots.is_blocked = True
        assert not drive(path("/leader/odom", robots.true[0, :2], (29, 0)))
        rig.publisher(Path, "/dhinf/leader/path").publish(path("held"))
        rig.await_status("answer", "held", ["leader"])
        robots.is_blocked = False
        # If it was stuck for long, the monitor probes the drive, which turns it a little.
        assert (np.ptp(rig.watch(25), axis=0) < [0.03, 0.03, 0.1]).all()

        # The odometry starts again at zero.
        first = len(rig.history)
        robots.origins = robots.true * [[1], [0]]
        rig.await_status("cause", "leader: the state distance is unknown, as the pose jumped")
        lab.enable()
        rig.watch(25)
        assert np.ptp(rig.history[first:], axis=0).max() < 0.02

        # A goal does not outlive a restart.
        assert lab.dhinf("set", "leader/x=25", "leader/y=0", "follower/x=25", "follower/y=0").code == 0
        wait_for(lambda: moved(rig, 5) > 0.005, "start of the move")
        lab.end()
        assert (done := run("replay", tmp_path / "run")).code == 0, done.out + done.err
        first = len(rig.history) + 5
        lab.start()
        rig.watch(40)
        assert np.ptp(rig.history[first:], axis=0).max() < 0.02
