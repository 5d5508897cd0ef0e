"""Certified, approximate or refused; and whether each piece of advice is true."""

import re

import numpy as np
import pytest
from commands import dhinf, write_yaml
from scipy import stats

import dhinf_ros as dh
from benchmarks.large_nodes import three_masses_each
from benchmarks.plants import unlogged
from benchmarks.tools import fit_network
from dhinf_ros._data.neighborhood import neighborhood_log
from dhinf_ros._data.transitions import transitions
from dhinf_ros._design.offline import design_from_fits
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.validation.on_log import verify_on_log
from dhinf_ros._identification.diagnosis import diagnose
from dhinf_ros._identification.statistics.regressors import explained
from dhinf_ros._identification.structure.refutation import leftover, leftovers
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._simulation import examples


def lagging(effort, sluggish=False):
    """A first-order fit to this plant is wrong. If the plant is `sluggish`, it is wrong enough to destabilise it."""
    case = unlogged.case("quantised", 0)
    for keys in case.subsystems.values():
        keys["weights"], keys["integral"] = {"y0": 1, "u0": effort}, {}
    case.quantum, case.hold = 0, 12
    if sluggish:
        case.A[3:, 3:], case.B[:3], case.B[3:], case.hold = 0.85 * np.eye(3), 0, 0.15 * np.eye(3), 25
    return case, case.log(1500, 0)


def synthesize(folder, network, log):
    write_csv(log, network["sample_time"], folder / "log.csv")
    return dhinf("synthesize", write_yaml(folder / "n.yaml", network), folder / "log.csv", "--out", folder / "c.json")


@pytest.mark.parametrize("correlated", ["prefer_widen", "widen", "ignore"])
def test_a_loop_that_is_unstable_on_the_richer_model_is_never_written(tmp_path, correlated):
    case, log = lagging(0.002, sluggish=True)
    refused = synthesize(tmp_path, case.network | {"memory": 0, "noise": {"correlated": correlated}}, log)
    assert refused.code == 3 and not (tmp_path / "c.json").exists()
    assert "`memory: auto` gives gamma" in refused.err and "times the excitation" not in refused.err
    controller = dh.synthesize(case.network | {"noise": {"correlated": correlated}}, log)
    assert case.gains(controller)[0] < controller.gamma


def test_the_judge_agrees_with_the_true_loops_poles():
    seen = set()
    for effort, sluggish in ((1.0, False), (0.01, False), (1.0, True), (0.01, True)):
        case, log = lagging(effort, sluggish)
        network = dh.load_network(case.network | {"memory": 0, "noise": {"correlated": "ignore"}})
        unjudged = design_from_fits(network, fit_network(network, log), request_for(network))
        stable = case.response(dh.Controller(unjudged))[0] < 1
        seen.add(stable)
        if stable:
            verify_on_log(unjudged, network, log, network.names)
        else:
            with pytest.raises(dh.NoCertificate, match="not stable on a richer model"):
                verify_on_log(unjudged, network, log, network.names)
    assert seen == {True, False}


def test_an_approximate_result_gives_its_gain_and_needs_the_opt_in():
    case, log = lagging(1.0)
    network = case.network | {"memory": 0}
    controller = dh.synthesize(network, log)
    assert controller.premise_refuted and "the past of" in controller.warnings[0]
    assert controller.richer_gain == pytest.approx(case.gains(controller)[0], rel=0.25)
    with pytest.raises(dh.NoCertificate, match="correlated: ignore"):
        controller.runner(network)
    controller.runner(network | {"noise": {"correlated": "ignore"}})


def test_a_hard_bound_stands_but_hidden_dynamics_are_said():
    case, log = lagging(1.0)
    network = dh.load_network(case.network)
    bounds = {name: 1.02 * diagnose(network, log, name).smallest_bounds["energy"] for name in network.names}
    for name, keys in case.subsystems.items():
        keys["noise"] = {"model": "energy", "bound": bounds[name], "offset": True}
    controller = dh.synthesize(case.network, log)
    assert not controller.premise_refuted and all("hidden dynamics" in line for line in controller.warnings)
    assert len(controller.warnings) == 3


def test_a_right_model_is_refuted_about_as_seldom_as_stated():
    keys, plant = examples.ring(3)
    network, chances = dh.load_network(keys), []
    for seed in range(70):
        log = dh.simulate(network, plant, samples=200, seed=seed)
        chances += [
            leftover(neighborhood_log(network, log, n), transitions(network, log, n)).chance for n in network.names
        ]
    assert np.mean(np.array(chances) < 0.01) < 0.03 and 1e-3 / 3 < min(chances) < 0.05


def test_subsystems_that_are_tested_together_keep_their_own_findings():
    keys, plant = examples.ring(6)
    network = dh.load_network(keys)
    log = dh.simulate(network, plant, samples=200)
    echoing = log.values[log.signals.index(("s2", "x"))]
    echoing[3:] += 0.5 * log.of([("s2", "u")])[0, :-3]
    logged = {name: (neighborhood_log(network, log, name), transitions(network, log, name)) for name in network.names}
    together = leftovers(logged)
    assert together["s2"].refutes(6) and not together["s5"].refutes(6)
    for name, (around, data) in logged.items():
        alone = leftover(around, data)
        assert together[name].signal == alone.signal
        assert (together[name].chance, together[name].share) == pytest.approx((alone.chance, alone.share), rel=1e-6)


