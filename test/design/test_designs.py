"""Seeded properties of every design, against python-control and the true plant."""

import copy

import control
import numpy as np
import pytest
from networks import boundary_plant, hinf_norm, random_network

import dhinf_ros as dh
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.stepping import Stepper, step_together
from dhinf_ros._network.plant import load_plant
from dhinf_ros._simulation import examples
from dhinf_ros._simulation.gain_meter import GainMeter
from dhinf_ros._simulation.simulator import Simulator


def assert_bound_holds(network, plant, controller, seed):
    rng = np.random.default_rng(seed)
    for model in (plant, *(boundary_plant(dh.load_network(network), controller, rng) for _ in range(3))):
        assert hinf_norm(controller.closed_loop(model)) < controller.gamma


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
@pytest.mark.parametrize("seed", range(8))
def test_the_true_and_boundary_plants_stay_below_gamma(method, seed):
    partial = method != "static" and seed % 4 < 2
    network, plant = random_network(seed, output_feedback=partial, extras=seed % 2, most=4, noise=0.02)
    controller = dh.synthesize(network, dh.simulate(network, plant, samples=60, seed=seed), method=method)
    controller.verify()
    assert_bound_holds(network, plant, controller, seed)


@pytest.mark.parametrize("seed", [25, 29, 33, 39, 44, 59])
def test_the_three_solvers_agree(seed):
    network, plant = random_network(seed, output_feedback=seed % 3 == 0, most=3, noise=0.02)
    assert any(own["neighbors"] for own in network["subsystems"].values())
    log = dh.simulate(network, plant, samples=60, seed=seed)
    gammas = []
    for solver in ("message_passing", "clarabel", "scs"):
        controller = dh.synthesize(network, log, solver=solver)
        assert hinf_norm(controller.closed_loop(plant)) < controller.gamma
        gammas.append(controller.gamma)
    assert gammas == pytest.approx([gammas[0]] * 3, rel=0.005)


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
def test_the_model_based_bound_is_tight_and_below_the_data_based_one(method):
    network, plant = examples.ring(5)
    known = dh.synthesize_from_model(network, plant, method=method)
    assert 1 <= hinf_norm(known.closed_loop(plant)) < known.gamma < 1.004
    assert known.gamma < dh.synthesize(network, dh.simulate(network, plant, samples=50), method=method).gamma


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
@pytest.mark.parametrize("model", ["energy", "estimate"])
def test_noise_free_data_give_the_model_based_gamma(method, model):
    network, plant = random_network(3, noise=0, most=3)
    log = dh.simulate(network, plant, samples=40)
    network["noise"] = {"model": model} | ({"bound": 0} if model == "energy" else {})
    for own in network["subsystems"].values():
        own.setdefault("input_delay", 0)  # as a given model asserts its timing too
    assert dh.synthesize(network, log, method=method).gamma == pytest.approx(
        dh.synthesize_from_model(network, plant).gamma, rel=0.01
    )


@pytest.mark.parametrize("solver", ["message_passing", "clarabel", "scs"])
def test_too_much_noise_is_no_certificate_and_not_a_solver_failure(solver):
    network, plant = examples.masses()
    network["noise"]["bound"] = 0.05
    with pytest.raises(dh.NoCertificate, match="the data support no certificate"):
        dh.synthesize(network, dh.simulate(network, plant), solver=solver)


