"""The benchmarks of vehicles that share a floor."""

import contextlib
import importlib
import io
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.memory import ABSENT, SHARED, reference_judge
from benchmarks.robots.bases import CAR, DRIVE, OMNI, RADIUS, Bases, Floor
from benchmarks.robots.crowds import Layout, summary
from dhinf_ros._arrays import Array

_SEEDS = range(1000, 1200)
_GAINS = 1.5, 8.0, 2.0  # of Kanayama's law in fleets.py: along the path, across it, and on the heading


def reference_floor(_: Path) -> Iterator[str]:
    """Raises `AssertionError`, after the figures, if any job falls short."""
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    floor, short = importlib.import_module("floor"), []
    for seed in range(3):
        with contextlib.redirect_stdout(io.StringIO()) as said:
            short += floor.failures(floor.JOBS, seed)
        yield from (f"seed {seed}: {line}" for line in said.getvalue().splitlines())
    assert not short


def crowds(_: Path) -> Iterator[str]:
    layouts = [Layout.drawn(seed) for seed in _SEEDS]
    yield f"dhinf: {summary([layout.under_dhinf() for layout in layouts])}"
    yield f"a central barrier filter: {summary([layout.under_a_barrier() for layout in layouts])}"


def mixed_crowds(_: Path) -> Iterator[str]:
    for kinds in (DRIVE, OMNI), (DRIVE, OMNI, DRIVE, CAR):
        yield f"{', '.join(kinds)}: {summary([Layout.drawn(seed, kinds).under_dhinf() for seed in _SEEDS[:30]])}"


def fleet_sizes(_: Path) -> Iterator[str]:
    """The processor time of one robot's step, on a grid of 1.5 m where each drives a metre."""
    for side in 2, 4, 8:
        starts = np.array([[1.5 * row, 1.5 * column, 0] for row in range(side) for column in range(side)])
        floor = Floor(Bases([DRIVE] * side**2, starts), radius=RADIUS)
        floor.run(2)
        floor.send_to(starts + np.array([0.7, 0.7, 0]))
        began = time.process_time()
        samples = len(floor.run(8))
        yield f"{side**2} robots: {1e6 * (time.process_time() - began) / samples / side**2:.0f} us"


def turn_jitter(folder: Path) -> Iterator[str]:
    """The RMS change of the turn command in a sample, and the RMS distance from the path's point that is due."""
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    for seed in range(3):
        for name, (ours, usual) in (*_on_the_paths_of_fleets(folder, seed), _on_the_path_of_floor(seed)):
            yield (
                f"seed {seed}, {name}: jitter {ours[0]:.3f} rad/s at {ours[1]:.1f} mm; "
                f"Kanayama's law {usual[0]:.3f} rad/s at {usual[1]:.1f} mm"
            )


_Figures = tuple[tuple[float, float], ...]


def _figures(poses: Array, due: Array, commands: Array) -> tuple[float, float]:
    """After the first 10 s. Each is (samples, robots, ...)."""
    distances = np.linalg.norm((poses - due)[100:, :, :2], axis=-1)
    return float(np.diff(commands[100:, :, 1], axis=0).std()), 1e3 * float(np.sqrt(np.mean(distances**2)))


def _on_the_paths_of_fleets(folder: Path, seed: int) -> Iterator[tuple[str, _Figures]]:
    import dhinf_ros as dh

    fleet = importlib.import_module("fleets").FLEETS["wheels"]
    fleet.write_log(folder / "log.csv", seed)
    controller = dh.synthesize(fleet.network(), folder / "log.csv")
    for name, path in fleet.tests.items():
        runs = (
            fleet.drive(law, path, 700, seed) for law in (fleet.ours(controller, path, 700), fleet.usual(path, 700))
        )
        yield name, tuple(_figures(poses, fleet.slots(path, 700)[0], commands) for poses, _, commands in runs)


def _on_the_path_of_floor(seed: int) -> tuple[str, _Figures]:
    """The odometry is a sample late there, so the poses that it reports are judged."""
    tool = importlib.import_module("floor")
    times, path = tool.bends(70, 0.14, lambda driven: 0.7 * np.sin(driven / 1.3))
    rates = np.gradient(
        [np.r_[0, np.cumsum(np.linalg.norm(np.diff(path[:, :2], axis=0), axis=1))], path[:, 2]], tool.STEP, axis=1
    )
    floor = tool.Floor(seed, a=tool.Robot([0, 0, 0]))
    floor.runner.follow({"a": {"time": times, "x": path[:, 0], "y": path[:, 1]}})

    def ours(_: int, read: dict[str, float]) -> Any:
        return list(floor.runner.step({"a": read})["a"].values())

    def usual(k: int, read: dict[str, float]) -> Any:
        off = complex(read["x"] - path[k, 0], read["y"] - path[k, 1]) * np.exp(-1j * path[k, 2])
        along, across, turned = np.multiply(
            _GAINS, [off.real, off.imag, np.angle(np.exp(1j * (read["yaw"] - path[k, 2])))]
        )
        return rates[:, k] - [along, across + turned]

    def driven(law: Callable[[int, dict[str, float]], Any], robot: Any) -> tuple[float, float]:
        poses, commands = [], []
        for k in range(len(times)):
            poses.append([robot.seen])
            commands.append([law(k, robot.read(floor.rng))])
            robot.step(commands[-1][0])
        return _figures(np.array(poses), path[:, None], np.array(commands))

    return "bends", (driven(ours, floor.robots["a"]), driven(usual, tool.Robot([0, 0, 0])))


JOBS = [reference_floor, crowds, mixed_crowds, fleet_sizes, turn_jitter]
