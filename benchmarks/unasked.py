"""The reference jobs in which nothing may run away, on three seeds."""

import contextlib
import importlib
import io
from collections.abc import Iterator
from pathlib import Path

from benchmarks.memory import ABSENT, SHARED, reference_judge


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


JOBS = [upsets]
