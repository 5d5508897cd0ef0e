"""A part of the soundness benchmark, and that its judge can tell a false certificate."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from networks import hinf_norm

import dhinf_ros as dh
from benchmarks.drawn_networks import drawn
from benchmarks.drawn_unlogged import drawn_unlogged
from benchmarks.independent_loop import Faults, closed_loop
from benchmarks.soundness import UNLOGGED, Verdict, breaches, case_of, judged, table, verdict
from dhinf_ros._simulation import examples

NEAR_THE_LIMITS_OF_PRECISION = [61, 76, 88, 143]
BEYOND_THE_UNITS_OF_THE_LOG = [32, 602, 1952, 20824]


@pytest.mark.parametrize("seed", [*range(12), *NEAR_THE_LIMITS_OF_PRECISION, *BEYOND_THE_UNITS_OF_THE_LOG])
def test_a_badly_scaled_network_gets_a_true_certificate(seed):
    found = verdict(drawn(seed))
    assert found.outcome in ("deterministic", "statistical")
    assert 0 < found.on_truth <= 1
    assert found.on_boundary <= 1


@pytest.mark.parametrize("seed", [24, 756, 21545])
def test_a_badly_scaled_network_with_no_solution_is_refused_and_is_no_solver_failure(seed):
    assert verdict(drawn(seed)).outcome == "refused"


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [879, 8391, 9303, 40039, 40075, 40863])
def test_the_judge_finds_the_true_gain_where_the_weights_do_not_suit_the_units(seed):
    case = drawn(seed)
    controller = dh.synthesize(case.network, case.log, method=case.method)
    loop = closed_loop(case.network, case.model, controller._record.parts, Faults())
    assert controller._record.claim.richer_gain == pytest.approx(
        loop.norm(case.network.get("objective", "hinf")), rel=0.05
    )


def with_gamma(controller, gamma):
    record = controller._record
    return dh.Controller(replace(record, claim=replace(record.claim, gamma=gamma)))


def test_a_bound_that_is_a_little_too_low_is_found_false():
    case = drawn(0)
    controller = dh.synthesize(case.network, case.log, method=case.method)
    assert not judged(case, controller).false
    assert judged(case, with_gamma(controller, 0.98 * controller.gamma)).disproved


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
    found = verdict(drawn(seed))
    assert found.outcome == "statistical" and 0 < found.on_truth <= 1


@pytest.mark.parametrize("seed", [900000, 900018, 900057, 900105])
def test_shaped_gains_and_followers_get_true_certificates(seed):
    assert any("follows" in own or "gains" in own for own in drawn(seed).network["subsystems"].values())
    found = verdict(drawn(seed))
    assert 0 < found.on_truth <= 1 and found.on_boundary <= 1


TWO_SUBSYSTEMS = 9
WITH_DEAD_TIME = 8


@cache
def usual_design(seed):
    case = drawn_unlogged(seed)
    return case, dh.synthesize(case.network, case.log, method=case.method)


def counts_of(found):
    """The row of the table for this one verdict on a plant with unlogged states."""
    heading, row, *_ = ([cell.strip() for cell in line.split("|")] for line in table([found]))
    return {name: int(cell) for name, cell in zip(heading, row, strict=True) if cell.isdigit() and int(cell)}


def test_a_third_of_the_draws_have_unlogged_states():
    cases = [case_of(seed) for seed in range(15)]
    assert sum(bool(case.hidden) and case.network["tuning"] == "auto" for case in cases) >= 5


@pytest.mark.parametrize("seed", [TWO_SUBSYSTEMS, WITH_DEAD_TIME])
def test_the_usual_design_holds_on_the_true_plant_and_on_the_boundary(seed):
    case, controller = usual_design(seed)
    found = judged(case, controller)
    assert counts_of(found) == {"networks": 1, "statistical": 1, "with memory": 1}
    # The product's own estimate of the gain shows that the judge weighs the same signals.
    assert found.on_truth * controller.gamma == pytest.approx(controller.richer_gain, rel=0.2)
    assert found.on_boundary * controller.gamma == pytest.approx(controller.richer_gain, rel=0.3)


def test_a_spoiled_gamma_of_the_usual_design_is_counted():
    case, controller = usual_design(TWO_SUBSYSTEMS)
    found = judged(case, with_gamma(controller, 0.7 * controller.richer_gain))
    assert found.on_truth > 1 and found.on_boundary > 1
    assert counts_of(found).keys() >= {"disproved", "false"} and "false and unstable" not in counts_of(found)
    assert f"the bound of seed {TWO_SUBSYSTEMS} is disproved" in breaches([found])


def test_a_spoiled_controller_of_the_usual_design_is_counted():
    case, controller = usual_design(TWO_SUBSYSTEMS)
    part = controller._record.parts["n0"]
    reversed_command = part.theta.copy()
    reversed_command[-1] *= -1
    parts = controller._record.parts | {"n0": replace(part, thetas={(): reversed_command})}
    found = judged(case, dh.Controller(replace(controller._record, parts=parts)))
    assert found.on_truth == found.on_boundary == np.inf
    assert counts_of(found)["false and unstable"] == 1


def test_a_sound_proof_for_sets_that_miss_the_true_plant_is_counted():
    case, controller = usual_design(TWO_SUBSYSTEMS)

    def rewired(model):
        return {
            name: {term: -matrix if term[1] == "u" else matrix for term, matrix in terms.items()}
            for name, terms in model.items()
        }

    counts = counts_of(judged(replace(case, model=rewired(case.model), hidden=rewired(case.hidden)), controller))
    assert counts["false"] == counts["false and unstable"] == 1 and "disproved" not in counts


@pytest.mark.parametrize(("false", "is_breach"), [(0, False), (3, False), (10, True)])
def test_false_statistical_bounds_are_held_against_the_stated_risk(false, is_breach):
    verdicts = [Verdict(seed, UNLOGGED, "statistical", on_truth=1.1 if seed < false else 0.9) for seed in range(300)]
    assert bool(list(breaches(verdicts))) == is_breach
