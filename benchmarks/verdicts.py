"""Whether the grade of a controller foretells its true loop, and whether advice holds once it is followed."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.plants import unlogged
from benchmarks.processes import trial
from benchmarks.processes.catalog import Loop, Process, Stage
from dhinf_ros._arrays import Array
from dhinf_ros._controller.loops.closed_loop import model_of_parts
from dhinf_ros._design.advice import with_advice
from dhinf_ros._design.solve.methods import request_for

Law = Callable[[Array, float, float], tuple[float, float]]
"""From the two states, the input and the strength of the nonlinearity to the next states. The first is logged."""

_LOAD = 0.2
_SHORT = 80  # samples
_ASTRAY = 1.5  # times the error that was predicted


def friction(x: Array, u: float, strength: float) -> tuple[float, float]:
    position, speed = x
    for _ in range(10):
        speed += 0.025 * (u - 0.3 * position - 0.6 * speed)
        speed = np.sign(speed) * max(abs(speed) - 0.025 * 0.9 * strength, 0)
        position += 0.025 * speed
    return position, speed


def stiffening(x: Array, u: float, strength: float) -> tuple[float, float]:
    position, speed = x
    for _ in range(10):
        speed += 0.03 * (u - 0.3 * position - strength**3 * position**3 - 0.3 * speed)
        position += 0.03 * speed
    return position, speed


def slow_to_fall(x: Array, u: float, strength: float) -> tuple[float, float]:
    return x[0] + 0.2 / (1 if x[1] > x[0] else 12**strength) * (x[1] - x[0]), x[1] + 0.3 * (u - x[1])


def curved_sensor(x: Array, u: float, strength: float) -> tuple[float, float]:
    level = x[1] + 0.1 * (u - x[1])
    return np.expm1(2 * strength * level) / (2 * strength), level


def titration(x: Array, u: float, strength: float) -> tuple[float, float]:
    excess = x[1] + 0.15 * (u - x[1])
    return np.arcsinh(30 * strength**2 * excess) / np.arcsinh(30 * strength**2), excess


def drag(x: Array, u: float, strength: float) -> tuple[float, float]:
    position, speed = x
    for _ in range(10):
        speed += 0.03 * (u - 0.4 * position - 0.2 * speed - 8 * strength**2 * speed * abs(speed))
        position += 0.03 * speed
    return position, speed


def sticky_valve(x: Array, u: float, strength: float) -> tuple[float, float]:
    stem = x[1] + 0.5 * (u - x[1]) * (abs(u - x[1]) > 0.8 * strength)
    return x[0] + 0.15 * (stem - x[0]), stem


LAWS = (friction, stiffening, slow_to_fall, curved_sensor, titration, drag, sticky_valve)


def process_of(law: Law, strength: float, noise: float = 0.005) -> Process:
    """With a strength of 1 it is far from linear."""

    def start() -> Any:
        x = np.zeros(2)

        def advance(u: Array, loaded: bool) -> Array:
            x[:] = law(x, u[0] + _LOAD * loaded, strength)
            return x[:1].copy()

        return advance, np.zeros(1)

    return Process(start, 1.0, [Loop("a/y", "a/u", 0, -5, 5, 1, noise)], {}, samples=1200)


def steps_of_any_size(process: Process, seed: int) -> tuple[Array, Array]:
    """As `trial.experiment`, whose steps have only two levels."""
    rng, (advance, y) = np.random.default_rng(seed), process.start()
    held = np.cumsum(rng.random(process.samples) < 1 / process.hold)
    inputs = rng.uniform(-1, 1, (process.samples + 1, 1))[held]
    outputs = np.array([y, *(advance(u, False) for u in inputs[:-1])])
    return outputs + process.noise * rng.standard_normal(outputs.shape), inputs


def error_over_predicted(process: Process, keys: dict[str, Any], controller: dh.Controller, readings: Array) -> float:
    """Under steps within the log's range and a load: the true loop's error over that of the fitted loop."""
    model = model_of_parts(controller._record.parts)

    def start() -> Any:
        state = np.zeros(len(model.A))

        def advance(u: Array, loaded: bool) -> Array:
            state[:] = model.A @ state + model.B @ (u + _LOAD * loaded)
            return model.C @ state

        return advance, np.zeros(1)

    low, high = np.quantile(readings, [0.2, 0.8])
    scenario = [Stage(100, high), Stage(100, low), Stage(100), Stage(100, loaded=True)]
    unwatched = keys | {"runtime": {"on_model_change": "warn"}}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        true, fitted = (
            trial.run(one, trial.law_of(one, controller.runner(unwatched)), scenario, 0).error
            for one in (process, replace(process, start=start))
        )
    return true / fitted


def graded(experiment: Callable[[Process, int], tuple[Array, Array]]) -> Iterator[tuple[str, float]]:
    """The grade and the `error_over_predicted` for each plant at four strengths, on two seeds."""
    for law, strength, seed in itertools.product(LAWS, (0.1, 0.3, 0.6, 1.0), (1, 2)):
        process = process_of(law, strength)
        keys, (readings, inputs) = trial.network_of(process), experiment(process, seed)
        try:
            controller = trial.designed(process, keys, readings, inputs)
        except dh.NoCertificate:
            continue
        yield controller.assessment.grade, error_over_predicted(process, keys, controller, readings)


def grades(_: Path) -> Iterator[str]:
    """On seven nonlinear plants."""
    yield f"| steps | grade | controllers | true error over predicted: median | worst | over {_ASTRAY} |"
    yield "|---" * 6 + "|"
    for steps, experiment in (("of any size", steps_of_any_size), ("of two levels", trial.experiment)):
        results = list(graded(experiment))
        for grade in ("good", "fair", "poor"):
            if ratios := [ratio for given, ratio in results if given == grade]:
                astray = sum(ratio > _ASTRAY for ratio in ratios)
                yield f"| {steps} | {grade} | {len(ratios)} | {np.median(ratios):.2f} | {max(ratios):.3g} | {astray} |"


def weak_case(drift: float) -> tuple[dict[str, Any], Callable[[int, int], dh.Log]]:
    """A network whose inputs are weak beside its noise, and its log of so many samples from a seed.

    The first output grows by `drift` in each sample.
    """
    case = unlogged.case("quantised", 0)
    case = replace(case, B=case.B / 4, quantum=0, hold=10)

    def log(samples: int, seed: int) -> dh.Log:
        logged = case.log(samples, seed)
        logged.values[0] += drift * np.arange(samples + 1)
        return logged

    return case.network | {"noise": {"correlated": "widen"}}, log


def refusal(keys: dict[str, Any], log: dh.Log) -> str | None:
    """With its advice. None if there is a controller."""
    network = dh.load_network(keys)
    try:
        dh.synthesize(network, log)
    except dh.NoCertificate as error:
        return str(with_advice(error, network, log, request_for(network)))
    return None


def longer_logs(_: Path) -> Iterator[str]:
    """Short logs with and without a drift. Each longer log that is advised is then recorded."""
    for drift in (0.0, 0.01):
        keys, log = weak_case(drift)
        refusals = {seed: said for seed in range(12) if (said := refusal(keys, log(_SHORT, seed)))}
        advised = {seed: re.search(r"(\d+) times as long", said) for seed, said in refusals.items()}
        held = [not refusal(keys, log(_SHORT * int(times[1]), seed + 50)) for seed, times in advised.items() if times]
        yield f"drift {drift}: {len(refusals)} refusals; {len(held)} advise a longer log, and {sum(held)} of those work"


JOBS = (grades, longer_logs)
