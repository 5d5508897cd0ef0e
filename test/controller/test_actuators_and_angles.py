"""Crooked actuators and angles that wrap, in the log and in the running loop."""

from dataclasses import replace

import numpy as np
import pytest
from commands import dhinf, write_yaml

import dhinf_ros as dh
from benchmarks.plants import unlogged
from benchmarks.plants.loop import law_of, run
from benchmarks.spoiled import step_behind
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._network.actuator_map import ActuatorMap
from dhinf_ros._network.angles import turn_jumps

SHAPES = {
    "dead band": lambda u: u - np.clip(u, -0.2, 0.3),
    "saturation": lambda u: np.clip(u, -0.6, 0.4),
    "both": lambda u: np.clip(u - np.clip(u, -0.2, 0.2), -0.5, 0.5),
    "weaker backwards": lambda u: np.maximum(u, u / 3),
}


def crooked(shape, **keys):
    case = replace(unlogged.case("saturating", 0), shape=shape)
    for own in case.subsystems.values():
        own |= keys
    return case, dh.synthesize(case.network, case.log(1500, 0))


@pytest.mark.parametrize("name", SHAPES)
def test_the_learned_map_is_the_true_one_and_gamma_holds_behind_it(name, tmp_path):
    case, controller = crooked(SHAPES[name])
    controller.save(tmp_path / "c.json")
    commands = np.linspace(-1, 1, 41)
    for part in dh.load_controller(tmp_path / "c.json")._record.parts.values():
        assert part.acting(commands[:, None])[:, 0] == pytest.approx(SHAPES[name](commands), abs=0.06)
    assert not controller.premise_refuted and case.gains(controller)[0] < controller.gamma
    write_csv(case.log(1500, 0), 1, tmp_path / "log.csv")
    files = write_yaml(tmp_path / "n.yaml", case.network), tmp_path / "log.csv"
    assert dhinf("verify", tmp_path / "c.json", *files).code == 0


def test_the_inverse_gives_what_is_asked_for_or_the_nearest():
    curve = ActuatorMap(commands=[-1, -0.6, -0.1, 0.2, 0.5, 1], acts=[-0.25, -0.25, 0, 0, 0.3, 0.4])
    for wanted in np.linspace(-1, 2, 61):
        assert curve.acting(curve.command_for(wanted)) == pytest.approx(max(wanted, -0.25))
    assert [curve.command_for(0, upper) for upper in (False, True)] == pytest.approx([-0.1, 0.2])
    assert curve.command_for(-5) == -0.6 and curve.acting(-np.inf) == -0.25


@pytest.mark.parametrize("seed", [0, 1])
def test_a_dead_band_costs_a_step_little_and_the_command_does_not_chatter(seed):
    behind, sound = step_behind(0.2, seed), step_behind(0.0, seed)
    assert behind["error"] < 1.15 * sound["error"] and behind["crossings"] < 0.03 < sound["crossings"]


def test_a_learned_saturation_winds_nothing_up():
    case, controller = crooked(SHAPES["saturation"], integral={"y0": 0.05})
    x = np.zeros(len(case.A))

    def plant(u):
        x[:] = case.A @ x + case.B @ case.shape(u)
        return case.C @ x

    targets = np.repeat([[5.0, 5.0], [0.0, 0.0]], 300, axis=0)
    y, u = run(law_of(controller, case.network), plant, np.zeros(2), targets)
    assert u.max() == pytest.approx(0.4, abs=0.03) and np.abs(y[380:]).max() < 0.05


def test_an_actuator_whose_effect_turns_round_is_refused():
    with pytest.raises(dh.NoCertificate, match="the opposite in another"):
        crooked(lambda u: np.abs(u + 0.4))


def test_the_report_draws_the_map_and_two_levels_are_said_to_show_none(tmp_path):
    case = replace(unlogged.case("conveyor", 0), shape=SHAPES["dead band"])
    network = write_yaml(tmp_path / "n.yaml", case.network)
    write_csv(case.log(1000, 0), 1, tmp_path / "log.csv")
    done = dhinf("synthesize", network, tmp_path / "log.csv", "--out", tmp_path / "c.json", "--report")
    assert "has a dead band from -0.2" in done.err and "input that acts" in (tmp_path / "report.html").read_text()
    y, u = table_log(np.sign)
    write_csv(dh.log_from_arrays(TABLE, y, u), 0.1, tmp_path / "log.csv")
    done = dhinf("synthesize", write_yaml(network, TABLE), tmp_path / "log.csv", "--out", tmp_path / "c.json")
    assert "only two levels of torque, so it cannot show a crooked actuator" in done.out


