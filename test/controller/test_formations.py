"""Formations that are given one path, and vehicles whose odometry drops out."""

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks.robots.bases import CAR, DRIVE, OMNI, RADIUS, STEP, Bases, Floor, closest
from benchmarks.robots.crowds import lossy_beacons

WINGS = [-0.5, 0.35], [-0.5, -0.35]


def triangle(kinds=(DRIVE,) * 3, starts=WINGS, **keys):
    places = {f"robot{number}": {"follows": "robot1", "offset": place} for number, place in enumerate(WINGS, 2)}
    return Floor(Bases(kinds, [[0, 0, 0], *([*start, 0] for start in starts)]), radius=RADIUS, **places, **keys)


def off_their_places(poses, places=WINGS):
    """As (samples, followers)."""
    points = poses[..., 0] + 1j * poses[..., 1]
    return np.abs(points[:, 1:] - points[:, :1] - np.exp(1j * poses[:, :1, 2]) * (np.array(places) @ [1, 1j]))


def bend(radius, angle):
    """Half a metre straight on, and then to the left."""
    turned = np.linspace(0, angle, 100)
    return {"x": np.r_[0, 0.5 + radius * np.sin(turned)], "y": np.r_[0, radius * (1 - np.cos(turned))]}


@pytest.mark.parametrize("kinds", [(DRIVE,) * 3, (CAR, OMNI, DRIVE)])
def test_the_leader_slows_in_a_bend_for_its_outer_follower(kinds):
    floor = triangle(kinds, robot1={"speed": 0.22})
    floor.runner.follow({"robot1": bend(0.9, 3)})
    with lossy_beacons(0):
        poses = floor.run(30)
    speeds = np.linalg.norm(np.diff(poses[:, 0, :2], axis=0), axis=1) / STEP
    assert off_their_places(poses).max() < 0.09 and off_their_places(poses).mean() < 0.02
    assert 0.08 < speeds[80:140].mean() < 0.17 and poses[-1, 0, 1] == pytest.approx(1.79, abs=0.03)
    assert not floor.runner.warnings


@pytest.mark.parametrize("held", [0, 2])
def test_all_wait_while_one_is_held_back(held):
    floor = triangle()
    floor.runner.follow({"robot1": {"time": [0, 20], "x": [0, 2.5], "y": [0, 0]}})
    floor.run(4)
    floor.bases.is_held[held] = True
    waiting = floor.run(6)
    floor.bases.is_held[held] = False
    poses = floor.run(22)
    assert off_their_places(waiting).max() < 0.15 and np.abs(waiting[-1] - waiting[-20])[:, :2].max() < 0.02
    assert poses[-1, 0, 0] == pytest.approx(2.5, abs=0.01) and off_their_places(poses)[-1].max() < 0.01


def test_followers_stand_until_their_leader_has_a_goal_and_then_go_round_with_it():
    floor = triangle(starts=[[-0.8, -0.6], [0.6, 0.7]])
    assert np.ptp(floor.run(3), axis=0).max() < 0.02
    floor.send_to([[0.3, 1, np.pi]])
    poses = floor.run(60)
    assert poses[-1, 0, :2] == pytest.approx([0.3, 1], abs=0.01) and off_their_places(poses)[-1].max() < 0.02
    assert closest(poses) > 2 * RADIUS


def test_a_hold_stops_the_whole_formation():
    floor = triangle()
    floor.runner.follow({"robot1": {"x": [0, 3], "y": [0, 0]}})
    floor.run(5)
    floor.runner.hold()
    poses = floor.run(5)
    assert np.abs(poses[-1] - poses[0]).max() < 0.1 and np.ptp(poses[-20:], axis=0).max() < 0.01


