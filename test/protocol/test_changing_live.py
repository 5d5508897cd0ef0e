"""Joining, leaving and learning under control, with the real protocol in simulated time."""

import numpy as np
import pytest
from changing_world import ROW, ChangingWorld, keys_of, plant_of
from networks import hinf_norm
from world import PEER_TIMEOUT, SAFE, TS

import dhinf_ros as dh
from dhinf_ros._protocol.change.node_change import Switch
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.transport.messages import OF_A_CHANGE, RELEASE, STREAM


def assert_never_stopped(world, names):
    for name in names:
        host = world.hosts[name]
        phases = [phase for phase, _ in host.rows]
        assert set(phases[phases.index("controlling") :]) == {"controlling"}, world.describe()
        assert host.node.status().misses == 0
        assert np.diff([time for time, _ in host.commands]).max() < 1.5 * TS


def excited(world):
    """The subsystems whose input has swung widely under control."""
    inputs = {name: [row[1] for phase, row in host.rows if phase != "armed"] for name, host in world.hosts.items()}
    return "".join(name for name, u in inputs.items() if np.abs(np.diff(u[15:])).max(initial=0) > 0.4)


def test_a_node_joins_and_another_leaves_with_no_missed_sample():
    world = ChangingWorld("abcd").enabled()
    world.run(2)
    world.propose(world.rebuild("abcde"))
    world.settle()
    joined = world.controller("abcde")
    assert joined.kept[:2] == ["a", "b"]
    assert all(
        joined._record.parts[name].theta.tobytes() == world.first._record.parts[name].theta.tobytes()
        for name in joined.kept
    )
    assert hinf_norm(joined.closed_loop(plant_of("abcde"))) < joined.gamma
    assert excited(world) == "cde"

    world.propose(world.rebuild("bcde"))
    world.settle()
    left = world.controller("bcde")
    assert "e" in left.kept
    assert hinf_norm(left.closed_loop(plant_of("bcde"))) < left.gamma
    world.run(3 * PEER_TIMEOUT)
    assert_never_stopped(world, "bcde")
    assert not any(world.hosts[name].node.status().void for name in "bcde")
    assert world.stages()["a"] == "left"
    assert world.hosts["a"].last_command == SAFE
    assert world.ask("stop", "a") == (False, "stop was refused: a has left the network")

    world.operator("stop", "e")
    world.reach("safe", 0.1)
    assert world.ask("enable", "b").success
    world.run(2)
    assert world.controller("bcde").gamma == left.gamma


def test_new_weights_take_no_experiment():
    world = ChangingWorld("abcd").enabled()
    keys = keys_of("abcd")
    keys["subsystems"]["d"] = keys["subsystems"]["d"] | {"weights": {"x": 1, "u": 0.2}}
    world.run(2)
    world.propose(dh.load_network(keys))
    world.settle()
    assert world.controller("abcd").kept == ["a", "b", "c"]
    assert not excited(world)
    assert_never_stopped(world, "abcd")


def test_a_redesign_pools_the_new_data_with_the_old():
    world = ChangingWorld("abc", deployed=False).enabled()
    world.propose()
    world.settle()
    assert world.controller("abc")._record.solve.experiments == 2
    assert world.hosts["b"].node.core.design.part.noise_test.count == 60
    assert_never_stopped(world, "abc")


def test_a_weaker_actuator_is_reported_and_learned_with_no_stop():
    world = ChangingWorld("abc", deployed=False, samples=100).enabled()
    node = world.hosts["b"].node
    world.hosts["b"].request({"x": 2.0})
    world.run(3)
    assert not node.status().void
    world.B[1] = 0.6
    world.run(3)
    assert "redesign --keep-control" in " ".join(node.status().warnings)
    world.propose(amplitude=0.5)
    world.settle()
    world.run(3)
    plant = plant_of("abc")
    plant["b"]["B"] = [[0.6]]
    fresh = dh.synthesize(world.network, dh.simulate(world.network, plant, samples=100))
    after = world.controller("abc")
    assert after._record.solve.experiments == 1
    assert hinf_norm(after.closed_loop(plant)) < min(after.gamma, 1.1 * hinf_norm(fresh.closed_loop(plant)))
    assert not node.status().void
    assert not node.status().warnings
    assert world.x[1] == pytest.approx(2.0, abs=0.05)
    assert_never_stopped(world, "abc")


