"""Command stages and reference sources that the product does not have, to show that a new one fits."""

import math

import numpy as np
import pytest

import dhinf_ros as dh
from dhinf_ros._controller.runtime.stages import Actuator, CommandChain, Fade
from dhinf_ros._network.plant import load_plant
from dhinf_ros._simulation import examples
from dhinf_ros._simulation.simulator import Simulator


class Scaling:
    def __init__(self, factor):
        self.factor = factor

    def apply(self, command):
        return self.factor * command, "scaled"


class Ramp:
    last_change = math.inf

    def __init__(self, start, slope):
        self.start = start
        self.slope = slope

    def at(self, samples):
        return self.start + self.slope * samples[:, None]


def heater():
    """An actuator with the limits 0 and 100."""
    return Actuator(dh.load_network(examples.heaters(2)[0]).subsystems["left"])


def test_no_stage_gets_past_the_limits_and_each_gives_its_reason():
    chain = CommandChain([Scaling(3)], heater())
    assert (chain.command(np.array([20.0])), chain.reasons) == (60, ["scaled"])
    assert (chain.command(np.array([50.0])), chain.aimed, chain.reasons) == (100, 150, ["scaled", "limits"])


def test_a_stage_that_gives_no_number_is_a_fault_and_no_command():
    actuator = heater()
    actuator.limited(np.array([30.0]))
    with pytest.raises(dh.DhinfError, match="not finite"):
        CommandChain([Scaling(math.nan)], actuator).command(np.array([20.0]))
    assert actuator.last == 30


def test_the_fade_starts_at_the_last_command_and_then_leaves_no_trace():
    actuator = heater()
    actuator.limited(np.array([10.0]))
    chain = CommandChain([Fade(lambda: actuator.last, 4)], actuator)
    assert [chain.command(np.array([50.0]))[0] for _ in range(5)] == [10, 20, 30, 40, 50]
    assert chain.reasons == []


def test_a_loop_follows_a_source_that_moves_and_spares_the_neighbour():
    keys, plant = examples.heaters(2)
    network = dh.load_network(keys)
    runner = dh.synthesize(network, dh.simulate(network, plant, samples=800)).runner(network)
    quiet = {name: true | {"noise": {"bound": 0}} for name, true in plant.items()}
    simulator = Simulator(network, load_plant(quiet, network.structures), 0)
    runner._all.regulators["left"].planner.follow(Ramp(40.0, 0.02))
    readings = []
    for _ in range(300):
        readings.append(simulator.sensed.copy())
        commands = runner.step({name: {"temperature": y} for name, y in zip(plant, readings[-1], strict=True)})
        simulator.step(np.array([inputs["power"] for inputs in commands.values()]))
    left, right = np.transpose(readings)
    assert np.diff(left)[-50:] == pytest.approx(0.02, rel=0.02) and left[-1] == pytest.approx(46, abs=0.05)
    assert np.abs(right - 40).max() < 0.1


def oven(gain, rng):
    """Its network, and the controller from a log at this gain of its heater."""
    own = {"outputs": ["T"], "inputs": ["u"], "limits": {"u": [-5, 5]}, "keep_within": {"T": [-9, 3]}}
    own["operating_point"] = {"T": 0, "u": 0}
    keys = {"sample_time": 1, "tuning": "auto", "memory": 0, "subsystems": {"oven": own | {"set_point": {"T": 1}}}}
    u, T = np.repeat(rng.uniform(-1, 1, 100), 4), [0.0]
    for command in u[:-1]:
        T.append(0.9 * T[-1] + gain * command + 0.002 * rng.normal())
    return keys, dh.synthesize(keys, dh.log_from_arrays(keys, np.c_[T], np.c_[u]))


def test_a_running_loop_takes_its_gain_plan_bands_and_monitor_from_the_regime_that_holds_now():
    rng = np.random.default_rng(0)
    (keys, weak), (_, strong) = oven(0.1, rng), oven(0.8, rng)
    runs = []
    for first in (weak, strong):
        runner, T, rows = first.runner(keys), 1.0, []
        for k in range(240):
            if k == 60:
                runner._all.models["oven"].now = strong.runner(keys)._all.models["oven"].now
            if k == 140:
                runner.set_point({"oven": {"T": 4}})
            gain = 0.1 if first is weak and k < 60 else 0.8
            # A load makes up for the change of gain, so that the plant rests through it.
            load = -0.7 if first is weak and k >= 60 else 0.0
            u = runner.step({"oven": {"T": T}})["oven"]["u"]
            T = 0.9 * T + gain * u + load + 0.002 * rng.normal()
            rows.append(T)
        assert not runner.alarm
        runs.append(np.array(rows))
    assert np.abs(runs[0][:140] - 1).max() < 0.1, "the change has no bump"
    assert runs[0][140:] == pytest.approx(runs[1][140:], abs=0.05) and runs[0].max() < 3.05
