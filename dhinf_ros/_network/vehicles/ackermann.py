"""A car, which takes a speed and a steering angle. Its pose is that of the middle of its rear axle.

Its rate of turn is v tan(steering) / wheelbase. The loop commands that rate, and the angle is worked out from it.
"""

import cmath
import itertools
import math

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.poses import composed, inverted, points_of, poses_at
from dhinf_ros._network.vehicles.rolling import NO_WAY, Rolling
from dhinf_ros._network.vehicles.vehicle import Route, Search, Wish

_CRAWL = 0.03  # of the top speed; below it the wheels straighten, or they would flip as the speed passes zero
_LOCK = 0.75  # of the sharpest bend, on a route; the rest is the feedback's
_REVERSING = 1.3  # times as dear as driving forwards, since sensors mostly look ahead
_POINT_EVERY = 0.05  # radians of an arc, or turning radii of a line

_DETOURS, _EASINGS = 200, 2  # ways that a search draws, and the arcs by which each leaves the start and nears the goal
_CHECKED = 400  # of the shortest ways, each at so many points of a piece:
_SHARES = np.linspace(0, 1, 9)[1:]
# Each join turns left or right, drives a line forwards or backwards, and turns again. An arc goes either way round.
_FIRST, _LAST, _GEAR, _OUT, _HOME = np.array(list(itertools.product((1, -1), (1, -1), (1, -1), (0, 1), (0, 1)))).T