TABLE = {
    "sample_time": 0.1,
    "subsystems": {"table": {"outputs": ["heading"], "inputs": ["torque"], "angles": ["heading"]}},
}


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def table_log(shape=lambda u: u):
    """A turntable that is logged under feedback around 3 rad."""
    rng, rows, angle = np.random.default_rng(0), [], 3.0
    for _ in range(600):
        rows.append((wrapped(angle), shape(rng.uniform(-1, 1) - 0.3 * (angle - 3))))
        angle += 0.2 * rows[-1][1] + 0.005 * rng.normal()
    return np.transpose(rows)


def test_init_drafts_the_angle_and_a_design_without_the_key_names_the_jumps(tmp_path):
    y, u = table_log()
    np.savetxt(tmp_path / "log.csv", np.c_[0.1 * np.arange(600), y, u], delimiter=",", header="time,heading,torque")
    assert dhinf("init", tmp_path / "log.csv", "--out", tmp_path / "n.yaml").code == 0
    assert dh.load_network(tmp_path / "n.yaml").subsystems["plant"].keys.angles == ["heading"]
    done = dhinf("synthesize", tmp_path / "n.yaml", tmp_path / "log.csv", "--out", tmp_path / "c.json")
    assert abs(float(done.out.partition("plant/heading = ")[2].split()[0].rstrip(".")) - 3) < 0.2
    plain = {"sample_time": 0.1, "subsystems": {"table": {"outputs": ["heading"], "inputs": ["torque"]}}}
    with pytest.raises(dh.NoCertificate, match=r"heading jumps by a whole turn .* list it under `angles`"):
        dh.synthesize(plain, tmp_path / "log.csv")
    with pytest.raises(dh.NoCertificate, match="log it in radians"):
        dh.synthesize(plain, dh.log_from_arrays(plain, np.degrees(y), u))


def test_noise_whose_largest_steps_pass_half_a_turn_is_no_angle():
    rng = np.random.default_rng(0)
    assert not any(len(turn_jumps(rng.normal(0, 0.7, 100))) for _ in range(3000))


def turned(start, set_point, push=0.0, **keys):
    """The true angle under a runner that reads it wrapped."""
    network = TABLE | {"subsystems": {"table": TABLE["subsystems"]["table"] | keys}}
    runner = dh.synthesize(TABLE, dh.log_from_arrays(TABLE, *table_log())).runner(network)
    runner.set_point({"table": {"heading": set_point}})
    angles = [start]
    for k in range(200):
        command = runner.step({"table": {"heading": wrapped(angles[-1])}})["table"]["torque"]
        angles.append(angles[-1] + 0.2 * command + push * (k == 100))
    return np.array(angles)


def test_a_runner_comes_back_after_a_push_across_pi():
    angles = turned(3.0, 3.0, push=0.6)
    assert angles.max() == pytest.approx(3.6, abs=0.05) and angles[-1] == pytest.approx(3.0, abs=0.05)


def test_a_runner_takes_the_short_way_unless_the_angle_has_limits():
    assert turned(3.0, -3.0)[-1] == pytest.approx(2 * np.pi - 3, abs=0.05)
    assert turned(-3.0, 2.9)[-1] == pytest.approx(2.9 - 2 * np.pi, abs=0.05)
    assert turned(3.0, -3.0, limits={"heading": [-3.5, 3.5]})[-1] == pytest.approx(-3, abs=0.05)


def test_a_set_point_across_pi_is_within_reach_by_the_short_way():
    def designed(**keys):
        table = TABLE["subsystems"]["table"] | {"set_point": {"heading": -3.0}, "limits": {"torque": [-1, 1]}} | keys
        network = TABLE | {"tuning": "auto", "subsystems": {"table": table}}
        return dh.synthesize(network, dh.log_from_arrays(network, wrapped(angles), torques))

    rng = np.random.default_rng(0)
    torques, angles = rng.uniform(-1, 1, 400), np.full(400, 3.0)
    for k in range(399):  # a spring pulls it to 3 rad, so the torque holds it only within 1.5 rad of that
        angles[k + 1] = angles[k] + 0.2 * (3 - angles[k]) + 0.3 * torques[k] + 0.005 * rng.normal()
    assert not designed()._record.parts["table"].outlook.warnings
    with pytest.raises(dh.NoCertificate, match="cannot hold all set points"):
        designed(set_point={"heading": 0.0})
