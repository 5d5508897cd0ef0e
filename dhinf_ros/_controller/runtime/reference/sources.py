"""Where a subsystem's reference comes from."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array


class ReferenceSource(Protocol):
    """Says where the logged states should be. Its samples count from the one in which a planner starts on it."""

    @property
    def last_change(self) -> float:
        """The sample from which it stays the same, or infinity."""

    def at(self, samples: Array) -> Array:
        """The reference in absolute values, as (samples, states). They need not be whole, and may be past."""


@dataclass
class Held:
    """A set point: `values` (states,) for ever."""

    values: Array
    last_change: float = -math.inf

    def at(self, samples: Array) -> Array:
        """As `ReferenceSource.at`."""
        return np.tile(self.values, (len(samples), 1))


@dataclass
class Ramp:
    """Through `values` (states,), by `slope` in each sample."""

    values: Array
    slope: Array
    last_change: float = math.inf

    def at(self, samples: Array) -> Array:
        """As `ReferenceSource.at`."""
        return np.asarray(self.values + samples[:, None] * self.slope)


class Trajectory:
    """Straight from each row of `values` (points, states) to the next, at these `samples`. Its ends hold."""

    def __init__(self, samples: Array, values: Array) -> None:
        self._samples, self._columns = samples, values.T.copy()
        self.last_change = float(samples[-1])

    def at(self, samples: Array) -> Array:
        """As `ReferenceSource.at`."""
        return np.array([np.interp(samples, self._samples, column) for column in self._columns]).T
