"""A controller whose gains vary with a signal, as data.

Theta and the model are straight between the knots. The controller runs on increments,

    u(k) - u(k-1) = K(place) (s(k) - s(k-1)),

where s holds all that Theta takes. So a change of the place moves nothing by itself.
"""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.detuning import Caution
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._network.schedule import Axis

_FEW_SAMPLES = 60


@dataclass(frozen=True, eq=False)
class Knot:
    """What a subsystem's controller has there. The `response_time` is in seconds, and the log had so many `samples`."""

    theta: Array
    models: ConsistencySet
    noise_test: NoiseTest
    response_time: float
    samples: int
    caution: Caution | None = None


@dataclass(frozen=True, eq=False)
class RangeProof:
    """The Lyapunov block and the multiplier are straight between the `places`, among which are all knots.

    Attributes:
        storages: As (places, states, states). Only the first member of a group holds any.
        multipliers: As (places,).
        growth: The factor by which the Lyapunov block may grow in a sample, as the place moves by up to the `rate`.
    """

    places: Array
    storages: Array
    multipliers: Array
    growth: float
    rate: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """With no `axis`, all `knots` are alike: the subsystem is linear, but is designed with others that are not.

    Attributes:
        place: That of the network file's set point, whose Theta and model the part has as its own.
        summing: The pole with which the fit summed its increments.
    """

    axis: Axis | None
    knots: tuple[Knot, ...]
    place: float
    summing: float
    proof: RangeProof

    @property
    def centers(self) -> Array:
        """The fitted M at each knot, as (knots, states, terms)."""
        return np.array([knot.models.center for knot in self.knots])

    @property
    def thin(self) -> Array:
        """Which knots (knots,) have few of the log's samples around them."""
        return np.array([knot.samples < _FEW_SAMPLES for knot in self.knots])

    @property
    def signal_rate(self) -> float:
        """By how much the smoothed signal may move in a sample, anywhere, for the proof to hold."""
        return self.proof.rate * float(np.abs(np.diff(self.axis.knots)).min()) if self.axis else np.inf

    def around(self, place: float) -> tuple[Knot, Knot, float]:
        """The knots on either side of a place, and the second one's share."""
        first = min(int(place), len(self.knots) - 2)
        return self.knots[first], self.knots[first + 1], place - first

    def theta_at(self, place: float) -> Array:
        """Theta at a place."""
        first, second, share = self.around(place)
        return between(first.theta, second.theta, share)


def between(first: Array, second: Array, share: float) -> Array:
    """The entries that both have in common stay exactly as they are."""
    return first + share * (second - first)
