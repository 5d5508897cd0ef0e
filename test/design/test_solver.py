"""The solver with one site for each subsystem, against one site for all."""

import numpy as np
import pytest
from networks import random_network

import dhinf_ros as dh
from benchmarks.apart import run_apart
from benchmarks.drawn_networks import drawn
from benchmarks.large_nodes import three_masses_each
from benchmarks.offline import solve_traffic
from benchmarks.tools import fit_network
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._data.transitions import GAP, LINKED, Log
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.solve.synthesis import synthesis
from dhinf_ros._distributed.graph import dissection_tree, spanning_tree, tree_for_nodes
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._lmi.affine import Program
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._simulation import examples
from dhinf_ros._solver.cones import _overshoots
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._solver.problem import Accuracy, Block, Point
from dhinf_ros._solver.slopes import slopes_for


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
@pytest.mark.parametrize("seed", [2, 4, 5, 7])
def test_nodes_that_hold_only_their_own_data_reach_the_same_controller(method, seed):
    keys, plant = random_network(seed, extras=seed % 2, most=4)
    network = dh.load_network(keys)
    log, request = dh.simulate(network, plant, samples=60), request_for(network, method)
    fits = fit_network(network, log)
    contexts = {name: SolverContext(Site(network.graph, name), message_passing) for name in network.names}
    results, traffic = run_apart(
        {
            name: synthesis(context, network.structures, {name: fits[name]}, request)
            for name, context in contexts.items()
        }
    )
    (claim,) = {result.claim for result in results.values()}
    verify_controller(NetworkController(claim, {name: results[name].parts[name] for name in network.names}))
    assert claim.gamma == pytest.approx(dh.synthesize(network, log, method=method).gamma, rel=1e-4)
    assert any(network.graph.values()) and traffic
    sent = np.concatenate([payload for _, _, payload, _ in traffic])
    private = np.concatenate([log.values[log.values != 0], *(fit.models.center.ravel() for fit in fits.values())])
    assert not np.isin(private, sent).any()
    assert all(peer in (*network.graph[name], *contexts[name].site.tree.links(name)) for name, peer, *_ in traffic)


def test_messages_cannot_tell_a_log_from_another_with_the_same_sums_of_products():
    """So no sample can be had from them, however it might be scaled or mixed with others."""
    keys, plant = examples.ring(3)
    network = dh.load_network(keys)
    log = dh.simulate(network, plant, samples=40)

    def traffic_from(before, after):
        pairs = np.stack([before, after], axis=2).reshape(len(before), -1)
        fits = fit_network(network, Log(log.signals, pairs, np.resize([LINKED, GAP], pairs.shape[1] - 1)))
        contexts = {name: SolverContext(Site(network.graph, name), message_passing) for name in network.names}
        request = request_for(network, "static")
        steps = {
            name: synthesis(context, network.structures, {name: fits[name]}, request)
            for name, context in contexts.items()
        }
        return [payload for _, _, payload, _ in run_apart(steps)[1]]

    def alike(first, second):
        return len(first) == len(second) and all(
            ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=1e-4 * (1 + abs(ours).max(initial=0)))
            for ours, theirs in zip(first, second, strict=True)
        )

    before = log.values[:, :-1]
    after = log.values[:, 1:]
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    assert alike(traffic_from(before, after), traffic_from(before @ rotation, after @ rotation))
    assert not alike(traffic_from(before, after), traffic_from(before[:, :30], after[:, :30]))


def test_the_solution_is_feasible_and_its_shared_variables_agree_exactly():
    keys, plant = examples.ring(9)
    network = dh.load_network(keys)
    site = Site(network.graph)
    plants = finish(local_plants(site, network.structures, fit_network(network, dh.simulate(network, plant))))
    program = Program(Static(), plants)
    values = program.values(finish(message_passing(site, program.batches, Accuracy(), lambda *_: None)).points[-1])
    for local in plants:
        own = values[local.name]
        assert np.linalg.eigvalsh(Static().formula(local, own)[0])[0] > 0
        for j, other in enumerate(local.members[1:], 1):
            theirs, back = values[other.name], 1 + network.graph[other.name].index(local.name)
            assert np.array_equal(own["Y", j], theirs["Y", 0]) and np.array_equal(
                own["gamma", j], theirs["gamma", back]
            )


