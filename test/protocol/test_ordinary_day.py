"""Loads, glitches, bands, alarms and restarts, with the real protocol in simulated time."""

from dataclasses import replace

import numpy as np
import pytest
from changing_world import ChangingWorld
from world import BAND, PEER_TIMEOUT, SAFE, TS, World, everyday_keys, network_keys

from dhinf_ros._protocol.transport.messages import ACCEPT_APPROXIMATE, CLEAR_ALARM


def everyday():
    world = World(everyday=True, deployed=True).enabled()
    world.run(3)
    return world


def phases(world):
    return {phase for host in world.living for phase, _ in host.rows}


def test_a_load_a_spike_and_a_band_stop_nothing():
    world = everyday()
    world.disturbance = np.array([0, 0.5, 0])
    world.run(5)
    before, spikes = world.u.copy(), iter([100.0])
    world.hosts["b"].sensor = lambda x: next(spikes, x)
    world.run(1.5 * TS)
    assert world.u == pytest.approx(before, abs=0.05)
    world.hosts["a"].request({"x": 2 * BAND})
    highest = []
    world.run(10, lambda: highest.append(world.x[0]))
    assert world.all_in("controlling") and max(highest) < BAND + 0.02 and world.x[0] > BAND - 0.02
    assert world.hosts["b"].node.status().glitches >= 1
    assert "x is held in its band" in " ".join(world.hosts["a"].node.status().warnings)


def test_an_alarm_sets_the_controller_aside_until_it_is_cleared():
    world = everyday()
    world.B[1] = -1
    world.assert_safe("b/u", within=5)
    world.B[1], world.x[:] = 1, 0
    world.operator("stop")
    world.kill("b")
    world.start("b").run(2 * PEER_TIMEOUT)
    reply = world.ask("enable")
    assert not reply.success and "--clear-alarm" in reply.text and "dhinf redesign" in reply.text
    assert any(node.status().void for node in world.nodes)
    assert "no experiment" in world.ask(CLEAR_ALARM).text
    world.reach("controlling").run(5)
    assert world.all_in("controlling") and not any(node.status().void for node in world.nodes)
    assert "collecting" not in phases(world)


def test_a_stop_and_an_enable_do_not_clear_void():
    world = World(keys=network_keys(runtime={"on_model_change": "warn"})).enabled()
    world.run(1)
    world.x[0] += 1
    world.run(1)
    world.operator("stop")
    assert world.ask("enable").success
    assert world.reach("controlling").hosts["a"].node.status().void


def test_enable_says_what_it_starts_and_starts_one_experiment_only():
    world = World().start()
    world.run(0.5)
    assert "an experiment excites the inputs for 14 samples" in world.hosts["b"].node.status().on_enable
    assert "an experiment excites" in world.ask("enable").text
    world.reach("controlling").kill("c")
    del world.saved["c"]
    world.start("c").run(2 * PEER_TIMEOUT)
    reply = world.ask("enable")
    assert not reply.success and "c holds no controller" in reply.text and "dhinf redesign" in reply.text


def test_a_redesign_that_is_stopped_leaves_the_controller():
    world = everyday()
    world.operator("redesign")
    world.reach("collecting").operator("stop")
    assert "no experiment" in world.ask("enable").text


def test_resuming_does_not_run_the_baseline():
    world = World(keys=network_keys(baseline={"gains": {"u": {"x": -0.3}}})).enabled()
    world.operator("stop")
    world.x[:] = 10
    count = len(world.hosts["a"].commands)
    world.operator("enable")
    world.reach("controlling")
    assert {value for _, value in world.hosts["a"].commands[count:]} == {SAFE}


def test_a_start_at_rest_under_a_load_moves_nothing():
    """The safe input holds the plant on its set point, against a load that the model does not know."""
    world = everyday()
    world.operator("stop")
    world.disturbance = -SAFE
    world.run(15)
    world.operator("enable")
    seen = []
    world.run(6, lambda: seen.append(np.abs(world.x).max()))
    assert world.all_in("controlling") and max(seen) < 0.03


def test_the_nodes_hold_an_approximate_design_until_it_is_accepted():
    world = World(everyday=True, deployed=True)
    part = world.saved["c"].part
    world.saved["c"] = replace(world.saved["c"], part=replace(part, premise=part.premise.refuted_by("it is bent")))
    world.start().run(0.5)
    reply = world.ask("enable")
    assert not reply.success and "approximate" in reply.text and "it is bent" in reply.text
    assert not any(host.commands for host in world.living)
    assert world.ask(ACCEPT_APPROXIMATE).success
    assert world.reach("controlling").hosts["c"].node.status().verdict == "approximate"
    world.operator("stop")
    assert world.ask("enable").success


@pytest.mark.parametrize("accept", ["certified", "approximate"])
def test_a_design_that_comes_out_approximate_is_kept(accept):
    world = World(keys=everyday_keys() | {"accept": accept}, samples=200)
    world.start().hosts["a"].sensor = lambda x: x + 0.02 * x**3  # which no linear model fits
    world.run(0.5)
    world.operator("enable")
    world.run(40, lambda: world.all_in("controlling") or world.all_in("safe"))
    assert "approximate" in {node.status().verdict for node in world.nodes}, world.describe()
    if accept == "certified":
        assert "--accept-approximate" in world.nodes[0].order.cause
        assert "no experiment" in world.ask(ACCEPT_APPROXIMATE).text
    world.reach("controlling", 2)


def test_a_redesign_under_a_steady_load_pools_its_data():
    world = ChangingWorld("abc", deployed=False, auto=True).enabled()
    before = world.controller("abc").gamma
    world.disturbance = 0.3
    world.run(5)
    world.propose(accept_worse=True, amplitude=0.5)
    world.settle()
    after = world.controller("abc")
    assert after._record.solve.experiments == 2 and after.gamma < 1.5 * before and not after.premise_refuted


@pytest.mark.parametrize("accept_worse", [False, True])
def test_a_redesign_takes_a_worse_controller_only_when_asked(accept_worse):
    world = ChangingWorld("abc", deployed=False, samples=100).enabled()
    before = world.controller("abc").gamma
    world.propose(forget=True, samples=8, amplitude=0.009, accept_worse=accept_worse)
    world.settle()
    assert (world.controller("abc").gamma > before) == accept_worse
    assert accept_worse or "the running controller stays" in world.hosts["a"].node.status().revision.detail


def test_nodes_grow_cautious_together_for_a_stronger_actuator_and_do_not_stop():
    world = everyday()
    world.B[1] = 5
    world.run(15)
    statuses = [node.status() for node in world.nodes]
    assert world.all_in("controlling") and np.abs(world.x).max() < 0.05 and not any(one.void for one in statuses)
    assert {one.level for one in statuses} == {statuses[1].level} != {0} and statuses[1].model == "refuted"
    assert "times its logged effect" in " ".join(statuses[1].warnings)


def test_a_disproved_hard_bound_voids_the_certificate_and_stops_nothing():
    world = World().enabled()
    world.run(1)
    world.disturbance = 0.1
    world.run(10)
    assert world.all_in("controlling") and all(node.status().void for node in world.nodes)
