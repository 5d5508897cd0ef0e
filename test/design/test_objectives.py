"""Margins, weighting filters and the H2 objective, against python-control on the true plant."""

import copy
import itertools
import json

import control
import numpy as np
import pytest
from networks import boundary_plant, hinf_norm

import dhinf_ros as dh
from benchmarks.plants import unlogged
from dhinf_ros._controller.file.reading import read_document
from dhinf_ros._controller.file.writing import file_document
from dhinf_ros._report.preview import Preview
from dhinf_ros._simulation import examples

STEP = 0.1


def pair(**keys):
    network, plant = examples.ring(2, sigma=0.002)
    for own in network["subsystems"].values():
        own["weights"] = {"x": 1, "u": 0.2}
    plant["s1"]["A"]["s1"] = [[1.05]]
    for true in plant.values():
        true["noise"] = {"bound": 0.002}
    network["subsystems"]["s1"]["baseline"] = {"gains": {"u": {"x": -0.5}}}
    return network | keys, plant


def responses(plant, controller, actuators=(1, 1)):
    """The loop from w to (x, u), built by python-control. Each actuator is a number or a system."""
    A = np.array([[plant[i]["A"][j][0][0] for j in plant] for i in plant])
    open_loop = control.ss(A, np.eye(2), np.eye(2), 0, STEP)
    K = controller.state_space()
    errors = control.append(*(control.ss(control.tf(1, 1, STEP) * one) for one in actuators))
    to_x = open_loop.feedback(errors * K, sign=1)
    return control.append(control.ss([], [], [], np.eye(2), STEP), K) * np.vstack([np.eye(2)] * 2) * to_x


WEIGHTS = np.diag([1, 1, 0.2, 0.2])


@pytest.mark.parametrize("method", ["static", "dynamic"])
def test_gamma_margin_holds_for_gains_and_phases_of_every_actuator(method):
    network, plant = pair(margin=0.6)
    log = dh.simulate(network, plant)
    controller = dh.synthesize(network, log, method=method)
    late = control.tf(1, [1, 0], STEP)
    errors = [0.4, 1.6, 1 + 0.6 * late, 1 - 0.6 * late, 1 + 0.6 * control.tf([0.5, 1], [1, 0.5], STEP)]
    gains = [hinf_norm(WEIGHTS * responses(plant, controller, both)) for both in itertools.product(errors, repeat=2)]
    assert controller.gamma < 0.6 * controller.gamma_margin < max(gains) < controller.gamma_margin
    assert hinf_norm(WEIGHTS * responses(plant, controller)) < controller.gamma


def test_gamma_margin_holds_with_memory():
    case = unlogged.case("saturating", 1)
    controller = dh.synthesize(case.network | {"margin": 0.5}, case.log(1500, 1))
    gains = [case.gains(controller, np.array(both))[0] for both in itertools.product((0.5, 1.5), repeat=2)]
    assert case.gains(controller)[0] < max(gains) < controller.gamma_margin < 3 * max(gains)


@pytest.mark.parametrize(
    ("keys", "edit"),
    [
        ({"margin": 0.5}, {"margin": 0.6}),
        ({"margin": 0.5}, {"gamma_margin": 1.5}),
        ({"objective": "h2"}, {"gamma": 1.42}),
    ],
)
def test_a_claim_beyond_the_proof_does_not_verify(keys, edit):
    network, plant = pair(**keys)
    file = json.loads(json.dumps(file_document(dh.synthesize(network, dh.simulate(network, plant))._record)))
    dh.Controller(read_document(file)[0]).verify()
    with pytest.raises(dh.NoCertificate):
        dh.Controller(read_document(file | edit)[0]).verify()


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
def test_filters_and_a_rate_weight(method):
    network, plant = pair()
    network["subsystems"]["s1"] |= {"filters": {"x": {"numerator": [1, 6, 8], "denominator": [1, 2, 2]}}}
    network["subsystems"]["s2"] |= {"filters": {"u": {"high_pass": 0.5}}, "rate_weights": {"u": 0.05}}
    controller = dh.synthesize(network, dh.simulate(network, plant), method=method)
    filters = [control.tf([1, 6, 8], [1, 2, 2]), control.tf([0.2, 0], [1, np.pi])]
    shaped, high = (control.ss(one.sample(STEP, "tustin")) for one in filters)
    rate = control.ss(control.tf([0.05, -0.05], [STEP, 0], STEP))
    plain = [control.ss([], [], [], weight, STEP) for weight in (1, 0.2)]
    z = control.append(shaped, *plain, high, rate) * np.eye(4)[[0, 1, 2, 3, 3]] * responses(plant, controller)
    assert 0.95 * controller.gamma < hinf_norm(z) < controller.gamma
    assert hinf_norm(controller.closed_loop(plant)) == pytest.approx(hinf_norm(z), rel=1e-4)


