"""Designs from logs that lack states, against the true plant."""

import copy
import json
from functools import cache

import control
import numpy as np
import pytest
from commands import dhinf, write_yaml
from networks import hinf_norm

import dhinf_ros as dh
from benchmarks.apart import run_apart
from benchmarks.plants import unlogged
from benchmarks.tools import fit_network
from dhinf_ros._controller.file.reading import read_document
from dhinf_ros._controller.file.writing import file_document
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.scope import ChangeScope
from dhinf_ros._design.offline import design_from_fits
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._distributed.graph import spanning_tree
from dhinf_ros._distributed.site import Site
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._network.memory import Bank
from dhinf_ros._protocol.design import NodeDesign, assembled, check_together
from dhinf_ros._protocol.phases.mission import design_together
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._simulation import examples
from dhinf_ros._solver.interior_point import message_passing


@cache
def designed(family, samples=1500):
    case = unlogged.case(family, 20)
    log = case.log(samples, 20)
    return case, log, dh.synthesize(case.network, log)


def test_a_bank_filters_as_its_matrices_say_and_is_orthonormal():
    bank, signal = (
        Bank.with_denominator(np.poly([0.9, 0.5 + 0.3j, 0.5 - 0.3j]).real),
        np.random.default_rng(0).normal(size=50),
    )
    system = control.ss(bank.A, bank.B[:, None], np.eye(3), 0, dt=1)
    assert bank.states(signal[None]) == pytest.approx(control.forced_response(system, inputs=signal).outputs)
    assert bank.response(np.exp([0.3j]))[0] == pytest.approx(system(np.exp(0.3j))[:, 0])
    assert control.dlyap(bank.A, np.outer(bank.B, bank.B)) == pytest.approx(np.eye(3), abs=1e-6)


@pytest.mark.parametrize("family", unlogged.FAMILIES)
def test_the_true_gain_is_below_gamma_and_near_that_on_the_richer_model(family):
    case, _, controller = designed(family)
    gain = case.gains(controller)[0]
    assert not controller.premise_refuted and gain < controller.gamma < 1.6 * gain
    assert controller.richer_gain == pytest.approx(gain, rel=0.2) and controller.richer_gain < controller.gamma


@pytest.mark.parametrize("family", ["quantised", "conveyor", "weather"])
def test_a_short_log_is_refused_or_stable_and_holds_if_certified(family):
    outcomes = []
    for seed in range(3):
        case = unlogged.case(family, seed)
        try:
            controller = dh.synthesize(case.network, case.log(300, seed))
        except dh.NoCertificate:
            continue
        outcomes.append(case.gains(controller)[0] < (np.inf if controller.premise_refuted else controller.gamma))
    assert outcomes and all(outcomes)


def test_only_a_loose_bound_gives_up_its_last_per_cent(monkeypatch):
    case = unlogged.case("two_by_two", 2)
    logs = case.log(150, 2), case.log(1500, 2)
    loose, tight = (dh.synthesize(case.network, log) for log in logs)
    monkeypatch.setattr("dhinf_ros._thresholds.CONCESSION", 0.0)
    least_loose, least_tight = (dh.synthesize(case.network, log) for log in logs)
    assert 2 * case.gains(loose)[0] < least_loose.gamma < loose.gamma < 1.03 * least_loose.gamma
    assert tight.gamma == least_tight.gamma


def test_dead_time_is_found_and_a_stated_one_is_kept():
    case, log, controller = designed("conveyor")
    true = len(case.A) - 2
    assert controller._record.structures["n0"].delay == true
    stated = copy.deepcopy(case.network)
    stated["subsystems"]["n0"]["input_delay"] = true
    own = dh.synthesize(stated, log)._record.structures["n0"]
    assert (own.input_delay, own.memory.dead_time) == (true, 0)


def test_a_neighbours_input_costs_less_than_a_delay_of_every_command():
    case, log, controller = designed("shared_shaft")
    assert controller._record.structures["n1"].memory.coupled == ("n0", "n2")
    # A sample's delay on every command makes the neighbours' inputs states.
    late = copy.deepcopy(case)
    late.A = np.block([[case.A, case.B], [np.zeros((3, 6))]])
    late.B, late.C = np.eye(6)[:, 3:], np.eye(3, 6)
    delayed = dh.synthesize(late.network, late.log(1500, 20))
    assert case.gains(controller)[0] < 0.9 * late.gains(delayed)[0]
    assert dh.synthesize(case.network, log).gamma == controller.gamma