def test_separators_that_cannot_fit_are_refused_with_a_way_out(monkeypatch):
    monkeypatch.setattr("dhinf_ros._solver.problem.MAX_BYTES", 50_000)
    network, plant = examples.scalar_network([(i, j) for i in range(7) for j in range(i)], 7, 0.01, 0)
    with pytest.raises(dh.SolverFailed, match="--solver scs"):
        dh.synthesize_from_model(network, plant)


def test_a_solve_that_would_take_too_long_is_refused_before_its_first_iteration(monkeypatch):
    monkeypatch.setattr("dhinf_ros._solver.problem.MAX_SECONDS", 1e-6)
    monkeypatch.setattr("dhinf_ros._solver.interior_point._minimise", None)
    with pytest.raises(dh.SolverFailed, match=r"would need over .* hours"):
        dh.synthesize_from_model(*examples.ring(3))


def static_program(network, plant):
    network = dh.load_network(network)
    site = Site(network.graph)
    plants = finish(local_plants(site, network.structures, fit_network(network, dh.simulate(network, plant))))
    return site, plants, Program(Static(lossy=True), plants)


def test_a_long_solve_says_what_it_will_take(monkeypatch):
    monkeypatch.setattr("dhinf_ros._design.solve.context._LONG_SECONDS", 0.0)
    site, plants, _ = static_program(*examples.ring(3))
    heard = []
    finish(SolverContext(site, message_passing, heard.append).solve("static", Static(), plants, Accuracy(), np.sqrt))
    assert {step.stage for step in heard} == {"static (about 0 s and 130 MB)"}


def dense_slopes(block):
    slopes = np.zeros((len(block.constant), len(block.used), block.size, block.size))
    slopes[:, block.variables, block.rows, block.columns] = block.values
    slopes[:, block.variables, block.columns, block.rows] = block.values
    return slopes


def test_shared_probes_give_the_formula_of_nodes_whose_zeros_differ():
    network, plant = examples.ring(8)
    network["subsystems"]["s3"]["weights"] = {"u": 1.0}
    _, plants, program = static_program(network, plant)
    assert max(len(batch.names) for batch in program.batches) > 2
    rng = np.random.default_rng(0)
    point = Point([rng.normal(size=(len(batch.names), len(batch.cost))) for batch in program.batches], 0.0)
    values = program.values(point)
    formulas = {local.name: Static(lossy=True).formula(local, values[local.name]) for local in plants}
    for batch, x in zip(program.batches, point.x, strict=True):
        for index, block in enumerate(batch.blocks):
            found = block.constant + np.einsum("nk,nkij->nij", x[:, block.used], dense_slopes(block))
            assert np.allclose(found, [formulas[name][index] for name in batch.names], rtol=0, atol=1e-12)


def test_newtons_matrix_keeps_its_digits_where_a_variables_terms_cancel():
    """The first variable moves two diagonal entries oppositely, and the scaling all but merges their rows."""
    size = 24
    rows, columns = np.tril_indices(size)
    variables = np.maximum(np.arange(len(rows)) - 2, 0)
    values = np.ones((1, len(rows)))
    values[0, :3] = 1, 0, -1
    block = Block(np.zeros((1, size, size)), np.unique(variables), variables, rows, columns, values)
    R = np.random.default_rng(0).normal(size=(1, size, size))
    R[..., 1] = R[..., 0] + 1e-7 * R[..., 1]
    slopes = slopes_for(block)
    slopes.scale(R)
    J = (R @ dense_slopes(block)[0] @ R[0].T).reshape(len(block.used), -1)
    lengths = np.linalg.norm(J, axis=1)
    assert np.abs((slopes.hessian(slice(None))[0] - J @ J.T) / np.outer(lengths, lengths)).max() < 1e-7


