"""Logging a process, designing for it, and running a law through a scenario."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

import dhinf_ros as dh
from benchmarks.plants.loop import Law
from benchmarks.processes import pi
from benchmarks.processes.catalog import Process, Stage
from dhinf_ros._arrays import Array

_SETTLED = 40  # the last samples of a scenario


def by_subsystem(names: Iterable[str], values: Iterable[Any]) -> dict[str, dict[str, Any]]:
    """From names of the form subsystem/signal."""
    nested: dict[str, dict[str, Any]] = {}
    for name, value in zip(names, values, strict=False):
        subsystem, signal = name.split("/")
        nested.setdefault(subsystem, {})[signal] = value
    return nested


def outputs_of(process: Process) -> list[str]:
    """All that are logged."""
    return [loop.output for loop in process.loops] + process.also


def network_of(process: Process) -> dict[str, Any]:
    """Signals, limits and points, with every subsystem a neighbour of every other, and nothing tuned."""
    inputs = [loop.input for loop in process.loops]
    at_rest = process.start()[1].tolist()
    per_key = {
        "outputs": {name: list(own) for name, own in by_subsystem(outputs_of(process), at_rest).items()},
        "inputs": {name: list(own) for name, own in by_subsystem(inputs, inputs).items()},
        "limits": by_subsystem(inputs, [[loop.low, loop.high] for loop in process.loops]),
        "operating_point": by_subsystem(inputs, [loop.rest for loop in process.loops]),
        "safe_input": by_subsystem(inputs, [loop.rest for loop in process.loops]),
        "set_point": by_subsystem([loop.output for loop in process.loops], at_rest),
    }
    names = list(per_key["outputs"])
    subsystems = {
        name: {key: values[name] for key, values in per_key.items()} | {"neighbors": names[:place]}
        for place, name in enumerate(names)
    }
    noise = {"correlated": "ignore"}
    return {"sample_time": process.sample_time, "tuning": "auto", "noise": noise, "subsystems": subsystems}


def experiment(process: Process, seed: int) -> tuple[Array, Array]:
    """The readings and the inputs, with a row for each sample."""
    rng, (advance, y) = np.random.default_rng(seed), process.start()
    flips = rng.random((process.samples, len(process.loops))) < 1 / process.hold
    signs = rng.choice([-1, 1], len(process.loops)) * (-1) ** flips.cumsum(axis=0)
    holding = pi.pi_law(process, *pi.settings(process)) if process.unstable else None
    target, readings, inputs = y[: len(process.loops)], [], []
    for excitation in signs * process.each("amplitude"):
        readings.append(y + process.noise * rng.standard_normal(len(y)))
        around = holding(readings[-1], target) if holding else process.each("rest")
        inputs.append((around + excitation).clip(process.each("low"), process.each("high")))
        y = advance(inputs[-1], False)
    return np.array(readings), np.array(inputs)


def designed(process: Process, keys: dict[str, Any], readings: Array, inputs: Array) -> dh.Controller:
    """From the arrays of `experiment`."""
    network = dh.load_network(keys)
    columns = dict(
        zip(outputs_of(process) + [loop.input for loop in process.loops], np.c_[readings, inputs].T, strict=True)
    )
    x, u = (
        np.transpose(
            [columns[f"{name}/{one}"] for name, own in network.structures.items() for one in getattr(own, kind)]
        )
        for kind in ("states", "inputs")
    )
    return dh.synthesize(network, dh.log_from_arrays(network, x, u))


def law_of(process: Process, runner: dh.Runner) -> Law:
    """With the outputs and the inputs in the order of the loops."""
    outputs = outputs_of(process)

    def law(y: Array, target: Array) -> Array:
        if not runner.alarm:
            runner.set_point(by_subsystem(outputs, target.tolist()))
        commands = runner.step(by_subsystem(outputs, y.tolist()))
        return np.array([commands[name][signal] for name, signal in (loop.input.split("/") for loop in process.loops)])

    return law


class Run(NamedTuple):
    """The true `outputs`, the controlled ones' `errors` in their scales, and the commands' `moves` over their ranges.

    Each has a row for each sample of the scenario. After a shutdown they are NaN.
    """

    outputs: Array
    errors: Array
    moves: Array

    @property
    def error(self) -> float:
        """Summed over all samples and outputs."""
        return float(np.nan_to_num(np.abs(self.errors).sum(), nan=np.inf))

    @property
    def offset(self) -> float:
        """The largest mean error, once settled."""
        return float(np.abs(self.errors[-_SETTLED:].mean(axis=0)).max())

    @property
    def jitter(self) -> float:
        """The mean move, once settled."""
        return float(np.abs(self.moves[-_SETTLED:]).mean())


def run(process: Process, law: Law, scenario: Sequence[Stage], seed: int) -> Run:
    """The same seed gives every law the same noise."""
    rng, (advance, y), count = np.random.default_rng(seed), process.start(), len(process.loops)
    stages = [stage for stage in (Stage(process.lead), *scenario) for _ in range(stage.samples)]
    targets = np.array([y[:count] + stage.offsets for stage in stages])
    outputs, commands = np.full((len(stages), len(y)), np.nan), np.full((len(stages), count), np.nan)
    for sample, stage in enumerate(stages):
        if not np.isfinite(y).all():
            break
        outputs[sample] = y
        commands[sample] = law(y + process.noise * rng.standard_normal(len(y)), targets[sample])
        y = advance(commands[sample], stage.loaded)
    errors = (outputs[:, :count] - targets) / process.each("scale")
    moves = np.diff(commands, axis=0) / (process.each("high") - process.each("low"))
    return Run(outputs[process.lead :], errors[process.lead :], moves[process.lead - 1 :])
