"""A plant's ordinary day: measured disturbances, forecasts, relays, slow sensors and overrides."""

import importlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.memory import ABSENT, SHARED, reference_judge
from benchmarks.plants import rooms
from benchmarks.processes import mpc
from dhinf_ros._arrays import Array

_JOBS = (
    *("canal_feedforward", "canal_forecast", "sewage_feedforward"),
    *("column_stored_points", "column_analyser", "cold_rooms"),
)
_WINDS = ("steps", "gusts", "daily")
_LOGGED, _TRIED = 2000, 1200  # samples
CUT = range(100, 160)
"""The hour in which the heaters have no supply."""
CUT_PLANTS = (rooms.Rooms(), *map(rooms.Rooms.drawn, range(7)))


def _tool() -> Any:
    reference_judge()
    return importlib.import_module("days")


def days(folder: Path) -> Iterator[str]:
    """The reference jobs on three seeds. Each figure is over that of the job's PI."""
    if not SHARED.exists():
        yield ABSENT
        return
    tool = _tool()
    for job, seed in itertools.product(_JOBS, range(3)):
        yield f"{job}, seed {seed}: {tool.shown(tool.compare(seed, folder / job, **tool.JOBS[job]))}"


def forecast_and_mpc(folder: Path) -> Iterator[str]:
    """The canal with a forecast, beside an MPC from the same log with the same forecast and limits."""
    if not SHARED.exists():
        yield ABSENT
        return
    tool = _tool()
    canal, ahead = tool.Canal, tool.JOBS["canal_forecast"]["forecast"]
    keys = tool.network(canal, True, {})
    values = {"rest": canal.u0, "low": canal.low, "high": canal.high, "scale": np.ones(len(canal.u0))}
    process: Any = SimpleNamespace(each=values.get, unstable=False)
    for seed in range(3):
        log = tool.run(canal, lambda one: one.logger(), seed, is_log=True)[0]
        log.to_csv(folder / "log.csv", index=False)
        runner = dh.synthesize(keys, folder / "log.csv").runner(keys, last_input=tool.nested(canal.inputs, canal.u0))
        model = mpc.Arx(*(log[columns].to_numpy() for columns in (canal.outputs, canal.inputs, canal.measured)))
        law = mpc.Mpc(process, model, *mpc.tuned(process, model))

        def rival(plant: Any, law: mpc.Mpc = law) -> Any:
            return lambda y, given, target: law(y, target, np.vstack([given, plant.given[plant.k + 1 :][: ahead - 1]]))

        ours = tool.run(canal, lambda one, runner=runner: tool.runner_law(runner, one, ahead), seed + 1)[1].mean(axis=0)
        theirs = tool.run(canal, rival, seed + 1)[1].mean(axis=0)
        yield f"seed {seed}: error over the MPC's {ours.sum() / theirs.sum():.2f}, by pool {(ours / theirs).round(2)}"


def feedforward_errors(plant: rooms.Rooms, kind: str, seed: int, true: rooms.Rooms | None = None) -> dict[str, float]:
    """The mean error over that with no feedforward, by what the runner is told. The log is of `plant`."""
    controller = dh.synthesize(rooms.network(True), plant.log(rooms.network(), rooms.winds(kind, _LOGGED, seed), seed))
    wind = rooms.winds(kind, _TRIED, seed + 1)

    def error(fed: bool, forecast: Array | None = None) -> float:
        law = rooms.law_of(rooms.resting_runner(controller, rooms.network(fed)), forecast)
        return float(np.abs((true or plant).run(law, wind, seed + 1)[0] - rooms.TARGET).mean())

    forecasts = {"measured": None, "forecast": wind, "late": np.r_[np.zeros(30), wind], "reversed": -wind}
    forecasts["unrelated"] = rooms.winds("steps" if kind == "daily" else kind, _TRIED, seed + 2)
    without = error(False)
    return {name: error(True, forecast) / without for name, forecast in forecasts.items()}


def feedforward(_: Path) -> Iterator[str]:
    """Random rooms. In some the wind has no effect, and in some it has lost the one that it had in the log."""
    yield "| the wind's effect | told | error over that with no feedforward: median | worst |"
    yield "|---|---|---|---|"
    for case, seeds in {"as logged": range(12), "none": range(12, 18), "lost since the log": range(18, 24)}.items():
        rows = []
        for seed in seeds:
            plant = rooms.Rooms.drawn(seed)
            sheltered = replace(plant, chill=(0.0, 0.0))
            logged, true = (sheltered if case == "none" else plant), (plant if case == "as logged" else sheltered)
            rows.append(feedforward_errors(logged, _WINDS[seed % len(_WINDS)], seed, true))
        for told in rows[0]:
            ratios = [row[told] for row in rows]
            yield f"| {case} | {told} | {np.median(ratios):.2f} | {max(ratios):.2f} |"


def overshoots(plant: rooms.Rooms, seed: int) -> dict[str, float]:
    """In K, after the supply was `CUT`: under a clamped PI, and under a runner that is told what acted or is not."""
    keys = rooms.network(runtime={"on_model_change": "warn"})
    controller = dh.synthesize(keys, plant.log(keys, rooms.winds("steps", _LOGGED, seed), seed))
    acted = np.full(2, rooms.RESTING)

    def acts(k: int, u: Array) -> Array:
        acted[:] = u * (k not in CUT)
        return acted

    laws = {
        "PI": plant.pi(),
        "told": rooms.law_of(rooms.resting_runner(controller, rooms.network()), applied=lambda: acted),
        "untold": rooms.law_of(rooms.resting_runner(controller, rooms.network())),
        "untold, under warn": rooms.law_of(rooms.resting_runner(controller, keys)),
    }
    found = {}
    for name, law in laws.items():
        acted[:] = rooms.RESTING
        true = plant.run(law, np.zeros(600), seed, acts)[0]
        found[name] = float(true.max() - rooms.TARGET) if abs(true[-1] - rooms.TARGET).max() < 1 else np.nan
    return found


def supply_cut(_: Path) -> Iterator[str]:
    """An overshoot is NaN where the loop has stopped."""
    for seed, plant in enumerate(CUT_PLANTS):
        found = overshoots(plant, seed)
        yield f"seed {seed}: " + "; ".join(f"{name} {value:.2f} K" for name, value in found.items())


JOBS = [days, forecast_and_mpc, feedforward, supply_cut]
