"""`tuning: auto` against the controllers that an engineer would tune, and the runner's set points."""

import copy
from functools import cache

import numpy as np
import pytest
import yaml
from commands import dhinf, write_yaml

import dhinf_ros as dh
from benchmarks.plants import formation, heaters, tanks, unlogged
from benchmarks.plants.loop import law_of, logged, run
from dhinf_ros._design.validation.on_log import contradicts
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._network.plant import load_plant
from dhinf_ros._simulation import examples
from dhinf_ros._simulation.simulator import Simulator


@pytest.mark.parametrize("seed", [0, 1, 2, 42])
def test_two_heaters_beat_the_pi(seed):
    controller, ours, theirs = heaters.compared(seed)
    assert not controller.premise_refuted and controller.gamma_margin > controller.gamma
    assert ours["error"] < 0.85 * theirs["error"] and ours["overshoot"] < 0.05 < theirs["overshoot"]
    assert ours["movement"] < theirs["movement"] and ours["left"] < 0.7
    assert ours["load error"] < 0.7 * theirs["load error"]


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_the_minimum_phase_tanks_match_the_published_pi_with_less_movement(seed):
    _, ours, theirs = tanks.compared("minimum phase", seed)
    assert ours["error"] < 1.03 * theirs["error"] and ours["left"] < 0.01
    assert ours["movement"] < 0.85 * theirs["movement"]


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_the_non_minimum_phase_tanks_are_quicker_than_the_published_pi(seed):
    _, ours, theirs = tanks.compared("non-minimum phase", seed)
    assert ours["error"] < 0.6 * theirs["error"]
    assert ours["left"] < 0.02 and ours["movement"] < 2.5 * theirs["movement"]


def test_the_formation_recovers_from_a_push():
    _, ours, theirs = formation.compared(42)
    assert ours["peak"] < theirs["peak"] and ours["left"] < 0.2 * ours["peak"]


@pytest.mark.parametrize(("stated", "within"), [({"margin": 0.5}, 0), ({}, 0.03)])
def test_the_printed_keys_give_the_same_controller(tmp_path, stated, within):
    """Gains are shaped for a margin only if it is stated, so pasting one changes them a little."""
    write_csv(logged(heaters.NETWORK, *heaters.warm_board(0), 400, 0), heaters.STEP, tmp_path / "log.csv")

    def synthesize(keys, out):
        files = write_yaml(tmp_path / "n.yaml", keys), tmp_path / "log.csv"
        return dhinf("synthesize", *files, "--out", tmp_path / out, "--verbose")

    printed = synthesize(heaters.NETWORK | stated, "auto.json").out
    assert "rise time" in printed and "Disk margin" in printed and "Set point: left/temperature" in printed
    assert dhinf("verify", tmp_path / "auto.json", tmp_path / "n.yaml", tmp_path / "log.csv").code == 0
    chosen = yaml.safe_load(printed[printed.index("# Chosen") : printed.index("Set point")])
    subsystems = {name: keys | chosen["subsystems"][name] for name, keys in heaters.NETWORK["subsystems"].items()}
    synthesize(
        {"sample_time": heaters.STEP, "margin": (stated | chosen)["margin"], "subsystems": subsystems}, "pasted.json"
    )
    pasted, auto = (dh.load_controller(tmp_path / name).gamma for name in ("pasted.json", "auto.json"))
    assert pasted == pytest.approx(auto, rel=within)


@cache
def tuned(response_time=None, **own):
    network, plant = examples.heaters(2)
    log = dh.simulate(network, plant, samples=800)
    network |= {"margin": 0} | ({"response_time": response_time} if response_time else {})
    for keys in network["subsystems"].values():
        keys |= {key: {"power": value} for key, value in own.items()}
    return network, plant, dh.synthesize(network, log)


def stepped(network, plant, controller, size, samples=150, load=0.0):
    """With no noise, so that what is seen is the controller's doing."""
    quiet = {name: true | {"noise": {"bound": 0}} for name, true in plant.items()}
    loaded = dh.load_network(network)
    simulator = Simulator(loaded, load_plant(quiet, loaded.structures), 0)
    simulator.load[0] = load

    def advance(u):
        simulator.step(u)
        return simulator.sensed

    targets = np.full((20 + samples, 2), 40.0)
    targets[20:, 0] += size
    return run(law_of(controller, network), advance, simulator.sensed, targets)


def test_the_response_time_is_the_dial():
    def rise(seconds):
        y = stepped(*tuned(seconds), 0.5)[0][20:, 0] - 40
        assert y.max() < 0.53 and y[-1] == pytest.approx(0.5, abs=0.01)
        return 2.0 * np.argmax(y > 0.45)

    assert 1.5 * rise(20) < rise(80) < 80