def test_the_switch_has_no_bump_under_a_load():
    """The integrators hold the load. If the new ones did not follow the input, a state would swing by over 0.1."""
    world = ChangingWorld("abcd", integral=1.0).enabled()
    world.disturbance = 0.3
    world.hosts["b"].request({"x": 1.0})
    world.run(20)
    keys = keys_of("abcd", integral=2.0)
    keys["subsystems"]["d"] = keys["subsystems"]["d"] | {"weights": {"x": 2, "u": 0.3}}
    since = {name: len(host.rows) for name, host in world.hosts.items()}
    world.propose(dh.load_network(keys))
    world.settle()
    world.run(5)
    assert not world.controller("abcd").kept
    for name, host in world.hosts.items():
        x_and_u = np.array([row[:2] for _, row in host.rows[since[name] :]])
        assert np.ptp(x_and_u, axis=0).max() < 0.02
        assert x_and_u[-1, 0] == pytest.approx(float(name == "b"), abs=0.01)


def test_a_refusal_leaves_all_on_the_former_controllers():
    world = ChangingWorld("abcd").enabled()
    network = world.rebuild("abcde")
    world.propose(network, samples=2)
    world.settle()
    assert "too few data" in world.hosts["a"].node.status().revision.detail
    assert world.controller("abcd").gamma == world.first.gamma
    assert world.hosts["e"].last_command == SAFE
    world.propose(network)
    world.settle()
    world.controller("abcde")
    assert_never_stopped(world, "abcd")


@pytest.mark.parametrize("stage", ["checking", "exciting", "solving"])
def test_the_death_of_a_joining_node_stops_no_other(stage):
    world = ChangingWorld("abcd").enabled()
    world.job_time = lambda: 0.001
    world.propose(world.rebuild("abcde"))
    assert world.run(30, lambda: world.hosts["e"].node.change.stage == stage)
    world.kill("e")
    world.settle()
    assert world.controller("abcd").gamma == world.first.gamma
    assert_never_stopped(world, "abcd")


def test_a_stop_at_the_joining_node_stops_all():
    world = ChangingWorld("abcd").enabled()
    world.propose(world.rebuild("abcde"))
    world.run(2)
    world.operator("stop", "e")
    world.assert_safe("stop requested at e", within=0.1)


def test_a_stop_at_a_node_that_waits_to_join_stops_all_once():
    world = ChangingWorld("abcd").enabled()
    network = world.rebuild("abcde")
    assert world.ask("stop", "e").success
    world.run(0.1)
    assert "stop requested at e" in world.hosts["a"].node.order.cause
    assert list(world.u[:4]) == [SAFE] * 4
    assert world.ask("enable", "a").success
    world.run(2)
    world.propose(network)
    world.settle()
    world.controller("abcde")


def lose_the_word_to_switch():
    """Node a has promised, and never hears that all the others have too."""
    world = ChangingWorld("abcd").enabled()
    world.propose()
    change = world.hosts["a"].node.change

    def tamper(sender, name, message):
        lost = name == "a" and message.kind == OF_A_CHANGE + STREAM and change.switch
        return message._replace(fingerprint=0) if lost else message

    world.tamper = tamper
    world.settle()
    return world


def test_a_node_that_misses_the_word_to_switch_stops_all():
    lose_the_word_to_switch().assert_safe("before the word that every node is ready", within=0.1)


def test_the_rules_notice_a_node_that_goes_on_with_the_former_controller(monkeypatch):
    careful = SubsystemNode._answer_during_change

    def careless(node, change, sample):
        unarmed = isinstance(change.switch, Switch) and not change.switch.armed
        return node._answer(sample) if unarmed else careful(node, change, sample)

    monkeypatch.setattr(SubsystemNode, "_answer_during_change", careless)
    with pytest.raises(pytest.fail.Exception, match="different certificates"):
        lose_the_word_to_switch()


def test_a_node_that_is_not_told_that_it_has_left_goes_safe_alone():
    world = ChangingWorld("abcd").enabled()
    world.tamper = lambda sender, name, message: message._replace(number=0) if message.kind == RELEASE else message
    world.propose(world.rebuild("bcd"))
    world.settle()
    world.run(2 * PEER_TIMEOUT)
    assert world.hosts["a"].last_command == SAFE
    assert_never_stopped(world, "bcd")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda keys: keys["subsystems"]["a"].update(limits={"u": [-1, 1]}), "subsystems.a.limits differs"),
        (lambda keys: keys.update(keys_of(ROW)), "e did not answer"),
    ],
)
def test_a_change_that_cannot_be_followed_is_named(change, cause):
    world = ChangingWorld("abcd").enabled()
    keys = keys_of("abcd")
    change(keys)
    world.propose(dh.load_network(keys))
    world.settle()
    assert cause in world.hosts["d"].node.status().revision.detail
    assert_never_stopped(world, "abcd")


def test_a_network_that_is_not_under_control_is_not_started_by_a_change():
    world = ChangingWorld("abcd").start()
    world.run(1)
    for network in (None, world.network):
        world.propose(network)
        world.settle()
        assert "nothing to keep" in world.hosts["a"].node.status().revision.detail
    assert not any(host.commands for host in world.living)
