"""The reference jobs in which nothing may move unasked, on three seeds."""

import contextlib
import importlib
import io
from collections.abc import Iterator
from pathlib import Path

from benchmarks.memory import ABSENT, SHARED, reference_judge

_ON_THE_FLOOR = ("odometry_reset", "goal_behind", "parked_follower")
_UPSETS = ("frozen_sensor", "two_sentinels")


def unasked(_: Path) -> Iterator[str]:
    """Raises `AssertionError`, after the figures, if any job falls short."""
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    floor, upsets = map(importlib.import_module, ("floor", "upsets"))
    short = []
    for seed in range(3):
        with contextlib.redirect_stdout(io.StringIO()) as said:
            short += floor.failures({name: floor.JOBS[name] for name in _ON_THE_FLOOR}, seed)
            short += upsets.sweep({name: upsets.UPSETS[name] for name in _UPSETS}, seed)[0]
        yield from (f"seed {seed}: {line}" for line in said.getvalue().splitlines())
    assert not short


JOBS = [unasked]
