"""`excitation: auto` beside each process's fixed experiment, within bands as wide as that one's swing."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.processes import trial
from benchmarks.processes.catalog import PROCESSES, Process
from dhinf_ros._arrays import Array
from dhinf_ros._simulation.experiment import Sensed, experiment_log


def explored(process: Process, bands: Array, seed: int) -> tuple[Array, Array]:
    """As `trial.experiment`, with `bands` (outputs, 2). An unstable process is held by its PI's proportional part."""
    keys, outputs, inputs = trial.network_of(process), trial.outputs_of(process), list(process.each("input"))
    subsystems: dict[str, Any] = keys["subsystems"]
    rng, (advance, y) = np.random.default_rng(seed), process.start()
    for name, own in trial.by_subsystem(outputs, bands.tolist()).items():
        subsystems[name] |= {"keep_within": own, "excitation": "auto"}
    for loop, rest in zip(process.loops, y.tolist(), strict=False):
        if process.unstable and loop.pi:
            (name, output), signal = loop.output.split("/"), loop.input.split("/")[1]
            subsystems[name]["baseline"] = {"gains": {signal: {output: -loop.pi[0]}}}
            subsystems[name]["operating_point"][output] = rest
    network = dh.load_network(keys)
    in_order = [f"{name}/{one}" for name, own in network.structures.items() for one in own.inputs]

    def sensed(commands: Array | None) -> list[Sensed]:
        true = y if commands is None else advance(commands[list(map(in_order.index, inputs))], False)
        readings = trial.by_subsystem(outputs, true + process.noise * rng.standard_normal(len(y)))
        vectors = [np.array(list(readings[name].values())) for name in network.names]
        return [Sensed(x, x, np.empty(0)) for x in vectors]

    log = experiment_log(network, sensed, None, seed)
    readings, commands = (log.of([tuple(one.split("/")) for one in names]).T for names in (outputs, inputs))  # type: ignore[misc]
    return readings, commands


def load_error(process: Process, log: tuple[Array, Array], seed: int) -> float:
    keys = trial.network_of(process)
    runner = trial.designed(process, keys, *log).runner(keys)
    return trial.run(process, trial.law_of(process, runner), process.scenarios["load"], seed).error


def compared(process: Process, seed: int) -> dict[str, float]:
    """`passed` and `used` are shares of the bands' widths, for the output where each is largest."""
    fixed = trial.experiment(process, seed)
    low, high = fixed[0].min(axis=0), fixed[0].max(axis=0)
    readings, commands = explored(process, np.column_stack([low, high]), seed)
    return {
        "samples": len(readings) - 1,
        "passed": max((np.maximum(low - readings, readings - high) / (high - low)).max(), 0),
        "used": (np.ptp(readings, axis=0) / (high - low)).max(),
        "load error": load_error(process, (readings, commands), seed) / load_error(process, fixed, seed),
    }


def automatic_experiments(_: Path) -> Iterator[str]:
    for name in [name for name in PROCESSES if name != "eastman"]:
        runs = [compared(PROCESSES[name](), seed) for seed in range(2)]
        cells = [f"{key} {' '.join(f'{run[key]:.4g}' for run in runs)}" for key in runs[0]]
        yield f"{name}, fixed {PROCESSES[name]().samples}: {'; '.join(cells)}"


JOBS = [automatic_experiments]
