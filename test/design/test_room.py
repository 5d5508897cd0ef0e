"""Room for commands that act one sample earlier or later than in the log, against the true plant."""

import json

import numpy as np
import pytest
from commands import dhinf, write_yaml

import dhinf_ros as dh
from benchmarks.apart import run_apart
from benchmarks.room import Truth, with_stated_delays
from dhinf_ros._data.neighborhood import part_of
from dhinf_ros._design.change.scope import ChangeScope
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._distributed.site import Site
from dhinf_ros._protocol.design import assembled
from dhinf_ros._protocol.phases.mission import design_together
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._solver.interior_point import message_passing

NO_ROOM = "one sample earlier or later"


def line(poles, effort=0.05, **keys):
    """Coupled lags, whose gains of least gamma are about deadbeat."""
    count = len(poles)
    subsystems = {
        f"s{i}": {"outputs": ["x"], "inputs": ["u"], "weights": {"x": 1, "u": effort}, "neighbors": [f"s{i - 1}"][:i]}
        for i in range(count)
    }
    A = np.diag(poles) + 0.05 * (np.eye(count, k=1) + np.eye(count, k=-1))
    return {"sample_time": 1, "subsystems": subsystems, **keys}, Truth(A, np.eye(count), np.eye(count))


def logged(network, truth, feedback=0.0, samples=600, noise=0.02):
    """By a logger that is not ours."""
    rng = np.random.default_rng(0)
    x, rows = np.zeros(len(truth.A)), []
    for _ in range(samples):
        y = truth.C @ x
        u = rng.uniform(-1, 1, truth.B.shape[1]) - feedback * y
        rows.append((y, u))
        x = truth.A @ x + truth.B @ u + noise * truth.C.T @ rng.normal(size=len(y))
    return dh.log_from_arrays(network, *map(np.array, zip(*rows, strict=True)))


def true_gain(controller, truth):
    import control

    loop = controller.closed_loop(control.ss(*truth, 0, dt=1))
    return np.linalg.norm(np.moveaxis(loop(np.exp(1j * np.linspace(0, np.pi, 300))), 2, 0), 2, axis=(1, 2)).max()


@pytest.mark.parametrize(
    "method, keys",
    [
        ("static", {}),
        ("static", {"link_loss": "any", "margin": 0.1}),
        ("static", {"objective": "h2"}),
        ("dynamic", {}),
        ("elimination", {}),
    ],
)
def test_every_method_designs_for_room_unless_the_delay_is_stated(method, keys, tmp_path):
    network, truth = line([1.1, 1.0], **keys)
    log = logged(network, truth, feedback=0.5)
    dh.synthesize(network, log, method=method).save(tmp_path / "controller.json")
    controller = dh.load_controller(tmp_path / "controller.json")
    stated = dh.synthesize(with_stated_delays(network, controller), log, method=method)
    assert (controller.has_room, stated.has_room) == (True, None) and not controller.premise_refuted
    assert truth.worst_radius(controller) < 1 < truth.worst_radius(stated)
    assert stated.gamma < controller.gamma < 1.6 * stated.gamma
    assert "objective" in keys or true_gain(controller, truth) < controller.gamma


def test_a_design_that_has_room_stays_as_it_is():
    network, truth = line([0.5, 0.6], effort=1)
    log = logged(network, truth)
    controller = dh.synthesize(network, log)
    stated = dh.synthesize(with_stated_delays(network, controller), log)
    assert controller.has_room and controller.gamma == stated.gamma
    assert np.array_equal(controller.state_space().D, stated.state_space().D)


@pytest.mark.parametrize("logged_delay", [1, 3])
def test_a_dead_time_that_the_log_has_wrong_by_a_row_leaves_the_loop_stable(logged_delay):
    network, truth = line([0.9])
    controller = dh.synthesize(network, logged(network, truth.shifted([logged_delay])))
    assert controller._record.structures["s0"].delay == logged_delay
    assert truth.shifted([2]).radius(controller) < 1


def test_a_runner_reaches_its_set_point_though_its_commands_come_a_sample_late():
    network, truth = line([1.0], runtime={"on_model_change": "warn"})
    network["subsystems"]["s0"] |= {"integral": {"x": 0.2}, "limits": {"u": [-2, 2]}}
    controller = dh.synthesize(network, logged(network, truth, feedback=0.5))
    assert controller._record.structures["s0"].memory.move_weights
    runner = controller.runner(network)
    runner.set_point({"s0": {"x": 5}})
    x = on_its_way = 0.0
    for _ in range(150):
        x, on_its_way = x + on_its_way, runner.step({"s0": {"x": x}})["s0"]["u"]
    assert x == pytest.approx(5, abs=0.05)


