"""Paths as planners send them, corrections by a localiser, and vehicles that are no differential drives."""

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks.robots.bases import CAR, DRIVE, OMNI, STEP, Bases, Floor
from dhinf_ros._network.vehicles.paths import meant_yaws
from dhinf_ros._protocol.control.sampling import Sampler


def alone(kind=DRIVE, start=(0, 0, 0), **keys):
    return Floor(Bases([kind], [start]), **keys)


def send(floor, points, yaws=0.0):
    """As a node does with a nav_msgs/Path, whose unset orientations read as a yaw of 0."""
    poses = np.column_stack([np.real(points), np.imag(points), np.broadcast_to(yaws, len(points))])
    floor.runner.follow({"robot1": {"x": poses[:, 0], "y": poses[:, 1], "yaw": meant_yaws(poses)}})


def away(poses, points):
    return np.abs((poses[:, 0] + 1j * poses[:, 1])[:, None] - points).min(axis=1)


ARC = 1j - 1j * np.exp(1j * np.linspace(0, 1.5, 300))


@pytest.mark.parametrize("kind", [DRIVE, CAR])
def test_a_path_backwards_is_reversed_along(kind):
    send(floor := alone(kind), np.linspace(0, -1, 21))
    poses = floor.run(12)[:, 0]
    assert np.abs(poses[:, 2]).max() < 0.05 and poses[-1] == pytest.approx([-1, 0, 0], abs=0.015)


@pytest.mark.parametrize("kind", [DRIVE, CAR])
def test_a_path_with_a_cusp_changes_gear_there(kind):
    out = np.linspace(0, 1, 21)
    send(floor := alone(kind), np.r_[out, 1 - ARC[1:200]], np.r_[0 * out, np.linspace(0, 1.5, 300)[1:200]])
    poses = floor.run(22)[:, 0]
    assert poses[:, 0].max() == pytest.approx(1, abs=0.02) and np.abs(poses[:, 2]).max() < 1.1
    assert away(poses[-1:], 1 - ARC[199:200]) < 0.03 and poses[-1, 2] == pytest.approx(1, abs=0.09)


@pytest.mark.parametrize(("given", "last", "yaw"), [(250, 0.0, 1.5), (0, -1.0, -1.0), (0, 0.0, 0.0), (300, 3.0, 3.0)])
def test_a_path_ends_at_its_goal_whichever_headings_are_set(given, last, yaw):
    yaws = np.linspace(0, 1.5, 300) * (np.arange(300) < given)
    yaws[-1] = last
    send(floor := alone(), ARC, yaws)
    poses = floor.run(18)[:, 0]
    assert away(poses, ARC).max() < 0.015 and poses[-1] == pytest.approx([ARC[-1].real, ARC[-1].imag, yaw], abs=0.1)
    assert away(poses[-1:], ARC[-1:]) < 0.01


@pytest.mark.parametrize("times", [{}, {"time": [0, 16]}, {"time": [0.5, 16]}])
def test_a_robot_that_faces_away_turns_on_the_spot_first(times):
    floor = alone(start=(0, 0, 2.8))
    floor.runner.follow({"robot1": {"x": [0, 2], "y": [0, 0]} | times})
    poses = floor.run(20)[:, 0]
    assert np.abs(poses[:, 1]).max() < 0.04 and poses[:, 2].min() > -0.2 and poses[-1, 0] == pytest.approx(2, abs=0.01)


def test_a_trajectory_of_a_few_corners_is_driven_along_its_sides():
    floor, corners = alone(), np.array([0, 1, 1 + 1j, 1j])
    floor.runner.follow({"robot1": {"time": [0, 10, 20, 30], "x": corners.real, "y": corners.imag}})
    poses = floor.run(34)[:, 0]
    assert away(poses, np.interp(np.linspace(0, 3, 900), range(4), corners)).max() < 0.04
    assert poses[[150, -1], :2] == pytest.approx(np.array([[1, 0.5], [0, 1]]), abs=0.03)


def test_a_new_plan_on_a_grid_each_second_gives_no_weaving_and_no_halt():
    floor, goal, parts = alone(start=(0, 0, 0.38)), 3 + 1.2j, []
    for _ in range(18):
        points = np.linspace(complex(*floor.bases.poses[0, :2]) - 0.02, goal, 200)
        send(floor, np.array(list(dict.fromkeys(0.05 * np.round(points / 0.05)))), 0.0)
        parts.append(floor.run(1)[:, 0])
    poses = np.concatenate(parts)[20:]
    speeds = np.linalg.norm(np.diff(poses[:, :2], axis=0), axis=1) / STEP
    assert np.abs(poses[:, 2] - 0.38).max() < 0.2 and np.abs(speeds - 0.13).max() < 0.02


