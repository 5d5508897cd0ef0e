"""What the loop does on the true plant while an input is at its limit."""

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks import spare_inputs
from benchmarks.processes import trial
from benchmarks.processes.catalog import PROCESSES


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 28, 105])
def test_a_spare_input_takes_over_from_one_at_its_limit(seed):
    found = spare_inputs.figures(seed)
    assert found["offset at a far set point"] < 0.005
    assert found["offset under a large load"] < 0.005


@pytest.mark.parametrize("seed", [6, 14, 20])
def test_a_weak_input_lets_no_strong_one_wind_up(seed):
    assert spare_inputs.figures(seed)["error of a return"] < 1.5


@pytest.mark.parametrize(("seed", "is_lost"), [(1083, False), (12, True)])
def test_a_design_warns_where_the_loop_is_lost_at_a_limit(seed, is_lost):
    room = spare_inputs.Room(seed)
    controller = room.designed()
    assert any("u1 is at a limit" in line for line in controller.warnings) == is_lost
    assert spare_inputs.figures(seed, controller)["offset under a large load"] < 0.005
    room.pin("u1")
    assert (abs(room.errors(controller, (0, 0.1))[-20:].mean()) > 0.005) == is_lost


def test_two_rooms_are_heated_while_their_coolers_are_off():
    A, B = np.array([[0.93, 0.03], [0.03, 0.93]]), np.kron(np.eye(2), [0.025, -0.015])
    room = {"states": ["t"], "inputs": ["heat", "cool"], "limits": {"heat": [0, 100], "cool": [0, 100]}}
    keys = {"sample_time": 1.0, "tuning": "auto", "subsystems": {"a": room | {"neighbors": ["b"]}, "b": room}}
    rng = np.random.default_rng(0)
    logged = np.repeat(rng.uniform(10, 70, (150, 4)), 4, axis=0)
    states = [np.full(2, 10.0)]
    for u in logged[:-1]:
        states.append(A @ states[-1] + B @ u + 0.02 * rng.standard_normal(2))
    controller = dh.synthesize(keys, dh.log_from_arrays(keys, np.array(states), logged))

    runner = controller.runner(keys, last_input={name: {"heat": 16, "cool": 0} for name in "ab"})
    runner.set_point({"a": {"t": 40}, "b": {"t": 30}})
    t = np.full(2, 10.0)
    for _ in range(300):
        commands = runner.step({"a": {"t": t[0]}, "b": {"t": t[1]}})
        t = A @ t + B @ [commands[name][one] for name in "ab" for one in room["inputs"]]
    assert t == pytest.approx([40, 30], abs=0.05)
    assert commands["a"]["cool"] == 0


def test_a_command_stays_at_its_limit_on_the_way_to_a_far_set_point():
    heaters = PROCESSES["heaters"]()
    keys = trial.network_of(heaters)
    runner = trial.designed(heaters, keys, *trial.experiment(heaters, 1)).runner(keys)
    moves = trial.run(heaters, trial.law_of(heaters, runner), heaters.scenarios["far"], 1).moves[:40, 0]
    assert moves.max() > 0.5
    assert moves.min() > -0.1