def test_a_stated_delay_asserts_the_timing_of_that_subsystem_alone():
    network, truth = line([1.1, 1.1])
    network["subsystems"]["s0"]["input_delay"] = 0
    controller = dh.synthesize(network, logged(network, truth, feedback=0.5))
    assert controller.has_room
    assert truth.shifted([0, 1]).radius(controller) < 1 < truth.shifted([1, 0]).radius(controller)


def test_shaped_gains_that_are_asked_to_be_quick_get_room_too():
    network, truth = line([1.2])
    network["subsystems"]["s0"] |= {"gains": "shaped", "response_time": 1}
    log = logged(network, truth, feedback=0.5)
    controller = dh.synthesize(network, log)
    stated = dh.synthesize(with_stated_delays(network, controller), log)
    assert controller.has_room and truth.worst_radius(controller) < 1 < truth.worst_radius(stated)


def test_a_subsystem_that_joins_gets_room_and_the_far_ones_keep_their_theta():
    poles = [0.3] * 4 + [1.1]
    networks = []
    for count in (4, 5):
        network, truth = line(poles[:count])
        network["subsystems"]["s0"]["weights"]["x"] = 3  # it limits gamma, which the change then keeps
        networks.append((network, logged(network, truth, feedback=0.3)))
    before = dh.synthesize(*networks[0])
    after = dh.synthesize(*networks[1], previous=before)
    after.verify()
    assert "s0" in after.kept and after._record.structures["s4"].memory.move_weights
    assert after.has_room and truth.worst_radius(after) < 1


def test_a_follower_keeps_the_room_though_the_plant_couples_it_to_its_leader():
    network, truth = line([0.9, 0.9])
    for keys in network["subsystems"].values():
        keys["integral"] = {"x": 0.3}
    network["subsystems"]["s1"]["follows"] = "s0"
    controller = dh.synthesize(network, logged(network, truth, feedback=0.5))
    assert controller.has_room and truth.worst_radius(controller) < 1


@pytest.mark.parametrize(
    "poles, mode", [([1.1, 1.0, 0.9], "playback"), ([2.5, 0.5], "playback"), ([2.5, 0.5], "hardware")]
)
def test_nodes_reach_the_same_design_and_trust_only_the_timing_of_their_own_experiment(poles, mode):
    keys, truth = line(poles)
    network = dh.load_network(keys)
    log = logged(network, truth, feedback=np.array(poles) - 0.5)

    def solve(name):
        context = SolverContext(Site(network.graph, name), message_passing)
        return design_together(
            context, network, Settings(mode), part_of(network, log, name), ChangeScope.everything(network)
        )

    designs, _ = run_apart({name: solve(name) for name in network.names})
    together = dh.Controller(assembled({name: designs[name] for name in network.names}))
    together.verify()
    assert together.gamma == pytest.approx(dh.synthesize(network, log).gamma, rel=0.01)
    assert together.has_room == (truth.worst_radius(together) < 1) == (max(poles) < 2)
    assert together.premise_refuted == (not together.has_room and mode == "playback")


def test_with_no_room_a_foreign_log_gives_no_certificate_until_its_timing_is_stated():
    network, truth = line([2.5])
    log = logged(network, truth, feedback=2.2)
    controller = dh.synthesize(network, log)
    assert controller.has_room is False and controller.premise_refuted and truth.radius(controller) < 1
    assert any(NO_ROOM in warning and "input_delay" in warning for warning in controller.warnings)
    assert not dh.synthesize(with_stated_delays(network, controller), log).premise_refuted
    with pytest.raises(dh.NoCertificate, match=NO_ROOM):
        dh.synthesize(network | {"noise": {"model": "estimate", "correlated": "widen"}}, log)


def test_with_no_room_a_simulated_log_is_certified_with_a_warning_until_it_is_edited(tmp_path):
    network, _ = line([2.5])
    network["subsystems"]["s0"]["baseline"] = {"gains": {"u": {"x": -2.2}}}
    plant = {"s0": {"A": {"s0": [[2.5]]}, "B": [[1]]}}
    network_file, plant_file = write_yaml(tmp_path / "n.yaml", network), write_yaml(tmp_path / "p.yaml", plant)
    log, out = tmp_path / "log.csv", tmp_path / "controller.json"
    assert dhinf("simulate", network_file, "--plant", plant_file, "--out", log).code == 0
    for is_edited in (False, True):
        result = dhinf("synthesize", network_file, log, "--out", out)
        assert result.code == 0 and NO_ROOM in result.out + result.err
        assert json.loads(out.read_text())["premise_refuted"] == is_edited
        assert dhinf("verify", out, network_file, log).code == 0
        log.write_text("".join(log.read_text().splitlines(keepends=True)[:-1]))
