"""Consistency sets, against the paper's formulas and the definition of each noise model."""

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks.cvxpy_baseline import largest_log_det
from dhinf_ros._identification.sets.sample_weights import tightest_weights
from dhinf_ros._simulation.examples import ring

M = np.array([[0.7, 0.2, 1.0], [-0.1, 0.5, 0.3]])


def keys(noise, **more):
    return {"sample_time": 1, "noise": noise, "subsystems": {"s": {"states": ["a", "b"], "inputs": ["u"], **more}}}


def experiment(sigma, count=40, seed=0, extra=0.0):
    rng = np.random.default_rng(seed)
    x, u, w = np.zeros((count + 1, 2)), rng.normal(size=(count, 1)), rng.normal(size=(count, 2))
    w *= sigma * np.sqrt(rng.random((count, 1))) / np.linalg.norm(w, axis=1, keepdims=True)
    for k, added in enumerate(w + extra):
        x[k + 1] = M @ np.r_[x[k], u[k]] + added
    return x, u


def fitted(network, *arrays):
    return dh.consistency_set(network, dh.log_from_arrays(network, *arrays), "s")


def near_the_boundary(models, rng):
    for _ in range(20):
        direction = models.sample(rng, boundary=True) - models.center
        yield from ((models.center + factor * direction, factor < 1) for factor in (0.98, 1.02))


@pytest.mark.parametrize("model", ["energy", "quadratic"])
def test_centred_primal_and_dual_forms_are_the_papers_set(model):
    (x, u), rng, count = experiment(0.1), np.random.default_rng(1), 40
    Qw, Sw, Rw = -np.eye(count), np.zeros((count, 2)), count * 0.1**2 * np.eye(2)
    noise = {"model": "energy", "bound": 0.1}
    if model == "quadratic":
        mix = np.eye(count) + 0.05 * rng.normal(size=(count, count))
        Qw, Sw, Rw = -mix @ mix.T, 0.02 * rng.normal(size=(count, 2)), np.array([[0.5, 0.1], [0.1, 0.4]])
        noise = {"model": "quadratic", "Qw": Qw, "Sw": Sw, "Rw": Rw}
    models, Z = fitted(keys(noise), x, u), np.c_[x[:-1], u].T
    weights, data = np.block([[Qw, Sw], [Sw.T, Rw]]), np.block([[Z, np.zeros((3, 2))], [x[1:].T, np.eye(2)]])
    primal = data @ weights @ data.T
    assert models.primal() == pytest.approx(primal, rel=1e-5, abs=1e-5)
    assert models.dual() == pytest.approx(np.linalg.inv(primal), rel=1e-4, abs=1e-6)
    for member, inside in near_the_boundary(models, rng):
        W, left, right = np.c_[x[1:].T - member @ Z, np.eye(2)], np.c_[-member, np.eye(2)], np.r_[np.eye(3), member]
        assert models.contains(member) == inside
        assert (np.linalg.eigvalsh(W @ weights @ W.T)[0] >= 0) == inside
        assert (np.linalg.eigvalsh(left @ models.primal() @ left.T)[0] >= 0) == inside
        assert (np.linalg.eigvalsh(right.T @ models.dual() @ right)[-1] <= 0) == inside
    assert all(models.contains(models.sample(rng)) for _ in range(20))


def test_the_lumped_set_allows_every_subsystem_its_own_bound():
    network, plant = ring(3, sigma=0.1)
    log = dh.simulate(network, plant, samples=50)
    models = dh.consistency_set(network, log)
    Z, following = np.r_[log.values[::2, :-1], log.values[1::2, :-1]], log.values[::2, 1:]
    residuals = following - models.center @ Z
    assert models.R @ models.R.T + residuals @ residuals.T == pytest.approx(50 * 3 * 0.1**2 * np.eye(3), abs=1e-5)


@pytest.mark.parametrize("model", ["energy", "per_sample"])
@pytest.mark.parametrize("seed", range(8))
def test_the_true_system_is_a_member_with_offset_exogenous_signals_and_sensor_error(model, seed):
    rng = np.random.default_rng(100 + seed)
    outdoor = rng.normal(size=(120, 1))
    x, u = experiment(0.02, 120, seed, extra=outdoor * [0.3, -0.2] + [5, 1])
    errors = rng.normal(size=x.shape)
    errors *= 0.03 / np.linalg.norm(errors, axis=1, keepdims=True)
    network = keys({"model": model, "bound": 0.02, "sensor_error": 0.03}, offset=True, exogenous=["outdoor"])
    models = fitted(network, x + errors, u, outdoor)
    assert models.contains(M) and np.linalg.norm(models.R, 2) * np.linalg.norm(models.H, 2) < 0.6


@pytest.mark.parametrize("model", ["energy", "per_sample"])
def test_noise_free_data(model):
    models = fitted(keys({"model": model, "bound": 0}), *experiment(0))
    assert models.contains(M) and np.abs(models.sample(np.random.default_rng(0), boundary=True) - M).max() < 1e-7


