"""The safe inputs that `dhinf init` drafts: 0, `hold`, or none."""

import json

import numpy as np
import pytest
import test_bags as bags
import yaml
from commands import dhinf, write_yaml
from sample_logs import write
from scipy.signal import lfilter

import dhinf_ros as dh
from dhinf_ros._drafting.settling import misfit_of
from dhinf_ros._ros.wiring import check_wiring

COUNT, PERIOD = 400, 0.1
ROWS = np.arange(COUNT)
TIMES = PERIOD * ROWS


def steps(seed=0, length=10):
    """Within [-1, 1]."""
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, COUNT // length), length)


def answer(command, poles=(0.7,), dead_time=0, noise=0.005):
    """With a gain of 1, from rest at the first command."""
    denominator = np.poly(poles).real
    moved = command[0] + lfilter([0] * (1 + dead_time) + [denominator.sum()], denominator, command - command[0])
    return moved + noise * np.ptp(command) * np.random.default_rng(9).normal(size=len(command))


COMMANDS = {
    "steps": steps(),
    "noise": steps(length=1),
    "sines": (np.sin(0.05 * ROWS) + np.sin(0.13 * ROWS) + np.sin(0.31 * ROWS)) / 3,
    "one step": np.sign(ROWS - 100.5),
}
LAGS = {
    "quick": {"poles": [0.2]},
    "slow": {"poles": [0.95]},
    "late": {"dead_time": 25},
    "swinging": {"poles": [0.85 + 0.35j, 0.85 - 0.35j]},
    "third order": {"poles": [0.8, 0.7, 0.5], "dead_time": 3},
    "noisy": {"noise": 0.03},
}


@pytest.mark.parametrize("lag", LAGS)
@pytest.mark.parametrize("motion", COMMANDS)
def test_following_is_told_from_another_gain_and_from_an_offset(motion, lag):
    command = 1.5 + COMMANDS[motion]
    output = answer(command, **LAGS[lag])
    assert misfit_of(command, output, 0.1) is not None
    assert misfit_of(command, 0.96 * output, 0.1) is not None
    assert misfit_of(command, output + 0.4, 0.1) is None
    assert misfit_of(command, 1.5 + 0.7 * (output - 1.5), 0.1) is None


def test_a_long_log_with_gaps_that_starts_away_from_rest():
    command = np.tile(steps(), 20)
    output = answer(command, [0.98]) + 3 * 0.98 ** np.arange(len(command))
    command[:5] = output[1000:1100] = output[::7] = np.nan
    assert misfit_of(command, output, 0.1) is not None


@pytest.mark.parametrize("gain", [0.003, 0.01, 0.03, 0.1])
def test_what_sums_a_command_does_not_follow_it(gain):
    assert misfit_of(steps(), gain * np.cumsum(steps()), 0.2) is None


def drafted(tmp_path, log, *flags):
    """The draft's subsystems, and what `init` said."""
    if isinstance(log, dict):
        log = write(tmp_path / "log.csv", {"time": TIMES} | log)
    said = dhinf("init", log, *flags, "--out", tmp_path / "network.yaml")
    assert said.code == 0, said.err
    return dh.load_network(tmp_path / "network.yaml").subsystems, said


U = 50 + 20 * steps()


