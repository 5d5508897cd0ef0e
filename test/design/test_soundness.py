"""A part of the soundness benchmark, and that its judge can tell a false certificate."""

from dataclasses import replace

import numpy as np
import pytest
from networks import hinf_norm

import dhinf_ros as dh
from benchmarks.drawn_networks import drawn
from benchmarks.independent_loop import Faults, closed_loop
from benchmarks.soundness import judged, verdict
from dhinf_ros._simulation import examples

NEAR_THE_LIMITS_OF_PRECISION = [61, 76, 88, 143]
BEYOND_THE_UNITS_OF_THE_LOG = [32, 602, 1952, 20824]


@pytest.mark.parametrize("seed", [*range(12), *NEAR_THE_LIMITS_OF_PRECISION, *BEYOND_THE_UNITS_OF_THE_LOG])
def test_a_badly_scaled_network_gets_a_true_certificate(seed):
    found = verdict(seed)
    assert found.outcome in ("deterministic", "statistical")
    assert 0 < found.on_truth <= 1
    assert found.on_boundary <= 1


@pytest.mark.parametrize("seed", [24, 756, 21545])
def test_a_badly_scaled_network_with_no_solution_is_refused_and_is_no_solver_failure(seed):
    assert verdict(seed).outcome == "refused"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [879, 8391, 9303, 40039, 40075, 40863])
def test_the_judge_finds_the_true_gain_where_the_weights_do_not_suit_the_units(seed):
    case = drawn(seed)
    controller = dh.synthesize(case.network, case.log, method=case.method)
    loop = closed_loop(case.network, case.model, controller._record.parts, Faults())
    assert controller._record.claim.richer_gain == pytest.approx(
        loop.norm(case.network.get("objective", "hinf")), rel=0.05
    )


def test_a_bound_that_is_a_little_too_low_is_found_false():
    case = drawn(0)
    controller = dh.synthesize(case.network, case.log, method=case.method)
    record = controller._record
    lowered = dh.Controller(replace(record, claim=replace(record.claim, gamma=0.98 * controller.gamma)))
    assert not judged(case, controller, np.random.default_rng(0)).false
    assert judged(case, lowered, np.random.default_rng(0)).false


def test_the_independent_loop_has_the_norm_that_python_control_finds():
    network, plant = examples.masses(2)
    for own in network["subsystems"].values():
        own |= {"integral": {"position": 0.5}, "input_delay": 1, "filters": {"position": {"high_pass": 0.3}}}
    controller = dh.synthesize_from_model(network, plant)
    model = {
        name: {(other, "x", 0): np.array(A) for other, A in true["A"].items()} | {(name, "u", 0): np.array(true["B"])}
        for name, true in plant.items()
    }
    norm = closed_loop(network, model, controller._record.parts, Faults()).norm("hinf")
    assert norm == pytest.approx(hinf_norm(controller.closed_loop(plant)), rel=1e-3)


@pytest.mark.parametrize("seed", [201527, 300099, 402707, 900051, 900087, 900447, 901283, 901567, 901963])
def test_spikes_within_the_range_of_a_short_and_rough_log_leave_no_false_certificate(seed):
    found = verdict(seed)
    assert found.outcome == "statistical" and 0 < found.on_truth <= 1


@pytest.mark.parametrize("seed", [900000, 900018, 900057, 900105])
def test_shaped_gains_and_followers_get_true_certificates(seed):
    assert any("follows" in own or "gains" in own for own in drawn(seed).network["subsystems"].values())
    found = verdict(seed)
    assert 0 < found.on_truth <= 1 and found.on_boundary <= 1
