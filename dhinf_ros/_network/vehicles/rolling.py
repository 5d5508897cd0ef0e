"""What vehicles share whose wheels roll along their heading, and do not slip sideways."""

import cmath
import math

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.vehicles.vehicle import Steering, Vehicle, Wish

NO_WAY = 1e-3
"""Metres that are never worth a manoeuvre."""
_STEERING = 2.0  # response times in which an error across the path closes; the heading's loop must be quicker
_CRAWL = 0.2  # of the top speed; below it, steering fades, as it cannot move a vehicle at rest sideways
_AT_REST = 0.04  # the same, below which a car cannot turn
_NEAR = 0.25  # response times at top speed; a vehicle that lags by less steers by its place in time


class Rolling(Vehicle):
    """The distance that it has driven and the angle that it has turned are linear in its speed and its rate of turn."""

    states = ("distance", "turn")

    def completed(self, poses: Array) -> Array:
        """Where a yaw is missing, it heads along its way."""
        yaws = poses[:, 2]
        if np.isnan(yaws).any():
            east, north = np.gradient(poses[:, :2], axis=0).T if len(poses) > 1 else np.zeros((2, 1))
            moving = np.flatnonzero(np.hypot(east, north))
            tangents = np.unwrap(np.arctan2(north, east)[moving])
            yaws = np.interp(np.arange(len(poses)), moving, tangents) if len(moving) else yaws
        return np.column_stack([poses[:, :2], np.unwrap(yaws)])

    def is_stranded(self, pose: Array, goal: Array, tolerance: float) -> bool:
        return abs(self._seen_from(goal, pose).imag) > tolerance

    def steering(self, response_time: float, sample_time: float) -> Steering:
        return _PathSteering(self.top_speed, response_time, sample_time, self.is_agile)

    def _aim(self, yaw: float, wish: Wish) -> tuple[float, float]:
        """The signed speed that a wish asks for, and the angle by which the vehicle must turn for it."""
        ahead = wish.velocity * cmath.rect(1, -yaw)
        gear = (wish.gear or math.copysign(1, ahead.real)) if self.can_reverse else 1
        return gear * abs(ahead), cmath.phase(gear * ahead)

    @staticmethod
    def _seen_from(pose: Array, other: Array) -> complex:
        """The position of the `other` pose in the frame of the first."""
        return complex(*(other - pose)[:2].tolist()) * cmath.rect(1, -pose.item(2))


class _PathSteering:
    """Turns the vehicle towards the path. One that lags far steers by the place that it has reached.

    One that cannot turn on the spot is shown less of its heading's error as it slows, since it could not mend that.
    """

    def __init__(self, top: float, response_time: float, sample_time: float, turns_at_rest: bool) -> None:
        self._top = top
        self._crawl = _CRAWL * top
        self._near = _NEAR * response_time * top
        self._closing = _STEERING * response_time
        self._step = sample_time
        self._smoothing = min(3 * sample_time / response_time, 1.0)
        self._turns_at_rest = turns_at_rest
        self._lead = self._steer = self._turned = 0.0
        self._following = 0.0, 0.0, 0.0

    def follow(self, times: Array, poses: Array, odometry: Array) -> None:
        self._times = times
        self._table = np.vstack([poses.T, odometry[:, 0]])
        self._progress = np.r_[0, np.cumsum(np.abs(np.diff(odometry[:, 0])))] + 1e-3 * self._top * times

    def errors(self, pose: Array, time: float) -> Array:
        reached = time
        if beyond := self._lead - min(max(self._lead, -self._near), self._near):
            progress = np.interp(time, self._times, self._progress) + beyond
            reached = float(np.interp(progress, self._progress, self._times))
        (x, _), (y, _), (yaw, _), (distance, due) = (
            np.interp((reached, time), self._times, row).tolist() for row in self._table
        )
        before, after = np.interp((reached - self._step, reached + self._step), self._times, self._table[3]).tolist()
        speed = (after - before) / (2 * self._step)
        east, north = pose[0] - x, pose[1] - y
        along = distance - due + east * math.cos(pose[2]) + north * math.sin(pose[2])
        across = north * math.cos(yaw) - east * math.sin(yaw)
        turned = self._turned + math.remainder(pose[2] - yaw - self._turned, math.tau)
        slowness = speed / (speed**2 + self._crawl**2)
        steer = self._steer + self._smoothing * (math.atan(across * slowness / self._closing) - self._steer)
        self._following = along if speed >= 0 else -along, steer, turned
        shown = 1.0 if self._turns_at_rest else speed**2 / (speed**2 + (_AT_REST * self._top) ** 2)
        return np.array([along, shown * turned + self._steer])

    def advance(self) -> None:
        self._lead, self._steer, self._turned = self._following
