"""The solver with one site for each subsystem, against one site for all."""

import numpy as np
import pytest
from networks import random_network

import dhinf_ros as dh
from benchmarks.apart import run_apart
from dhinf_ros._controller.controller import Controller
from dhinf_ros._design.offline import fit_network
from dhinf_ros._design.solving import Workshop
from dhinf_ros._design.synthesis import request_for, synthesis
from dhinf_ros._lmi.affine import Program
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._logs.transitions import GAP, LINKED, Log
from dhinf_ros._simulation import examples
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._solver.problem import Accuracy
from dhinf_ros._solver.site import Site, finish


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
@pytest.mark.parametrize("seed", [0, 2, 5, 7])
def test_nodes_that_hold_only_their_own_data_reach_the_same_controller(method, seed):
    keys, plant = random_network(seed, extras=seed % 2, most=4)
    network = dh.load_network(keys)
    log, request = dh.simulate(network, plant, samples=60), request_for(network, method)
    fits = fit_network(network, log)
    shops = {name: Workshop(Site(network.graph, name), message_passing) for name in network.names}
    results, traffic = run_apart(
        {name: synthesis(shop, network.structures, {name: fits[name]}, request) for name, shop in shops.items()}
    )
    (claim,) = {result.claim for result in results.values()}
    Controller(claim, {name: results[name].parts[name] for name in network.names}).verify()
    assert claim.gamma == pytest.approx(dh.synthesize(network, log, method=method).gamma, rel=1e-4)
    sent = np.concatenate([np.empty(0), *(payload for _, _, payload, _ in traffic)])
    private = np.concatenate([log.values[log.values != 0], *(fit.models.center.ravel() for fit in fits.values())])
    assert not np.isin(private, sent).any()
    assert all(peer in (*network.graph[name], *shops[name].site.tree.links(name)) for name, peer, *_ in traffic)


def test_messages_cannot_tell_a_log_from_another_with_the_same_sums_of_products():
    """So no sample can be had from them, however it might be scaled or mixed with others."""
    keys, plant = examples.ring(3)
    network = dh.load_network(keys)
    log = dh.simulate(network, plant, samples=40)

    def traffic_from(before, after):
        pairs = np.stack([before, after], axis=2).reshape(len(before), -1)
        fits = fit_network(network, Log(log.signals, pairs, np.resize([LINKED, GAP], pairs.shape[1] - 1)))
        shops = {name: Workshop(Site(network.graph, name), message_passing) for name in network.names}
        request = request_for(network, "static")
        steps = {name: synthesis(shop, network.structures, {name: fits[name]}, request) for name, shop in shops.items()}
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
    monkeypatch.setattr("dhinf_ros._solver.effort.MAX_BYTES", 50_000)
    network, plant = examples.scalar_network([(i, j) for i in range(7) for j in range(i)], 7, 0.01, 0)
    with pytest.raises(dh.SolverFailed, match="--solver scs"):
        dh.synthesize_from_model(network, plant)
