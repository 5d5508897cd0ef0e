"""Each process's signals, experiment and scenarios."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.processes import simulators
from benchmarks.processes.simulators import Simulation
from dhinf_ros._arrays import Array


class Loop(NamedTuple):
    """An output and the input that a PI would pair it with, both as subsystem/signal.

    The input has its `rest`, its limits, and the `amplitude` of its excitation. The output's errors count in units of
    `scale`. `pi` is a published gain and integral time in samples, where a step test gives none.
    """

    output: str
    input: str
    rest: float
    low: float
    high: float
    amplitude: float
    noise: float
    scale: float = 1.0
    pi: tuple[float, float] | None = None


class Stage(NamedTuple):
    """So many samples with the set points this far from rest."""

    samples: int
    offsets: Any = 0.0
    loaded: bool = False


@dataclass(frozen=True)
class Process:
    """`also` are logged but not controlled. An `unstable` one is logged under its PI.

    The experiment has so many `samples` of binary steps, each held for `hold` on average.
    Every scenario follows `lead` samples at rest.
    """

    start: Callable[[], Simulation]
    sample_time: float
    loops: list[Loop]
    scenarios: Mapping[str, list[Stage]]
    samples: int = 1500
    hold: int = 15
    lead: int = 150
    unstable: bool = False
    also: list[str] = field(default_factory=list)

    def each(self, attribute: str) -> Array:
        """That of all loops."""
        return np.array([getattr(loop, attribute) for loop in self.loops])

    @property
    def noise(self) -> Array:
        """That of all logged outputs."""
        return np.resize(self.each("noise"), len(self.loops) + len(self.also))


def _usual(first: Any, second: Any, far: Any) -> dict[str, list[Stage]]:
    return {
        "load": [Stage(400, loaded=True)],
        "step": [Stage(250, first), Stage(250, second)],
        "far": [Stage(400, far)],
    }


def _heaters() -> Process:
    loops = [
        Loop(f"{side}/T", f"{side}/power", 35, 0, 100, 30, 0.1, pi=(150 / (23 * gain), 92 / 3))
        for side, gain in (("left", 0.6), ("right", 0.3))
    ]
    scenarios = {"load": [Stage(300, loaded=True)], "step": [Stage(300, [5, 0])], "far": [Stage(400, [25, 12])]}
    return Process(simulators.heaters, 3, loops, scenarios, samples=600, hold=20)


def _tanks() -> Process:
    loops = [Loop(level, pump, 6, 0, 10, 1, 0.002, 0.02) for level, pump in (("a/h1", "a/v2"), ("b/h2", "b/v1"))]
    return Process(partial(simulators.tanks, 2), 10, loops, _usual([0.02, 0], 0.02, [0.12, 0.15]), hold=20)


def _all_tanks() -> Process:
    return replace(_tanks(), start=partial(simulators.tanks, 4), also=["a/h3", "b/h4"])


def _extraction() -> Process:
    loops = [
        Loop("liquid/X5", "liquid/L", 20, 5, 60, 2, 0.001, 0.01),
        Loop("gas/Y1", "gas/G", 30, 10, 90, 3, 0.001, 0.01),
    ]
    return Process(simulators.extraction, 180, loops, _usual([0.01, 0], 0.01, 0.1))


def _reactor() -> Process:
    loops = [Loop("reactor/T", "reactor/Tc", 300, 270, 330, 3, 0.05, pi=(8, 30))]
    return Process(simulators.reactor, 1.2, loops, _usual(1, -1, 15), hold=10, unstable=True)


def _series() -> Process:
    loops = [Loop(f"r{i}/T{i}", f"r{i}/Tc{i}", 310, 290, 335, 2, 0.05) for i in (1, 2)]
    loops.append(Loop("r2/C2", "r1/F", 4e-5, 1e-5, 1e-4, 4e-6, 0.15))
    return Process(simulators.series, 2, loops, _usual([1, 0, 0], [1, 1, -1], [12, 12, -20]))


def _grid() -> Process:
    loops = [Loop(f"g{i}/f", f"g{i}/power", 0, -1, 1, 0.1, 0.001, 0.01, pi=(1, 8)) for i in (1, 2, 3, 4)]
    return Process(simulators.grid, 0.5, loops, {"load": [Stage(200, loaded=True)]}, samples=1200, hold=10, lead=40)


def _eastman() -> Process:
    rows = [
        ("cooling", "T", 1.5, 0.5, (-8, 12.5)),
        ("purge", "P", 5, 10, (-0.5, 150)),
        ("reactor", "level", 3, 2, (-1, 200)),
        ("separator", "level", 2, 5, (-0.5, 200)),
        ("stripper", "level", 2, 5, (-0.5, 200)),
    ]
    loops = [
        Loop(f"{unit}/{output}", f"{unit}/valve", float(rest), 0, 100, amplitude, 0, scale, pi)
        for (unit, output, amplitude, scale, pi), rest in zip(rows, simulators.eastman_valves(), strict=True)
    ]
    scenarios = {
        "load": [Stage(500, loaded=True)],
        "step": [Stage(400, [1, 0, 0, 5, 0]), Stage(400, [1, -20, 0, 5, 5])],
    }
    return Process(simulators.eastman, 36, loops, scenarios, samples=2000, hold=20, lead=100, unstable=True)


def _distillation() -> Process:
    loops = [
        Loop("top/X", "top/F", 400, 300, 500, 20, 1e-3, 0.01),
        Loop("bottom/X", "bottom/R", 2, 1, 4, 0.2, 2e-5, 2e-4),
    ]
    return Process(simulators.distillation, 4, loops, _usual([0.01, 0], [0.01, 2e-4], [0.08, 1e-3]), hold=20)


def _exchanger() -> Process:
    loops = [Loop("tube/T", "tube/F", 8, 2, 20, 1, 0.05), Loop("shell/T", "shell/F", 12, 3, 30, 1.5, 0.05)]
    return Process(simulators.exchanger, 1, loops, _usual([1, 0], [1, 1], [6, 6]))


def _biofilm() -> Process:
    return Process(
        simulators.biofilm, 1800, [Loop("tank/S", "tank/F", 5, 2, 10, 0.5, 0.02, 0.2)], _usual(0.2, -0.2, 1.5)
    )


PROCESSES: dict[str, Callable[[], Process]] = {
    "heaters": _heaters,
    "tanks": _tanks,
    "alltanks": _all_tanks,
    "extraction": _extraction,
    "reactor": _reactor,
    "series": _series,
    "grid": _grid,
    "eastman": _eastman,
    "distillation": _distillation,
    "exchanger": _exchanger,
    "biofilm": _biofilm,
}