def test_a_subsystems_own_keys_win():
    own = tuned(weights=0.3)[2]._record.parts["left"].tuned
    assert own["weights"]["power"] == 0.3 and own["integral"]["temperature"] > 0


def test_a_large_step_keeps_to_the_limits_spares_the_neighbour_and_does_not_overshoot():
    y, u = stepped(*tuned(rate_limits=5.0), 10)
    assert 80 < u.max() <= 100 and u.min() >= 0 and np.abs(np.diff(u, axis=0)).max() <= 10 + 1e-9
    assert y[:, 0].max() < 50.3 and y[-1] == pytest.approx([50, 40], abs=0.02) and np.abs(y[:, 1] - 40).max() < 0.2


def test_a_set_point_out_of_reach_winds_nothing_up():
    network, plant, controller = tuned()
    y, u = stepped(network, plant, controller, np.r_[np.full(200, 60.0), np.zeros(200)], 400)
    assert u[219, 0] == pytest.approx(100, abs=1e-4) and u[221, 0] < 60
    assert y[-1] == pytest.approx([40, 40], abs=0.1) and y[:, 0].min() > 38.5


def test_a_log_with_a_load_does_not_contradict_the_model():
    network, plant, controller = tuned()
    y, u = stepped(network, plant, controller, 0, load=-15.0)
    assert y[-1] == pytest.approx([40, 40], abs=0.02)
    log = dh.log_from_arrays(network, y, u)
    assert contradicts(dh.load_network(network), controller._record.parts["left"], log) is False


def test_feeding_an_exogenous_signal_forward_cuts_its_effect():
    case = unlogged.case("weather", 0)
    fed = copy.deepcopy(case.network)
    for keys in fed["subsystems"].values():
        keys["feedforward"] = ["outdoor"]
    controller = dh.synthesize(fed, case.log(1500, 0))

    def error(network):
        runner, x, total = controller.runner(network), np.zeros(len(case.A)), 0.0
        runner.set_point({name: {"y0": case.offset} for name in case.subsystems})
        for k in range(120):
            outdoor, y = float(k >= 60), case.C @ x
            commands = runner.step(
                {name: {"y0": case.offset + y[i], "outdoor": outdoor} for i, name in enumerate(case.subsystems)}
            )
            x = case.A @ x + case.B @ [inputs["u0"] for inputs in commands.values()] + case.E[:, 0] * outdoor
            total += np.abs(y).sum() * (k >= 60)
        return total

    assert error(fed) < 0.4 * error(case.network)


def test_the_runner_is_theta_while_no_limit_or_set_point_acts():
    network, plant = examples.masses()
    network["runtime"] = {"switch_on_samples": 0}
    for method in ("dynamic", "elimination"):
        controller = dh.synthesize(network, dh.simulate(network, plant), method=method)
        runner, K = controller.runner(network), controller.state_space()
        xi = np.zeros(K.nstates)
        for y in np.vstack([np.zeros(3), np.random.default_rng(0).normal(size=(10, 3))]):
            commands = runner.step({name: {"position": value} for name, value in zip(plant, y, strict=True)})
            assert [inputs["force"] for inputs in commands.values()] == pytest.approx(K.C @ xi + K.D @ y, abs=1e-9)
            xi = K.A @ xi + K.B @ y


@pytest.mark.parametrize(
    ("measurements", "error", "message"),
    [
        ({"left": {"temperature": 40}}, dh.BadInput, "right: found no measurement of temperature"),
        ({"lft": {"temperature": 40}}, dh.BadInput, "did you mean 'left'"),
        ({"left": 40}, dh.BadInput, "expected {subsystem"),
        ({"left": {"temperature": "warm"}}, dh.BadInput, "expected a number"),
        ({"left": {"temperature": 45}, "right": {"temperature": np.nan}}, dh.DhinfError, "is not finite"),
    ],
)
def test_a_bad_measurement_changes_nothing(measurements, error, message):
    network, _, controller = tuned()
    runners, good = (
        [controller.runner(network) for _ in range(2)],
        {"left": {"temperature": 39}, "right": {"temperature": 41}},
    )
    with pytest.raises(error, match=message):
        runners[0].step(measurements)
    with pytest.raises(dh.BadInput, match="set point"):
        runners[0].set_point({"left": {"temperature": 44}, "right": {"power": 1}})
    assert [runners[0].step(good) for _ in range(4)] == [runners[1].step(good) for _ in range(4)]
