"""A base that drives forwards and sideways while it turns, as on mecanum wheels."""

import cmath
import math

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.poses import wrapped
from dhinf_ros._network.vehicles.vehicle import Route, Search, Steering, Vehicle, Wish

_ROUTE_POINTS = 33


class Omnidirectional(Vehicle):
    """As `Vehicle`. Its lengths are summed in its own frame."""

    inputs = ("vx", "vy", "omega")
    fields = ("linear.x", "linear.y", "angular.z")
    states = ("distance", "sideways", "turn")
    shakes = (0.25, 0.25, 0.3)

    def completed(self, poses: Array) -> Array:
        return np.column_stack([poses[:, :2], np.unwrap(poses[:, 2])])

    def route(self, start: Array, goal: Array, tolerance: float, search: Search) -> Route:
        """It goes straight, and turns on the way."""
        end = np.r_[goal[:2], start[2] + wrapped(goal[2] - start[2])]
        return [np.linspace(start, end, _ROUTE_POINTS)]

    def is_stranded(self, pose: Array, goal: Array, tolerance: float) -> bool:
        return False

    def steering(self, response_time: float, sample_time: float) -> Steering:
        return _PoseErrors()

    def pursuing(self, yaw: float, wish: Wish, settling: float) -> tuple[complex, float]:
        off = 0.0 if math.isnan(wish.facing) else math.remainder(wish.facing - yaw, math.tau)
        return wish.velocity * cmath.rect(1, -yaw), off / settling

    def headed(self, yaw: float, velocities: Array, gears: Array, times: Array) -> Array:
        return np.asarray(velocities[:, None] * times)


class _PoseErrors:
    """Each error has a loop of its own, so nothing is steered."""

    def __init__(self) -> None:
        self._turned = self._following = 0.0

    def follow(self, times: Array, poses: Array, odometry: Array) -> None:
        self._times = times
        self._poses = poses.T.copy()

    def errors(self, pose: Array, time: float) -> Array:
        east, north, turn = pose - [np.interp(time, self._times, row) for row in self._poses]
        shift = complex(east, north) * cmath.rect(1, -pose[2])
        self._following = self._turned + math.remainder(turn - self._turned, math.tau)
        return np.array([shift.real, shift.imag, self._following])

    def advance(self) -> None:
        self._turned = self._following