def test_a_follower_goes_round_a_robot_in_its_lane():
    bases = Bases((DRIVE,) * 3, [[0, 0, 0], [-0.5, 0.5, 0], [1, 0.55, 0]])
    floor = Floor(bases, radius=RADIUS, robot2={"follows": "robot1", "offset": [-0.5, 0.5]})
    floor.runner.follow({"robot1": {"x": [0, 3], "y": [0, 0]}})
    poses = floor.run(50)
    assert closest(poses) > 2 * RADIUS and poses[-1, :2, :2] == pytest.approx(np.array([[3, 0], [2.5, 0.5]]), abs=0.02)


def test_a_follower_of_two_keeps_between_them():
    bases = Bases((DRIVE,) * 3, [[0, 0.6, 0], [0, -0.6, 0], [-0.4, 0, 0]])
    floor = Floor(bases, robot3={"follows": ["robot1", "robot2"], "offset": [-0.4, 0]})
    floor.runner.follow(
        {
            name: {"time": [0, 15], "x": [0, end], "y": [y, y]}
            for name, end, y in [("robot1", 2, 0.6), ("robot2", 1, -0.6)]
        }
    )
    poses = floor.run(20)
    assert np.abs(poses[:, 2, :2] - poses[:, :2, :2].mean(axis=1) + [0.4, 0]).max() < 0.03
    assert poses[-1, 2, 0] == pytest.approx(1.1, abs=0.01)


def test_a_platoons_gaps_grow_with_its_speed_and_no_follower_surges():
    keys = {f"robot{n + 1}": {"follows": f"robot{n}", "offset": [-0.5, 0], "time_gap": 1.5} for n in (1, 2)}
    floor = Floor(Bases((DRIVE,) * 3, [[-0.5 * n, 0, 0] for n in range(3)]), **keys)
    floor.runner.follow({"robot1": {"time": [0, 20], "x": [0, 3], "y": [0, 0]}})
    places = floor.run(36)[..., 0]
    assert -np.diff(places[180]) == pytest.approx([0.5 + 1.5 * 0.15] * 2, abs=0.01)
    assert -np.diff(places[-1]) == pytest.approx([0.5] * 2, abs=0.01)
    quickest = np.diff(places[::10], axis=0).max(axis=0)
    assert (np.diff(quickest) < 0.005).all()


def blind(floor, robot, samples):
    first = len(floor.commands)

    def sensor(poses):
        poses[robot] *= np.nan if len(floor.commands) < first + samples else 1
        return poses

    floor.sensor = sensor


@pytest.mark.parametrize(("robot", "has_places"), [(0, True), (1, True), (0, False)])
def test_a_robot_without_odometry_halts_the_others_wait_and_all_go_on(robot, has_places):
    floor = (
        triangle()
        if has_places
        else Floor(Bases((DRIVE,) * 2, [[0, 0, 0], [-0.5, 0.35, 0]]), robot2={"follows": "robot1"})
    )
    floor.runner.follow({"robot1": {"time": [0, 20], "x": [0, 2.4], "y": [0, 0]}})
    if not has_places:
        floor.runner.follow({"robot2": {"time": [0, 20], "x": [-0.5, 1.9], "y": [0.35, 0.35]}})
    floor.run(4)
    blind(floor, robot, 40)
    waiting = floor.run(4)
    assert "odometry is missing" in " ".join(floor.runner.warnings) and floor.commands[-1][robot] == [0, 0]
    poses = floor.run(22)
    assert (
        off_their_places(waiting[:, :2], WINGS[:1]).max() < 0.15
        and np.abs(waiting[-1] - waiting[-10])[:, 0].max() < 0.02
    )
    assert poses[-1, :2, 0] == pytest.approx([2.4, 1.9], abs=0.01) and not floor.runner.alarm


def test_a_lasting_loss_of_the_odometry_stops_the_fleet():
    floor = triangle()
    floor.run(1)
    blind(floor, 1, 1000)
    floor.run(4.9)
    with pytest.raises(dh.DhinfError, match=r"robot2: .* is not finite"):
        floor.run(0.3)
