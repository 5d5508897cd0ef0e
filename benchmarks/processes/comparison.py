"""`tuning: auto` beside a PI and an MPC on every process."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.processes import pi, trial
from benchmarks.processes.catalog import PROCESSES, Process

_SEEDS = range(3)
_IN_THE_MEAN = ("heaters", "tanks", "alltanks", "extraction", "reactor", "series", "grid")


def compared(process: Process, seed: int, with_mpc: bool = False) -> dict[str, float]:
    """Each scenario's error over the PI's, the jitter in per cent, and the offset under the load over the noise."""
    keys, log = trial.network_of(process), trial.experiment(process, seed)
    began = time.process_time()
    controller = trial.designed(process, keys, *log)
    figures = {"seconds": time.process_time() - began, "certified": float(not controller.premise_refuted)}
    settings = pi.settings(process)
    laws = {
        "PI": lambda: pi.pi_law(process, *settings),
        "dhinf": lambda: trial.law_of(process, controller.runner(keys)),
    }
    if with_mpc:
        from benchmarks.processes import mpc

        model = mpc.Arx(*log)
        dials = mpc.tuned(process, model)
        laws["MPC"] = lambda: mpc.Mpc(process, model, *dials)
    for name, scenario in process.scenarios.items():
        runs = {who: trial.run(process, law(), scenario, seed) for who, law in laws.items()}
        figures |= {f"{who} {name}": one.error / runs["PI"].error for who, one in runs.items() if who != "PI"}
        if name == "load":
            figures |= {f"{who} jitter": 100 * one.jitter for who, one in runs.items()}
            if process.noise.all():
                figures["offset"] = runs["dhinf"].offset / (process.each("noise") / process.each("scale")).max()
    return figures


def processes(_: Path) -> Iterator[str]:
    """A cell is the geometric mean over the seeds, with the worst in brackets."""
    ratios = [f"{who} {name}" for name in ("load", "step", "far") for who in ("dhinf", "MPC")]
    columns = [*ratios, "dhinf jitter", "PI jitter", "MPC jitter", "offset", "seconds"]
    yield f"| plant | certified | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 2)}"
    found = {}
    for name, make in PROCESSES.items():
        runs = found[name] = [compared(make(), seed, with_mpc=True) for seed in _SEEDS]
        values = [[one[column] for one in runs if column in one] for column in columns]
        cells = [f"{_mean(some):.2f} ({max(some):.2f})" if some else "" for some in values]
        yield f"| {name} | {sum(one['certified'] for one in runs):g} | {' | '.join(cells)} |"
    means = [_mean([one[key] for name in _IN_THE_MEAN for one in found[name] if key in one]) for key in ratios]
    yield f"| the first seven | | {' | '.join(f'{mean:.2f}' for mean in means)} |"


def _mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


JOBS = [processes]
