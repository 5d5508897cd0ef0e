"""Trajectories, followers and vehicles in a user's own loop, on plants that share no code with the product."""

import json
from functools import cache

import numpy as np
import pytest
from commands import dhinf, write_yaml

import dhinf_ros as dh
from benchmarks.independent_loop import Faults, closed_loop
from benchmarks.robots import arm, motion
from benchmarks.robots.column import GAP, SAMPLES, SPEED, STEP, Column
from dhinf_ros._controller.file.writing import digest_of
from dhinf_ros._controller.runtime.stepping import exchange_messages

RAIL, RAILS, DRIVES = Column(1), Column(3), Column(2, steers=True)


@cache
def designed(column):
    return column.designed(0)


def on_a_rail(samples, before_each):
    """The positions and commands of one robot, whose runner `before_each` is given with the sample's number."""
    runner = designed(RAIL).runner(RAIL.network())

    def step(sample, y):
        before_each(runner, sample)
        return np.array([runner.step({"robot1": {"x": y[0]}})["robot1"]["v"]])

    return [rows[:, 0] for rows in motion.driven(step, *Column(1, noise=0).plant(0), samples)]


@pytest.mark.parametrize("column", [RAILS, DRIVES])
def test_a_column_follows_its_route_to_about_its_sensors_noise(column):
    readings, commands = motion.driven(column.tracker(designed(column)), *column.plant(1), SAMPLES)
    assert column.figures(readings, commands)["error, mm"] < 2.5
    assert not column.steers or np.abs(np.diff(readings[:, 2])).max() > 6, "the yaw wraps on the way"


@pytest.mark.parametrize("column", [RAILS, DRIVES])
def test_followers_stop_behind_a_robot_that_stalls_and_all_catch_up(column):
    plant = column.plant(1, stall=range(100, 130))
    readings, _ = motion.driven(column.tracker(designed(column)), *plant, SAMPLES)
    places = column.places(readings)
    assert np.abs(np.diff(places, axis=1)).min() > 0.6 * GAP
    assert np.abs(places[-1] - column.places(column.route())[SAMPLES - 1]).max() < 0.01


def test_neither_a_push_nor_gamma_grows_down_a_column():
    column = Column(8)
    controller = column.designed(0)
    assert (np.diff(column.peaks_after_a_push(controller)) < 0).all()
    assert controller.gamma < 2 * designed(RAILS).gamma


def test_a_follower_that_hears_nothing_slows_down_and_later_catches_up(monkeypatch):
    column, lost = Column(2), {"robot1": set(), "robot2": set()}
    keys = column.network() | {"link_loss": "any"}
    controller = motion.designed(keys, *column.plant(0), 800, 0)
    monkeypatch.setattr(
        "dhinf_ros._controller.runtime.together.exchange_messages", lambda *given: exchange_messages(*given, lost)
    )
    tracker = motion.following(controller, keys, column.route())

    def step(sample, y):
        lost["robot2"] = {"robot1"} if 100 <= sample < 125 else set()
        return tracker(sample, y)

    readings, _ = motion.driven(step, *column.plant(1), SAMPLES)
    assert controller.gamma_lossy >= controller.gamma
    assert (readings[125, 1] - readings[120, 1]) / (5 * STEP) < 0.2 * SPEED
    assert np.abs(readings[-1] - column.route()[SAMPLES - 1]).max() < 0.01


def test_the_bound_of_followers_holds_on_the_true_plant():
    own = {"states": ["x"], "inputs": ["u"], "integral": {"x": 0.5}, "weights": {"x": 1, "u": 0.1}}
    subsystems = {"a": own, "b": own | {"follows": "a"}, "c": own | {"follows": "b"}}
    keys = {"sample_time": 1, "noise": {"model": "energy", "bound": 0.01}, "subsystems": subsystems}
    poles = {"a": 1.0, "b": 0.95, "c": 1.02}
    plant = {name: {"A": {name: [[pole]]}, "B": [[0.5]]} for name, pole in poles.items()}
    controller = dh.synthesize(keys, dh.simulate(keys, plant, samples=60))
    model = {
        name: {(name, "x", 0): np.array([[pole]]), (name, "u", 0): np.array([[0.5]])} for name, pole in poles.items()
    }
    gain = closed_loop(keys, model, controller._record.parts, Faults()).norm("hinf")
    assert controller.gamma / 3 < gain <= controller.gamma


@pytest.mark.parametrize("spoil", ["leader", "gain"])
def test_following_is_part_of_the_certificate(tmp_path, spoil):
    designed(RAILS).save(path := tmp_path / "controller.json")
    assert dhinf("verify", path, write_yaml(tmp_path / "network.yaml", RAILS.network())).code == 0
    document = json.loads(path.read_text())
    follower = document["subsystems"]["robot3"]
    if spoil == "leader":
        del follower["leader"]
    else:
        follower["theta"][-1][-2] *= 3
    solve, _ = document.pop("solve"), document.pop("digest")
    path.write_text(json.dumps(document | {"digest": digest_of(document), "solve": solve}))
    assert dhinf("verify", path).code in (2, 3)


