"""What a kind of vehicle must give.

A *pose* is x, y and yaw. The *odometry* holds the states that are learned, certified and controlled: some lengths, and
then the angle that it has turned. It is linear in the *rates*, one for each state. These are the commands themselves,
unless a kind says otherwise.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from dhinf_ros._arrays import Array

Route = list[Array]
"""Its legs, each from rest to rest, as poses (points, 3) between which straight lines will do."""


class Search(NamedTuple):
    """`are_free` tells which of some ways (ways, points) may be driven. `rng` draws detours."""

    are_free: Callable[[Array], Array]
    rng: np.random.Generator


class Steering(Protocol):
    """Keeps a vehicle on a trajectory. Each sample: `errors` as often as is needed, and then `advance`."""

    def follow(self, times: Array, poses: Array, odometry: Array) -> None:
        """Go on along these `poses` (points, 3), at `times` in seconds, and with this `odometry` (points, states)."""

    def errors(self, pose: Array, time: float) -> Array:
        """How far the odometry is ahead of what would take the vehicle onto the trajectory, as (states,)."""

    def advance(self) -> None:
        """End the sample, with the newest `errors`."""


class Wish(NamedTuple):
    """How a vehicle is to move now.

    Attributes:
        velocity: On the floor.
        facing: The yaw that it is to have as far as the velocity leaves that open, or NaN for any.
        gear: 1 to drive forwards, -1 to reverse, or 0 for whichever is nearer to its yaw.
    """

    velocity: complex
    facing: float = math.nan
    gear: int = 1


class Vehicle(ABC):
    """One vehicle's kinematics.

    Args:
        limits: The lowest and the highest value of each command, as (2, inputs).
        wheelbase: In metres, for a kind that `has_wheelbase`.

    Attributes:
        inputs: The usual names of the commands, and `fields` their places in the usual message.
        states: The odometry's names. `rate_names` has, by place, those of the rates that are not commands.
        shakes: The shares of its top commands that an automatic experiment uses.
        is_agile: Whether it can leave a spot in any direction, after a turn at the most.
        rate_limits: As `limits`, for the rates. `speeds` has their largest sizes.
        top_speed: Of its position, in any direction.
    """

    inputs: ClassVar[tuple[str, ...]]
    fields: ClassVar[tuple[str, ...]]
    states: ClassVar[tuple[str, ...]]
    shakes: ClassVar[tuple[float, ...]]
    rate_names: ClassVar[dict[int, str]] = {}
    is_agile: ClassVar[bool] = True
    has_wheelbase: ClassVar[bool] = False

    def __init__(self, limits: Array, wheelbase: float = math.nan) -> None:
        self.limits = limits
        self.wheelbase = wheelbase
        self.rate_limits = self._rate_limits()
        self.speeds = np.abs(self.rate_limits).max(axis=0)
        self.top_speed = float(np.linalg.norm(self.speeds[:-1]))
        self.can_reverse = bool(limits[0, 0] < 0)

    def _rate_limits(self) -> Array:
        return self.limits

    def rates(self, commands: Array) -> Array:
        """Those that the `commands` (..., inputs) ask for."""
        return commands

    def commands(self, rates: Array) -> Array:
        """Those that come nearest to the `rates` (inputs,). They may be beyond their limits."""
        return rates

    def shift(self, changes: Array) -> complex:
        """The lengths among `changes` (states,) of the odometry, in the vehicle's own frame."""
        return complex(*changes[:-1].tolist())

    def odometry(self, poses: Array) -> Array:
        """From zero, as (samples, states), for `poses` (samples, 3)."""
        steps = np.diff(poses, axis=0)
        turns = (steps[:, 2] + np.pi) % (2 * np.pi) - np.pi
        shifts = (steps[:, 0] + 1j * steps[:, 1]) * np.exp(-1j * (poses[:-1, 2] + turns / 2))
        changes = [*(shifts.real, shifts.imag)[: len(self.states) - 1], turns]
        return np.vstack([np.zeros(len(changes)), np.cumsum(changes, axis=1).T])

    def driven(self, pose: Array, change: Array) -> Array:
        """The pose after the odometry has changed by so much."""
        x, y, yaw = pose.tolist()
        turn = change.item(-1)
        shift = self.shift(change) * complex(math.cos(yaw + turn / 2), math.sin(yaw + turn / 2))
        return np.array([x + shift.real, y + shift.imag, math.remainder(yaw + turn, math.tau)])

    def apart(self, pose: Array, other: Array) -> Array:
        """The distance between two poses for each length of the odometry, and then the angle between them."""
        east, north, turn = (other - pose).tolist()
        return np.array([*[math.hypot(east, north)] * (len(self.states) - 1), abs(math.remainder(turn, math.tau))])

    @abstractmethod
    def completed(self, poses: Array) -> Array:
        """A trajectory's poses with yaws that do not wrap. Those that are NaN stay so only if any yaw will do."""

    @abstractmethod
    def route(self, start: Array, goal: Array, tolerance: float, search: Search) -> Route | None:
        """From one pose to another. A distance within the `tolerance` is worth no manoeuvre.

        An agile vehicle goes straight, and swerves on its way. Any other gives None if its `search` finds nothing.
        """

    @abstractmethod
    def is_stranded(self, pose: Array, goal: Array, tolerance: float) -> bool:
        """Whether it misses a goal by more than the `tolerance`, in a way that only a new route can mend."""

    @abstractmethod
    def steering(self, response_time: float, sample_time: float) -> Steering:
        """For a loop on its turn that answers in about `response_time` seconds."""

    @abstractmethod
    def pursuing(self, yaw: float, wish: Wish, settling: float) -> tuple[complex, float]:
        """Its own velocity and rate of turn that serve a wish. An error in yaw is to fade in `settling` seconds."""

    @abstractmethod
    def headed(self, yaw: float, velocities: Array, gears: Array, times: Array) -> Array:
        """How far it gets at `times` (times,), with each of the wished `velocities` (ways,), as (ways, times)."""

    def feasible(self, velocity: complex, turning: float) -> float:
        """The rate of turn nearest to `turning` that it can have at this velocity of its own."""
        return turning

    def homing(self, pose: Array, home: Array) -> Array:
        """The rates that would bring it nearer to `home` at a rate of one a second.

        The heading is left to wander, so that every direction is corrected in time.
        """
        east, north = (home - pose)[:2].tolist()
        shift = complex(east, north) * complex(math.cos(pose[2]), -math.sin(pose[2]))
        return np.array([*(shift.real, shift.imag)[: len(self.states) - 1], 0.0])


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