def test_a_solver_that_stops_early_is_not_no_certificate(monkeypatch):
    monkeypatch.setattr("dhinf_ros._solver.interior_point.MAX_ITERATIONS", 2)
    network, plant = examples.masses()
    with pytest.raises(dh.SolverFailed):
        dh.synthesize(network, dh.simulate(network, plant))


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_the_unit_of_an_input_does_not_matter(method, factor):
    network, plant = random_network(4, most=3)
    log, rescaled, name = dh.simulate(network, plant), copy.deepcopy(network), next(iter(plant))
    gamma = dh.synthesize(network, log, method=method).gamma
    rescaled["subsystems"][name]["weights"]["u0"] /= factor
    log.values[log.signals.index((name, "u0"))] *= factor
    assert dh.synthesize(rescaled, log, method=method).gamma == pytest.approx(gamma, rel=0.005)


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", [2, 4, 9])
def test_states_of_very_different_magnitude(method, weighted, seed):
    network, plant = random_network(seed, most=3)
    log, rng = dh.simulate(network, plant), np.random.default_rng(seed)
    network["noise"], units = {"model": "estimate"}, {}
    for name, keys in network["subsystems"].items():
        units[name] = 10.0 ** rng.choice([-3, 0, 3], len(keys["states"]))
        for state, unit in zip(keys["states"], units[name], strict=True):
            log.values[log.signals.index((name, state))] *= unit
            keys["weights"][state] /= unit if weighted else 1
    controller = dh.synthesize(network, log, method=method)
    controller.verify()
    for name, own in dh.load_network(network).structures.items():
        true = np.hstack(
            [*(plant[name]["A"][other] / units[other] for other in (name, *own.neighbors)), plant[name]["B"]]
        )
        assert controller.consistency_set(name).contains(units[name][:, None] * true)


def test_a_subsystem_with_no_input():
    network, plant = examples.ring(3)
    network["subsystems"]["s2"]["inputs"], plant["s2"]["B"] = [], []
    network["noise"]["bound"] = 0.001
    for method in ("static", "dynamic", "elimination"):
        assert_bound_holds(network, plant, dh.synthesize(network, dh.simulate(network, plant), method=method), 0)


def worst_case_gain(network, plant, controller, lost):
    """The exact gain over a finite horizon with these losses, from the response to every impulse."""
    network = dh.load_network(network)
    structures, columns = network.structures, []
    inputs = [
        (name, kind, i)
        for name, own in structures.items()
        for kind, size in (("w", own.n), ("v", own.sensor_noises))
        for i in range(size)
    ]
    for start in range(len(lost)):
        for source, kind, index in inputs:
            steppers = {name: Stepper(ActiveModel(network, part)) for name, part in controller._record.parts.items()}
            x, z = {name: np.zeros(own.n) for name, own in structures.items()}, []
            for k in range(start, len(lost)):
                y = {name: own.C @ x[name] for name, own in structures.items()}
                y[source] += structures[source].Dv[:, index] if (k, kind) == (start, "v") else 0
                u = step_together(steppers, y, 1, lost[k])
                z += [
                    own.Cz @ np.concatenate([x[name], *(x[j] for j in own.neighbors), u[name]])
                    for name, own in structures.items()
                ]
                x = {
                    name: sum(np.array(A) @ x[j] for j, A in true["A"].items()) + true["B"] @ u[name]
                    for name, true in plant.items()
                }
                x[source][index % len(x[source])] += (k, kind) == (start, "w")
                for stepper in steppers.values():
                    stepper.advance()
            columns.append(np.concatenate(z))
    return np.linalg.norm([np.pad(column, (len(columns[0]) - len(column), 0)) for column in columns], 2)


@pytest.mark.parametrize("kind", ["ring", "star", "masses"])
def test_gamma_lossy_holds_for_any_pattern_of_losses(kind):
    star = examples.scalar_network([(0, j) for j in range(1, 5)], 5, 0.02, seed=1, coupling=0.3)
    network, plant = {"ring": examples.ring(4), "star": star, "masses": examples.masses(2)}[kind]
    controller = dh.synthesize(network | {"link_loss": "any"}, dh.simulate(network, plant))
    controller.verify()
    assert_bound_holds(network, plant, controller, 0)
    rng, graph = np.random.default_rng(0), dh.load_network(network).graph
    for chance in (0.3, 0.7, 1.0):
        lost = [{name: {other for other in graph[name] if rng.random() < chance} for name in graph} for _ in range(22)]
        assert 0.4 * controller.gamma_lossy < worst_case_gain(network, plant, controller, lost) < controller.gamma_lossy


