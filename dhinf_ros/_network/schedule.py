"""Where a subsystem is in its range.

A *scheduling signal* is one with which its dynamics vary. That is smoothed, and cut into pieces by *knots*. The *place*
runs from 0 at the first knot to 1 at the second and so on, and stays at the nearer end outside of them.
"""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from dhinf_ros._arrays import Array
from dhinf_ros._network.memory import all_pole
from dhinf_ros._network.model import Signal
from dhinf_ros._network.validation import Stored

SMOOTHING = 0.5
"""The pole of the filter on a scheduling signal. Its lag of one sample puts the place amid the newest increments."""


class Axis(Stored):
    """The `knots` of the `signal` of a `subsystem`, which is the scheduled one or a neighbour. They rise, or fall."""

    subsystem: str
    signal: str
    knots: Annotated[tuple[float, ...], Field(min_length=2, max_length=100)]

    @field_validator("knots")
    @classmethod
    def _monotonic(cls, knots: tuple[float, ...]) -> tuple[float, ...]:
        steps = np.diff(knots)
        if not (np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all())):
            raise ValueError("expected finite numbers that all rise, or all fall")
        return knots

    @property
    def source(self) -> Signal:
        """The scheduling signal."""
        return self.subsystem, self.signal

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest knot."""
        return min(self.knots), max(self.knots)

    def places(self, values: Array | float) -> Array:
        """Those of these values of the smoothed signal."""
        sign = np.sign(self.knots[-1] - self.knots[0])
        return np.asarray(np.interp(sign * values, sign * np.array(self.knots), np.arange(len(self.knots))))


def smoothed(values: Array) -> Array:
    """A scheduling signal (samples,) through its filter. An unknown value is the last known one."""
    known = np.isfinite(values)
    held = values[known][np.maximum(np.cumsum(known) - 1, 0)]
    return np.asarray(held[0] + (1 - SMOOTHING) * all_pole(np.array([1, -SMOOTHING]), held[None] - held[0])[0])


def hats(places: Array, knots: int) -> Array:
    """Each knot's share at these `places` (samples,), as (knots, samples)."""
    return np.asarray(np.maximum(1 - np.abs(places - np.arange(knots)[:, None]), 0))
