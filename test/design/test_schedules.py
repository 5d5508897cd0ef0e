"""A plant that is not linear gets gains that vary, with a certificate that holds over its range."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from commands import dhinf, write_yaml

import dhinf_ros as dh
from benchmarks.drawn_schedules import Varying, is_stable_on, share_of_gamma
from benchmarks.plants import swinging_arm
from benchmarks.ranges import is_scheduled, schedule_outcome
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._network.plant import load_plant
from dhinf_ros._simulation import examples
from dhinf_ros._simulation.simulator import Simulator

ONE = np.ones(1)
STEEP = Varying(np.array([[0.9], [0.7]]), np.array([[0.04], [0.4]]), 0.6 * ONE, 0.0, ONE, 0.002)
"""Its gain grows tenfold with the signal r."""


@cache
def steep():
    return dh.synthesize(STEEP.network(set_point={"x": 0}), STEEP.log(0))


def driven(runner, signals, loads):
    """The states and the commands of `STEEP`, with no noise."""
    x, h, rows = np.zeros(1), 0.0, []
    for r, load in zip(signals, loads, strict=True):
        u = runner.step({"s0": {"x": x.item(), "r": r}})["s0"]["u"]
        rows.append((x.item(), u))
        (A, gain), h = STEEP.at(r * ONE), 0.6 * h + 0.4 * (u + load)
        x = A @ x + gain * h
    return np.array(rows).T


def test_the_evidence_finds_the_signal_and_the_gains_follow_the_plants():
    controller = steep()
    schedule = controller._record.parts["s0"].schedule
    assert schedule.axis.signal == "r" and controller.premise_refuted and controller.assessment.grade == "good"
    first, last = (np.abs(schedule.knots[knot].theta[-1, -1]) for knot in (0, -1))
    assert first > 3 * last
    assert all(is_stable_on(STEEP, controller, np.random.default_rng(seed)) for seed in range(3))


@pytest.mark.parametrize("r", [0.0, 0.5, 1.0, 1.1])
def test_a_load_is_taken_out_at_every_point_with_no_alarm(r):
    runner = steep().runner(STEEP.network(set_point={"x": 0}), {"s0": {"u": 0}})
    x, _ = driven(runner, np.full(200, r), np.arange(200) >= 20)
    with_no_control = STEEP.at(r * ONE)[1].item() / (1 - STEEP.at(r * ONE)[0].item())
    assert np.abs(x).max() < 0.7 * with_no_control and np.abs(x[-50:]).max() < 0.01 * with_no_control
    assert not runner.alarm


def test_a_signal_far_beyond_its_range_is_a_warning():
    runner = steep().runner(STEEP.network(set_point={"x": 0}), {"s0": {"u": 0}})
    driven(runner, np.full(10, 1.1), np.zeros(10))
    assert not runner.warnings
    driven(runner, np.full(10, 1.5), np.zeros(10))
    assert "r has left the range of the log" in str(runner.warnings)


def test_a_jump_of_the_signal_moves_no_command():
    runner = steep().runner(STEEP.network(set_point={"x": 0}), {"s0": {"u": 0}})
    _, u = driven(runner, np.repeat([0.1, 0.9, 0.3], [300, 50, 50]), np.ones(400))
    assert u[290:] == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("keys", [{"tuning": "auto"}, {"tuning": "manual"}], ids=["schedule none", "stated weights"])
def test_a_fixed_controller_is_stable_over_the_whole_log_or_refused(keys):
    weights = {"weights": {"x": 1, "u": 0.01}, "integral": {"x": 0.3}} if keys["tuning"] == "manual" else {}
    network = STEEP.network(schedule="none", **weights) | keys
    try:
        controller = dh.synthesize(network, STEEP.log(0))
    except dh.NoCertificate as refusal:
        assert "not stable on a richer model" in str(refusal)
        return
    assert controller.premise_refuted and not is_scheduled(controller)
    for r in (0.0, 0.5, 1.0):
        x, _ = driven(controller.runner(network | {"runtime": {"on_model_change": "warn"}}), [r] * 600, np.ones(600))
        assert np.ptp(x[-100:]) < 0.1 * np.abs(x).max()


def test_a_linear_plant_keeps_its_certified_design():
    linear = replace(STEEP, poles=STEEP.poles[[0, 0]], gains=STEEP.gains[[1, 1]])
    controller = dh.synthesize(linear.network(), linear.log(0))
    assert not is_scheduled(controller) and not controller.premise_refuted


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 9])
def test_no_member_of_the_sets_passes_gamma_on_random_networks(seed):
    outcome, share = schedule_outcome(seed)
    assert outcome == "scheduled" and 0.05 < share < 1


def test_the_search_for_a_broken_certificate_can_find_one():
    assert share_of_gamma(steep(), np.random.default_rng(0), steep().gamma / 10) > 1


def _with_knot(schedule, **changed):
    knots = list(schedule.knots)
    knots[2] = replace(knots[2], **{key: change(getattr(knots[2], key)) for key, change in changed.items()})
    return replace(schedule, knots=tuple(knots))


TAMPERED = {
    "one knot's gain": lambda own: _with_knot(own, theta=lambda theta: np.vstack([theta[:-1], 3 * theta[-1:]])),
    "one knot's set": lambda own: _with_knot(own, models=lambda models: replace(models, R=30 * models.R)),
    "the rate": lambda own: replace(own, proof=replace(own.proof, rate=2 * own.proof.rate)),
    "the growth": lambda own: replace(own, proof=replace(own.proof, growth=1.0)),
    "half of the range": lambda own: replace(own, proof=replace(own.proof, places=own.proof.places / 2)),
    "no signal": lambda own: replace(own, axis=None),
}


@pytest.mark.parametrize("what", TAMPERED)
def test_the_certificate_fails_for_a_changed_schedule(what):
    record = steep()._record
    part = record.parts["s0"]
    with pytest.raises(dh.NoCertificate):
        verify_controller(replace(record, parts={"s0": replace(part, schedule=TAMPERED[what](part.schedule))}))


def test_the_commands_store_verify_and_draw_a_schedule(tmp_path):
    network, out = write_yaml(tmp_path / "network.yaml", STEEP.network()), tmp_path / "controller.json"
    write_csv(STEEP.log(0), 1.0, tmp_path / "log.csv")
    write_csv(replace(STEEP, gains=STEEP.gains[::-1]).log(0), 1.0, tmp_path / "other.csv")
    made = dhinf("synthesize", network, tmp_path / "log.csv", "--out", out, "--report", tmp_path / "report.html")
    assert "Schedule: the gains vary with r from" in made.out and "may move by" in made.out
    assert "Over the range of s0" in (tmp_path / "report.html").read_text()
    assert json.loads(out.read_text())["format"] == 4
    assert dhinf("verify", out, network, tmp_path / "log.csv").code == 0
    assert dhinf("verify", out, network, tmp_path / "other.csv").code == 3


@pytest.mark.parametrize(
    ("own", "top", "cause"),
    [({"schedule": "rr"}, {}, "'r'"), ({"schedule": "r"}, {"tuning": "manual"}, "tuning: auto")],
)
def test_a_schedule_that_cannot_be_is_named(own, top, cause):
    with pytest.raises(dh.BadInput, match=f"s0.schedule: .*{cause}"):
        dh.load_network(STEEP.network(**own) | top)


def test_a_stated_schedule_is_never_dropped_in_silence():
    with pytest.raises(dh.BadInput, match="a schedule needs shaped gains"):
        dh.synthesize(STEEP.network(schedule="r") | {"margin": 0.2}, STEEP.log(0))
    linear = replace(STEEP, poles=STEEP.poles[[0, 0]], gains=STEEP.gains[[1, 1]])
    assert "too short for a schedule" in str(dh.synthesize(STEEP.network(schedule="r"), linear.log(0, 150)).warnings)


@pytest.mark.parametrize("noise", [0.01, 0.08])
def test_a_tour_covers_the_band_from_within_and_sizes_its_steps_for_each_part(noise):
    network, plant = examples.neutralisation(1)
    plant["tank1"]["noise"]["sensor"] = noise
    pH, base = dh.simulate(network, plant, seed=3).values
    assert 4 < pH.min() < 5 and 9 < pH.max() < 10
    steps = np.abs(np.diff(base, prepend=50))
    steep_part, flat_part = (steps[(steps > 0) & part].mean() for part in (abs(pH - 7) < 0.7, abs(pH - 7) > 2))
    assert flat_part > 1.2 * steep_part


def test_a_tour_turns_back_for_the_band_of_a_neighbour_that_has_no_input():
    network, plant = examples.neutralisation()
    network["subsystems"]["second"] = {"outputs": ["pH"], "inputs": [], "neighbors": ["first"]}
    network["subsystems"]["second"] |= {"operating_point": {"pH": 7.0}, "keep_within": {"pH": [4.0, 7.5]}}
    del plant["second"]["B"]
    first, _, second = dh.simulate(network, plant).values
    assert second.max() < 7.5 and 7.8 < first.max() < 9 and first.min() < 5


def test_the_example_follows_steps_over_its_range():
    keys, plant = examples.neutralisation()
    network = dh.load_network(keys)
    controller = dh.synthesize(network, dh.simulate(keys, plant))
    runner = controller.runner(network)
    tanks = Simulator(network, load_plant(plant, network.structures), seed=1)
    for target in (7.0, 9.0, 5.0, 7.0):
        runner.set_point({name: {"pH": target} for name in plant})
        errors = []
        for _ in range(100):
            commands = runner.step({name: {"pH": tanks.reading(name).item()} for name in plant})
            tanks.step(np.array([commands[name]["base"] for name in plant]))
            errors.append(np.abs(tanks.sensed - target).max())
        assert max(errors[50:]) < 0.1 and not runner.alarm
    with pytest.raises(dh.BadInput, match="curves"):
        controller.closed_loop(plant)


def test_an_arm_under_raw_torques_beats_a_pid_that_knows_its_gravity():
    controller = dh.synthesize(swinging_arm.network(), swinging_arm.logged(1))
    ours, pid = swinging_arm.errors(controller, payload=0)
    assert ours < pid and swinging_arm.errors(controller, payload=2)[0] < 0.15
