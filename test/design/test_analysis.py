import cvxpy as cp
import numpy as np
import pytest
from networks import random_network

import dhinf_ros as dh
from dhinf_ros._report.paper import ANALYSIS_SIGMAS, example_one_log, true_norm
from dhinf_ros._simulation import examples


def primal_form_gamma(log, sigma):
    """The bound from the primal parameterisation (Koch, Berberich and Allgoewer): an LMI in P^-1 and 1/gamma^2."""
    Z, following = np.r_[log.values[::2, :-1], log.values[1::2, :-1]], log.values[::2, 1:]
    data = np.r_[Z, following]
    bars = -data @ data.T + np.diag([0] * 6 + [Z.shape[1] * sigma**2] * 3)
    x, u, following, y = np.split(np.eye(12), 4)
    pair, X, h, tau = np.r_[x, u, following], cp.Variable((3, 3), PSD=True), cp.Variable(), cp.Variable(nonneg=True)
    form = following.T @ X @ following + y.T @ y - (x - y).T @ X @ (x - y) - h * u.T @ u - tau * pair.T @ bars @ pair
    return cp.Problem(cp.Maximize(h), [(form + form.T) / 2 >> 0]).solve("CLARABEL") ** -0.5


@pytest.mark.parametrize("sigma", ANALYSIS_SIGMAS)
def test_example_one(sigma):
    network, log = examples.three(sigma)[0], example_one_log(sigma, 0)
    lumped = dh.analyze(network, log, lumped=True).gamma
    assert true_norm() == pytest.approx(2.8836, abs=1e-4)
    assert min(lumped, dh.analyze(network, log).gamma) > true_norm()
    assert lumped == pytest.approx(primal_form_gamma(log, sigma), rel=1e-3)


def responses(network, plant):
    structures = dh.load_network(network).structures
    A = np.block(
        [
            [plant[i]["A"].get(j, np.zeros((own.n, other.n))) for j, other in structures.items()]
            for i, own in structures.items()
        ]
    )
    B = np.block(
        [
            [plant[i]["B"] if i == j else np.zeros((own.n, other.m)) for j, other in structures.items()]
            for i, own in structures.items()
        ]
    )
    return np.array(
        [np.linalg.solve(np.exp(1j * angle) * np.eye(len(A)) - A, B) for angle in np.linspace(0, np.pi, 400)]
    )


@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_on_random_networks_and_the_solvers_agree(seed):
    network, plant = random_network(seed, most=3, radius=(0.2, 0.6))
    log, true = dh.simulate(network, plant), np.linalg.norm(responses(network, plant), 2, (1, 2)).max()
    structured = dh.analyze(network, log).gamma
    assert true < structured == pytest.approx(dh.analyze(network, log, solver="clarabel").gamma, rel=0.005)
    assert true < dh.analyze(network, log, lumped=True).gamma < 1.1 * true


@pytest.mark.parametrize("lumped", [False, True])
def test_passivity_indices_and_a_given_supply_rate(lumped):
    network, plant = examples.three(0.001)
    for keys in network["subsystems"].values():
        keys["feedthrough"] = 1.5
    log = dh.simulate(network, plant)
    G = np.array(
        [np.linalg.inv(np.exp(1j * a) * np.eye(3) - examples.THREE_A) for a in np.linspace(0, np.pi, 400)]
    ) + 1.5 * np.eye(3)
    for supply, response in (("input_passivity", G), ("output_passivity", np.linalg.inv(G))):
        true = np.linalg.eigvalsh(response + response.conj().swapaxes(1, 2)).min() / 2
        assert 0.98 * true < dh.analyze(network, log, supply=supply, lumped=lumped).index < true
    norm = np.linalg.norm(G, 2, (1, 2)).max()
    assert dh.analyze(network, log, supply=(1.05 * norm**2, 0, -1), lumped=lumped).guarantee == "deterministic"
    with pytest.raises(dh.NoCertificate, match="falls short"):
        dh.analyze(network, log, supply=(0.99 * norm**2, 0, -1), lumped=lumped)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("hidden", [False, True])
def test_an_unstable_network_has_no_bound(lumped, hidden):
    keys = {"states": ["a", "b"], "inputs": ["u"], "measured": ["a"] if hidden else None}
    network = {"sample_time": 1, "noise": {"model": "energy", "bound": 0.001}, "subsystems": {"s": keys}}
    log = dh.simulate(network, {"s": {"A": {"s": np.diag([0.5, 1.05])}, "B": [1, 1]}}, samples=40)
    with pytest.raises(dh.NoCertificate, match="unstable"):
        dh.analyze(network, log, lumped=lumped)