@pytest.mark.parametrize("spare", ["none", "zero", "repeated"])
def test_what_further_regressors_explain_is_what_an_f_test_finds(spare):
    rng = np.random.default_rng(0)
    extra = rng.normal(size=(4, 200))
    residual = rng.normal(size=200) + 0.2 * extra[0]
    share = 1 - np.linalg.lstsq(extra.T, residual, rcond=None)[1].item() / (residual @ residual)
    more = {"none": extra[:0], "zero": 0 * extra[:1], "repeated": extra[:1] - extra[1:2]}[spare]
    (found,), (chance,) = explained(residual[None], np.vstack([extra, more])[None], 200)
    assert found == pytest.approx(share, rel=1e-9)
    assert chance == pytest.approx(stats.f.sf(share / 4 / ((1 - share) / 196), 4, 196), rel=0.15)


def test_inputs_that_move_nothing_are_named_first(tmp_path):
    network, plant = examples.ring(2)
    for true in plant.values():
        true["B"] = [[0.0]]
    log = dh.simulate(network, plant)
    assert "no input moves any output" in synthesize(tmp_path, network, log).err.splitlines()[0]
    refused = synthesize(tmp_path, network | {"noise": {"model": "estimate"}}, log)
    assert refused.code == 3 and "no input moves any output" in refused.err.splitlines()[0]


def test_a_log_under_a_pi_with_no_excitation_is_refused():
    rng, y, u = np.random.default_rng(0), np.zeros(600), np.zeros(600)
    for k in range(1, 600):
        y[k] = 0.9 * y[k - 1] + 0.2 * u[k - 1] + rng.normal()
        u[k] = u[k - 1] - 1.2 * y[k] + y[k - 1]
    network = {"sample_time": 1, "subsystems": {"s": {"outputs": ["y"], "inputs": ["u"]}}}
    with pytest.raises(dh.NoCertificate, match="only follows a feedback law"):
        dh.synthesize(network, dh.log_from_arrays(network, y, u))


def test_a_late_input_is_named_by_synthesize_and_more_excitation_is_not_offered(tmp_path):
    network, plant = examples.ring(3, sigma=0.01)
    plant["s1"]["input_delay"] = 3
    log = dh.simulate(network, plant)
    refused = synthesize(tmp_path, network, log)
    assert refused.code == 3 and "times the excitation" not in refused.err
    network["subsystems"]["s1"]["input_delay"] = int(re.search(r"s1: .*set `input_delay: (\d+)`", refused.err)[1])
    assert synthesize(tmp_path, network, log).code == 0
    assert abs(dh.load_controller(tmp_path / "c.json").closed_loop(plant).poles()).max() < 1


def test_a_missing_neighbour_is_named_by_synthesize_and_adding_it_helps(tmp_path):
    network, plant = examples.ring(5, sigma=0.01)
    plant["s1"]["A"]["s3"] = [[0.3]]
    log = dh.simulate(network, plant)
    refused = synthesize(tmp_path, network, log)
    assert refused.code == 3 and "times the excitation" not in refused.err
    network["subsystems"]["s1"]["neighbors"].append(re.search(r"states of (\w+), which is not", refused.err)[1])
    assert synthesize(tmp_path, network, log).code == 0


def test_a_nonlinear_plant_is_told_to_excite_less_and_that_helps(tmp_path):
    keys = {"outputs": ["y"], "inputs": ["u"], "weights": {"y": 1, "u": 0.3}}
    network = {"sample_time": 1, "noise": {"model": "energy", "bound": 0.01}, "subsystems": {"s": keys}}

    def log(amplitude):
        rng, y = np.random.default_rng(0), np.zeros(301)
        u = amplitude * rng.uniform(-1, 1, 300)
        for k in range(300):
            y[k + 1] = 0.8 * y[k] + np.tanh(u[k]) + rng.uniform(-0.01, 0.01)
        return dh.log_from_arrays(network, y, u)

    refused = synthesize(tmp_path, network, log(2))
    assert refused.code == 3 and "less excitation" in refused.err
    assert synthesize(tmp_path, network, log(0.2)).code == 0


def test_each_piece_of_advice_for_a_short_and_slow_log_helps(tmp_path):
    case = unlogged.case("quantised", 0)
    case.B, case.quantum, case.hold = case.B / 4, 0, 10
    strict, log = case.network | {"noise": {"correlated": "widen"}}, case.log(100, 0)
    refused = synthesize(tmp_path, strict, log)
    assert refused.code == 3 and "`correlated: prefer_widen`" in refused.err
    assert synthesize(tmp_path, case.network, log).code == 0
    longer = int(re.search(r"record a log (\d+) times as long", refused.err)[1])
    assert synthesize(tmp_path, strict, case.log(100 * longer, 0)).code == 0
    case.B = case.B * int(re.search(r"(\d+) times the excitation", refused.err)[1])
    assert synthesize(tmp_path, strict, case.log(100, 0)).code == 0


def test_a_short_log_of_many_logged_states_is_not_taken_to_hide_any():
    network, plant = three_masses_each(16)
    network = dh.load_network(network)
    log = dh.simulate(network, plant, samples=400)
    chances = [
        leftover(neighborhood_log(network, log, name), transitions(network, log, name)).chance for name in network.names
    ]
    assert np.median(chances) > 0.1
