"""The monitor on every process: no stop through glitches and loads, and a quick one for a fault."""

import contextlib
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
_CALM = 0.02  # of an input's range, as its mean move in a sample
_AFTER = 300  # samples
FAULTS = {"reversed": (-1, False), "dead": (0, True), "frozen": (1, True)}
"""The gain of the first actuator, and whether the load comes with it. Under the last, the first sensor freezes."""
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


def with_gain(process: Process, gain: float, everywhere: bool = False) -> Process:
    """From the end of the lead, the first actuator has this gain, or else they all have."""
    rest = process.each("rest")
    gains = np.where((np.arange(len(rest)) == 0) | everywhere, gain, 1)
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
    law = trial.law_of(process, runner)
    gain, loaded = FAULTS[fault]
    readings: list[Array] = []
    errors, alarmed = [], []

    def noting(y: Array, target: Array) -> Array:
        errors.append(y[: len(target)] - target)
        is_frozen = fault == "frozen" and len(readings) >= process.lead
        readings.append(np.r_[readings[-1][0], y[1:]] if is_frozen else y)
        commands = process.each("rest")
        with contextlib.suppress(dh.DhinfError):  # the alarm names the sensor
            commands = law(readings[-1], target)
        alarmed.append(bool(runner.alarm))
        return commands

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial.run(with_gain(process, gain), noting, [Stage(_AFTER, loaded=loaded)], seed)
    usual = np.sqrt(np.mean(np.square(errors[: process.lead]), axis=0))
    showing = (np.abs(errors) > _SHOWING * usual).any(axis=1)
    if not (showing[-30:].any() or any(alarmed)):
        return np.nan
    return float(max(np.argmax(alarmed) - np.argmax(showing), 0)) if any(alarmed) else np.inf


def kept_when_stronger(process: Process, runner: dh.Runner, gain: float, seed: int) -> bool:
    """Whether the loop ends calm, and on its set points, under a load and actuators that are all so much stronger."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = trial.run(
            with_gain(process, gain, True), trial.law_of(process, runner), [Stage(_AFTER, loaded=True)], seed
        )
    return not runner.alarm and run.jitter < _CALM and run.offset < 1


def response_samples(controller: dh.Controller) -> float:
    """The longest of the subsystems' response times."""
    return float(
        max(part.tuned["response_time"] for part in controller._record.parts.values()) / controller.sample_time
    )


def watched(process: Process, seed: int) -> dict[str, Any]:
    """The stops for no cause, the response time in samples, and each fault's delay in response times."""
    keys = trial.network_of(process)
    controller = trial.designed(process, keys, *trial.experiment(process, seed))
    response = response_samples(controller)
    stops = false_alarms(process, lambda: controller.runner(keys), seed)
    costs = []
    for load in LOADS:
        runners = controller.runner(keys), controller.runner(keys | {"runtime": {"on_model_change": "warn"}})
        ours, undoubting = (under_load(process, one, load, response, seed).error for one in runners)
        costs.append(ours / undoubting)
        stops += [f"{load}: {runners[0].alarm}"] * bool(runners[0].alarm)
    figures = {fault: delay(process, controller.runner(keys), fault, seed) / response for fault in FAULTS}
    figures |= {"mean cost": np.mean(costs), "most cost": max(costs), "response time, samples": response}
    figures["kept at 4 times the gain"] = kept_when_stronger(process, controller.runner(keys), 4, seed)
    return {"stops": stops} | figures


def monitor(_: Path) -> Iterator[str]:
    """For each of three seeds. A delay is nan where the loop does its job in spite of the fault.

    The cost is the error under one of the `LOADS`, over that of a loop that never doubts its model.
    """
    for place, (name, make) in enumerate(PROCESSES.items()):
        runs = [watched(make(), seed) for seed in range(3)]
        stops = [stop for one in runs for stop in one.pop("stops")]
        if not place:
            headings = ["plant", f"stops in {3 * len(LOADS)} runs under loads, and in the scenarios", *runs[0]]
            yield f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}"
        cells = [", ".join(f"{one[key]:.3g}" for one in runs) for key in runs[0]]
        yield f"| {name} | {stops or 0} | {' | '.join(cells)} |"


JOBS = [monitor]
