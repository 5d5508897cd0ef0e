"""How long a user waits for the verdict on a small log that tells little."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.tools import DHINF, timed
from dhinf_ros._arrays import Array

_SAMPLES = 1500
_SEEDS = range(3)


def _thermostats(rng: np.random.Generator) -> dict[str, Array]:
    """Two rooms whose set points never move."""
    walls, airs, heats = np.full(2, 20.0), np.full(2, 20.0), np.zeros(2)
    rows = []
    for k in range(_SAMPLES):
        readings = np.round(airs + 0.03 * rng.standard_normal(2), 1)
        heats = np.where(np.abs(readings - 20) > 0.3, readings < 20, heats)
        rows.append([*readings, *heats])
        outside = 5 + 3 * np.sin(k / 46)
        airs, walls = (
            airs + 0.1 * (walls - airs) + 0.02 * (airs[::-1] - airs) + 0.004 * (outside - airs),
            walls + 0.02 * (airs - walls) + [0.025, 0.03] * heats,
        )
    return dict(zip(["a/temperature", "b/temperature", "a/heater", "b/heater"], np.transpose(rows), strict=True))


def _sticking_drive(rng: np.random.Generator) -> dict[str, Array]:
    """A position loop whose force is mostly within the friction."""
    goals = np.repeat(rng.uniform(-1, 1, _SAMPLES // 100), 100)
    position = speed = 0.0
    rows = []
    for goal in goals:
        reading = round(position, 3)
        force = 2 * (goal - reading) - 1.5 * speed
        rows.append([reading, force])
        pushed = speed + 0.1 * (force - 0.3 * speed)
        speed = np.sign(pushed) * max(abs(pushed) - 0.06, 0)
        position += 0.1 * speed
    return dict(zip(["position", "force"], np.transpose(rows), strict=True))


def _verdict(folder: Path, make: Callable[[np.random.Generator], dict[str, Array]], seed: int) -> str:
    columns = {"time": np.arange(_SAMPLES), **make(np.random.default_rng(seed))}
    log, network, out = folder / "log.csv", folder / "network.yaml", folder / f"{make.__name__}{seed}.json"
    np.savetxt(log, np.transpose(list(columns.values())), "%.6g", ",", header=",".join(columns), comments="")
    seconds = timed([*DHINF, "init", log, "--out", network]).processor
    seconds += timed([*DHINF, "synthesize", network, log, "--out", out], check=False).processor
    return f"{'a controller' if out.exists() else 'refused'} in {seconds:.1f} s"


def refusals(folder: Path) -> Iterator[str]:
    """Processor time of `dhinf init` and `dhinf synthesize`."""
    for make in (_thermostats, _sticking_drive):
        yield f"{make.__name__.strip('_')}: " + ", ".join(_verdict(folder, make, seed) for seed in _SEEDS)


JOBS = [refusals]