def test_a_plant_that_shows_its_state_gets_no_memory():
    network, plant = examples.ring(4)
    network["noise"] = {"model": "estimate"}
    log = dh.simulate(network, plant, samples=500)
    loaded = dh.load_network(network)
    controller, plain = (
        dh.synthesize(network, log),
        dh.Controller(design_from_fits(loaded, fit_network(loaded, log), request_for(loaded))),
    )
    assert controller.gamma == plain.gamma and not any(own.memory for own in controller._record.structures.values())


def test_pooled_logs_start_their_filters_afresh():
    case = unlogged.case("quantised", 1)
    controller = dh.synthesize(case.network, [case.log(150, seed) for seed in range(8)])
    assert not controller.premise_refuted and case.gains(controller)[0] < controller.gamma


@pytest.mark.parametrize("method", ["dynamic", "elimination"])
def test_the_other_methods_take_a_memory(method):
    case = unlogged.case("saturating", 0)
    controller = dh.synthesize(case.network | {"memory": 2}, case.log(1000, 0), method=method)
    gain = case.gains(controller)[0]
    assert gain < controller.gamma and controller.richer_gain == pytest.approx(gain, rel=0.25)


def test_a_stated_order_under_a_hard_bound_is_plain_lags():
    rng, y = np.random.default_rng(0), np.zeros(301)
    u = rng.normal(size=301)
    for k in range(1, 300):
        y[k + 1] = 1.4 * y[k] - 0.6 * y[k - 1] + u[k] + 0.5 * u[k - 1] + rng.uniform(-0.01, 0.01)
    keys = {"outputs": ["y"], "inputs": ["u"], "weights": {"y": 1, "u": 0.3}}
    network = {"sample_time": 1, "noise": {"model": "per_sample", "bound": 0.01}, "subsystems": {"s": keys}}
    log = dh.log_from_arrays(network, y, u)
    with pytest.raises(dh.NoCertificate, match="contradicts"):
        dh.synthesize(network, log)
    controller = dh.synthesize(network | {"memory": 1}, log)
    K, plant = controller.state_space(), control.ss([[1.4, 1], [-0.6, 0]], [[1, 1], [0.5, 0]], [[1, 0]], 0, dt=1)
    to_y = plant.feedback(control.ss([], [], [], [[1], [0]], dt=1) * K, sign=1)[0, 1]
    z = control.append(control.ss([], [], [], 1, dt=1), 0.3 * K) * control.ss([], [], [], [[1], [1]], dt=1) * to_y
    assert controller.guarantee == "deterministic" and 0.95 * controller.gamma < hinf_norm(z) < controller.gamma


def test_nodes_that_see_only_their_neighbours_reach_the_same_design():
    case, log, controller = designed("shared_shaft")
    network = dh.load_network(case.network)
    tree = spanning_tree(network.graph)
    sites = {name: Site(network.graph, name, tree) for name in network.names}

    def solve(name):
        near = [signal for signal in log.signals if signal[0] in (name, *network.graph[name])]
        own = Log(near, log.of(near), log.links)
        return design_together(
            SolverContext(sites[name], message_passing),
            network,
            Settings("hardware"),
            own,
            ChangeScope.everything(network),
        )

    designs, traffic = run_apart({name: solve(name) for name in network.names})
    assert not np.isin(log.values, np.concatenate([payload for _, _, payload, _ in traffic])).any()
    stored = {name: json.loads(json.dumps(design.document())) for name, design in designs.items()}
    designs = {name: NodeDesign.from_document(stored[name], network, name) for name in network.names}
    run_apart({name: check_together(sites[name], network, designs[name], plans=False) for name in network.names})
    together = dh.Controller(assembled({name: designs[name] for name in network.names}))
    together.verify()
    assert (together.gamma, together.richer_gain) == pytest.approx(
        (controller.gamma, controller.richer_gain), rel=0.005
    )


def test_gamma_lossy_holds_with_memory_when_every_message_is_lost():
    case, log, _ = designed("shared_shaft")
    controller = dh.synthesize(case.network | {"link_loss": "any"}, log)
    assert case.gains(controller)[0] < controller.gamma
    for part in controller._record.parts.values():
        part.thetas[()] = part.thetas[part.structure.neighbors]
    assert case.gains(controller)[0] < controller.gamma_lossy