@pytest.mark.parametrize(
    ("follows", "cause"), [({"a": "b", "b": "a"}, "in a circle"), ({"a": "a"}, "in a circle"), ({"a": "z"}, "'z'")]
)
def test_a_column_needs_a_leader(follows, cause):
    subsystems = {name: {"outputs": ["x"], "inputs": ["v"], "follows": follows.get(name)} for name in "ab"}
    with pytest.raises(dh.BadInput, match=cause):
        dh.load_network({"sample_time": 1, "subsystems": subsystems})


def test_a_new_trajectory_replaces_the_old_one_with_no_jump():
    def ask(runner, sample):
        if sample in (0, 50):
            runner.follow({"robot1": {"time": [10], "x": [2.0 if sample else 1.0]}})

    positions, commands = on_a_rail(200, ask)
    expected = np.interp(np.arange(200), [0, 50, 150], [0, 0.5, 2])
    assert np.abs(positions - expected).max() < 0.03 and abs(positions[100] - expected[100]) < 1e-3
    assert commands.max() < 0.3


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"time": [0, 1], "x": [0, np.nan]}, "finite"),
        ({"time": [0, 2, 1], "x": [0, 0, 0]}, "does not go on"),
        ({"time": [0, 1], "x": [0]}, "time"),
        ({"time": [0, 1], "y": [0, 0]}, "'y'"),
    ],
)
def test_a_bad_trajectory_is_refused_and_the_old_one_goes_on(table, cause):
    def ask(runner, sample):
        if sample == 0:
            runner.follow({"robot1": {"time": [0, 5], "x": [0, 0.5]}})
        elif sample == 10:
            with pytest.raises(dh.BadInput, match=cause):
                runner.follow({"robot1": table})

    assert on_a_rail(80, ask)[0][-1] == pytest.approx(0.5, abs=1e-3)


def test_a_vehicle_refuses_a_path_that_is_too_quick_for_it():
    with pytest.raises(dh.BadInput, match="needs v = 1 at 0 s"):
        designed(DRIVES).runner(DRIVES.network()).follow({"robot1": {"time": [0, 1], "x": [0, 1], "y": [0, 0]}})


@pytest.mark.parametrize("every", [1, 3])
def test_streamed_set_points_have_no_lag_and_stop_with_the_stream(every):
    def stream(runner, sample):
        if sample <= 90 and sample % every == 0:
            runner.set_point({"robot1": {"x": 0.02 * sample}})

    positions, _ = on_a_rail(160, stream)
    assert np.abs(positions - 0.02 * np.arange(160))[60:90].max() < 0.002
    assert positions[-1] == pytest.approx(1.8, abs=1e-3)


@pytest.mark.parametrize("goal", [(-1.0, 0.5, 3.0), (0.5, -1.0, -2.5)])
def test_a_vehicle_drives_from_rest_to_a_pose_on_any_heading(goal):
    column = Column(1, steers=True)
    runner = designed(column).runner(column.network())
    runner.set_point(motion.by_subsystem(column.network(), goal))

    def step(_, y):
        return np.array(list(runner.step(motion.by_subsystem(column.network(), y))["robot1"].values()))

    readings, _ = motion.driven(step, *column.plant(1), 250)
    assert readings[-1] == pytest.approx(goal, abs=0.02) and not runner.warnings


def test_a_vehicle_needs_no_more_command_far_from_its_log():
    runner = designed(DRIVES).runner(DRIVES.network())
    runner.follow({"robot1": {"time": [0, 10], "x": [0, 1], "y": [0, 0]}})
    runner.step(motion.by_subsystem(DRIVES.network(), DRIVES.route()[0]))
    model = runner._all.models["robot1"].now.plan_model
    assert np.abs(model.steps[-1, model.u["robot1"]]).max() < 1e-12


def test_a_vehicles_experiment_stays_in_its_area():
    column = Column(1, steers=True)
    keys = column.network()
    keys["subsystems"]["robot1"]["keep_within"] = {"x": [-0.3, 0.3], "y": [-0.3, 0.3]}
    readings, _ = motion.driven(motion.experiment(keys, 0), *column.plant(0), 3000)
    assert 0.05 < np.abs(readings[:, :2]).max() < 0.3


def test_an_arm_follows_sines_with_half_the_error_of_a_pid():
    _, ours, pid = arm.Arm("speed").compared(7)
    assert ours["error, mrad"] < 0.5 * pid["error, mrad"] and ours["movement"] < 2 * pid["movement"]


def test_a_hold_stops_an_arm_under_torques_in_mid_swing_and_keeps_it_there():
    machine, held_at = arm.Arm("torque"), round(3 / arm.STEP)
    keys = machine.network()
    runner, times = machine.designed(7).runner(keys), arm.STEP * np.arange(len(arm.sines()))
    runner.follow({name: own | {"time": times} for name, own in motion.by_subsystem(keys, arm.sines().T).items()})

    def step(sample, y):
        if sample == held_at:
            runner.hold()
        return np.array([own["torque"] for own in runner.step(motion.by_subsystem(keys, y)).values()])

    angles, _ = motion.driven(step, *machine.plant(), 2 * held_at)
    speeds = np.abs(np.diff(angles, axis=0)) / arm.STEP
    assert speeds[held_at - 1].max() > 1 and np.abs(angles[held_at:] - angles[held_at]).max() < 0.1
    assert np.ptp(angles[held_at + round(1 / arm.STEP) :], axis=0).max() < 0.002 and not runner.alarm
