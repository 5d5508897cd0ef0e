"""Whether the grade of a controller foretells its true loop, and whether advice holds once it is followed."""

import re
import subprocess
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import dhinf_ros as dh
from benchmarks.processes import trial
from benchmarks.processes.catalog import Loop, Process, Stage
from benchmarks.tools import DHINF
from dhinf_ros._arrays import Array
from dhinf_ros._controller.loops.closed_loop import model_of_parts
from dhinf_ros._logs.csv.file import write_csv

Law = Callable[[Array, float, float], tuple[float, float]]
"""From the two states, the input and the strength of the nonlinearity to the next states. The first is logged."""

_LOAD = 0.2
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


def grades(_: Path) -> Iterator[str]:
    """Seven nonlinear plants at four strengths, on two seeds."""
    ratios = defaultdict(list)
    for law in LAWS:
        for strength, seed in ((strength, seed) for strength in (0.1, 0.3, 0.6, 1.0) for seed in (1, 2)):
            process = process_of(law, strength)
            keys, logged = trial.network_of(process), trial.experiment(process, seed)
            try:
                controller = trial.designed(process, keys, *logged)
            except dh.NoCertificate as error:
                yield f"{law.__name__} {strength} seed {seed}: {' '.join(str(error).split())[:110]}"
                continue
            judged = controller.assessment
            ratio = error_over_predicted(process, keys, controller, logged[0])
            ratios[judged.grade].append(ratio)
            verdict = "approximate" if controller.premise_refuted else "certified"
            yield f"{law.__name__} {strength} seed {seed}: {verdict}, {judged.grade}, {judged.errors}, {ratio:.3g}"
    yield f"| grade | controllers | true error over predicted: median | worst | over {_ASTRAY} |\n|---|---|---|---|---|"
    for grade, found in ratios.items():
        astray = sum(ratio > _ASTRAY for ratio in found)
        yield f"| {grade} | {len(found)} | {np.median(found):.2f} | {max(found):.3g} | {astray} |"


WEAK = {
    "sample_time": 1,
    "noise": {"correlated": "widen"},
    "subsystems": {"a": {"outputs": ["y"], "inputs": ["u"], "weights": {"y": 1, "u": 0.3}, "integral": {"y": 0.05}}},
}


def weak_log(samples: int, seed: int, drift: float = 0.0) -> dh.Log:
    """A lag whose input is small beside its noise, under a load that grows by `drift` in each sample."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], samples), 5)[:samples]
    y = np.zeros(samples)
    for k in range(samples - 1):
        y[k + 1] = 0.8 * y[k] + 0.2 * (u[k] + drift * k) + 0.6 * rng.normal()
    return dh.log_from_arrays(WEAK, y, u)


def advice(folder: Path) -> Iterator[str]:
    """Short logs with and without a drift. Each longer log and each sample time that is advised is then tried."""

    def synthesized(keys: dict[str, Any], log: dh.Log) -> subprocess.CompletedProcess[str]:
        (folder / "network.yaml").write_text(yaml.safe_dump(keys))
        write_csv(log, 1, folder / "log.csv")
        command = [*DHINF, "synthesize", "network.yaml", "log.csv", "--out", "controller.json"]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True)

    for drift in (0.0, 0.05):
        counts: dict[str, list[bool]] = {"a longer log": [], "a sample time's gamma": []}
        refusals = 0
        for seed in range(8):
            log = weak_log(120, seed, drift)
            done = synthesized(WEAK, log)
            refusals += done.returncode == 3
            if times := re.search(r"(\d+) times as long", done.stderr):
                longer = weak_log(120 * int(times[1]), seed + 100, drift)
                counts["a longer log"].append(synthesized(WEAK, longer).returncode == 0)
            if offer := re.search(r"`sample_time: (\S+)` gives (gamma = \S+)", done.stderr):
                said = synthesized(WEAK | {"sample_time": float(offer[1])}, log).stdout
                counts["a sample time's gamma"].append(offer[2] in said)
        held = "; ".join(f"{kind} held in {sum(found)} of {len(found)}" for kind, found in counts.items())
        yield f"drift {drift}: {refusals} refusals; {held}"


JOBS = (grades, advice)
