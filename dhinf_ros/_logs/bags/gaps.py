"""The stretches of a run that its bag has dropped to stay within its limit."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array


@dataclass(frozen=True)
class Gap:
    """The messages that were received from `start` to `end`, in nanoseconds.

    Attributes:
        first: The least sample of any row among them, and `last` the greatest.
        control_rows: How many of the rows were under control, by subsystem and then by epoch.
    """

    start: int
    end: int
    first: int
    last: int
    control_rows: dict[str, dict[str, int]]

    def joined(self, later: "Gap") -> "Gap":
        """With the gap that follows it directly."""
        rows = {
            name: dict(Counter(self.control_rows.get(name, {})) + Counter(later.control_rows.get(name, {})))
            for name in self.control_rows | later.control_rows
        }
        return Gap(self.start, later.end, min(self.first, later.first), max(self.last, later.last), rows)


def text_of(gaps: Sequence[Gap]) -> str:
    """As the bag holds them."""
    return json.dumps([asdict(gap) for gap in gaps])


def gaps_from(text: str) -> list[Gap]:
    """The inverse of `text_of`."""
    return [Gap(**keys) for keys in json.loads(text)]


def in_gaps(samples: Array, gaps: Sequence[Gap]) -> Array:
    """For each of the `samples` (count,), whether any node's row of it may have been dropped."""
    within = np.zeros(len(samples), dtype=bool)
    for gap in gaps:
        within |= (gap.first <= samples) & (samples <= gap.last)
    return within


def spans_of(gaps: Sequence[Gap]) -> list[dict[str, Any]]:
    """For a user: each gap's local times, and its number of samples."""

    def shown(nanoseconds: int) -> str:
        return datetime.fromtimestamp(nanoseconds // 10**9).astimezone().isoformat(" ")

    return [
        {"start": shown(gap.start), "end": shown(gap.end), "samples": max(gap.last - gap.first + 1, 0)} for gap in gaps
    ]
