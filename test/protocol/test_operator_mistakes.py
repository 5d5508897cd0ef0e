"""Enabling at the wrong moment and starting a node twice, in simulated time. `World` checks the safety rules."""

import numpy as np
import pytest
from world import ENABLE_TIMEOUT, NAMES, PEER_TIMEOUT, SAFE, STATE_LIMIT, TS, World, network_keys

from dhinf_ros._protocol.phases.before_control import Withdrawn

ESTIMATED = {"model": "estimate", "correlated": "ignore"}


def stopped():
    world = World(deployed=True).enabled()
    world.operator("stop")
    return world.reach("safe")


def stays_safe(world, seconds):
    return not world.run(seconds, lambda: any(world.u != SAFE))


@pytest.mark.parametrize("command", ["enable", "redesign"])
@pytest.mark.parametrize("asked", NAMES)
@pytest.mark.parametrize(
    ("reading", "cause"), [(None, "is stale"), (np.nan, "is not finite"), (2 * STATE_LIMIT, "outside its limits")]
)
def test_enable_during_a_lasting_fault(command, asked, reading, cause):
    world = stopped()
    designs = dict(world.saved)
    world.hosts["c"].sensor = lambda x: reading
    world.run(5 * TS)
    reply = world.ask(command, asked)
    assert not reply.success and "c: the state x" in reply.text and cause in reply.text
    world.hosts["c"].sensor = lambda x: x
    assert stays_safe(world, 20) and world.saved == designs
    assert world.ask(command, asked).success
    world.reach("controlling")


def test_a_redesign_moves_no_node_that_had_not_yet_left_its_safe_input():
    world = stopped()
    world.operator("enable")
    world.reach("solving").kill("c")
    world.operator("redesign", "b")
    assert stays_safe(world, 2 * ENABLE_TIMEOUT)


def test_a_first_enable_is_refused_for_a_broken_sensor_too():
    world = World().start()
    world.hosts["c"].sensor = lambda x: np.nan
    world.run(1)
    assert not world.ask("enable").success
    assert not any(host.commands for host in world.living)


def test_only_the_first_enable_waits_for_a_sensor():
    world = World(deployed=True).start()
    world.hosts["c"].sensor = lambda x: None
    assert world.ask("enable").success
    world.run(30)
    assert not any(host.commands for host in world.living)
    world.hosts["c"].sensor = lambda x: x
    world.reach("controlling").run(TS)
    world.operator("stop")

    world.reach("safe").kill("c")
    world.start("c").hosts["c"].sensor = lambda x: None
    world.run(PEER_TIMEOUT)
    reply = world.ask("enable", "c")
    assert not reply.success and "c: ran out of time in the phase waiting: the state x has not arrived" in reply.text
    world.hosts["c"].sensor = lambda x: x
    assert stays_safe(world, 20)


def test_a_state_that_only_the_experiment_needs_is_checked_before_any_node_moves():
    keys = network_keys()
    topics = keys["subsystems"]["c"]["topics"] | {"hidden": {"topic": "hidden"}}
    keys["subsystems"]["c"] |= {"states": ["x", "hidden"], "measured": ["x"], "topics": topics}
    world = World(keys=keys).start()
    world.hosts["c"].sampler.update("hidden", 0.0, world.time)
    world.run(1)
    assert "c: the state hidden is stale" in world.ask("enable").text
    assert not any(host.commands for host in world.living)


def test_enable_with_a_driver_that_would_receive_nothing():
    world = stopped()
    world.misfits.add("b")
    assert world.ask("enable") == (False, "enable was refused: b: no command would arrive")
    assert stays_safe(world, 2 * ENABLE_TIMEOUT)


def test_a_stop_behind_a_partition_beats_an_enable_that_did_not_know_of_it():
    world = stopped()
    world.cut.add("c")
    for command in ("enable", "stop", "enable"):
        world.operator(command)
    world.run(TS)
    world.operator("stop", "c")
    world.cut.clear()
    assert stays_safe(world, 5)
    assert all(node.order.cause == "stop requested at c" for node in world.nodes)


