"""Requests, holds and held positions, with the real protocol in simulated time."""

import numpy as np
import pytest
from world import NAMES, PEER_TIMEOUT, STATE_LIMIT, TS, World, network_keys

from dhinf_ros._controller.runtime.stages import Actuator
from dhinf_ros._network.loading import load_network
from dhinf_ros._protocol.phases.experiment import Experiment

RAMP = {"time": [0, 4], "x": [0, 1]}


def controlling(**options):
    world = World(deployed=True, **options).enabled()
    world.run(1)
    return world


def answers(world, token):
    return {host.name: one for host in world.living for one in host.answers if one.token == token}


def set_points(world):
    return [node.status().set_point.get("x") for node in world.nodes]


def test_a_shared_trajectory_starts_in_one_sample_though_messages_are_lost():
    world = controlling(link_loss="any")
    world.loss, world.duplication, world.jitter = 0.3, 0.3, 0.02
    token = world.send({"a": RAMP, "c": RAMP}, iter([0.0, 0.25]).__next__)
    world.run(3)
    assert [one.refusal for one in answers(world, token).values()] == ["", ""]
    a, b, c = set_points(world)
    assert a == pytest.approx(c, abs=0.03) and a > 0.5 and b == 0
    assert world.nodes[0].core.goal.start == world.nodes[2].core.goal.start


@pytest.mark.parametrize(
    ("part", "delay", "cause"),
    [({"x": 2 * STATE_LIMIT}, 0.0, "c: set point"), ({"x": 1.0}, 2 * PEER_TIMEOUT, "did not reach")],
)
def test_no_part_is_taken_if_one_is_unfit_or_late(part, delay, cause):
    world = controlling()
    token = world.send({"a": {"x": 1.0}, "c": part}, iter([0.0, delay]).__next__)
    world.run(5 * PEER_TIMEOUT)
    assert [cause in one.refusal for one in answers(world, token).values()] == [True, True]
    assert set_points(world) == [0, 0, 0] and cause in world.nodes[0].status().warnings[0]


def test_a_request_that_is_repeated_is_taken_once():
    world = controlling()
    for _ in range(3):
        world.hosts["a"].request(RAMP, token="once", is_repeated=True)
        world.run(1)
    assert len(world.hosts["a"].answers) == 1 and set_points(world)[0] == pytest.approx(0.75, abs=0.03)


def test_a_hold_wins_over_a_trajectory_that_the_nodes_are_still_agreeing_on():
    world = controlling()
    world.send({"a": RAMP, "c": RAMP}, iter([0.0, 0.3]).__next__)
    world.run(0.1)
    assert not world.hosts["a"].request(None).refusal
    world.run(2)
    assert set_points(world)[0] == 0


def test_a_set_point_outlives_a_stop_and_a_trajectory_does_not():
    world = controlling()
    world.hosts["a"].request({"x": 1.0})
    world.hosts["c"].request({"time": [0, 4], "x": [0, 4]})
    world.run(2)
    world.operator("stop")
    world.run(3)
    assert "stopped" in world.hosts["a"].request({"x": 2.0}).refusal
    assert set_points(world) == [1, 0, None]
    world.operator("enable")
    world.reach("controlling")
    where = world.x[2]
    world.run(TS)
    assert set_points(world) == pytest.approx([1, 0, where], abs=0.02) and where < 0


def test_before_the_first_enable_only_a_set_point_is_taken():
    world = World(deployed=True).start()
    world.run(1)
    world.send({name: {"x": 0.5} for name in NAMES})
    assert "not under control" in world.hosts["a"].request(RAMP).refusal
    world.run(1)
    assert set_points(world) == [0.5] * 3


def test_a_duplicate_node_does_not_refuse_what_the_first_takes():
    world = controlling()
    world.start_twice("a")
    token = world.send({"a": RAMP, "c": RAMP})
    world.run(1)
    assert [one.refusal for one in answers(world, token).values()] == ["", ""]


def servo(**keys):
    own = network_keys()["subsystems"]["a"] | {"neighbors": [], "safe_input": {"u": "hold"}, "rate_limits": {}} | keys
    return load_network({"sample_time": TS, "subsystems": {"a": own}}).subsystems["a"]


@pytest.mark.parametrize(
    ("readings", "held"),
    [([1.3, 1.4], 1.4), ([1.4, -1.0], 1.4), ([1.4, np.nan], 1.5), ([-9999, -9999], 1.5), ([2.1, 2.1], 2.0)],
)
def test_a_position_is_held_where_it_is_believed_to_be_and_does_not_sink(readings, held):
    actuator = Actuator(servo())
    actuator.limited(np.array([1.5]))
    for reading in readings:
        actuator.standstill.note(np.array([reading]))
    assert actuator.safe() == [held]
    for reading in (1.0, 0.9):
        actuator.standstill.note(np.array([reading]))
    assert actuator.safe() == [held]


@pytest.mark.parametrize(("keys", "end"), [({}, 1.5), ({"operating_point": {"u": -1.0}}, -1.0)])
def test_an_experiment_starts_where_a_position_is(keys, end):
    experiment = Experiment(servo(**keys), seed=0)
    experiment.centre_on(np.array([1.5]))
    centres = np.array([1.5, *(experiment.held(np.zeros(1)).item() for _ in range(100))])
    assert np.abs(np.diff(centres)).max() < 0.05 and centres[-1] == pytest.approx(end)
