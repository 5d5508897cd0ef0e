"""`tuning: auto` beside the controller that an engineer would otherwise tune, on the same plant and noise."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.plants import arm, formation, heaters, tanks
from benchmarks.plants.loop import law_of


def table(runs: Sequence[Sequence[Any]], names: Sequence[str]) -> Iterator[str]:
    """Each run is a controller, its figures, and each baseline's. A cell is the median, and the worst in brackets."""
    controllers, *columns = zip(*runs, strict=True)
    certified = sum(not controller.premise_refuted for controller in controllers)
    margins = sorted({controller._record.claim.margin for controller in controllers})
    yield f"{len(runs)} seeds, {certified} certified and the rest approximate, with margins of {margins}.\n"
    yield f"| | dhinf | {' | '.join(names)} |\n|{'---|' * (len(names) + 2)}"
    for key in columns[0][0]:
        values = [[figures[key] for figures in column] for column in columns]
        yield f"| {key} | {' | '.join(f'{np.median(one):.3g} ({max(one):.3g})' for one in values)} |"
    first = next(iter(columns[0][0]))
    ratios = [ours[first] / theirs[first] for ours, theirs in zip(columns[0], columns[1], strict=True)]
    yield f"\n{first} over that of {names[0]}: median {np.median(ratios):.2f}, worst {max(ratios):.2f}\n"


def two_heaters(_: Path) -> Iterator[str]:
    yield from table([heaters.compared(seed) for seed in range(10)], ["PI"])


def mujoco_arm(_: Path) -> Iterator[str]:
    yield from table([arm.compared(seed) for seed in range(3)], ["PID", "weak baseline"])


def raw_torques(_: Path) -> Iterator[str]:
    """The same arm in moves far beyond its log, none of which should stop it."""
    for seed in range(3):
        for name, error, alarm in arm.large_moves(arm.designed(seed), seed):
            yield f"seed {seed}, {name}: {alarm or 'no stop'}, and a mean error of {1e3 * error:.3g} mrad"


def robot_formation(_: Path) -> Iterator[str]:
    yield from table([formation.compared(seed) for seed in range(5)], ["consensus"])


def four_tanks(_: Path) -> Iterator[str]:
    for setting in tanks.SETTINGS:
        yield setting
        yield from table([tanks.compared(setting, seed) for seed in range(5)], ["PI"])


def robots_over_ros(folder: Path) -> Iterator[str]:
    """The arm through JointState and effort commands, and the formation through Odometry and Twist."""
    from benchmarks.over_ros import figures_over_ros  # only this needs rclpy

    for module, start, measure in (
        (arm, arm.posed()[1], arm.tracking_figures),
        (formation, formation.PLACES, formation.push_figures),
    ):
        controller, keys = module.designed(0), module.network()
        found = figures_over_ros(folder, keys, controller, start, partial(measure, seed=0))
        here = measure(law_of(controller, keys), 0)
        yield f"{module.__name__.split('.')[-1]}: " + "; ".join(
            f"{key} {found[key]:.3g} over ROS, {here[key]:.3g} in process" for key in found
        )


JOBS = [two_heaters, mujoco_arm, raw_torques, robot_formation, four_tanks, robots_over_ros]
