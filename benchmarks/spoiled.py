"""Designs from logs with flaws, judged on the true plant. The flaws here are others than the reference tool's."""

import importlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.ndimage import gaussian_filter1d, median_filter, uniform_filter1d
from scipy.signal import butter, filtfilt, savgol_filter

import dhinf_ros as dh
from benchmarks.memory import ABSENT, SHARED, reference_judge
from benchmarks.plants import unlogged
from benchmarks.plants.loop import law_of, run
from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._identification.screening.screen import screened
from dhinf_ros._simulation import examples

SAMPLES = 1500
FAMILIES = ("quantised", "unalike", "conveyor", "shared_shaft")
POOR = 1.15  # times the clean log's gain
_Edit = Callable[[Array, Array, int], object]
_Process = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Spoiler:
    """`edit` changes the first subsystem's logged y and u around a sample. `acts` gives what acts in a sample.

    After one that is `mendable`, the controller must be about as good as the clean log's. Others may be refused.
    """

    edit: _Edit = lambda y, u, k: None
    acts: Callable[[Array, Array, int], Array] = lambda u, before, k: u
    mendable: bool = True


def _set(signal: str, length: int, value: Callable[[Array, slice], Any], every: int = 1) -> Spoiler:
    def edit(y: Array, u: Array, k: int) -> None:
        for values in {"y": [y], "u": [u], "both": [y, u]}[signal]:
            rows = slice(k, k + length, every)
            values[rows] = value(values, rows)

    return Spoiler(edit)


def _garbage(values: Array, rows: slice) -> Array:
    return np.random.default_rng(rows.start).normal(size=values[rows].shape) * 6 * values.std()


def _spike_the_ends(y: Array, u: Array, k: int) -> None:
    y[[k % 5, -1]] += 30 * y.std()
    u[-2] = 40


def _first_input(change: Callable[[float, float, int], float], mendable: bool = False) -> Spoiler:
    return Spoiler(acts=lambda u, before, k: np.r_[change(u[0], before[0], k), u[1:]], mendable=mendable)


SPOILERS = {
    "burst": _set("y", 15, _garbage),
    "garbled rows": _set("both", 600, _garbage, every=150),
    "drop-outs to 65535": _set("y", 900, lambda values, rows: 65535, every=45),
    "a run of -999 in an input": _set("u", 40, lambda values, rows: -999),
    "slipped decimal point": _set("u", 1, lambda values, rows: 100 * np.sign(values[rows])),
    "frozen logger": _set("both", 80, lambda values, rows: values[rows.start]),
    "repeated rows": _set("both", 900, lambda values, rows: np.roll(values, 1)[rows], every=60),
    "stale input column": _set("u", 300, lambda values, rows: values[rows.start]),
    "spikes at both ends": Spoiler(_spike_the_ends),
    "clipped sensor": Spoiler(lambda y, u, k: y.clip(max=y.std(), out=y), mendable=False),
    "sensor set anew": _set("y", SAMPLES, lambda values, rows: values[rows] + 4 * values.std()),
    "actuator off": _first_input(lambda u, before, k: u * (not 500 <= k < 900), mendable=True),
    "manual operation": _first_input(lambda u, before, k: 0.6 if 300 <= k < 600 else u, mendable=True),
    "wires swapped": _first_input(lambda u, before, k: u if k < 1000 else -u),
    "actuator worn": _first_input(lambda u, before, k: u if k < 800 else u / 2),
    "one-sided actuator": _first_input(lambda u, before, k: max(u, 0.0)),
    "curved valve": _first_input(lambda u, before, k: (u + 1) ** 2 / 4),
    "backlash": _first_input(lambda u, before, k: np.clip(before, u - 0.3, u + 0.3)),
    "relay": _first_input(lambda u, before, k: np.sign(u)),
    "rate limit": _first_input(lambda u, before, k: before + np.clip(u - before, -0.25, 0.25), mendable=True),
}


def _slow(every: int, fill: Callable[[Array, Array], Callable[[Array], Array]]) -> _Process:
    return lambda values, rows: fill(rows[::every], values[::every])(rows)


def _lines(times: Array, values: Array) -> Callable[[Array], Array]:
    return lambda rows: np.interp(rows, times, values)


