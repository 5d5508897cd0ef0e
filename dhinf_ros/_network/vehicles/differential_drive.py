"""A differential drive. The distance that it has driven and the angle that it has turned are linear in v and omega."""

import math
from itertools import accumulate

import numpy as np

from dhinf_ros._arrays import Array

_CRUISE = 0.5  # of the top speeds, on a route; the rest is the feedback's
_ROUTE_POINTS = 21  # for each leg
_NO_WAY = 1e-3  # metres
_STEERING = 2.5  # response times in which an error across the path closes; the heading's loop must be quicker
_CRAWL = 0.2  # of the top speed; below it, steering fades, as it cannot move a vehicle at rest sideways
_NEAR = 0.5  # response times at top speed; a vehicle that lags by less steers by its place in time


class DifferentialDrive:
    """As `Vehicle`."""

    pose: tuple[str, ...] = ("x", "y", "yaw")
    inputs: tuple[str, ...] = ("v", "omega")
    states: tuple[str, ...] = ("distance", "turn")

    def odometry(self, poses: Array) -> Array:
        steps = np.diff(poses, axis=0)
        turns = _wrapped(steps[:, 2])
        headings = poses[:-1, 2] + turns / 2
        distances = steps[:, 0] * np.cos(headings) + steps[:, 1] * np.sin(headings)
        return np.vstack([np.zeros(2), np.cumsum([distances, turns], axis=1).T])

    def driven(self, pose: Array, change: Array) -> Array:
        heading = pose[2] + change[1] / 2
        moved = pose + np.array([change[0] * math.cos(heading), change[0] * math.sin(heading), change[1]])
        return np.array([moved[0], moved[1], _wrapped(moved[2])])

    def apart(self, pose: Array, other: Array) -> Array:
        east, north, turn = (other - pose).tolist()
        return np.array([math.hypot(east, north), abs(math.remainder(turn, math.tau))])

    def completed(self, poses: Array) -> Array:
        yaws = poses[:, 2]
        if np.isnan(yaws).any():
            east, north = np.gradient(poses[:, :2], axis=0).T if len(poses) > 1 else np.zeros((2, 1))
            moving = np.flatnonzero(np.hypot(east, north))
            tangents = np.unwrap(np.arctan2(north, east)[moving])
            yaws = np.interp(np.arange(len(poses)), moving, tangents) if len(moving) else yaws
        return np.column_stack([poses[:, :2], np.unwrap(yaws)])

    def route(self, start: Array, goal: Array, limits: Array, tolerance: float) -> tuple[Array, Array]:
        """It turns on the spot, drives straight, and turns again.

        Sensors mostly look ahead. So it reverses only for a leg that takes less time than the turns that this saves.
        """
        speeds = np.abs(limits).max(axis=0)
        east, north = goal[:2] - start[:2]
        cosine, sine = math.cos(start[2]), math.sin(start[2])
        ahead, aside = east * cosine + north * sine, north * cosine - east * sine
        if abs(aside) <= max(tolerance, _NO_WAY):
            aside = 0.0
        length = math.hypot(ahead, aside)
        forwards, backwards = math.atan2(aside, ahead), math.atan2(-aside, -ahead)

        def turning(first: float) -> float:
            return abs(first) + abs(float(_wrapped(goal[2] - start[2] - first)))

        saved = (turning(forwards) - turning(backwards)) / speeds[1]
        if length <= max(tolerance, _NO_WAY):
            turn, length = 0.0, ahead if limits[0, 0] < 0 else max(ahead, 0.0)
        elif length < -limits[0, 0] * saved and limits[0, 0] < 0:
            turn, length, speeds[0] = backwards, -length, -limits[0, 0]
        else:
            turn = forwards
        changes = [(0.0, turn), (length, 0.0), (0.0, float(_wrapped(goal[2] - start[2] - turn)))]
        corners = self.completed(np.array(list(accumulate(np.array(changes), self.driven, initial=start))))
        # Each leg is half a cosine, whose top speed is pi / 2 times its mean.
        durations = np.pi / 2 / _CRUISE * (np.abs(changes) / speeds).max(axis=1) + 1e-6
        progress = np.linspace(0, 3, 3 * _ROUTE_POINTS + 1)
        eased = np.floor(progress) + (1 - np.cos(np.pi * (progress % 1))) / 2
        poses = np.column_stack([np.interp(eased, range(4), column) for column in corners.T])
        return np.interp(progress, range(4), np.r_[0, np.cumsum(durations)]), poses

    def steering(
        self, times: Array, poses: Array, speeds: Array, response_time: float, sample_time: float
    ) -> "_PathSteering":
        return _PathSteering(times, poses, self.odometry(poses)[:, 0], speeds[0], response_time, sample_time)

    def homing(self, pose: Array, home: Array) -> Array:
        """The heading is left to wander, so that every direction is corrected in time."""
        east, north = home[:2] - pose[:2]
        return np.array([east * math.cos(pose[2]) + north * math.sin(pose[2]), 0.0])


class _PathSteering:
    """Turns the vehicle towards the path. One that lags far steers by the place that it has reached."""

    def __init__(
        self, times: Array, poses: Array, distances: Array, top: float, response_time: float, sample_time: float
    ) -> None:
        self._times, self._table = times, np.vstack([poses.T, distances])
        self._crawl, self._near = _CRAWL * top, _NEAR * response_time * top
        self._progress = np.r_[0, np.cumsum(np.abs(np.diff(distances)))] + 1e-3 * top * times
        self._closing, self._step = _STEERING * response_time, sample_time
        self._smoothing = min(2 * sample_time / response_time, 1.0)
        self._lead = self._steer = self._turned = 0.0

    def errors(self, pose: Array, time: float) -> Array:
        reached = time
        if beyond := self._lead - min(max(self._lead, -self._near), self._near):
            reached = float(
                np.interp(np.interp(time, self._times, self._progress) + beyond, self._progress, self._times)
            )
        (x, _), (y, _), (yaw, _), (distance, due) = (
            np.interp((reached, time), self._times, row).tolist() for row in self._table
        )
        before, after = np.interp((reached - self._step, reached + self._step), self._times, self._table[3]).tolist()
        speed = (after - before) / (2 * self._step)
        east, north = pose[0] - x, pose[1] - y
        along = distance - due + east * math.cos(pose[2]) + north * math.sin(pose[2])
        across = north * math.cos(yaw) - east * math.sin(yaw)
        self._turned += math.remainder(pose[2] - yaw - self._turned, math.tau)
        errors = np.array([along, self._turned + self._steer])
        self._lead = along if speed >= 0 else -along
        self._steer += self._smoothing * (
            math.atan(across * speed / (speed**2 + self._crawl**2) / self._closing) - self._steer
        )
        return errors


def _wrapped(angles: Array | float) -> Array:
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)
