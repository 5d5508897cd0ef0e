"""Vehicles that share a floor keep clear of each other, and within their area."""

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks.robots.bases import CAR, DRIVE, OMNI, RADIUS, Bases, Floor, closest
from benchmarks.robots.crowds import Layout, lossy_beacons
from dhinf_ros._controller.runtime.floor.brake import Disc, speed_among
from dhinf_ros._controller.runtime.floor.vehicle_actuator import actuator_for, exchange_beacons
from dhinf_ros._simulation.experiment import Sensed, experiment_log

PAIR, FOUR, MIXED = (DRIVE,) * 2, (DRIVE,) * 4, (DRIVE, OMNI, CAR)
FACING = [[-1, 0, 0], [1, 0, np.pi]]


def misses(poses, goals):
    return np.linalg.norm(poses[-1, : len(goals), :2] - np.array(goals)[:, :2], axis=-1).max()


def test_random_layouts_with_lost_and_late_messages():
    """The benchmark has the share that arrives in time; these few only show that most do."""
    layouts = [Layout.drawn(seed, FOUR, 4) for seed in range(300, 304)] + [Layout.drawn(304, MIXED, 3)]
    nearest, delays = zip(*(layout.under_dhinf() for layout in layouts), strict=True)
    assert (
        min(nearest) > 2 * RADIUS and np.isfinite(delays := np.concatenate(delays)).all() and np.mean(delays < 3) > 0.9
    )


def test_robots_that_meet_head_on_would_touch_without_a_radius_and_pass_with_one():
    goals = [[1, 0, 0], [-1, 0, np.pi]]
    for radius, touches in (None, True), (RADIUS, False):
        floor = Floor(Bases(PAIR, FACING), radius=radius)
        floor.send_to(goals)
        poses = floor.run(20)
        assert (closest(poses) < 2 * RADIUS) == touches and misses(poses, goals) < 0.01 and not floor.runner.warnings


def test_two_that_each_stand_on_the_goal_of_the_other_change_places():
    floor, goals = Floor(Bases(PAIR, [[0, 0, 0], [0.4, 0, np.pi]]), radius=RADIUS), [[0.4, 0, 0], [0, 0, 0]]
    floor.send_to(goals)
    poses = floor.run(40)
    assert closest(poses) > 2 * RADIUS and misses(poses, goals) < 0.02


def test_the_commands_are_untouched_while_nobody_is_near():
    commands = []
    for radius in None, RADIUS:
        floor = Floor(Bases(PAIR, [[0, 0, 0], [0, 3, 0]]), radius=radius)
        floor.run(10)  # in the first sample nobody has been heard, so that one's noise is cut
        floor.send_to([[1, 0.5, 1], [1, 3, 0]])
        floor.run(10)
        commands.append(np.array(floor.commands[100:]))
    assert np.abs(commands[0] - commands[1]).max() < 1e-6


@pytest.mark.parametrize("cut_from", [0, 30])
def test_robots_that_cannot_hear_each_other_stop_short_and_go_on_when_they_do(cut_from):
    floor, goals = Floor(Bases(PAIR, FACING), radius=RADIUS), [[1, 0, 0], [-1, 0, np.pi]]
    floor.send_to(goals)
    with lossy_beacons(0, is_cut=lambda *_: cut_from <= len(floor.commands) < 120):
        deaf = floor.run(12)
        assert any("stands until" in text or "held back" in text for text in floor.runner.warnings)
        later = floor.run(20)
    assert np.abs(deaf[-1] - deaf[-10])[:, :2].max() < 1e-3
    assert closest(np.vstack([deaf, later])) > 2 * RADIUS and misses(later, goals) < 0.01


def test_a_robot_whose_drive_has_died_is_driven_around():
    floor = Floor(Bases(PAIR, [[0, 0, 0], [0.7, -0.5, np.pi / 2]]), radius=RADIUS)
    floor.send_to(goals := [[1.6, 0, 0], [0.7, 1, 0]])
    floor.run(3)
    floor.bases.is_held[1] = True
    poses = floor.run(11)
    assert closest(poses) > 2 * RADIUS and misses(poses, goals[:1]) < 0.02


def test_a_trajectory_goes_round_a_parked_robot_and_catches_up_with_its_times():
    floor = Floor(Bases(PAIR, [[0, 0, 0], [1, 0, 0]]), radius=RADIUS)
    floor.runner.follow({"robot1": {"time": [0, 25], "x": [0, 3], "y": [0, 0]}})
    poses = floor.run(22)
    assert closest(poses) > 2 * RADIUS and np.abs(poses[:, 1] - [1, 0, 0]).max() < 0.01
    assert poses[-1, 0] == pytest.approx([0.12 * 22, 0, 0], abs=0.015)


def test_a_way_round_stays_within_the_area():
    area = {"x": [-0.5, 2.5], "y": [-0.2, 1]}
    floor = Floor(Bases(PAIR, [[0, 0, 0], [1, 0.02, 0]]), radius=RADIUS, keep_within=area)
    floor.send_to([[2, 0, 0]])
    poses = floor.run(20)
    assert poses[:, 0, 1].min() > -0.2 and closest(poses) > 2 * RADIUS and misses(poses, [[2, 0, 0]]) < 0.01
    with pytest.raises(dh.BadInput, match="outside its band"):
        floor.send_to([[3, 0, 0]])