def test_a_closed_path_is_driven_whole_at_the_stated_speed():
    circle = 0.4j - 0.4j * np.exp(2j * np.pi * np.linspace(0, 1, 200))
    send(floor := alone(speed=0.2), circle)
    poses = floor.run(17)[:, 0]
    assert np.linalg.norm(np.diff(poses[30:110, :2], axis=0), axis=1).mean() / STEP == pytest.approx(0.2, abs=0.01)
    assert poses[-1] == pytest.approx([0, 0, 2 * np.pi], abs=0.02) and away(poses, circle).max() < 0.02


def correct(floor, shift):
    floor.runner._all.actuators["robot1"].lookout.placement.newest = floor.bases.origins[0] + shift


def test_a_correction_moves_the_goal_smoothly_and_is_no_travel():
    floor = alone()
    floor.send_to([[0.5, 0, 0]])
    floor.run(6)
    correct(floor, [0.3, 0.1, 0.05])
    poses = floor.run(25)[:, 0]
    goal = (0.2 - 0.1j) * np.exp(-0.05j)
    assert poses[-1] == pytest.approx([goal.real, goal.imag, -0.05], abs=0.01)
    assert np.abs(np.array(floor.commands)[60:120, 0, 0]).max() < 0.1 and not (
        floor.runner.warnings or floor.runner.glitches
    )


def test_a_correction_does_not_move_a_robot_that_has_no_goal():
    floor = alone()
    floor.run(2)
    correct(floor, [2, -1, 1])
    assert np.abs(floor.run(10)).max() < 0.02


@pytest.mark.parametrize(("latency", "carried_on"), [(0.15, True), (40.0, False), (-0.2, False)])
def test_a_pose_is_carried_on_from_its_stamp_unless_that_is_of_another_clock(latency, carried_on):
    sampler = Sampler(dh.load_network(alone().bases.network()).subsystems["robot1"], None)
    for now in 100 + np.arange(40) / 20:
        stamp = now - latency
        for signal, value in {"x": 0.2 * stamp, "y": 1.0, "yaw": np.angle(np.exp(1j * stamp))}.items():
            sampler.update(signal, value, now, stamp)
    x, y, yaw = sampler.take(now).x
    time = now if carried_on else stamp
    assert (x, y, np.exp(1j * yaw)) == pytest.approx((0.2 * time, 1, np.exp(1j * time)))


@pytest.mark.parametrize("goal", [(1.5, 1, 2), (0, 0.3, 0), (-0.5, -1, -3), (0, 0, 1.5)])
def test_a_car_reaches_a_pose_and_rests_with_its_wheels_straight(goal):
    (floor := alone(CAR)).send_to([goal])
    off = floor.run(22)[-1, 0] - goal
    assert np.hypot(*off[:2]) < 0.03 and abs(np.angle(np.exp(1j * off[2]))) < 0.09
    assert not np.array(floor.commands)[-20:, 0, 1].any() and not floor.runner.warnings


def test_a_car_finds_a_route_within_a_narrow_area():
    (floor := alone(CAR, radius=0.15, keep_within={"x": [-1.5, 1.5], "y": [-0.6, 0.6]})).send_to([[0, 0, np.pi]])
    poses = floor.run(40)[:, 0]
    assert np.abs(poses[:, 1]).max() < 0.6 and np.hypot(*poses[-1, :2]) < 0.04 and np.cos(poses[-1, 2]) < -0.99


def test_a_car_refuses_a_bend_that_it_cannot_steer_and_a_controller_for_another_wheelbase():
    floor, turned = alone(CAR), np.linspace(0, 3, 50)
    with pytest.raises(dh.BadInput, match="more sharply"):
        floor.runner.follow(
            {"robot1": {"time": 4 * turned, "x": 0.3 * np.sin(turned), "y": 0.3 - 0.3 * np.cos(turned)}}
        )
    with pytest.raises(dh.NoCertificate, match=r"wheelbase of 0\.33"):
        alone(CAR, wheelbase=0.5)


def test_a_base_on_mecanum_wheels_keeps_its_heading_unless_it_is_given_one():
    floor = alone(OMNI, start=(0, 0, 1))
    floor.runner.follow({"robot1": {"time": [0, 4, 8], "x": [0, 1, 1], "y": [0, 0, -1]}})
    poses = floor.run(10)[:, 0]
    assert np.abs(poses[:, 2] - 1).max() < 0.03 and poses[[20, -1], :2] == pytest.approx(
        np.array([[0.5, 0], [1, -1]]), abs=0.04
    )
    send(floor, 1 - 1j + ARC, np.r_[np.zeros(299), -1])
    poses = floor.run(11)[:, 0]
    assert away(poses, 1 - 1j + ARC).max() < 0.02 and poses[-1, 2] == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize(
    "table", [{"x": [0, 1]}, {"x": [0, 1], "y": [0]}, {"x": [0, np.nan], "y": [0, 0]}, {"x": [], "y": []}]
)
def test_a_path_that_is_not_whole_is_refused(table):
    with pytest.raises(dh.BadInput, match="path: expected"):
        alone().runner.follow({"robot1": table})
