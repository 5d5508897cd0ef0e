"""What the moving plants share. Readings and commands are flat, in the order of the network file."""

from collections.abc import Callable
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.plants.loop import Plant
from dhinf_ros._arrays import Array
from dhinf_ros._protocol.phases.experiment import Experiment

Tracker = Callable[[int, Array], Array]
"""From a sample's number and its readings to the commands."""


def signals(keys: dict[str, Any], kind: str) -> list[tuple[str, str]]:
    """The subsystem and the name of each of the `outputs` or `inputs`."""
    return [(name, signal) for name, own in keys["subsystems"].items() for signal in own[kind]]


def by_subsystem(keys: dict[str, Any], values: Any) -> dict[str, dict[str, Any]]:
    """From one entry for each output."""
    sorted_values: dict[str, dict[str, Any]] = {name: {} for name in keys["subsystems"]}
    for (name, output), value in zip(signals(keys, "outputs"), values, strict=True):
        sorted_values[name][output] = value
    return sorted_values


def driven(tracker: Tracker, plant: Plant, y: Array, samples: int) -> tuple[Array, Array]:
    """The readings and the commands, with a row for each sample."""
    readings, commands = [], []
    for sample in range(samples):
        readings.append(y)
        commands.append(tracker(sample, y))
        y = plant(commands[-1])
    return np.array(readings), np.array(commands)


def experiment(keys: dict[str, Any], seed: int) -> Tracker:
    """The network file's, as the nodes run it."""
    subsystems = list(dh.load_network(keys).subsystems.values())
    experiments = [Experiment(own, seed) for own in subsystems]

    def excite(_: int, y: Array) -> Array:
        commands = []
        for own, one, part in zip(subsystems, experiments, np.split(y, len(subsystems)), strict=True):
            wanted = one.excited(np.zeros(2), pose=part) if own.vehicle else one.excited(part)
            commands.append(wanted.clip(*own.input_limits[:2]))
        return np.concatenate(commands)

    return excite


def designed(keys: dict[str, Any], plant: Plant, y: Array, samples: int, seed: int) -> dh.Controller:
    """From an experiment of so many samples."""
    return dh.synthesize(keys, dh.log_from_arrays(keys, *driven(experiment(keys, seed), plant, y, samples)))


def following(controller: dh.Controller, keys: dict[str, Any], references: Array, last_input: Any = None) -> Tracker:
    """The runner, on `references` (samples, outputs)."""
    runner, times = controller.runner(keys, last_input), keys["sample_time"] * np.arange(len(references))
    runner.follow({name: own | {"time": times} for name, own in by_subsystem(keys, references.T).items()})

    def step(_: int, y: Array) -> Array:
        commands = runner.step(by_subsystem(keys, y))
        return np.array([commands[name][signal] for name, signal in signals(keys, "inputs")])

    return step


def eased(times: Array, seconds: float) -> Array:
    """A clock that starts at rest, and runs at the true rate after so many `seconds`."""
    early = times / 2 - seconds / (2 * np.pi) * np.sin(np.pi * times / seconds)
    return np.where(times < seconds, early, times - seconds / 2)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def movement(commands: Array, tops: Any) -> float:
    """The mean change in a sample, as a share of the limit."""
    return float(np.abs(np.diff(commands / tops, axis=0)).mean())
