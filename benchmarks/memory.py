"""Designs from logs that lack states, judged on the true plant or on an independent richer fit."""

import importlib
import json
import re
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

import dhinf_ros as dh
from benchmarks.plants import unlogged
from benchmarks.tools import DHINF, timed, write_case
from dhinf_ros._simulation import examples

SHARED = Path(__file__).resolve().parents[2] / "shared"
SEEDS = range(10)
ABSENT = f"skipped: the reference plants and logs are not in {SHARED}"


class Outcome(NamedTuple):
    gain: float
    gamma: float
    approximate: bool
    limit: float = np.nan


def _table(outcomes: Iterator[tuple[str, list[Outcome]]]) -> Iterator[str]:
    """Medians over the controllers. A refusal has no outcome."""
    yield "| family | controllers | approximate | unstable | certified, but above gamma | gain / limit | gamma / gain |"
    yield "|---|---|---|---|---|---|---|"
    everything: list[Outcome] = []

    def row(name: str, found: list[Outcome]) -> str:
        counts = [len(found), sum(one.approximate for one in found), sum(one.gain == np.inf for one in found)]
        counts.append(sum(not one.approximate and one.gain > one.gamma for one in found))
        ratios = [[one.gain / one.limit for one in found], [one.gamma / one.gain for one in found]]
        medians = [f"{statistics.median(values):.2f}" if np.isfinite(values).any() else "" for values in ratios]
        return f"| {name} | {' | '.join([*map(str, counts), *medians])} |"

    for name, found in outcomes:
        everything += found
        yield row(name, found)
    yield row("all", everything)


def reference_judge() -> Any:
    sys.path.insert(0, str(SHARED / "tools"))
    sys.dont_write_bytecode = True
    return importlib.import_module("hidden")


def _reference(folder: Path, samples: int) -> Iterator[tuple[str, list[Outcome]]]:
    hidden = reference_judge()
    for name, family in hidden.FAMILIES.items():
        found = []
        for seed in SEEDS:
            hidden.make(family, seed, folder, samples)
            try:
                controller = dh.synthesize(folder / "network.yaml", folder / "log.csv")
            except (dh.NoCertificate, dh.SolverFailed):
                continue
            controller.save(folder / "controller.json")
            _, gain, gamma = hidden.judge(folder, folder / "controller.json")
            found.append(Outcome(gain, gamma, controller.premise_refuted, hidden.limit(folder)))
        yield name, found


def reference_families(folder: Path) -> Iterator[str]:
    yield from _table(_reference(folder, 2000)) if SHARED.exists() else [ABSENT]


def short_logs(folder: Path) -> Iterator[str]:
    yield from _table(_reference(folder, 300)) if SHARED.exists() else [ABSENT]


def own_families(_: Path) -> Iterator[str]:
    def outcomes(family: str) -> list[Outcome]:
        found = []
        for seed in SEEDS:
            case = unlogged.case(family, seed)
            try:
                controller = dh.synthesize(case.network, case.log(2000, seed))
            except (dh.NoCertificate, dh.SolverFailed):
                continue
            found.append(Outcome(case.gains(controller)[0], controller.gamma, controller.premise_refuted))
        return found

    yield from _table((family, outcomes(family)) for family in unlogged.FAMILIES)


def measured_logs(folder: Path) -> Iterator[str]:
    if not SHARED.exists():
        yield ABSENT
        return
    hidden, network, out = reference_judge(), folder / "keys.yaml", folder / "controller.json"
    yield "| log | verdict | gamma | gain on the fit | gain / limit | CPU seconds | MB |\n|---|---|---|---|---|---|---|"
    for name, step in (
        ("tclab/tclab_random_steps_3s.csv", 3),
        ("tclab/tclab_steps_1s.csv", 1),
        ("house/2019.csv", 900),
    ):
        log = SHARED / "data" / name
        network.write_text(
            yaml.safe_dump(
                yaml.safe_load(log.with_name("network.yaml").read_text()) | {"sample_time": step}, sort_keys=False
            )
        )
        run = timed([*DHINF, "synthesize", network, log, "--out", out])
        (folder / "plain.csv").write_text(re.sub(r" \((%|degC)\)", "", log.read_text()))
        hidden.stand_in(network, folder / "plain.csv", folder)
        _, gain, gamma = hidden.judge(folder, out)
        verdict = "approximate" if json.loads(out.read_text())["premise_refuted"] else "certified"
        figures = (
            f"{gamma:.3g} | {gain:.3g} | {gain / hidden.limit(folder):.2f} | {run.processor:.1f} | {run.megabytes:.0f}"
        )
        yield f"| {log.name} | {verdict} | {figures} |"


def drafted_house(folder: Path) -> Iterator[str]:
    """The measured logs of a house, through `init` and `synthesize` with nothing stated."""
    if not SHARED.exists():
        yield ABSENT
        return
    network, out = folder / "network.yaml", folder / "controller.json"
    for log in (SHARED / "data" / "house" / name for name in ("2019.csv", "2023.csv")):
        yield f"{log.name}, init: {timed([*DHINF, 'init', log, '--out', network])}"
        yield f"{log.name}, synthesize: {timed([*DHINF, 'synthesize', network, log, '--out', out], check=False)}"


def heater_lines(folder: Path) -> Iterator[str]:
    yield "| heaters | verdict | gamma | CPU seconds | MB |\n|---|---|---|---|---|"
    for size in (20, 200):
        network, plant = examples.heaters(size)
        del network["tuning"]
        for keys in network["subsystems"].values():
            keys |= {"weights": {"temperature": 1, "power": 0.1}, "integral": {"temperature": 0.01}}
        run = timed([*DHINF, "synthesize", *write_case(folder, (network, plant), 2000), "--out", folder / "c.json"])
        controller = dh.load_controller(folder / "c.json")
        verdict = "approximate" if controller.premise_refuted else "certified"
        yield f"| {size} | {verdict} | {controller.gamma:.3g} | {run.processor:.1f} | {run.megabytes:.0f} |"


JOBS = [reference_families, short_logs, own_families, measured_logs, drafted_house, heater_lines]