class Ackermann(Rolling):
    """As `Vehicle`."""

    inputs = ("v", "steering")
    fields = ("speed", "steering_angle")
    shakes = (0.25, 0.7)
    rate_names = {1: "turn_rate"}  # noqa: RUF012
    is_agile = False
    has_wheelbase = True

    def _rate_limits(self) -> Array:
        self._sharpest = math.tan(np.abs(self.limits[:, 1]).min()) / self.wheelbase
        self._radius = 1 / (_LOCK * self._sharpest)
        quickest = np.abs(self.limits[:, 0]).max() * self._sharpest
        return np.column_stack([self.limits[:, 0], [-quickest, quickest]])

    def rates(self, commands: Array) -> Array:
        speed, angle = commands[..., 0], commands[..., 1]
        return np.stack([speed, speed * np.tan(angle) / self.wheelbase], axis=-1)

    def commands(self, rates: Array) -> Array:
        speed = float(np.clip(rates[0], *self.limits[:, 0]))
        angle = math.atan(self.wheelbase * rates[1] / speed) if speed else 0.0
        most = np.abs(self.limits[:, 1]).max() * min(abs(speed) / (_CRAWL * self.top_speed), 1)
        return np.array([rates[0], min(max(angle, -most), most)])

    def feasible(self, velocity: complex, turning: float) -> float:
        most = abs(velocity) * (1 + _LOCK) / 2 * self._sharpest
        return min(max(turning, -most), most)

    def is_stranded(self, pose: Array, goal: Array, tolerance: float) -> bool:
        turn = abs(math.remainder(goal[2] - pose[2], math.tau))
        return super().is_stranded(pose, goal, tolerance) or turn * self.wheelbase > tolerance

    def route(self, start: Array, goal: Array, tolerance: float, search: Search) -> Route | None:
        """An arc, a line and an arc. Where none of those is free, random arcs come before and after them.

        A *way* holds the signed length and the curvature of each of its pieces, as (2, pieces).
        """
        ahead = self._seen_from(start, goal).real
        if not self.is_stranded(start, goal, max(tolerance, NO_WAY)) and (ahead > -tolerance or self.can_reverse):
            return self._legs(start, np.array([[ahead if self.can_reverse else max(ahead, 0.0)], [0.0]]))
        way = self._shortest_free(start, self._joins(start[None], goal[None])[0], search)
        way = self._shortest_free(start, self._detours(start, goal, search.rng), search) if way is None else way
        return None if way is None else self._legs(start, way)

    def _joins(self, starts: Array, goals: Array) -> Array:
        """The ways (pairs, joins, 2, 3) along each line that touches a turning circle of both poses, or else NaN."""
        radius, seen = self._radius, composed(inverted(starts), goals)[:, None]
        between = points_of(seen) + 1j * radius * (_LAST * np.exp(1j * seen[..., 2]) - _FIRST)
        across = (_LAST - _FIRST) * radius
        squares = np.abs(between) ** 2 - across**2
        line = _GEAR * np.sqrt(np.where(squares < 0, np.nan, squares))
        heading = np.angle(between) - np.angle(line + 1j * across)
        out = _FIRST * heading % math.tau - math.tau * _OUT
        home = _LAST * (seen[..., 2] - heading) % math.tau - math.tau * _HOME
        lengths = np.stack([out * radius, line, home * radius], axis=-1)
        curvatures = np.column_stack([_FIRST, 0 * _FIRST, _LAST]) / radius
        return np.stack([lengths, np.broadcast_to(curvatures, lengths.shape)], axis=-2)

    def _detours(self, start: Array, goal: Array, rng: np.random.Generator) -> Array:
        """As (ways, 2, pieces)."""
        shape = 2, _DETOURS, _EASINGS
        lengths = self._radius * rng.uniform(-1.5 * self.can_reverse, 1.5, shape) * (rng.random(shape) < 0.7)
        before, after = np.stack([lengths, rng.integers(-1, 2, shape) / self._radius], axis=2)
        backwards = after[..., ::-1] * [[-1], [1]]
        joins = self._joins(_along(start, before, np.ones(1))[:, -1], _along(goal, backwards, np.ones(1))[:, -1])
        first, last = (np.repeat(part[:, None], len(_FIRST), axis=1) for part in (before, after))
        return np.concatenate([first, joins, last], axis=-1).reshape(_DETOURS * len(_FIRST), 2, -1)

    def _shortest_free(self, start: Array, ways: Array, search: Search) -> Array | None:
        """A change of gear costs a turning radius."""
        lengths = np.where(np.abs(ways[:, 0]) <= NO_WAY, 0, ways[:, 0])
        costs, gears = np.maximum(lengths, -_REVERSING * lengths).sum(axis=1), np.zeros(len(ways))
        for gear in np.sign(lengths).T:
            costs += self._radius * (gear * gears < 0)
            gears = np.where(gear, gear, gears)
        is_drivable = np.isfinite(costs) & (self.can_reverse | (lengths >= 0).all(axis=1))
        shortest = ways[is_drivable][np.argsort(costs[is_drivable])[:_CHECKED]]
        are_free = search.are_free(points_of(_along(start, shortest, _SHARES)))
        return shortest[are_free.argmax()] if are_free.any() else None

    def _legs(self, start: Array, way: Array) -> Route:
        legs = []
        pieces = [piece for piece in way.T if abs(piece[0]) > NO_WAY]
        for _, alike in itertools.groupby(pieces, key=lambda piece: piece[0] > 0):
            leg = [start[None]]
            for piece in alike:
                shares = np.linspace(0, 1, 2 + int(abs(piece[0]) / (_POINT_EVERY * self._radius)))[1:]
                leg.append(_along(leg[-1][-1], piece[None, :, None], shares)[0, 1:])
            legs.append(np.vstack(leg))
            start = legs[-1][-1]
        return legs

    def pursuing(self, yaw: float, wish: Wish, settling: float) -> tuple[complex, float]:
        speed, off = self._aim(yaw, wish)
        return speed, off / settling if speed else 0.0

    def headed(self, yaw: float, velocities: Array, gears: Array, times: Array) -> Array:
        onwards = gears * cmath.rect(1, yaw)
        offs = np.angle(velocities / onwards)[:, None]
        driven = np.abs(velocities)[:, None] * times
        bent = np.minimum(driven, np.abs(offs) * self._radius)
        turns = np.sign(offs) * bent / self._radius
        return np.asarray(onwards[:, None] * (_on_arc(bent, turns) + (driven - bent) * np.exp(1j * turns)))


def _along(start: Array, ways: Array, shares: Array) -> Array:
    """The poses (ways, points, 3) at the `start`, and at these `shares` of each piece of `ways` (ways, 2, pieces)."""
    poses = [np.tile(start, (len(ways), 1, 1))]
    for lengths, curvatures in ways.transpose(2, 1, 0):
        driven = np.outer(lengths, shares)
        turns = driven * curvatures[:, None]
        poses.append(composed(poses[-1][:, -1:], poses_at(_on_arc(driven, turns), turns)))
    return np.concatenate(poses, axis=1)


def _on_arc(lengths: Array, turns: Array) -> Array:
    """Where arcs of these `lengths` end, which start along x and turn by these angles."""
    return np.asarray(lengths * np.sinc(turns / math.tau) * np.exp(0.5j * turns))
