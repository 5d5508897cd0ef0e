"""The reference jobs in which nothing may move unasked or run away, on three seeds."""

import contextlib
import importlib
import io
from collections.abc import Iterator
from pathlib import Path

from benchmarks.memory import ABSENT, SHARED, reference_judge

_ON_THE_FLOOR = ("odometry_reset", "goal_behind", "parked_follower")


def unasked(_: Path) -> Iterator[str]:
    """Raises `AssertionError`, after the figures, if any job falls short."""
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    floor = importlib.import_module("floor")
    short = []
    for seed in range(3):
        with contextlib.redirect_stdout(io.StringIO()) as said:
            short += floor.failures({name: floor.JOBS[name] for name in _ON_THE_FLOOR}, seed)
        yield from (f"seed {seed}: {line}" for line in said.getvalue().splitlines())
    assert not short


def upsets(_: Path) -> Iterator[str]:
    """Misleading logs, changed plants and moving loads. Raises `AssertionError`, after the figures, for a wrong run."""
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    tool = importlib.import_module("upsets")
    wrong = []
    for seed in range(3):
        with contextlib.redirect_stdout(io.StringIO()) as said:
            wrong += tool.sweep(tool.UPSETS, seed)[0]
        yield from (f"seed {seed}: {line}" for line in said.getvalue().splitlines())
    assert not wrong


JOBS = [unasked, upsets]