@pytest.mark.parametrize("model", ["energy", "per_sample"])
def test_a_bound_that_the_log_contradicts(model):
    with pytest.raises(dh.NoCertificate, match=f"s: the log contradicts the {model} bound 0.03"):
        fitted(keys({"model": model, "bound": 0.03}), *experiment(0.1))


def test_one_outlier_contradicts_a_per_sample_bound():
    network, plant = ring(1, sigma=0.1)
    log = dh.simulate(network, plant, samples=300)
    log.values[0, 100] += 0.3
    with pytest.raises(dh.NoCertificate, match="contradicts"):
        dh.consistency_set(network | {"noise": {"model": "per_sample", "bound": 0.1}}, log)


def test_a_quadratic_bound_cannot_pass_over_a_neighbours_sensor_error():
    network, plant = ring(2)
    log = dh.simulate(network, plant)
    network["noise"]["sensor_error"], network["subsystems"]["s1"]["noise"] = 0.01, {"model": "quadratic", "Rw": 1}
    with pytest.raises(dh.BadInput, match="sensor_error"):
        dh.consistency_set(network, log, "s1")


def test_missing_excitation_names_the_signals():
    x, u = experiment(0.1)
    with pytest.raises(dh.NoCertificate, match="s/u stays at 50"):
        fitted(keys({"model": "estimate"}), x, 0 * u + 50)
    with pytest.raises(dh.NoCertificate, match="s/b, s/u move together"):
        fitted(keys({"model": "estimate"}), x, 2 * x[:-1, 1:])
    with pytest.raises(dh.NoCertificate, match="too few data"):
        fitted(keys({"model": "estimate"}), x[:3], u[:2])


def test_per_sample_weights_reach_the_optimum_that_cvxpy_finds():
    x, u = experiment(0.1, 150)
    models = fitted(keys({"model": "per_sample", "bound": 0.1}), x, u)
    best = largest_log_det(np.c_[(x[1:] - np.c_[x[:-1], u] @ M.T) / 0.1, x[:-1], u].T, 2)
    G = np.linalg.inv(models.H.T @ models.H) * 0.1**2 / np.linalg.norm(models.R, 2) ** 2
    assert np.linalg.slogdet(G)[1] == pytest.approx(best, abs=0.02)
    assert models.contains(M)


def test_per_sample_weights_reach_the_optimum_on_a_long_log_that_fills_its_bound():
    rng = np.random.default_rng(4)
    Z, w = np.linalg.qr(rng.normal(size=(10_000, 4)))[0].T, rng.uniform(-1, 1, (1, 10_000))
    V = np.vstack([w - w @ Z.T @ Z, 100 * Z])
    moments = (V * tightest_weights(Z, V[:1])) @ V.T / 10_000
    room = 1 - 1 / np.linalg.inv(moments)[0, 0]
    assert np.linalg.slogdet(moments[1:, 1:] / room)[1] == pytest.approx(largest_log_det(V, 1), abs=0.005)


def test_gamma_falls_with_the_length_of_the_log_under_per_sample():
    network, plant = ring(4, sigma=0.4)
    tight = network | {"noise": {"model": "per_sample", "bound": 0.4}}
    logs = [dh.simulate(network, plant, samples=count) for count in (50, 200, 1000)]
    gammas = [dh.synthesize(tight, log).gamma for log in logs]
    assert gammas[0] > 1.1 * gammas[1] > 1.1**2 * gammas[2] > 1.1**2
    assert dh.synthesize(network, logs[-1]).gamma > 1.3 * gammas[-1]


def coverage(noise, correlated, seeds=30):
    network, plant = ring(1)
    network["noise"] = {"model": "estimate", "correlated": correlated}
    plant["s1"]["noise"] = {"kind": "gaussian", "bound": 0.3} | noise
    true = np.array([[plant["s1"]["A"]["s1"][0][0], 1.0]])
    return sum(
        dh.consistency_set(network, dh.simulate(network, plant, samples=500, seed=seed)).contains(true)
        for seed in range(seeds)
    )


def test_estimate_covers_white_noise():
    assert coverage({}, "ignore") >= 29


@pytest.mark.parametrize("noise", [{"correlation": 0.7}, {"bound": 0.05, "sensor_error": 0.8}])
def test_estimate_is_widened_where_the_white_formula_misses(noise):
    assert coverage(noise, "ignore") <= 10
    assert coverage(noise, "widen") >= 28


def test_a_noise_is_estimated_from_three_spare_transitions_and_no_fewer():
    network = {"sample_time": 1, "offset": False, "subsystems": {"a": {"states": ["x"], "inputs": ["u"]}}}
    x, u = np.random.default_rng(0).normal(size=(2, 7))
    assert dh.consistency_set(network, dh.log_from_arrays(network, x, u), "a").center.shape == (1, 2)
    with pytest.raises(dh.NoCertificate, match="5 transitions, and at least 6 are needed"):
        dh.consistency_set(network, dh.log_from_arrays(network, x[:6], u[:6]), "a")
