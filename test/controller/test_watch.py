"""A runner's monitor, glitches, bands and start, on plants that others wrote."""

import copy
from functools import cache

import numpy as np
import pytest
from commands import dhinf, needs_pcgym
from scipy.optimize import minimize

import dhinf_ros as dh
from benchmarks.processes import monitoring, trial
from benchmarks.processes.catalog import PROCESSES, Stage


@cache
def prepared(name):
    process = PROCESSES[name]()
    keys = trial.network_of(process)
    return process, keys, trial.designed(process, keys, *trial.experiment(process, 7))


@needs_pcgym
@pytest.mark.parametrize(("name", "reversal"), [("heaters", 3), ("alltanks", 3), ("reactor", 11)])
def test_loads_set_points_and_glitches_raise_no_alarm_and_faults_do(name, reversal):
    """A reversed jacket ignites the reactor, and no probe shows until that has burnt out."""
    process, keys, controller = prepared(name)
    assert not monitoring.false_alarms(process, lambda: controller.runner(keys), 0)
    delays = {fault: monitoring.delay(process, controller.runner(keys), fault, 0) for fault in monitoring.FAULTS}
    assert delays["reversed"] <= reversal * monitoring.response_samples(controller)
    assert max(delays["dead"], delays["frozen"]) <= 7 * monitoring.response_samples(controller)


@needs_pcgym
@pytest.mark.parametrize("load", ["quick lag", "lag", "slow lag", "ramp", "sine"])
def test_a_load_that_builds_up_is_not_taken_for_a_lost_actuator(load):
    process, keys, controller = prepared("series")
    response = monitoring.response_samples(controller)
    monitoring.under_load(process, runner := controller.runner(keys), load, response, 0)
    assert not runner.alarm


def heaters(**keys):
    process, stated, controller = prepared("heaters")
    stated = copy.deepcopy(stated)
    stated["subsystems"]["left"] |= keys
    return process, controller.runner(stated)


def test_a_runner_tells_of_an_alarm():
    process, runner = heaters()
    with pytest.warns(RuntimeWarning, match="left/power acts in reverse"):
        trial.run(monitoring.with_gain(process, -1), trial.law_of(process, runner), [Stage(100)], 0)
    assert "acts in reverse" in runner.alarm


def test_a_load_that_saturates_raises_none():
    process, runner = heaters(limits={"power": [0, 45]})
    run = trial.run(process, trial.law_of(process, runner), [Stage(300, loaded=True)], 0)
    assert run.offset > 3 and not runner.alarm


def test_a_glitch_hardly_moves_a_command_and_a_true_excursion_is_not_masked():
    process, runner = heaters(limits={"power": [0, 100], "T": [0, 60]})
    law = trial.law_of(process, runner)
    rest = trial.run(process, law, [Stage(10)], 0).outputs[-1]
    before = [law(rest, rest) for _ in range(15)][-1]
    assert law(rest + np.array([2, 0]), rest) == pytest.approx(before, abs=3) and runner.glitches == 1
    law(rest, rest)
    for _ in range(3):
        law(rest + np.array([30, 0]), rest)
    with pytest.raises(dh.DhinfError, match="outside its limits"):
        law(rest + np.array([30, 0]), rest)


def test_a_band_that_is_far_changes_no_command():
    runs = [
        trial.run(process, trial.law_of(process, runner), [Stage(100, [5, 0], loaded=True)], 0)
        for process, runner in (heaters(), heaters(keep_within={"T": [20, 70]}))
    ]
    assert runs[0].moves == pytest.approx(runs[1].moves, abs=1e-6)


@needs_pcgym
@pytest.mark.parametrize("stage", [Stage(500, [0.06, 0]), Stage(500, loaded=True)])
def test_an_upper_tank_stays_in_its_band_and_the_levels_end_as_near_as_they_can(stage):
    process, keys, controller = prepared("alltanks")
    keys, rest = copy.deepcopy(keys), process.start()[1]
    edge = rest[2] + 0.015
    keys["subsystems"]["a"]["keep_within"] = {"h3": [None, edge]}
    runner = controller.runner(keys)
    run = trial.run(process, trial.law_of(process, runner), [stage], 0)
    assert run.outputs[:, 2].max() < edge + 3 * process.noise[2] and "h3 is held in its band" in str(runner.warnings)

    def at_rest(u):
        return process.start()[0](u, stage.loaded, 1e5)

    inside = {"type": "ineq", "fun": lambda u: 100 * (edge - at_rest(u)[2])}
    best = minimize(
        lambda u: np.linalg.norm(at_rest(u)[:2] - rest[:2] - stage.offsets) / 0.02,
        [6, 6],
        constraints=inside,
        options={"eps": 1e-3},
    )
    assert np.linalg.norm(run.errors[-60:].mean(axis=0)) < 1.15 * best.fun


@pytest.fixture(scope="module")
def room(shared, tmp_path_factory):
    """A heater with lags of 30 and 4 samples and 0.6 K for each per cent, in a room at 20 C."""
    log, network = shared / "cases" / "everyday" / "heater.csv", tmp_path_factory.mktemp("room") / "n.yaml"
    assert dhinf("init", log, "--out", network).code == 0
    keys = dh.load_network(network).document
    ((name, own),) = keys["subsystems"].items()
    (output,), (power,) = own["states"], own["inputs"]
    own["limits"] = {power: [0, 100]}
    controller = dh.synthesize(keys, log)

    def run(start, target, last=None, load=0.0):
        runner = controller.runner(keys, last_input=last and {name: {power: last}})
        runner.set_point({name: {output: target}})
        inner, y, rows = start, start, []
        for _ in range(200):
            rows.append((y, u := runner.step({name: {output: y}})[name][power]))
            inner, y = inner + (20 + 0.6 * (u + load) - inner) / 30, y + (inner - y) / 4
        return np.transpose(rows)

    return run


def test_a_cold_room_gets_full_heat_at_once(room):
    y, u = room(20.0, 70)
    assert u[:30].min() > 90 and y.max() < 70.5


def test_a_room_on_its_set_point_stays_there(room):
    assert room(68.0, 68)[0] == pytest.approx(68, abs=0.1)
    y, u = room(62.0, 62, last=90, load=-20)
    assert u == pytest.approx(90, abs=1e-6) and y == pytest.approx(62, abs=1e-6)
