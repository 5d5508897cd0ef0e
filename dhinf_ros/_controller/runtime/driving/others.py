"""The vehicles that are near, as one that plans its way sees them."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.driving.roadmap import Obstacles
from dhinf_ros._controller.runtime.floor.beacon import intent_times
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._network.vehicles.poses import points_of

_SPARE, _SPARE_AT_REST = 0.3, 0.15  # of the two radii, as room in passing one that moves, and one that stands
_OF_THE_SPREAD = 0.8  # that is added to either, or the brake would hold it up in passing
_STANDING = 0.25  # of the two radii; one whose intent goes no further is an obstacle to find a way around


class Others(NamedTuple):
    """Each array has an entry for each of them.

    Attributes:
        ways: Where each is to be at the times of an intent, as (others, times).
        touch: The distances at which each would touch this vehicle.
        are_busy: Whether each has yet to reach its goal, though it may stand.
        spreads: How far the brake will take each to be from there, after its coasting and a beacon's usual age.
        area: The two corners of this vehicle's.
    """

    ways: Array
    touch: Array
    are_standing: Array
    are_busy: Array
    spreads: Array
    area: tuple[complex, ...]

    def those(self, chosen: Array) -> "Others":
        """The ones that are `chosen` (others,)."""
        ways, touch, are_standing, are_busy, spreads = (column[chosen] for column in self[:-1])
        return Others(ways, touch, are_standing, are_busy, spreads, self.area)

    def braked(self, position: complex, velocities: Array, closing: float) -> Array:
        """About the share of each of the `velocities` (ways,) that a brake with this `closing` time would leave."""
        apart = self.ways[:, 0] - position
        widths = np.arcsin(np.minimum(self.spreads / (np.abs(apart) + 1e-9), 1))
        nearing = np.cos(np.maximum(np.abs(np.angle(np.outer(velocities, apart.conj()))) - widths, 0))
        allowed = np.maximum(np.abs(apart) - self.spreads - self.touch, 0) / closing
        asked = np.abs(velocities)[:, None] * nearing
        return np.asarray(np.where(asked > allowed, allowed / np.maximum(asked, 1e-9), 1).min(axis=1, initial=1))

    @property
    def spare(self) -> Array:
        """The room that it is to leave beyond touching."""
        return np.asarray(
            self.touch * np.where(self.are_standing, _SPARE_AT_REST, _SPARE) + self.spreads * _OF_THE_SPREAD
        )

    @property
    def obstacles(self) -> Obstacles:
        """Those that stand."""
        return Obstacles(self.ways[self.are_standing, -1], (self.touch + self.spare)[self.are_standing], *self.area)


def others_near(lookout: Lookout, sample_time: float, leaders: Collection[str]) -> Others:
    """A vehicle waits behind one of its `leaders` that is held back, and does not pass it."""
    times = intent_times(sample_time)
    near = lookout.traffic.near() if lookout.radius else {}
    beacons = [one for name, one in near.items() if not (one.intent.is_held and name in leaders)]
    ways = np.empty((len(beacons), len(times)), dtype=complex)
    for way, one in zip(ways, beacons, strict=True):
        age = (lookout.k - one.k) * sample_time
        way[:] = one.position if one.intent.is_held else np.interp(times + age, times, points_of(one.intent.poses))
    touch = np.array([one.radius + lookout.radius for one in beacons])
    are_standing = np.abs(ways - ways[:, :1]).max(axis=1) < _STANDING * touch
    are_busy = np.array([one.intent.is_busy for one in beacons], dtype=bool)
    spreads = np.array([one.coasting + one.reach(lookout.traffic.usual_age) for one in beacons])
    return Others(ways, touch, are_standing, are_busy, spreads, lookout.area)
