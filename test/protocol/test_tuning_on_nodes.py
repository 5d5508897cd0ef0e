"""`tuning: auto` with the real protocol, where each node knows only what its neighbours tell it."""

import numpy as np
import pytest
from changing_world import ChangingWorld, plant_of
from networks import hinf_norm

import dhinf_ros as dh
from dhinf_ros import _thresholds


def logged(world, names):
    rows = np.array([[row[:2] for phase, row in world.hosts[name].rows if phase == "collecting"] for name in names])
    return dh.log_from_arrays(world.network, rows[..., 0].T, rows[..., 1].T)


@pytest.mark.parametrize(("largest", "group"), [(96, 4), (1, 1)])
def test_the_nodes_shape_what_one_process_does(monkeypatch, largest, group):
    monkeypatch.setattr(_thresholds, "LARGEST_GROUP", largest)
    world = ChangingWorld("abcd", deployed=False, auto=True).enabled()
    ours = world.controller("abcd")
    offline = dh.synthesize(world.network, logged(world, "abcd"))
    for name, part in ours._record.parts.items():
        assert len(part.group) == group and part.tuned["gains"] == "shaped"
        assert part.theta == pytest.approx(offline._record.parts[name].theta, rel=0.05, abs=0.01)
        assert part.outlook.predictions[0].loop.offset < 1e-6
        assert part.outlook.held_out.errors == pytest.approx(
            offline._record.parts[name].outlook.held_out.errors, abs=0.01
        )
    assert hinf_norm(ours.closed_loop(plant_of("abcd"))) < ours.gamma

    world.disturbance = np.array([0, 0.2, 0, 0, 0])
    world.run(8)
    assert world.all_in("controlling") and np.abs(world.x[:4]).max() < 0.02


def test_a_group_takes_in_a_node_and_lets_another_go():
    world = ChangingWorld("abcd", auto=True).enabled()
    world.run(2)
    for names in ("abcde", "bcde"):
        world.propose(world.rebuild(names))
        world.settle()
        controller = world.controller(names)
        assert {part.group for part in controller._record.parts.values()} == {tuple(names)}
        assert hinf_norm(controller.closed_loop(plant_of(names))) < controller.gamma
        assert controller.kept
    world.run(5)
    assert np.abs(world.x[1:]).max() < 0.02