def test_the_exchanges_settle_the_loop_to_rounding_level():
    network, plant = examples.masses()
    controller = dh.synthesize(network, dh.simulate(network, plant), method="elimination")
    whole, y = controller.state_space(), np.random.default_rng(0).normal(size=(20, 3))

    def error(exchanges):
        steppers, xi, worst = (
            {
                name: Stepper(ActiveModel(dh.load_network(network), part))
                for name, part in controller._record.parts.items()
            },
            np.zeros(whole.nstates),
            0,
        )
        for row in y:
            u = step_together(steppers, dict(zip(steppers, row[:, None], strict=True)), exchanges)
            worst, xi = (
                max(worst, np.abs(np.concatenate(list(u.values())) - whole.C @ xi - whole.D @ row).max()),
                whole.A @ xi + whole.B @ row,
            )
            for stepper in steppers.values():
                stepper.advance()
        return worst

    assert error(controller._record.claim.exchanges) < 1e-11 < 1e-6 < error(1)


def test_the_published_networks_have_their_published_figures():
    def whole(plant):
        sizes = {name: len(true["B"]) for name, true in plant.items()}
        return np.block(
            [
                [np.array(true["A"].get(j, np.zeros((sizes[i], n)))) for j, n in sizes.items()]
                for i, true in plant.items()
            ]
        )

    for minimum_phase, constants in ((True, [23.9, 30.0, 62.7, 90.3]), (False, [39.0, 56.1, 63.2, 91.4])):
        poles = np.linalg.eigvals(whole(examples.quadruple_tank(minimum_phase)[1]))
        assert sorted(-5 / np.log(poles)) == pytest.approx(constants, abs=0.06)
    assert np.abs(np.linalg.eigvals(whole(examples.power_network()[1]))).max() == pytest.approx(1, abs=1e-6)
    assert np.sort(np.linalg.eigvals(whole(examples.platoon(1)[1]))) == pytest.approx([np.exp(-0.1), 1, 1])


@pytest.mark.parametrize("name", sorted({*examples.SIZED, *examples.FIXED} - {"neutralisation"}))
def test_every_linear_example_is_certified(name):
    network, plant = examples.example(name)
    controller = dh.synthesize(network, dh.simulate(network, plant))
    assert hinf_norm(controller.closed_loop(plant)) < controller.gamma


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "static"}, "needs every state measured"),
        ({"method": "dynamo"}, "did you mean 'dynamic'"),
        ({"solver": "mosek"}, "unknown solver"),
        ({"alpha": 1}, "alpha is for the elimination method"),
        ({"method": "elimination", "alpha": -1}, "expected a positive number"),
    ],
)
def test_options_that_do_not_fit(options, message):
    network, plant = examples.masses(2)
    with pytest.raises(dh.BadInput, match=message):
        dh.synthesize(network, dh.simulate(network, plant, samples=20), **options)


def test_the_measured_gain_is_that_of_the_closed_loop_in_python_control():
    keys, plant = random_network(7, output_feedback=True, extras=True, most=4)
    network = dh.load_network(keys)
    controller = dh.synthesize(network, dh.simulate(network, plant, samples=60))
    simulator, whole = Simulator(network, load_plant(plant, network.structures), 0), controller.state_space()
    meter, xi, noises = GainMeter(simulator), np.zeros(whole.nstates), []
    for _ in range(80):
        y = simulator.measured()
        u, xi = whole.C @ xi + whole.D @ y, whole.A @ xi + whole.B @ y
        noises.append(np.r_[simulator.w, simulator.v])
        meter.add(u)
        simulator.step(u)
    z = control.forced_response(controller.closed_loop(plant), inputs=np.transpose(noises)).outputs
    assert any(own.integrators for own in network.structures.values())
    assert meter.gain == pytest.approx(np.linalg.norm(z) / np.linalg.norm(noises), rel=1e-9)