def test_a_filter_on_a_row_with_a_neighbours_state():
    network, plant = pair()
    del network["subsystems"]["s1"]["weights"]
    spacing = {
        "performance": {"C": {"s1": [[1]], "s2": [[-1]]}},
        "weights": {"u": 0.2},
        "filters": {0: {"low_pass": 0.3}},
    }
    network["subsystems"]["s1"] |= spacing
    controller = dh.synthesize(network, dh.simulate(network, plant))
    low = control.ss(control.tf(0.6 * np.pi, [1, 0.6 * np.pi]).sample(STEP, "tustin"))
    rows = np.array([[1, -1, 0, 0], [0, 1, 0, 0], [0, 0, 0.2, 0], [0, 0, 0, 0.2]])
    z = control.append(low, control.ss([], [], [], np.eye(3), STEP)) * rows * responses(plant, controller)
    assert 0.9 * controller.gamma < hinf_norm(z) < controller.gamma
    with pytest.raises(dh.BadInput, match="rules out link_loss"):
        dh.synthesize(network | {"link_loss": "any"}, dh.simulate(network, plant))


@pytest.mark.parametrize("solver", ["message_passing", "clarabel"])
def test_the_h2_bound_is_near_the_optimum_of_a_central_regulator(solver):
    network, plant = pair(objective="h2")
    controller = dh.synthesize(network, dh.simulate(network, plant), solver=solver)
    A = np.array([[plant[i]["A"][j][0][0] for j in plant] for i in plant])
    optimum = np.sqrt(control.dlqr(A, np.eye(2), np.eye(2), 0.04 * np.eye(2))[1].trace())
    assert optimum <= control.norm(WEIGHTS * responses(plant, controller), 2) < controller.gamma < 1.01 * optimum
    edge = boundary_plant(dh.load_network(network), controller, np.random.default_rng(0))
    assert control.norm(controller.closed_loop(edge), 2) < controller.gamma


def test_h2_with_memory_leaves_less_noise_than_h_infinity():
    case = unlogged.case("saturating", 2)
    log = case.log(1500, 2)
    h2, hinf = (dh.synthesize(case.network | {"objective": objective}, log) for objective in ("h2", "hinf"))
    assert case.gains(h2)[1] < min(h2.gamma, case.gains(hinf)[1])
    assert h2.richer_gain == pytest.approx(case.gains(h2)[1], rel=0.05)


def test_the_margins_are_those_of_python_control_and_a_margin_mends_poor_ones():
    keys = {"states": ["x"], "inputs": ["u"], "weights": {"x": 1, "u": 0.01}, "integral": {"x": 30}, "input_delay": 1}
    network = {"sample_time": STEP, "noise": {"model": "energy", "bound": 1e-6}, "subsystems": {"s": keys}}
    log = dh.simulate(network, {"s": {"A": {"s": 0.95}, "B": 1}})
    controller = dh.synthesize(network, log)
    preview = Preview(dh.load_network(network), controller._record)
    sensitivity = control.feedback(
        control.ss([], [], [], 1, STEP), -controller.state_space() * control.tf(1, [1, -0.95, 0], STEP)
    )
    assert preview.margins.peak == pytest.approx(hinf_norm(sensitivity), rel=0.01)
    assert preview.margins.disk == pytest.approx(1 / hinf_norm(sensitivity - 0.5), rel=0.01)
    assert "margins are poor" in preview.cautions()[0]
    assert not Preview(dh.load_network(network), dh.synthesize(network | {"margin": 0.7}, log)._record).cautions()


@pytest.mark.parametrize(
    ("keys", "own", "options", "message"),
    [
        ({}, {"filters": {"v": {"low_pass": 1}}}, {}, "unknown row of z"),
        ({}, {"filters": {"x": {"numerator": [1], "denominator": [1, -1]}}}, {}, "not stable"),
        ({}, {"filters": {"x": {"numerator": [1, 0, 0], "denominator": [1, 1]}}}, {}, "at most that degree"),
        ({}, {"filters": {"x": {"low_pass": 1, "high_pass": 2}}}, {}, "expected low_pass, or"),
        ({"margin": 1}, {}, {}, "less than 1"),
        ({"margin": 0.3}, {}, {"method": "elimination"}, "static or the dynamic"),
        ({"objective": "h2"}, {"sensor_weight": 0.1}, {}, "needs the static design"),
    ],
)
def test_keys_that_do_not_fit(keys, own, options, message):
    network, plant = pair()
    log, network = dh.simulate(network, plant, samples=20), copy.deepcopy(network) | keys
    network["subsystems"]["s1"] |= own
    with pytest.raises(dh.BadInput, match=message):
        dh.synthesize(network, log, **options)