@pytest.mark.parametrize("keys", [{}, {"link_loss": "any", "margin": 0.1}])
def test_fronts_that_are_factored_in_turn_give_the_same_bound(monkeypatch, keys):
    network, plant = examples.masses(4)
    for own in network["subsystems"].values() if keys else ():
        del own["measured"], own["sensor_weight"]
    together = dh.synthesize_from_model(network | keys, plant).gamma
    monkeypatch.setattr("dhinf_ros._solver.fronts._MANY_VARIABLES", 0)
    assert dh.synthesize_from_model(network | keys, plant).gamma == pytest.approx(together, rel=1e-4)


def gamma_by_nodes(network, log, method):
    fits, request = fit_network(network, log), request_for(network, method)
    contexts = {name: SolverContext(Site(network.graph, name), message_passing) for name in network.names}
    results, _ = run_apart(
        {
            name: synthesis(context, network.structures, {name: fits[name]}, request)
            for name, context in contexts.items()
        }
    )
    (claim,) = {result.claim for result in results.values()}
    verify_controller(NetworkController(claim, {name: results[name].parts[name] for name in network.names}))
    return claim.gamma


def test_nodes_with_large_and_with_small_fronts_solve_together():
    keys, plant = three_masses_each(3)
    keys["subsystems"]["part4"] = {"states": ["x"], "inputs": ["u"], "neighbors": ["part3"]}
    plant["part4"] = {"A": {"part4": [[0.5]]}, "B": [[1.0]]}
    network = dh.load_network(keys)
    log = dh.simulate(network, plant, samples=200)
    central = dh.synthesize(network, log, solver="clarabel").gamma
    assert gamma_by_nodes(network, log, "static") == pytest.approx(central, rel=1e-3)


def test_nodes_agree_on_new_units_when_those_of_the_log_fail():
    case = drawn(20824)
    offline = dh.synthesize(case.network, case.log, method=case.method)
    assert any(stage == "units" for stage, _, _ in offline._record.solve.history)
    by_nodes = gamma_by_nodes(dh.load_network(case.network), case.log, case.method)
    assert by_nodes == pytest.approx(offline.gamma, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_the_step_to_the_boundary_is_that_of_the_least_eigenvalue_of_all(seed):
    steps = np.random.default_rng(seed).normal(size=(2, 300, 12, 12))
    steps += steps.swapaxes(-1, -2)
    assert _overshoots(steps) == pytest.approx(-np.linalg.eigvalsh(steps).min(axis=(1, 2)), rel=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_dissection_spans_any_graph_in_logarithmic_depth(seed):
    linked = np.triu(np.random.default_rng(seed).random((31, 31)) < 0.05, 1)
    graph = {str(i): [str(j) for j in np.flatnonzero(row)] for i, row in enumerate(linked | linked.T)}
    tree = dissection_tree(graph)
    depths = {None: -1}
    for name in reversed(tree.order):
        depths[name] = depths[tree.parent[name]] + 1
    assert sorted(tree.order) == sorted(graph)
    assert max(depths.values()) == 4
    assert tree_for_nodes(graph, "neighbors") == spanning_tree(graph)


def test_nodes_that_reach_all_others_solve_with_a_far_shorter_chain_of_messages():
    chains = {
        reach: max(hops for *_, hops in solve_traffic(examples.ring(40), reach)) for reach in ("neighbors", "all")
    }
    assert chains["all"] < chains["neighbors"] / 3


def test_room_takes_a_share_of_the_diagonal_at_a_point():
    # F(x) = [[1 + 2 x2, 5 x0], [5 x0, 3 + 4 x0 + x2]], whose diagonal at this x is (15, 18).
    used, variables = np.array([0, 2]), np.array([1, 0, 0, 1])
    rows, columns = np.array([0, 1, 1, 1]), np.array([0, 0, 1, 1])
    block = Block(np.diag([1.0, 3.0])[None], used, variables, rows, columns, np.array([[2.0, 5.0, 4.0, 1.0]]))
    tighter = block.with_room(np.array([[2.0, 100.0, 7.0]]), 0.1)
    assert tighter.constant[0] == pytest.approx(np.diag([1 - 1.5, 3 - 1.8]))