def test_the_brake_alone_holds_robots_apart_whatever_they_are_commanded():
    """Each drives at its top speed at the next one, with nothing learned, and most messages late or lost."""
    bases = Bases(MIXED, [[0, 0, 0], [1.5, 0, 2], [0.7, 1.2, -2]])
    network = dh.load_network(bases.network(radius=RADIUS))
    actuators, rng, poses = {name: actuator_for(network, name) for name in bases.names}, np.random.default_rng(0), []
    for sample in range(400):
        commands = []
        for place, (actuator, reading) in enumerate(zip(actuators.values(), bases.read(), strict=True)):
            actuator.lookout.see(sample, reading, actuator.last, None, is_driven=True)
            way = complex(*(bases.poses[place - 1] - bases.poses[place])[:2]) * np.exp(-1j * bases.poses[place, 2])
            wanted = [way.real, way.imag, 0] if bases.kinds[place] == OMNI else [1, np.angle(way)]
            commands.append(actuator.as_sent(actuator.limited(9 * np.array(wanted))).tolist())
        if rng.random() < 0.5:
            exchange_beacons(actuators)
        bases.step(commands)
        poses.append(bases.poses)
    assert 2 * RADIUS < closest(np.array(poses)) < 2 * RADIUS + 0.08


def test_no_point_that_the_other_may_be_at_is_neared_faster_than_its_gap_allows():
    rng = np.random.default_rng(0)
    for _ in range(300):
        own, other = (Disc(complex(*rng.uniform(-0.6, 0.6, 2)), rng.uniform(0, 0.2), RADIUS) for _ in range(2))
        direction = rng.uniform(-np.pi, np.pi)
        speed = min(speed_among(own, direction, [other], closing=0.4), 10)
        ours, theirs = (one.middle + one.spread * np.exp(2j * np.pi * rng.random(200)) for one in (own, other))
        nearing = speed * np.cos(direction - np.angle(theirs - ours))
        assert (nearing <= np.maximum(np.abs(theirs - ours) - 2 * RADIUS, 0) / 0.4 + 1e-12).all()


def test_a_robot_talks_to_few_of_a_large_fleet():
    def beacons_of_the_first(side):
        starts = [[4 * row, 4 * column, 0] for row in range(side) for column in range(side)]
        network = dh.load_network(Bases([DRIVE] * side**2, starts).network(radius=RADIUS))
        actuators, watched = {name: actuator_for(network, name) for name in network.names}, []
        for sample in range(200):
            for one in actuators.values():
                one.lookout.see(sample, np.zeros(3), one.last, None, is_driven=True)
            watched.append(len(actuators["robot1"].lookout.traffic.watched))
            exchange_beacons(actuators)
        return np.mean(watched[5:])

    assert beacons_of_the_first(6) < 1 and beacons_of_the_first(2) > 0


def test_automatic_experiments_keep_clear_come_home_and_give_a_controller():
    bases = Bases(MIXED, starts := [[0, 0, 0], [0.42, 0, 1], [0, 0.45, -1.5]])
    network, poses = dh.load_network(bases.network(radius=RADIUS)), []
    vehicles = [own.vehicle for own in network.subsystems.values()]

    def advance(rates):
        if rates is not None:
            bases.step([one.commands(own).tolist() for one, own in zip(vehicles, np.split(rates, [2, 5]), strict=True)])
        poses.append(bases.poses)
        return [
            Sensed(np.zeros(len(one.states)), pose, np.empty(0))
            for one, pose in zip(vehicles, bases.read(), strict=True)
        ]

    log = experiment_log(network, advance, None, 0)
    assert len(poses) == 601 and closest(np.array(poses)) > 2 * RADIUS and misses(np.array(poses), starts) < 0.1
    floor = Floor(bases, radius=RADIUS)
    floor.runner = dh.synthesize(network, log).runner(network)
    floor.send_to(goals := [[-1, -0.5, 1], [1.5, 0, 0], [0, 2, 0]])
    assert misses(floor.run(25), goals) < 0.035 and not floor.runner.alarm


def test_vehicles_that_seem_to_be_in_one_place_are_told_so():
    floor = Floor(Bases(PAIR, FACING), radius=RADIUS, start_pose=None)
    floor.run(1)
    assert "check `start_pose`" in floor.runner.warnings[0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"wheelbase": 0.3}, "only a car"),
        ({"vehicle": CAR}, "wheelbase: found none"),
        ({"vehicle": CAR, "wheelbase": 0.3}, "an angle in radians"),
        ({"speed": 0.5}, "at most its top speed"),
        ({"offset": [-0.5, 0]}, "1 place.s. for 0 leader"),
        ({"follows": "robot1", "offset": [0.1, 0.1]}, "would touch"),
        ({"follows": "robot1", "offset": [1, 2, 3]}, "a follower's place"),
        ({"follows": "robot1", "time_gap": 1}, "offset: found none"),
        ({"limits": {"v": [0, 1], "omega": [-1, 1]}}, "cannot reverse"),
        ({"vehicle": None}, "only a vehicle"),
    ],
)
def test_a_vehicles_keys_are_checked(keys, cause):
    with pytest.raises(dh.BadInput, match=cause):
        dh.load_network(Bases(PAIR, FACING).network(radius=RADIUS, robot2=keys))
