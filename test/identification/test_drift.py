"""Logs in which a load moves or a controller acts, and the last reach of spare inputs, on the true plants."""

from dataclasses import replace

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks import drift, spare_inputs
from dhinf_ros._design.validation.on_log import verify_on_log
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._network.drift import Notch, steadied
from dhinf_ros._network.memory import Bank


def notches(controller):
    return [part.premise.drift for part in controller._record.parts.values()]


@pytest.fixture(scope="module")
def conveyor():
    case = drift.held("conveyor", 1)
    return case, dh.synthesize(case.network, drift.loaded_log(case, "none", 1))


def test_a_steady_log_is_not_filtered(conveyor):
    assert notches(conveyor[1]) == [()]


@pytest.mark.parametrize("load", ["ramp", "one day", "warming up"])
def test_a_slow_load_in_the_log_costs_the_true_loop_little(conveyor, load):
    case, clean = conveyor
    controller = dh.synthesize(case.network, drift.loaded_log(case, load, 1))
    assert not controller.premise_refuted
    assert case.gains(controller)[0] < min(controller.gamma, 1.1 * case.gains(clean)[0])


def test_a_log_with_a_random_walk_is_approximate_stored_and_verified(conveyor, tmp_path):
    case, clean = conveyor
    log = drift.loaded_log(case, "walk", 1)
    dh.synthesize(case.network, log).save(tmp_path / "controller.json")
    controller = dh.load_controller(tmp_path / "controller.json")
    assert controller.premise_refuted and "a load moved too quickly" in controller.warnings[0]
    assert case.gains(controller)[0] < 1.5 * case.gains(clean)[0]
    verify_on_log(controller._record, dh.load_network(case.network), log, ["n0"])


def test_a_ramp_in_a_closed_loop_log_with_gaps_is_not_certified():
    case = drift.held("weather", 2)
    controller = dh.synthesize(case.network, drift.loaded_log(case, "ramp", 2))
    assert all(notches(controller)) and controller.premise_refuted and np.isfinite(case.gains(controller)[0])


def test_tuning_keeps_its_integrator_under_a_random_walk(conveyor):
    own = {"outputs": ["y0"], "inputs": ["u0"], "limits": {"u0": [-2, 2]}}
    case = replace(conveyor[0], subsystems={"n0": own}, keys={"tuning": "auto"})
    radius, _, y, _ = case.response(dh.synthesize(case.network, drift.loaded_log(case, "walk", 2)))
    assert radius < 1 and np.abs(y[0]) < 0.01 * np.abs(y).max()


def test_nothing_is_left_of_a_load_and_of_the_filters_starts_after_a_gap():
    filters = Notch(0.1, 0.97), Notch(0.0, 0.97), Notch(0.0, 0.9, decay=0.01)
    bank, age = Bank.with_denominator(np.poly([0.97, 0.5])), np.r_[0:200, 0:250]
    k = np.r_[0:200, 230:480]
    load = 3 + np.sin(0.1 * k + 1) + np.exp(-0.01 * k) + (k > 200) * (0.97**age + 0.5**age)
    assert np.abs(Transients(age, [bank], filters).removed(steadied(load[None], filters))).max() < 1e-4


@pytest.mark.parametrize("seed", [115, 126, 127])
def test_routine_control_shows_no_curve_in_a_straight_actuator(seed):
    assert not drift.actuator_findings(*drift.routine_log(seed))


def test_an_experiment_under_control_still_shows_a_dead_band():
    keys, log = drift.routine_log(0, lambda u: u - np.clip(u, -1, 1), dither=3)
    assert "dead band" in drift.actuator_findings(keys, log)[0]


@pytest.mark.parametrize("seed", [0, 6])
def test_a_weak_input_gives_the_last_of_the_reach(seed):
    room = spare_inputs.Room(seed)
    assert room.weakest < 0.05 and spare_inputs.last_reach(room, room.designed()) < 0.2  # noise gives 0.1
