"""A differential drive, which takes a speed and a rate of turn, and can turn on the spot."""

import cmath
import math
from itertools import accumulate, pairwise

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.poses import wrapped
from dhinf_ros._network.vehicles.rolling import NO_WAY, Rolling
from dhinf_ros._network.vehicles.vehicle import Route, Search, Wish

_AT_SPEED, _ON_THE_SPOT = 0.35, 0.8  # radians off its way, between which it slows down to turn


class DifferentialDrive(Rolling):
    """As `Vehicle`."""

    inputs = ("v", "omega")
    fields = ("linear.x", "angular.z")
    shakes = (0.3, 0.3)

    def route(self, start: Array, goal: Array, tolerance: float, search: Search) -> Route:
        """It turns on the spot, drives straight, and turns again.

        Sensors mostly look ahead. So it reverses only for a leg that takes less time than the turns that this saves.
        """
        way = self._seen_from(start, goal)
        if abs(way.imag) <= max(tolerance, NO_WAY):
            way = complex(way.real)
        length = abs(way)
        forwards, backwards = cmath.phase(way), cmath.phase(-way)

        def turning(first: float) -> float:
            return abs(first) + abs(float(wrapped(goal[2] - start[2] - first)))

        saved = (turning(forwards) - turning(backwards)) / self.speeds[1]
        if length <= max(tolerance, NO_WAY):
            turn, length = 0.0, way.real if self.can_reverse else max(way.real, 0.0)
        elif self.can_reverse and length < -self.limits[0, 0] * saved:
            turn, length = backwards, -length
        else:
            turn = forwards
        changes = np.array([(0.0, turn), (length, 0.0), (0.0, float(wrapped(goal[2] - start[2] - turn)))])
        corners = np.array(list(accumulate(changes, self.driven, initial=start)))
        corners[:, 2] = start[2] + np.r_[0, np.cumsum(changes[:, 1])]
        return [np.linspace(first, last, 3) for first, last in pairwise(corners)]

    def pursuing(self, yaw: float, wish: Wish, settling: float) -> tuple[complex, float]:
        if not wish.velocity:
            return 0, 0.0 if math.isnan(wish.facing) else math.remainder(wish.facing - yaw, math.tau) / settling
        speed, off = self._aim(yaw, wish)
        return speed * min(max((_ON_THE_SPOT - abs(off)) / (_ON_THE_SPOT - _AT_SPEED), 0), 1), off / settling

    def headed(self, yaw: float, velocities: Array, gears: Array, times: Array) -> Array:
        offs = np.abs(np.angle(gears * velocities * cmath.rect(1, -yaw)))
        waits = 2 * np.maximum(offs - _AT_SPEED, 0) / self.speeds[1]  # it turns at about half of its top rate
        return np.asarray(velocities[:, None] * np.maximum(times - waits[:, None], 0))
