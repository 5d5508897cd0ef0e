"""What a kind of vehicle must give.

A *pose* holds the outputs that its sensors read, of which the first two are its position. Its *odometry* holds the
states that are learned, certified and controlled, one for each input. `speeds` are the inputs' largest sizes.
"""

from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array


class Steering(Protocol):
    """Along one trajectory."""

    def errors(self, pose: Array, time: float) -> Array:
        """How far the odometry is ahead of what would take the vehicle onto the trajectory. Call it once a sample."""


class Vehicle(Protocol):
    """`pose`, `inputs` and `states` are the usual names. A follower follows the first of the `states`."""

    pose: tuple[str, ...]
    inputs: tuple[str, ...]
    states: tuple[str, ...]

    def odometry(self, poses: Array) -> Array:
        """From zero, as (samples, states), for `poses` (samples, outputs)."""

    def driven(self, pose: Array, change: Array) -> Array:
        """The pose after the odometry has changed by so much."""

    def apart(self, pose: Array, other: Array) -> Array:
        """The least size of the change in each of the `states` that takes it from one pose to the other."""

    def completed(self, poses: Array) -> Array:
        """A trajectory's poses, with angles that do not wrap, and that follow the positions where they are NaN."""

    def route(self, start: Array, goal: Array, limits: Array, tolerance: float) -> tuple[Array, Array]:
        """The times and poses of a way from rest to rest.

        Args:
            limits: The lowest and the highest value of each input, as (2, inputs).
            tolerance: A distance that is not worth a manoeuvre.
        """

    def steering(self, times: Array, poses: Array, speeds: Array, response_time: float, sample_time: float) -> Steering:
        """For a loop that answers in about `response_time` seconds."""

    def homing(self, pose: Array, home: Array) -> Array:
        """The inputs that would bring it nearer to the pose `home` at a rate of one a second."""


class Odometer:
    """Follows a vehicle's poses. Its first reading is `start`."""

    def __init__(self, vehicle: Vehicle, start: Array) -> None:
        self._vehicle, self._states = vehicle, start
        self._pose: Array | None = None

    def reading(self, pose: Array) -> Array:
        """The odometry at this pose, or NaN. Nothing is changed."""
        if not np.isfinite(pose).all():
            return np.full(len(self._states), np.nan)
        if self._pose is None:
            return self._states.copy()
        return np.asarray(self._states + self._vehicle.odometry(np.array([self._pose, pose]))[1])

    def note(self, pose: Array) -> None:
        """Take this pose as the newest, if it is known."""
        if np.isfinite(pose).all():
            self._states, self._pose = self.reading(pose), pose

    def place(self, pose: Array) -> None:
        """Go on from this pose, which the vehicle did not drive to."""
        self._pose = pose
