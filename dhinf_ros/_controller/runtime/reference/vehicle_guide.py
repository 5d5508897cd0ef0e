"""From a vehicle's goal or trajectory, which are poses, to a planner's source in its odometry."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.reference.guide import Guide
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._controller.runtime.reference.sources import Trajectory
from dhinf_ros._network.course import Course
from dhinf_ros._network.vehicles.vehicle import Steering


class VehicleGuide(Guide):
    """Theta measures the trajectory's odometry plus the steering's errors. A set point is reached along a route.

    A follower copies its leader's error only as far as it has been asked to drive itself. So one that is to stand
    does, and one that waits behind its leader goes on waiting when its own trajectory ends.
    """

    def __init__(self, model: ActiveModel, planner: Planner) -> None:
        super().__init__(model, planner)
        assert self._subsystem.vehicle is not None
        self._vehicle = self._subsystem.vehicle
        self._set_point = np.full(len(self._states), np.nan)
        self._goal: dict[str, float] = {}
        self._aimed: dict[str, float] = {}
        self._steering: Steering | None = None
        self._errors = self._pose = self._odometry = np.empty(0)
        self._distance = 0.0
        self.leash = 0.0

    def aim(self, set_point: Mapping[str, float]) -> None:
        """As `Guide.aim`. The goal that it is on its way to does not start the route anew."""
        is_known = set_point.items() <= self._aimed.items() and not self._goal
        if set_point and not (is_known and self._planner.is_moving):
            self._goal, self._course, self._is_to_hold = self._goal | dict(set_point), None, False

    def follow(self, course: Course, elapsed: float = 0.0) -> None:
        """As `Guide.follow`."""
        self._goal, self._aimed = {}, {}
        super().follow(course, elapsed)

    def hold(self) -> None:
        """As `Guide.hold`."""
        self._goal, self._aimed, self._course = {}, {}, None
        self._is_to_hold = self._steering is not None

    def heed_leader(self, errors: Array | None) -> None:
        """As `Guide.heed_leader`."""
        super().heed_leader(errors)
        distance = self._planned().item(0)
        step, self._distance = abs(distance - self._distance), distance
        if step:
            self.leash += step
        elif errors is not None:
            self.leash = min(self.leash, abs(errors.item(0)))

    def outputs(self, y: Array, pose: Array | None, again: bool = False) -> Array:
        """With no `pose`, as after a glitch, it is reckoned from the odometry `y`."""
        if again:
            return np.asarray(self._planned() + self._errors)
        self._pose = self._vehicle.driven(self._pose, y - self._odometry) if pose is None else pose
        self._odometry = y
        if self._steering:
            self._errors = self._steering.errors(self._pose, self._planner.clock * self._sample_time)
            y = self._planned() + self._errors
        else:
            self._set_point = self._pose
        way: tuple[Array, Array] | None
        if self._course:
            way = self._on_course(*self._course)
        elif self._is_to_hold:
            way = self._to_rest()
        else:
            way = self._to_goal() if self._goal or not self._steering else None
        if way and self.has_relocated:
            y = self._planner.next_reference()
        if way:
            self._drive(*way, y)
        return y

    def _planned(self) -> Array:
        """The odometry that the planner is to reach in its next sample."""
        return np.asarray(self._planner.source.at(np.array([self._planner.clock]))[0])

    def _start(self) -> Array:
        """Where a new way begins: at the reference, unless the vehicle is clearly somewhere else.

        The lag is then forgotten, and the reference is put where the vehicle is.
        """
        reference = self.reference()
        if (self._vehicle.apart(reference, self._pose) <= _thresholds.OUTLYING * self._model.now.scales.noise).all():
            return reference
        self.leash, self.has_relocated = 0.0, True
        return self._pose

    def _on_course(self, course: Course, elapsed: float) -> tuple[Array, Array]:
        """Its samples and poses. A vehicle that is behind one that is under way catches up along it."""
        samples = course.times / self._sample_time - elapsed
        poses = np.where(np.isnan(course.values), self.reference(), course.values)
        return (np.r_[0, samples], np.vstack([self._start(), poses])) if samples[0] > 0 else (samples, poses)

    def _to_goal(self) -> tuple[Array, Array]:
        start, self._aimed = self._start(), self._goal
        goal = np.array([self._goal.get(state, value) for state, value in zip(self._states, start, strict=True)])
        limits = np.array(self._subsystem.input_limits[:2])
        times, poses = self._vehicle.route(
            start, goal, limits, _thresholds.WITHIN_NOISE * self._model.now.scales.noise.item(0)
        )
        return times / self._sample_time, poses

    def _to_rest(self) -> tuple[Array, Array] | None:
        is_there = self._start() is not self._pose and not self._planner.is_moving
        self._is_to_hold, self.leash = False, 0.0
        return None if is_there else (np.zeros(1), self._vehicle.driven(self._pose, self._planner.braking())[None])

    def _drive(self, samples: Array, poses: Array, y: Array) -> None:
        """Begin this trajectory, with its odometry set so that Theta's measurement goes on from `y`."""
        poses = self._vehicle.completed(poses)
        self._goal, self._course, self._trajectory = {}, None, Trajectory(samples, poses)
        times, response = samples * self._sample_time, self._model.now.scales.response * self._sample_time
        self._steering = self._vehicle.steering(times, poses, self._subsystem.speeds, response, self._sample_time)
        self._errors = self._steering.errors(self._pose, 0.0)
        odometry = self._vehicle.odometry(poses)
        start = Trajectory(samples, odometry).at(np.zeros(1))[0]
        self._planner.follow(Trajectory(samples, odometry + y - self._errors - start))
        self._distance = self._planned().item(0)


def guide_for(model: ActiveModel, planner: Planner) -> Guide:
    """That of the subsystem's kind."""
    return (VehicleGuide if model.now.subsystem.vehicle else Guide)(model, planner)
