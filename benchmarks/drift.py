"""Designs from logs in which an unlogged load moves, or which come from routine control, judged on the true plant."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.plants import unlogged
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.screen import screened_alone

SAMPLES = 1500
_STEP = 0.02  # of the random walk
_FAMILIES = ("quantised", "unalike", "weather", "conveyor", "shared_shaft")
_ROUTINE_SEEDS = range(100, 160)  # nothing was tuned on these

LOADS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "none": lambda k, rng: 0 * k,
    "ramp": lambda k, rng: 0.5 * k / SAMPLES,
    "one day": lambda k, rng: 0.3 * np.sin(2 * np.pi * k / 1440 + rng.uniform(0, 6)),
    "five days": lambda k, rng: 0.3 * np.maximum(np.sin(2 * np.pi * k / 288 + rng.uniform(0, 6)), 0),
    "walk": lambda k, rng: np.cumsum(_STEP * rng.standard_normal(k.shape), axis=0),
    "warming up": lambda k, rng: 0.5 * np.exp(-k / 400),
}
"""On the inputs, which move between -1 and 1. `k` counts the samples, as (samples, inputs)."""


def held(family: str, seed: int) -> unlogged.Case:
    """That family's plant, with an integrator on each subsystem."""
    case = unlogged.case(family, seed)
    return replace(case, subsystems={name: own | {"integral": {"y0": 0.03}} for name, own in case.subsystems.items()})


def loaded_log(case: unlogged.Case, load: str, seed: int) -> dh.Log:
    k = np.arange(SAMPLES + 1.0)[:, None] * np.ones(case.B.shape[1])
    loads = iter(LOADS[load](k, np.random.default_rng([seed, 2])))
    return replace(case, shape=lambda u: case.shape(u) + next(loads)).log(SAMPLES, seed)


def drifting_logs(_: Path) -> Iterator[str]:
    """The true gain is that with the plant's own noise, so it compares with the design from a log with no load."""
    yield "| load | controllers | approximate | unstable | certified, but above gamma | gain / clean: median | worst |"
    yield "|---|---|---|---|---|---|---|"
    clean = {}
    for load in LOADS:
        rows = []
        for seed, family in enumerate(_FAMILIES):
            case = held(family, seed)
            try:
                controller = dh.synthesize(case.network, loaded_log(case, load, seed))
            except (dh.NoCertificate, dh.SolverFailed):
                continue
            gain, approximate = case.gains(controller)[0], controller.premise_refuted
            ratio = gain / clean.setdefault(family, gain)
            is_false = not approximate and gain > controller.gamma
            rows.append([approximate, gain == np.inf, is_false, ratio])
        *counts, ratios = np.reshape(rows, (-1, 4)).T
        cells = [f"{len(rows)} of {len(_FAMILIES)}", *(f"{count.sum():.0f}" for count in counts)]
        yield f"| {load} | {' | '.join(cells)} | {np.median(ratios):.2f} | {ratios.max(initial=0):.2f} |"


def routine_log(seed: int, actuator: Callable[[float], float] = float, dither: float = 0.0) -> tuple[Any, dh.Log]:
    """A network, and the log of two lags and a dead time under a PI, with a wandering load and rare set points."""
    rng = np.random.default_rng([seed, 5])
    slow, quick, dead = rng.uniform(8, 60), rng.choice([0.1, 3, 8]), rng.choice([0, 2, 6, 12])
    late = dead + 1 + quick
    gain, integral_time = slow / (rng.uniform(2, 5) * late), min(slow, 8 * late)
    noise, wander, every = 10 ** rng.uniform(-3, -1), rng.choice([0, 0.003, 0.03, 0.1]), rng.choice([150, 400, 700])
    x = inner = load = integral = target = push = 0.0
    line, rows = [0.0] * (dead + 1), []
    for k in range(rng.choice([1500, 4000])):
        if k % every == every // 2:
            target = rng.choice([-1, 1]) * rng.uniform(1, 5)
        if k % 5 == 0:
            push = dither * rng.uniform(-1, 1)
        y = x + noise * rng.standard_normal()
        integral += gain / integral_time * (target - y)
        rows.append([y, gain * (target - y) + integral + push])
        line = [actuator(rows[-1][1]), *line[:-1]]
        load = 0.998 * load + wander * rng.standard_normal()
        inner += (1 - np.exp(-1 / quick)) * (line[-1] + load - inner)
        x += (1 - np.exp(-1 / slow)) * (inner - x)
    own = {"outputs": ["y"], "inputs": ["u"], "limits": {"u": [-100, 100]}}
    keys = {"sample_time": 1.0, "tuning": "auto", "subsystems": {"loop": own}}
    return keys, dh.log_from_arrays(keys, *np.hsplit(np.array(rows), 2))


def actuator_findings(keys: Any, log: dh.Log) -> list[str]:
    """What the screening says of a curve in the input's effect."""
    try:
        data = screened_alone(dh.load_network(keys), log, "loop")
    except dh.NoCertificate as error:
        return [str(error)] if "record again" in str(error) else []
    return [line for line in data.findings + data.caveats if "the actuator of" in line or "a bend in" in line]


def routine_logs(_: Path) -> Iterator[str]:
    invented = [seed for seed in _ROUTINE_SEEDS if actuator_findings(*routine_log(seed))]
    yield f"a curve was found in a straight actuator in {len(invented)} of {len(_ROUTINE_SEEDS)} logs: {invented}"


JOBS = [drifting_logs, routine_logs]
