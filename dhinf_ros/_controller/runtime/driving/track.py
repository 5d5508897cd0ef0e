"""A vehicle's reference on the floor, and the odometry that Theta is to measure along it."""

import math

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._controller.runtime.reference.sources import Trajectory
from dhinf_ros._network.vehicles.poses import composed, inverted

_MEMORY = 20.0  # seconds; a vehicle that lags steers by the way that its reference took
_MOST_REMEMBERED = 1000  # samples


class Track:
    """Each sample: `measure`, then any `relocate` and `lay`, and then `advance`.

    Theta measures the reference's odometry plus the steering's errors.

    Attributes:
        pose: The vehicle's, on the floor.
        y: What Theta is to measure in this sample.
        errors: The steering's, as (states,).
        has_relocated: Whether the reference was put at the vehicle in this sample.
    """

    def __init__(self, regime: Regime, planner: Planner) -> None:
        assert regime.subsystem.vehicle is not None
        self._vehicle = regime.subsystem.vehicle
        self._regime = regime
        self._planner = planner
        self._step = regime.structure.sample_time
        remembered = max(min(_MEMORY / self._step, _MOST_REMEMBERED), -regime.preview.samples[0], 1)
        self._past = np.arange(-math.ceil(remembered), 0.0)
        self._trajectory: Trajectory | None = None
        self._began = 0.0
        self._restart_steering()
        self.pose = np.full(3, np.nan)
        self.y = self.errors = self._odometry = np.zeros(regime.structure.n)
        self.has_relocated = False

    def _restart_steering(self) -> None:
        self._steering = self._vehicle.steering(_thresholds.SLOW_TURN * self._regime.driving.response, self._step)

    @property
    def is_laid(self) -> bool:
        """Whether there is a reference yet."""
        return self._trajectory is not None

    @property
    def time(self) -> float:
        """The reference's own clock in seconds, which stands while it waits."""
        return self._began + self._planner.clock * self._step

    @property
    def seconds_left(self) -> float:
        """Until the reference comes to rest. They are negative after that."""
        return (self._trajectory.last_change - self._planner.clock) * self._step if self._trajectory else 0.0

    @property
    def lag(self) -> float:
        """The distance to the reference that the loops can close without a turn."""
        return abs(self._vehicle.shift(self.errors))

    def ahead(self, seconds: Array) -> Array:
        """The reference so many `seconds` (times,) from now on its own clock, as (times, 3)."""
        if self._trajectory is None:
            return np.tile(self.pose, (len(seconds), 1))
        return self._trajectory.at(self._planner.clock + seconds / self._step)

    def reference(self) -> Array:
        """Where the vehicle is to be now."""
        return np.asarray(self.pose if self.has_relocated else self.ahead(np.zeros(1))[0])

    def rates(self) -> Array:
        """Those of the reference in the sample before, as (inputs,)."""
        return np.asarray(self._vehicle.odometry(self.ahead(np.array([-self._step, 0])))[1] / self._step)

    def planned(self) -> Array:
        """The odometry that the planner is to reach in its next sample."""
        return np.asarray(self._planner.source.at(np.array([self._planner.clock]))[0])

    def measure(self, y: Array, pose: Array | None) -> None:
        """Take the odometry `y`. With no `pose`, as after a glitch, that is reckoned from it."""
        self.pose = self._vehicle.driven(self.pose, y - self._odometry) if pose is None else pose
        self.y = self._odometry = y
        self.has_relocated = False
        if self._trajectory:
            self.errors = self._steering.errors(self.pose, self._planner.clock * self._step)
            self.y = self.planned() + self.errors

    def relocate_beyond(self, distance: float, angle: float) -> None:
        """If the vehicle is further than this from the reference, forget that: the next way begins where it is."""
        *distances, turn = self._vehicle.apart(self.reference(), self.pose)
        self.has_relocated |= distances[0] > distance or turn > angle

    def lay(self, times: Array, poses: Array, goes_on: bool = False) -> None:
        """Begin a new way, with its odometry set so that Theta's measurement goes on with no jump.

        Args:
            times: In seconds from now, as (points,). Unless some are past, it has the past of the way before.
            poses: As (points, 3), with yaws that do not wrap.
            goes_on: Whether it will be made longer before it ends, so that the plan must not brake for its end.
        """
        samples = times / self._step
        if samples[0] >= 0 and self._trajectory:
            # The plan looks back as well as ahead, and would take a way with no past for a start from rest.
            now, *past = self.ahead(np.r_[0, self._past] * self._step)
            poses = np.vstack([composed(composed(poses[0], inverted(now)), np.array(past)), poses])
            samples = np.r_[self._past, samples]
        if self.has_relocated:
            self.y = self._planner.next_reference()
            self._restart_steering()
        self._began = self.time
        self._trajectory = Trajectory(samples, poses)
        odometry = self._vehicle.odometry(poses)
        self._steering.follow(samples * self._step, poses, odometry)
        self.errors = self._steering.errors(self.pose, 0.0)
        if goes_on:
            far = self._regime.preview.samples[-1] + self._regime.horizon.ahead
            slope = (odometry[-1] - odometry[-2]) / (samples[-1] - samples[-2])
            samples, odometry = np.r_[samples, samples[-1] + far], np.vstack([odometry, odometry[-1] + far * slope])
        start = Trajectory(samples, odometry).at(np.zeros(1))[0]
        self._planner.follow(Trajectory(samples, odometry + self.y - self.errors - start))

    def advance(self) -> None:
        """End the sample."""
        self._steering.advance()