def _at_random(values: Array, rows: Array) -> Array:
    kept = np.random.default_rng(0).random(len(rows)) < 0.3
    return _lines(rows[kept], values[kept])(rows)


def _on_change(values: Array, rows: Array) -> Array:
    band = 0.03 * np.ptp(values)
    return np.array(list(accumulate(values, lambda last, value: value if abs(value - last) > band else last)))


def _noisy(values: Array, rows: Array) -> Array:
    return values + 0.25 * values.std() * np.random.default_rng(np.argmax(values)).normal(size=len(rows))


# What was done to every output, and then to every input. Each takes a column and the numbers of its rows.
OF_OUTPUTS: dict[str, _Process] = {
    "lines through every second": _slow(2, _lines),
    "lines through every sixth, rounded": lambda values, rows: _slow(6, _lines)(values, rows).round(2),
    "lines through random samples": _at_random,
    "cubic splines": _slow(5, CubicSpline),
    "monotone splines": _slow(4, PchipInterpolator),
    "held for five": lambda values, rows: values[rows // 5 * 5],
    "sent on change": _on_change,
    "blank but for every fourth": lambda values, rows: np.where(rows % 4, np.nan, values),
    "centred mean of five, rounded": lambda values, rows: uniform_filter1d(values, 5).round(3),
    "Savitzky-Golay": lambda values, rows: savgol_filter(values, 7, 2),
    "Gaussian": lambda values, rows: gaussian_filter1d(values, 1.5),
    "Butterworth, both ways": lambda values, rows: filtfilt(*butter(2, 0.3), values),
    "centred median": lambda values, rows: median_filter(values, 5),
    "three rows early": lambda values, rows: values[np.minimum(rows + 3, rows[-1])],
}
_SHIFTS = ("three rows early",)  # behind a dead time, that is the true log of another plant
OF_INPUTS: dict[str, _Process] = {"inputs with 25% of noise": _noisy}


def processed_log(case: unlogged.Case, kind: str, seed: int) -> dh.Log:
    """With one of the kinds of processing in `OF_OUTPUTS` or `OF_INPUTS`."""
    log = case.log(SAMPLES, seed)
    for (_, signal), values in zip(log.signals, log.values, strict=True):
        if process := (OF_OUTPUTS if signal.startswith("y") else OF_INPUTS).get(kind):
            values[:] = process(values.copy(), np.arange(len(values)))
    return log


def spoiled_log(case: unlogged.Case, spoiler: Spoiler, seed: int) -> dh.Log:
    """For a case with one output and one input in each subsystem."""
    acted = [np.zeros(case.B.shape[1])]

    def shape(u: Array) -> Array:
        acted.append(spoiler.acts(u, acted[-1], len(acted) - 1))
        return acted[-1]

    log = replace(case, shape=shape).log(SAMPLES, seed)
    spoiler.edit(log.values[0], log.values[1], 300 + 37 * seed)
    return log


def judged(case: unlogged.Case, log: dh.Log, is_shifted: bool = False) -> tuple[str, float]:
    """`certified`, `approximate`, `refused` or `wrong`, and the true gain behind the actuators."""
    try:
        controller = dh.synthesize(case.network, log)
    except dh.NoCertificate:
        return "refused", np.inf
    gain = case.gains(controller)[0]
    if gain == np.inf or (gain > controller.gamma and not (controller.premise_refuted or is_shifted)):
        return "wrong", gain
    return "approximate" if controller.premise_refuted else "certified", gain


def _table(verdicts: dict[str, list[str]]) -> Iterator[str]:
    kinds = ("certified", "approximate", "refused", "poor", "wrong")
    yield f"| flaw | {' | '.join(kinds)} |\n{'|---' * (1 + len(kinds))}|"
    for flaw, found in verdicts.items():
        yield f"| {flaw} | {' | '.join(str(found.count(kind)) for kind in kinds)} |"


def own_flaws(_: Path) -> Iterator[str]:
    verdicts: dict[str, list[str]] = {flaw: [] for flaw in SPOILERS}
    for family in FAMILIES:
        for seed in range(2):
            case = unlogged.case(family, seed)
            clean = judged(case, spoiled_log(case, Spoiler(), seed))[1]
            for flaw, spoiler in SPOILERS.items():
                verdict, gain = judged(case, spoiled_log(case, spoiler, seed))
                verdicts[flaw] += [verdict] + ["poor"] * (spoiler.mendable and gain > POOR * clean)
    yield from _table(verdicts)


def own_processing(_: Path) -> Iterator[str]:
    verdicts: dict[str, list[str]] = {kind: [] for kind in OF_OUTPUTS | OF_INPUTS}
    for family in FAMILIES[1:]:
        case = unlogged.case(family, 0)
        for kind, found in verdicts.items():
            found.append(judged(case, processed_log(case, kind, 0), is_shifted=kind in _SHIFTS)[0])
    yield from _table(verdicts)


def reference_flaws(folder: Path) -> Iterator[str]:
    return _reference(folder, "FLAWS", seeds=5)


def reference_processing(folder: Path) -> Iterator[str]:
    return _reference(folder, "PROCESSED", seeds=3)


def _reference(folder: Path, kinds: str, seeds: int) -> Iterator[str]:
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    tool = importlib.import_module("spoiled")
    flaws = getattr(tool, kinds)
    verdicts: dict[str, list[str]] = {flaw: [] for flaw in flaws}
    for family in tool.FAMILIES:
        for seed in range(seeds):
            clean = tool.outcome(tool.make(family, tool.Flaw(), seed, folder))[1]
            for name, flaw in flaws.items():
                verdict, gain, gamma = tool.outcome(tool.make(family, flaw, seed, folder))
                wrong = np.isinf(gain) or (verdict == "certified" and gain > gamma and not flaw.shifted)
                verdicts[name] += ["wrong" if wrong else verdict] + ["poor"] * (
                    flaw.few_rows and not gain <= POOR * clean
                )
    yield from _table(verdicts)


def step_behind(band: float, seed: int) -> dict[str, float]:
    """Two heaters with a dead band of this half-width in a range of -1 to 1, logged, tuned and given a step."""
    case = unlogged.case("saturating", seed)
    case = replace(case, shape=lambda u: u - np.clip(u, -band, band), keys={"tuning": "auto"})
    for keys in case.subsystems.values():
        del keys["weights"]
        keys["limits"] = {"u0": [-1, 1]}
    law = law_of(dh.synthesize(case.network, case.log(SAMPLES, seed)), case.network)
    rng = np.random.default_rng(seed)
    x = np.zeros(len(case.A))

    def plant(u: Array) -> Array:
        x[:] = case.A @ x + case.B @ case.shape(u) + case.process * rng.standard_normal(len(x))
        return case.C @ x + case.sensor * rng.standard_normal(len(case.C))

    # The first output steps across the band, and the second is held within it.
    targets = np.zeros((500, 2))
    targets[:, 0] = np.where(np.arange(500) < 200, -0.5, 0.5)
    y, u = run(law, plant, np.zeros(2), targets)
    crossings = np.count_nonzero(np.diff(np.sign(u[200:, 1])))
    return {"error": float(np.abs(y - targets)[200:].sum()), "crossings": crossings / 300}


def dead_band(_: Path) -> Iterator[str]:
    yield "| seed | error / that of a sound actuator | crossings a sample | with a sound actuator |\n|---|---|---|---|"
    for seed in range(5):
        crooked, sound = step_behind(0.2, seed), step_behind(0.0, seed)
        ratio = crooked["error"] / sound["error"]
        yield f"| {seed} | {ratio:.2f} | {crooked['crossings']:.3f} | {sound['crossings']:.3f} |"


def screening_time(_: Path) -> Iterator[str]:
    yield "| heaters | samples | screening, ms | whole design, ms |\n|---|---|---|---|"
    for size, samples in ((2, 2000), (2, 20_000), (2, 200_000), (20, 2000), (80, 2000)):
        keys, plant = examples.heaters(size)
        network = dh.load_network(keys | {"margin": 0})
        log = dh.simulate(network, plant, samples=samples)
        moments = [time.process_time()]
        dh.synthesize(network, log)
        moments.append(time.process_time())
        finish(screened(Site(network.graph), network, log, network.names))
        design, screening = 1000 * np.diff([*moments, time.process_time()])
        yield f"| {size} | {samples:,} | {screening:.0f} | {design:.0f} |"


JOBS = [reference_flaws, own_flaws, reference_processing, own_processing, dead_band, screening_time]
