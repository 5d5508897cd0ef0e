"""The shortest way around vehicles that stand. Points are complex numbers on the floor."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.poses import least_distances

_CORNERS = 10  # of the polygon around each obstacle
_AROUND = 1.03 / np.cos(np.pi / _CORNERS) * np.exp(2j * np.pi * np.arange(_CORNERS) / _CORNERS)
_MOST = 8  # obstacles, the nearest; the work grows with their third power
_ROUNDING = 0.99
_HABIT = 0.3  # radii of length, for each radian


class Obstacles(NamedTuple):
    """A vehicle's centre is to stay `radii` away from the `centres`, both (obstacles,), and between two corners."""

    centres: Array
    radii: Array
    low: complex
    high: complex

    def hold(self, points: Array) -> Array:
        """Whether each of the `points` is within the area."""
        low, high = self.low, self.high
        is_across = (points.real >= low.real) & (points.real <= high.real)
        return np.asarray(is_across & (points.imag >= low.imag) & (points.imag <= high.imag))

    def block(self, starts: Array, ends: Array, given: Array) -> Array:
        """Whether each line from `starts` to `ends` comes too near to one. As near as a `given` point is will do."""
        radii = _ROUNDING * np.minimum(self.radii, np.abs(given[:, None] - self.centres).min(axis=0))
        distances = least_distances(starts[..., None] - self.centres, ends[..., None] - self.centres)
        return np.asarray((distances < radii).any(axis=-1))

    def are_between(self, start: complex, goal: complex) -> bool:
        """Whether any blocks the straight way."""
        ends = np.array([start, goal])
        return bool(self.block(ends[:1], ends[1:], ends).item())

    def leave_free(self, ways: Array) -> Array:
        """Which of `ways` (ways, points), which all have the same two ends, stay in the area and clear of them."""
        if not len(ways):
            return np.zeros(0, dtype=bool)
        is_inside = self.hold(ways).all(axis=1) | ~self.hold(ways[0, :1])
        return np.asarray(is_inside & ~self.block(ways[:, :-1], ways[:, 1:], ways[0, [0, -1]]).any(axis=1))

    def way(self, start: complex, goal: complex, liked: complex) -> tuple[complex, float]:
        """The first corner of the shortest way, and that way's length. It is straight if there is none.

        Among ways of about one length, it takes the one that starts nearest to the direction `liked`.
        """
        if not self.are_between(start, goal):
            return goal, abs(goal - start)
        ends = np.array([start, goal])
        nearest = np.argsort(np.abs(self.centres - start))[:_MOST]
        near = self._replace(centres=self.centres[nearest], radii=self.radii[nearest])
        corners = (near.centres[:, None] + near.radii[:, None] * _AROUND).ravel()
        is_free = (np.abs(corners[:, None] - near.centres) > near.radii).all(axis=1) & self.hold(corners)
        points = np.r_[ends, corners[is_free]]
        starts, stops = points[:, None], points[None]
        lengths = np.where(near.block(starts, stops, ends), np.inf, np.abs(stops - starts))
        to_go = lengths[1]
        while ((shorter := (lengths + to_go).min(axis=1)) < to_go).any():
            to_go = shorter
        totals = (lengths[0] + to_go)[1:]
        turns = np.abs(np.angle((points[1:] - start) * liked.conjugate()))
        # A corner that it has all but reached would give a direction that means nothing.
        is_reached = np.abs(points[1:] - start) < (1 - _ROUNDING) * near.radii.min()
        best = int(np.argmin(np.where(is_reached, np.inf, totals + _HABIT * near.radii.min() * turns)))
        return (complex(points[1 + best]), float(totals[best])) if totals[best] < np.inf else (goal, abs(goal - start))
