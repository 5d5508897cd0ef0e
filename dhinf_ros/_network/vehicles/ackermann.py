"""A car, which takes a speed and a steering angle. Its pose is that of the middle of its rear axle.

Its rate of turn is v tan(steering) / wheelbase. The loop commands that rate, and the angle is worked out from it.
"""

import cmath
import itertools
import math
from collections.abc import Iterator

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.poses import poses_at
from dhinf_ros._network.vehicles.rolling import NO_WAY, Rolling
from dhinf_ros._network.vehicles.vehicle import Route, Wish

_CRAWL = 0.05  # of the top speed; below it the wheels go straight, or the speed's noise would swing them
_LOCK = 0.75  # of the sharpest bend, on a route; the rest is the feedback's
_REVERSING = 1.3  # times as dear as driving forwards, since sensors mostly look ahead
_POINT_EVERY = 0.05  # radians of an arc, or turning radii of a line

_Piece = tuple[float, float]
"""A signed length, and a curvature."""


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

    def routes(self, start: Array, goal: Array, tolerance: float) -> list[Route]:
        """An arc, a line and an arc, each of them forwards or backwards. A change of gear costs a turning radius."""
        if not self.is_stranded(start, goal, max(tolerance, NO_WAY)):
            ahead = self._seen_from(start, goal).real
            if ahead > -tolerance or self.can_reverse:
                return [self._legs(start, [(ahead if self.can_reverse else max(ahead, 0.0), 0.0)])]

        def cost(pieces: list[_Piece]) -> float:
            lengths = [length for length, _ in pieces]
            changes = sum(one * other < 0 for one, other in itertools.pairwise(lengths))
            return sum(max(length, -_REVERSING * length) for length in lengths) + changes * self._radius

        ways = [[piece for piece in way if abs(piece[0]) > NO_WAY] for way in self._ways(start, goal)]
        drivable = [way for way in ways if self.can_reverse or all(length > 0 for length, _ in way)]
        return [self._legs(start, way) for way in sorted(drivable, key=cost)]

    def _ways(self, start: Array, goal: Array) -> Iterator[list[_Piece]]:
        """Along each line that touches a turning circle of the start and one of the goal."""
        radius = self._radius
        for first, last in itertools.product((1, -1), repeat=2):
            between = self._seen_from(start, goal) + 1j * radius * (last * cmath.rect(1, goal[2] - start[2]) - first)
            across = (last - first) * radius
            if abs(between) < abs(across):
                continue
            for line in math.sqrt(abs(between) ** 2 - across**2) * np.array([1, -1]):
                heading = cmath.phase(between) - cmath.phase(complex(line, across))
                arcs = [first * heading % math.tau, last * (goal[2] - start[2] - heading) % math.tau]
                for out, home in itertools.product(*((arc, arc - math.tau) for arc in arcs)):
                    yield [(out * radius, first / radius), (line, 0.0), (home * radius, last / radius)]

    def _legs(self, start: Array, pieces: list[_Piece]) -> Route:
        legs = []
        for _, alike in itertools.groupby(pieces, key=lambda piece: piece[0] > 0):
            leg = [start[None]]
            for length, curvature in alike:
                driven = np.linspace(0, length, 2 + int(abs(length) / (_POINT_EVERY * self._radius)))[1:]
                points = complex(*start[:2]) + cmath.rect(1, start[2]) * _on_arc(driven, curvature * driven)
                leg.append(poses_at(points, start[2] + curvature * driven))
                start = leg[-1][-1]
            legs.append(np.vstack(leg))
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


def _on_arc(lengths: Array, turns: Array) -> Array:
    """Where arcs of these `lengths` end, which start along x and turn by these angles."""
    return np.asarray(lengths * np.sinc(turns / math.tau) * np.exp(0.5j * turns))
