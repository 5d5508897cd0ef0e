"""The monitor on every process: no alarm through glitches and loads, and a quick one for a fault."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.plants.loop import Law
from benchmarks.processes import trial
from benchmarks.processes.catalog import PROCESSES, Process, Stage
from benchmarks.processes.simulators import Simulation
from dhinf_ros._arrays import Array

_GLITCH_PERIOD, _SPIKE = 200, 30  # samples, and times the noise
_SHOWING = 5  # times the error's RMS value before the fault
_AFTER = 300  # samples
FAULTS = {"reversed": (-1, False), "dead": (0, True), "too strong": (16, False)}
"""The gain of the first actuator, or of all that are too strong, and whether the load comes with it."""
LOADS: dict[str, Callable[[float], float]] = {
    "step": lambda age: 1,
    "large step": lambda age: -2.5,
    "pulses": lambda age: 1.5 * (age % 6 < 3),
    "quick pulses": lambda age: 1.5 * (age % 2.5 < 1),
    "quick lag": lambda age: 2 * (1 - np.exp(-age)),
    "lag": lambda age: 2 * (1 - np.exp(-age / 3)),
    "slow lag": lambda age: 2 * (1 - np.exp(-age / 10)),
    "ramp": lambda age: 2 * min(age / 6, 1),
    "long ramp": lambda age: -2.5 * min(age / 25, 1),
    "quickening": lambda age: 2 * min((age / 5) ** 3, 1),
    "sawtooth": lambda age: age % 8 / 4,
    "slow sine": lambda age: 2 * np.sin(age / 5),
    "sine": lambda age: 1.5 * np.sin(age / 2),
    "quick sine": lambda age: 1.5 * np.sin(age),
    "very quick sine": lambda age: 1.5 * np.sin(2.5 * age),
    "growing sine": lambda age: 2 * min(age / 20, 1) * np.sin(1.5 * age),
}
"""On the first input, in amplitudes of its excitation, at an age in response times."""


def glitching(process: Process, law: Law) -> Law:
    """A spike and a NaN by turns, on each output in turn."""
    sizes, samples = (
        _SPIKE * np.where(process.noise > 0, process.noise, np.resize(process.each("scale"), len(process.noise)) / 10),
        iter(range(1, 10**9)),
    )

    def spoiled(y: Array, target: Array) -> Array:
        count, left = divmod(next(samples), _GLITCH_PERIOD)
        if left == _GLITCH_PERIOD - 30:
            y = y.copy()
            y[count % len(y)] += sizes[count % len(y)] if count % 2 else np.nan
        return law(y, target)

    return spoiled


def false_alarms(process: Process, runner: Callable[[], dh.Runner], seed: int) -> list[str]:
    """Those in all of the process's scenarios."""
    alarms = []
    for name, scenario in process.scenarios.items():
        trial.run(process, glitching(process, trial.law_of(process, one := runner())), scenario, seed)
        alarms += [f"{name}: {one.alarm}"] * bool(one.alarm)
    return alarms


def _altered(process: Process, acts: Callable[[Array, int], Array]) -> Process:
    """From the end of the lead, what `acts` depends on the commands and on the samples since then."""

    def start() -> Simulation:
        (advance, y), samples = process.start(), itertools.count(-process.lead)
        return (lambda u, loaded: advance(u if (since := next(samples)) < 0 else acts(u, since), loaded)), y

    return replace(process, start=start)


def with_fault(process: Process, fault: str) -> Process:
    """It strikes at the end of the lead."""
    gain, rest = FAULTS[fault][0], process.each("rest")
    gains = np.where((np.arange(len(rest)) == 0) | (gain > 1), gain, 1)
    return _altered(process, lambda u, _: (rest + gains * (u - rest)).clip(process.each("low"), process.each("high")))


def under_load(process: Process, runner: dh.Runner, load: str, response: float, seed: int) -> trial.Run:
    """A run under one of the `LOADS`."""
    first = process.each("amplitude") * np.eye(len(process.loops))[0]
    loaded = _altered(process, lambda u, since: u + first * LOADS[load](since / response))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial.run(loaded, trial.law_of(process, runner), [Stage(_AFTER)], seed)


def delay(process: Process, runner: dh.Runner, fault: str, seed: int) -> float:
    """The samples from the fault's showing in the outputs to the alarm. NaN if it never shows, and inf if missed."""
    law, errors, alarmed = trial.law_of(process, runner), [], []

    def noting(y: Array, target: Array) -> Array:
        errors.append(y[: len(target)] - target)
        commands = law(y, target)
        alarmed.append(bool(runner.alarm))
        return commands

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial.run(with_fault(process, fault), noting, [Stage(_AFTER, loaded=FAULTS[fault][1])], seed)
    usual = np.sqrt(np.mean(np.square(errors[: process.lead]), axis=0))
    showing = (np.abs(errors) > _SHOWING * usual).any(axis=1)
    if not (showing[-30:].any() or any(alarmed)):
        return np.nan
    return float(max(np.argmax(alarmed) - np.argmax(showing), 0)) if any(alarmed) else np.inf


def response_samples(controller: dh.Controller) -> float:
    """The longest of the subsystems' response times."""
    return float(
        max(part.tuned["response_time"] for part in controller._record.parts.values()) / controller.sample_time
    )


def watched(process: Process, seed: int) -> dict[str, Any]:
    """The false alarms, the response time in samples, and each fault's delay in response times."""
    keys = trial.network_of(process)
    controller = trial.designed(process, keys, *trial.experiment(process, seed))
    response = response_samples(controller)
    delays = {fault: delay(process, controller.runner(keys), fault, seed) / response for fault in FAULTS}
    gradual = sum(alarms_under(process, controller.runner(keys), load, response, seed) for load in GRADUAL_LOADS)
    alarms = false_alarms(process, lambda: controller.runner(keys), seed)
    return {"false alarms": alarms, "gradual": gradual, "response": response} | delays


def monitor(_: Path) -> Iterator[str]:
    """For each of three seeds. A delay is nan where the loop does its job in spite of the fault."""
    headings = ["plant", "false alarms", f"of {len(GRADUAL_LOADS)} gradual loads", "response time, samples", *FAULTS]
    yield f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}"
    for name, make in PROCESSES.items():
        runs = [watched(make(), seed) for seed in range(3)]
        cells = [", ".join(f"{one[key]:.2g}" for one in runs) for key in ("gradual", "response", *FAULTS)]
        yield f"| {name} | {[alarm for one in runs for alarm in one['false alarms']] or 0} | {' | '.join(cells)} |"


JOBS = [monitor]
