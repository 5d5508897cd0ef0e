"""The robots' benchmarks."""

import contextlib
import importlib
import io
import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.comparisons import table
from benchmarks.memory import ABSENT, SHARED, reference_judge
from benchmarks.robots import arm, motion, on_a_floor
from benchmarks.robots.column import Column
from benchmarks.tools import DHINF


def reference_fleets(folder: Path) -> Iterator[str]:
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    tool = importlib.import_module("fleets")
    for name, fleet in tool.FLEETS.items():
        with contextlib.redirect_stdout(io.StringIO()):
            runs = [tool.compare(fleet, seed, folder) for seed in range(3)]
        for key in runs[0][0]:
            ours, usual = (" ".join(f"{run[law][key]:.3g}" for run in runs) for law in (0, 1))
            yield f"{name}, {key}: dhinf {ours}; the usual law {usual}"


def long_column(_: Path) -> Iterator[str]:
    column = Column(20)
    for seed in range(3):
        controller = column.designed(seed)
        peaks = 1e3 * column.peaks_after_a_push(controller)
        growth = (peaks[1:] / peaks[:-1]).max()
        yield f"gamma {controller.gamma:.3g}; peaks from {peaks[0]:.3g} to {peaks[-1]:.2g} mm; worst ratio {growth:.2f}"


def moving_arm(_: Path) -> Iterator[str]:
    for one in (arm.Arm("speed"), arm.Arm("torque"), arm.Arm("torque", response_time=0.08)):
        yield str(one)
        yield from table([one.compared(seed) for seed in range(3)], ["PID"])


def quadrotors(_: Path) -> Iterator[str]:
    flock = importlib.import_module("benchmarks.robots.quadrotors")  # only this needs rotorpy
    yield from table([flock.compared(seed) for seed in range(2)], ["consensus"])
    yield f"The consensus gain is {flock.best_gain()}."


def moving_over_ros(folder: Path) -> Iterator[str]:
    from benchmarks.over_ros import followed_over_ros  # only this needs rclpy

    fleet, joints = Column(4, steers=True), arm.Arm("speed")
    for name, keys, plant, references, experiment in (
        ("fleet", fleet.network(), fleet.plant(0), fleet.route(), 800),
        ("arm", joints.network(), joints.plant(), arm.sines(), 1500),
    ):
        (own := folder / name).mkdir()
        readings, wanted, _, messages = followed_over_ros(own, keys, *plant, references, experiment, 450)
        error = motion.rms(np.angle(np.exp(1j * (readings - wanted))))
        times = json.loads((own / "run" / "summary.json").read_text())["phase_times"]
        yield f"{name}: error {1e3 * error:.2f} mm or mrad; {messages} commands on a topic in 450 samples"
        yield f"  the design took {times['armed'] - times['solving']:.1f} s"
        replayed = subprocess.run([*DHINF, "replay", own / "run"], capture_output=True, text=True, check=True).stdout
        yield from (f"  {line}" for line in replayed.splitlines() if line.startswith(("Verified", "Theta run")))


JOBS = [*on_a_floor.JOBS, reference_fleets, long_column, moving_arm, quadrotors, moving_over_ros]