def test_the_analysis_bounds_the_true_open_loop():
    case, log, _ = designed("shared_shaft")
    norm = hinf_norm(control.ss(case.A, case.B, case.C, 0, dt=1))
    for lumped in (False, True):
        found = dh.analyze(case.network, log, lumped=lumped)
        assert norm < found.gamma < 1.5 * norm and not found.premise_refuted


def test_the_commands_work_with_memory(tmp_path):
    case, log, controller = designed("weather")
    network, out = write_yaml(tmp_path / "n.yaml", case.network), tmp_path / "c.json"
    write_csv(log, 1, tmp_path / "log.csv")
    result = dhinf("synthesize", network, tmp_path / "log.csv", "--out", out, "--report")
    assert "filters of order 2" not in result.out and not result.err
    detailed = dhinf("verify", out, "--verbose").out
    assert "filters of order 2" in detailed and "On a richer model" in detailed
    assert json.loads(out.read_text())["format"] == 4 and (tmp_path / "report.html").read_text().count("<svg") == 8
    assert dh.load_controller(out).gamma == pytest.approx(controller.gamma, rel=1e-4)
    assert dhinf("verify", out, network, tmp_path / "log.csv").code == 0
    assert dhinf("check", network, tmp_path / "log.csv", "--json").json()["premise_refuted"] is False
    case.B = case.B * 2
    write_csv(case.log(1500, 20), 1, tmp_path / "other.csv")
    assert dhinf("verify", out, network, tmp_path / "other.csv").code == 3


@pytest.mark.parametrize(
    "edit",
    [
        lambda part: part["memory"]["A"][0].__setitem__(0, 0.999 * part["memory"]["A"][0][0]),
        lambda part: part["theta"][0].__setitem__(0, 0.999 * part["theta"][0][0]),
        lambda part: part["models"]["center"][0].__setitem__(-1, 3 * part["models"]["center"][0][-1]),
    ],
    ids=["filter", "filter in Theta", "a neighbour's input"],
)
def test_an_edit_of_the_memory_breaks_the_proof(edit):
    file = json.loads(json.dumps(file_document(designed("shared_shaft")[2]._record)))
    assert read_document(file)[1]
    edit(file["subsystems"]["n1"])
    with pytest.raises(dh.NoCertificate):
        dh.Controller(read_document(file)[0]).verify()


def test_the_closed_loop_on_a_plant_file_is_from_its_innovations():
    network, plant = examples.heaters(2)
    del network["tuning"]
    for keys in network["subsystems"].values():
        keys["weights"] = {"temperature": 1, "power": 0.1}
    controller = dh.synthesize(network, dh.simulate(network, plant, samples=800))
    A = np.block([[np.array(plant[i]["A"][j]) for j in plant] for i in plant])
    B, C = (np.kron(np.eye(2), np.ones(shape)) for shape in ((2, 1), (1, 2)))
    B, C = B * np.vstack([plant[name]["B"] for name in plant]), C * [0, 1, 0, 1]
    case = unlogged.Case(network["subsystems"], A, B, C, process=0.01, sensor=0.04)
    assert hinf_norm(controller.closed_loop(plant)) == pytest.approx(case.gains(controller)[0], rel=0.002)
    assert abs(controller.closed_loop(control.ss(A, B, C, 0, dt=2)).poles()).max() == pytest.approx(
        case.response(controller)[0]
    )


@pytest.mark.parametrize(
    ("keys", "own", "message"),
    [
        ({"memory": "lots"}, {}, "expected auto or a whole number"),
        ({"memory": 99}, {}, "at most 12"),
        ({"memory": "auto", "noise": {"model": "energy", "bound": 1}}, {}, "needs a stated number"),
        ({"memory": 2}, {"sensor_weight": 0.1}, "every logged state measured"),
        ({}, {"states": ["y"]}, "both 'states' and 'outputs'"),
        ({}, {"input_delay": 1.5}, "whole number"),
    ],
)
def test_keys_that_do_not_fit(keys, own, message):
    with pytest.raises(dh.BadInput, match=message):
        dh.load_network({"sample_time": 1, "subsystems": {"s": {"outputs": ["y"], "inputs": ["u"]} | own}} | keys)


@pytest.mark.parametrize("seed", [2, 6, 7])
def test_gamma_covers_faint_sensor_noise_that_earns_no_filters(seed):
    case = unlogged.case("shared_shaft", seed)
    controller = dh.synthesize(case.network, case.log(1500, seed))
    assert not controller.premise_refuted
    assert case.gains(controller)[0] < controller.gamma
