"""MoveIt's and nav2's actions and /tf over real DDS, with types that are built from test/interfaces."""

import math

import numpy as np
import pytest
from commands import DHINF, Background, run, wait_for, write_yaml
from machines import Joints

pytest.importorskip("rclpy", reason="rclpy is not installed")
from action_msgs.msg import GoalStatus
from floor_rig import FloorRig, path_in, wired
from geometry_msgs.msg import TransformStamped
from machine_rig import deployed, trajectory
from rclpy.action import ActionClient
from rclpy.qos import DurabilityPolicy, QoSProfile
from threaded_rig import set_time

from benchmarks.robots.bases import DRIVE, Bases, designed

pytestmark = pytest.mark.timeout(400)
SUCCEEDED, CANCELED, ABORTED = GoalStatus.STATUS_SUCCEEDED, GoalStatus.STATUS_CANCELED, GoalStatus.STATUS_ABORTED


class Sent:
    """A goal, with its `feedback` so far."""

    def __init__(self, client, goal):
        self.feedback = []
        wait_for(client.server_is_ready, "action server")
        accepted = client.send_goal_async(goal, lambda message: self.feedback.append(message.feedback))
        wait_for(accepted.done, "answer to the goal")
        self.handle = accepted.result()
        self._result = self.handle.get_result_async()

    def under_way(self, reports=10):
        wait_for(lambda: len(self.feedback) >= reports, "feedback")
        return self

    def end(self):
        wait_for(self._result.done, "result")
        return self._result.result().status, self._result.result().result


def test_an_arm_finishes_cancels_and_fails_goals_as_it_should(tmp_path, domain, built_types):
    from control_msgs.action import FollowJointTrajectory as Follow
    from control_msgs.msg import JointTolerance

    with deployed(arm := Joints(), tmp_path) as lab:
        client = ActionClient(lab.rig.node, Follow, "/dhinf/follow_joint_trajectory")

        def send(points, joints=("shoulder", "elbow"), stamp=0.0, late=0.0, **tolerances):
            goal = Follow.Goal(trajectory=trajectory("world", list(joints), points, stamp), **tolerances)
            set_time(goal.goal_time_tolerance, late)
            for point in goal.trajectory.points:
                point.velocities = [0.0] * len(joints)
            return Sent(client, goal)

        status, result = (goal := send([(4, 0.5, 0)])).end()
        assert (status, result.error_code) == (SUCCEEDED, 0) and arm.true[:, 0] == pytest.approx([0.5, 0], abs=0.011)
        for one in goal.feedback:
            share = min((one.desired.time_from_start.sec + one.desired.time_from_start.nanosec / 1e9) / 4, 1)
            assert one.desired.positions[1] == pytest.approx(3 * share**2 - 2 * share**3 - 1, abs=0.05), "not straight"
            assert one.actual.positions[1] == pytest.approx(one.desired.positions[1], abs=0.03)
        assert len(goal.feedback) > 10 and goal.feedback[0].joint_names == ["shoulder", "elbow"]

        (goal := send([(40, 2.5, 2)]).under_way(40)).handle.cancel_goal_async()
        assert goal.end()[0] == CANCELED
        assert np.ptp(lab.rig.watch(30)[15:], axis=0).max() < 0.005 and 0.51 < arm.true[0, 0] < 2

        first = send([(40, 2.5, 2)]).under_way()
        second = send([(2, 1.0)], ["shoulder"])
        assert (first.end()[0], second.end()[0]) == (ABORTED, SUCCEEDED) and "another request" in first.end()[
            1
        ].error_string
        assert np.ptp(lab.rig.watch(15), axis=0).max() < 0.01, "the elbow does not go on alone"

        codes = Follow.Result
        assert send([(1, 0)], ["wrist"]).end()[1].error_code == codes.INVALID_JOINTS
        assert send([(1, 0, 0)], stamp=1.0).end()[1].error_code == codes.OLD_HEADER_TIMESTAMP
        assert send([(1, 0, math.nan)]).end()[1].error_code == codes.INVALID_GOAL

        (table := tmp_path / "move.csv").write_text("time,shoulder/q\n0,1\n2,1.2\n")
        assert "Arrived after" in (done := lab.dhinf("follow", table, "--wait")).out and arm.true[0, 0] > 1.18, done

        goal = send([(40, 2.5, 2)]).under_way()
        assert lab.dhinf("stop").code == 0
        assert goal.end()[0] == ABORTED and "control has stopped" in goal.end()[1].error_string
        lab.end()
        assert (replayed := run("replay", tmp_path / "run")).code == 0, replayed

        lab.start()
        arm.is_blocked = True
        strict = [JointTolerance(name="shoulder", position=0.02)]
        status, result = send([(5, 0.6)], ["shoulder"], path_tolerance=strict).end()
        assert (status, result.error_code) == (ABORTED, codes.PATH_TOLERANCE_VIOLATED)
        status, result = send([(0.5, arm.true[0, 0] + 0.05)], ["shoulder"], late=0.3, goal_tolerance=strict).end()
        assert (status, result.error_code) == (ABORTED, codes.GOAL_TOLERANCE_VIOLATED)


