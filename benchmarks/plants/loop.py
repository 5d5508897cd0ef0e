"""What the comparisons share: logging a plant, and running a controller on it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import dhinf_ros as dh
from dhinf_ros._arrays import Array
from dhinf_ros._protocol.phases.experiment import Experiment

Plant = Callable[[Array], Array]
"""Applies the inputs for one sample, and returns the sensors' readings."""
Law = Callable[[Array, Array], Array]
"""From the readings and their set points to the inputs."""


def logged(keys: dict[str, Any], plant: Plant, y: Array, samples: int, seed: int) -> dh.Log:
    """The experiment of the network file, for subsystems of one output and one input, from the readings `y`."""
    network = dh.load_network(keys)
    experiments = [Experiment(own, seed) for own in network.subsystems.values()]
    low, high = np.array([own.input_limits[:2] for own in network.subsystems.values()])[..., 0].T
    rows = []
    for _ in range(samples + 1):
        u = np.clip([one.excited(y[i : i + 1])[0] for i, one in enumerate(experiments)], low, high)
        rows.append((y, u))
        y = plant(u)
    x, u = np.array(rows).swapaxes(0, 1)
    return dh.log_from_arrays(network, x, u)


def law_of(controller: dh.Controller, keys: dict[str, Any]) -> Law:
    """The nodes' own code. An approximate controller is let through here, and the table says if it was one."""
    runner = controller.runner(keys | {"noise": {"correlated": "ignore"}})
    outputs = {name: own["outputs"][0] for name, own in keys["subsystems"].items()}

    def by_name(values: Array) -> dict[str, dict[str, float]]:
        return {name: {output: value} for (name, output), value in zip(outputs.items(), values, strict=True)}

    def law(y: Array, target: Array) -> Array:
        runner.set_point(by_name(target))
        return np.array([next(iter(inputs.values())) for inputs in runner.step(by_name(y)).values()])

    return law


def pid(
    step: float, rest: Array, limits: tuple[Any, Any], gain: Any, integral_time: Any, derivative_time: Any = 0.0
) -> Law:
    """In parallel form, with the derivative on the filtered reading, and an integrator that stops at a limit."""
    total, smoothed = np.zeros(len(rest)), None

    def law(y: Array, target: Array) -> Array:
        nonlocal total, smoothed
        lag = np.asarray(derivative_time) / 10
        rate = np.zeros(len(y)) if smoothed is None else (y - smoothed) / (lag + step)
        smoothed = y if smoothed is None else smoothed + step * rate
        u = rest + gain * (target - y + total - derivative_time * rate)
        total = total + np.where((limits[0] < u) & (u < limits[1]), (target - y) * step / integral_time, 0)
        return np.clip(u, *limits)

    return law


def run(law: Law, plant: Plant, y: Array, targets: Array) -> tuple[Array, Array]:
    """The readings and the inputs, with a row for each row of `targets`."""
    rows = []
    for target in targets:
        rows.append((y, law(y, target)))
        y = plant(rows[-1][1])
    readings, inputs = np.array(rows).swapaxes(0, 1)
    return readings, inputs


def load_error(
    law: Law, plant: Plant, y: Array, load: Sequence[float], step: float, samples: int = 300
) -> dict[str, float]:
    """Hold the readings `y`, and after 100 samples add `load` to the inputs. The figure is the integrated error."""
    loads = iter(np.outer(np.arange(100 + samples) >= 100, load))
    readings, _ = run(law, lambda u: plant(u + next(loads)), y, np.tile(y, (100 + samples, 1)))
    return {"load error": step * float(np.abs(readings - y)[100:].sum())}
