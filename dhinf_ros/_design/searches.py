"""Searching the multipliers that make a design non-convex."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from dhinf_ros._design.solving import Attempt
from dhinf_ros._solver.site import Steps

Alpha = float | Literal["common"] | None
Attempts = list[Attempt[Any]]


def line_search(
    solve: Callable[[float], Steps[Attempt[Any]]],
    starts: list[float],
    step: float,
    refinements: int,
    lowest: float = -np.inf,
) -> Steps[Attempts]:
    """Find a feasible start, walk downhill from it, and halve the step `refinements` times."""
    tried: dict[float, Attempt[Any]] = {}
    for best in starts:
        tried[best] = yield from solve(best)
        if tried[best].solution.points:
            break
    else:
        return list(tried.values())
    for _ in range(refinements + 1):
        for direction in (step, -step):
            while lowest < (ahead := round(best + direction, 9)) and len(tried) < 40:
                if ahead not in tried:
                    tried[ahead] = yield from solve(ahead)
                if not tried[ahead].objective < 0.998 * tried[best].objective:
                    break
                best = ahead
        step /= 2
    return list(tried.values())