def link(parent, child, x, y, yaw):
    one = TransformStamped(child_frame_id=child)
    one.header.frame_id, shift, turn = parent, one.transform.translation, one.transform.rotation
    shift.x, shift.y, turn.z, turn.w = float(x), float(y), math.sin(yaw / 2), math.cos(yaw / 2)
    return one


def test_nav2_drives_a_robot_that_tf_places_on_the_map(tmp_path, domain, built_types):
    from nav2_msgs.action import FollowPath
    from tf2_msgs.msg import TFMessage

    bases = Bases([DRIVE], [[1, 2, 1.5]])
    network = write_yaml(tmp_path / "network.yaml", wired(bases, {"silent_after": 1}, start_pose=None))
    designed(bases.kinds).save(tmp_path / "controller.json")
    words = ["up", network, "--out", tmp_path / "run", "--controller", tmp_path / "controller.json", "--use-sim-time"]
    with FloorRig(bases, is_stamped=False) as rig, Background(tmp_path / "up.txt", [*DHINF, *words]) as up:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        static = rig.node.create_publisher(TFMessage, "/tf_static", latched)
        static.publish(TFMessage(transforms=[link("map", "site", 1, 0, 0), link("map", "dock", 1, 3, np.pi)]))
        localiser, origin = rig.node.create_publisher(TFMessage, "/tf", 10), [0, 2, 1.5]
        rig.node.create_timer(
            0.05, lambda: localiser.publish(TFMessage(transforms=[link("site", "robot1/odom", *origin)]))
        )
        client = ActionClient(rig.node, FollowPath, "/dhinf/robot1/follow_path")
        up.expect("all nodes are up")
        rig.await_diagnostic("robot1", "outputs", '"y": ')
        assert run("enable", network).code == 0
        rig.await_phase("controlling")

        def send(frame, points):
            return Sent(client, FollowPath.Goal(path=path_in(frame, points)))

        goal = send("map", np.linspace(1 + 2j, 1 + 3j, 21)).under_way()
        rig.blind.add("robot1")
        assert np.ptp(rig.watch(30)[-8:], axis=0).max() < 0.005, "it has halted"
        rig.blind.clear()
        assert goal.end()[0] == SUCCEEDED and bases.poses[0] == pytest.approx([1, 3, 0], abs=0.05)
        assert (
            goal.feedback[0].distance_to_goal == pytest.approx(1, abs=0.05)
            and goal.feedback[-1].distance_to_goal < 0.05
        )
        assert np.quantile([one.speed for one in goal.feedback], 0.8) == pytest.approx(0.13, abs=0.02)

        origin[0] += 0.2
        steps = np.diff(rig.watch(70)[:, 0, 0])
        assert bases.poses[0, 0] == pytest.approx(0.8, abs=0.01) and np.abs(steps).max() < 0.012

        assert send("dock", np.linspace(0, -0.3, 7)).end()[0] == SUCCEEDED
        assert bases.poses[0, :2] == pytest.approx([1.1, 3], abs=0.03)
        status, result = send("nowhere", [0, 1]).end()
        assert (status, result.error_code) == (ABORTED, FollowPath.Result.TF_ERROR)
        (goal := send("robot1/base_link", np.linspace(0, 5, 50)).under_way(20)).handle.cancel_goal_async()
        assert goal.end()[0] == CANCELED and np.ptp(rig.watch(30)[20:], axis=0).max() < 0.01

        assert run("stop", network).code == 0
        rig.await_phase("safe")
        rig.watch(20)
        count, last = len(rig.heard[0]), rig.heard[0][-1].twist
        rig.watch(10)
        assert len(rig.heard[0]) == count and last.linear.x == last.angular.z == 0, "it is silent after its safe input"
    assert (replayed := run("replay", tmp_path / "run")).code == 0, replayed