@pytest.mark.parametrize(
    ("command", "output", "values", "safe"),
    [
        ("cmd", "y", answer(U), "hold"),
        ("position_cmd", "position", 0.9 * answer(U), "hold"),
        ("motor_cmd", "motor_angle", answer(U), "hold"),
        ("valve", "opening", answer(U), "hold"),
        ("heater", "temperature", answer(U), 0),
        ("pump", "level", answer(U), 0),
        ("torque", "angle", answer(U), 0),
        ("T05_Wh", "level", answer(U), 0),
        ("speed_setpoint", "y", answer(U), 0),
        ("vx_cmd", "y", answer(U), 0),
        ("cmd (rad/s)", "y", answer(U), 0),
        ("cmd", "speed", answer(U), 0),
        ("motor_cmd", "angle", np.cumsum(U), 0),
        ("u", "temperature", 20 + answer(U), None),
        ("heater_setpoint", "temperature", answer(U), None),
        ("coolant_temp_cmd", "level", 0.5 * answer(U), None),
        ("cmd", "flow", answer(U), None),
        ("position_cmd", "position", np.radians(answer(U)), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_names_and_the_log_decide(tmp_path, command, output, values, safe):
    subsystems, said = drafted(tmp_path, {output: values, command: U}, "--inputs", command)
    (own,) = subsystems.values()
    (name,) = own.keys.inputs
    assert own.keys.safe_input.get(name) == safe
    assert own.held_inputs == ({name: output} if safe == "hold" else {})
    assert (f"safe_input.{name}" in said.err) == (safe is None)
    assert ("# open: " in (tmp_path / "network.yaml").read_text()) == (safe is None)


def test_a_speed_with_no_name_is_known_by_the_output_that_sums_it(tmp_path):
    speed = answer(steps())
    subsystems, _ = drafted(tmp_path, {"x": PERIOD * np.cumsum(speed), "y": speed, "u": steps()})
    assert subsystems["plant"].keys.safe_input == {}


def test_hold_is_paired_with_the_position_and_not_with_the_speed(tmp_path):
    position = answer(steps())
    columns = {"speed": np.diff(position, prepend=position[0]) / PERIOD, "position": position, "cmd": steps()}
    assert drafted(tmp_path, columns)[0]["plant"].held_inputs == {"cmd": "position"}


def test_several_joints_and_a_heater_in_one_subsystem(tmp_path):
    columns = {"arm/knee": answer(steps(1)), "arm/temp": 20 + answer(U), "arm/hip": answer(steps(2))}
    columns |= {"arm/heater": U, "arm/u1": steps(2), "arm/u2": steps(1)}
    arm = drafted(tmp_path, columns)[0]["arm"]
    assert arm.held_inputs == {"u1": "hip", "u2": "knee"} and arm.keys.safe_input["heater"] == 0


def array(values):
    return bags.T["std_msgs/msg/Float64MultiArray"](bags.T["std_msgs/msg/MultiArrayLayout"]([], 0), np.array(values))


def trajectory(values):
    soon = bags.T["builtin_interfaces/msg/Duration"](0, 10**8)
    speeds, none = np.array(values) / 7, np.zeros(0)
    point = bags.T["trajectory_msgs/msg/JointTrajectoryPoint"](np.array(values), speeds, none, none, soon)
    return bags.T["trajectory_msgs/msg/JointTrajectory"](bags.header(-bags.EPOCH), ["wrist", "elbow"], [point])


def arm_bag(tmp_path, topic, message, commands, positions, names=("elbow", "wrist")):
    """The commands go out in the opposite order to the joints' states."""
    records = []
    speeds = np.gradient(positions, PERIOD, axis=1)
    for k, time in enumerate(TIMES):
        arrays = np.array(positions)[:, k].copy(), speeds[:, k].copy(), np.zeros(0)
        state = bags.T["sensor_msgs/msg/JointState"](bags.header(time), list(names), *arrays)
        records += [("/joint_states", time, state), (topic, time + 0.001, message([one[k] for one in commands[::-1]]))]
    return bags.write(tmp_path / "bag", records)


def held_fields(subsystems):
    topics = [(own.keys.topics, own.held_inputs) for own in subsystems.values()]
    return {of[name].field: of[output].field for of, held in topics for name, output in held.items()}


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    ("topic", "message", "fields"),
    [
        ("/forward_position_controller/commands", array, ["data[1]", "data[0]"]),
        ("/arm_v2/motor_position_controller/commands", array, ["data[1]", "data[0]"]),
        ("/arm/joint_trajectory", trajectory, ["points[0].positions[elbow]", "points[0].positions[wrist]"]),
    ],
)
def test_each_joint_of_a_bag_is_held_at_its_own_position(tmp_path, topic, message, fields, together):
    commands = [1.5 + 0.3 * steps(1), 0.3 * steps(1 if together else 2)]
    subsystems, said = drafted(tmp_path, arm_bag(tmp_path, topic, message, commands, list(map(answer, commands))))
    assert held_fields(subsystems) == dict(zip(fields, ["position[elbow]", "position[wrist]"], strict=True))
    assert all(list(own.keys.safe_input.values()) == ["hold"] for own in subsystems.values())
    assert "safe_input" not in said.err
    check_wiring(dh.load_network(tmp_path / "network.yaml"))


def test_joints_with_no_names_are_put_in_the_order_of_their_commands(tmp_path):
    commands = [steps(1), steps(2)]
    bag = arm_bag(tmp_path, "/arm/commands", array, commands, list(map(answer, commands)), names=())
    assert held_fields(drafted(tmp_path, bag)[0]) == {"data[1]": "position[0]", "data[0]": "position[1]"}


def test_a_position_command_that_the_log_does_not_bear_out_is_named(tmp_path):
    commands = [steps(1), steps(2)]
    bag = arm_bag(tmp_path, "/position_controller/commands", array, commands, [answer(one) / 50 for one in commands])
    assert "subsystems.elbow.safe_input.commands1: a stop sends it the value of" in drafted(tmp_path, bag)[1].err


@pytest.mark.parametrize("valve", [U, np.clip(100 * steps(), 0, 100), np.resize([1.0, 1.0, -1.0, -1.0], COUNT)])
def test_hardware_refuses_an_open_safe_input_until_it_is_stated(tmp_path, valve):
    drafted(tmp_path, {"level": 3 + 0.1 * answer(valve), "valve": valve})
    document = yaml.safe_load((tmp_path / "network.yaml").read_text())
    plant = document["subsystems"]["plant"]
    plant["topics"] = {"level": {"topic": "/level"}, "valve": {"topic": "/valve"}}
    with pytest.raises(dh.BadInput, match=r"subsystems\.plant\.safe_input: found none for valve"):
        check_wiring(dh.load_network(document))
    plant["safe_input"] = {"valve": plant["limits"]["valve"][0]}
    check_wiring(dh.load_network(document))


def test_an_open_safe_input_leaves_the_design_as_it_is(tmp_path):
    valve = np.clip(100 * steps(length=4), 0, 100)
    drafted(tmp_path, {"level": 3 + 0.1 * answer(valve), "valve": valve})
    document = yaml.safe_load((tmp_path / "network.yaml").read_text())
    document["subsystems"]["plant"] |= {"operating_point": {}, "safe_input": {"valve": 0}}
    gammas = []
    for network in (tmp_path / "network.yaml", write_yaml(tmp_path / "stated.yaml", document)):
        assert dhinf("synthesize", network, tmp_path / "log.csv", "--out", network.with_suffix(".json")).code == 0
        gammas.append(json.loads(network.with_suffix(".json").read_text())["gamma"])
    assert gammas[0] == pytest.approx(gammas[1], rel=1e-3)
