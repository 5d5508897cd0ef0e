"""Where a subsystem's reference comes from."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.course import cubic

_MOST_POINTS = 200  # of a way in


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


def curved_in(samples: Array, values: Array, present: Array, slopes: Array) -> tuple[Array, Array]:
    """A trajectory that starts later, with a cubic before it from `present` (states,).

    `slopes` (2, states) are those of its two ends, in a sample. Where the second is NaN, the way is straight.
    """
    ends = np.array([present, values[0]])
    early = np.linspace(0, samples[0], min(math.ceil(samples[0]), _MOST_POINTS), endpoint=False)
    slopes = np.where(np.isnan(slopes[1]), (ends[1] - ends[0]) / samples[0], slopes)
    return np.r_[early, samples], np.vstack([cubic(early, np.r_[0, samples[0]], ends, slopes), values])


def joined(samples: Array, values: Array, present: Array) -> Trajectory:
    """The trajectory through `values` (points, states) at these `samples`, from where the reference is now.

    One that starts later gets there in a straight line from `present` (states,). One that is under way is caught up
    with at no more than twice its own top speed, or else in as long as it was late.
    """
    if samples[0] > 0:
        return Trajectory(np.r_[0, samples], np.vstack([present, values]))
    late = Trajectory(samples, values)
    if samples[0] == 0 or len(samples) == 1:
        return late
    gaps = present - late.at(np.zeros(1))[0]
    speeds = np.abs(np.diff(values, axis=0) / np.diff(samples)[:, None]).max(axis=0)
    needed = np.divide(np.abs(gaps), speeds, out=np.zeros(len(gaps)), where=speeds > 0)
    duration = max(min(needed.max(), -samples[0]), 1.0)
    ahead = np.union1d(samples[samples > 0], [0, duration])
    return Trajectory(ahead, late.at(ahead) + np.outer(np.maximum(1 - ahead / duration, 0), gaps))