@pytest.mark.parametrize("names", ["a", "b", "abc"])
def test_a_node_started_twice_withdraws(names):
    world = World(deployed=True).enabled()
    epoch = world.nodes[0].order.epoch
    twins = [world.start_twice(name) for name in names]
    world.operator("enable", names[0])
    world.run(3)
    for twin in twins:
        assert isinstance(twin.node.phase, Withdrawn) and not twin.commands
        assert f"{twin.name} is running twice: the other is the one started at 1000" in twin.node.phase.cause
    assert world.all_in("controlling") and world.nodes[0].order.epoch == epoch


def test_the_first_node_rejoins_after_its_peers_had_turned_to_a_duplicate():
    world = World(deployed=True).enabled()
    first = world.hosts["c"]
    world.end(first)  # as if its process were suspended
    second = world.start_twice("c")
    world.run(2 * PEER_TIMEOUT)
    assert world.hosts["b"].node.status().lacking == ""
    first.alive = True
    world.living.append(first)
    first.do(first.node.on_tick)
    first.tick(first.wake)
    world.run(PEER_TIMEOUT)
    assert not second.alive
    assert world.ask("enable").success
    world.reach("controlling")


@pytest.mark.parametrize("timeout", [None, 3])
def test_a_stopped_clock(timeout):
    world = World(deployed=True, keys=network_keys(runtime={"clock_timeout": timeout})).enabled()
    world.hosts["b"].node.core.drive.clock_moved_at = world.time
    world.run(2)
    assert "/clock has stopped" in world.hosts["b"].node.status().warnings[0]
    world.run(2)
    assert world.all_in("safe" if timeout else "controlling")
    assert world.ask("enable").success == (timeout is None)


def test_the_set_point_in_force_is_the_files_then_the_operators():
    keys = network_keys()
    keys["subsystems"]["a"] |= {"set_point": {"x": 2}}
    world = World(deployed=True, keys=keys).enabled()
    world.hosts["b"].request({"x": 1.0})
    assert [node.status().set_point for node in world.nodes] == [{"x": 2}, {"x": 1}, {"x": 0}]


def learnt(sensor=lambda x: x, noise=ESTIMATED, **runtime):
    """Under a controller that was learnt through this sensor."""
    runtime = runtime | {"on_model_change": "warn"}
    keys = network_keys(runtime=runtime) | {"noise": noise, "offset": False}
    world = World(keys=keys, samples=80).start()
    world.hosts["b"].sensor = sensor
    world.operator("enable")
    world.reach("controlling").run(5)
    return world


@pytest.mark.parametrize(
    "readings", [[0.5**k for k in range(40)], [2e-6 * k for k in (40, 20, 19, 12, 6, 2)], [2e-6, 0, 2e-6]]
)
def test_a_signal_that_dies_away_or_creeps_to_a_halt_is_not_frozen(readings):
    world = learnt()
    last = iter(readings)
    world.hosts["b"].sensor = lambda x: next(last, 0.0)
    world.run(20)
    assert world.all_in("controlling")


@pytest.mark.parametrize("noise", [ESTIMATED, network_keys()["noise"]])
def test_a_sensor_frozen_on_the_set_point(noise):
    world = learnt(noise=noise)
    world.run(30)
    assert world.all_in("controlling")
    world.hosts["b"].sensor = lambda x: 0.0
    world.assert_safe("b: the state x is frozen at 0", within=32 * TS)
    assert "frozen" in world.ask("enable").text and stays_safe(world, 3)
    world.hosts["b"].sensor = lambda x: x
    world.run(TS)
    assert world.ask("enable").success


@pytest.mark.parametrize(("stated", "phase"), [(None, "controlling"), (100, "safe")])
def test_a_coarse_sensor_may_rest_unless_the_file_says_otherwise(stated, phase):
    world = learnt(lambda x: round(x / 0.05) * 0.05, frozen_samples=stated)
    world.run(60)
    assert {row[0] for _, row in world.hosts["b"].rows[-300:]} == {0.0} or phase == "safe"
    assert world.all_in(phase)
