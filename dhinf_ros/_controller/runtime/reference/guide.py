"""From what a user asks for, in the sensed outputs, to a planner's source: set points, streams and trajectories."""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._controller.runtime.reference.sources import Held, Ramp, Trajectory
from dhinf_ros._controller.runtime.scales import response_samples
from dhinf_ros._network.course import Course
from dhinf_ros._network.model import Network
from dhinf_ros._network.vehicles.vehicle import Steering

_STREAM = 5  # changes, which give two slopes over two gaps each
_LONGEST_GAP = 3  # response times; set points that come more slowly are steps
_OVERDUE = 1.5  # gaps


class Guide:
    """Call `outputs` once a sample, before the planner's `advance`. A state that nobody names is held where it is."""

    def __init__(self, network: Network, part: LocalController, planner: Planner) -> None:
        self._subsystem, self._planner = network.subsystems[part.structure.name], planner
        self._states = self._subsystem.sensed.structure.states
        self._sample_time, self._response = network.sample_time, response_samples(network, part)
        self._set_point = part.point[: part.structure.n]
        self._trajectory: Trajectory | None = None
        self._changes: deque[tuple[int, Array]] = deque(maxlen=_STREAM)
        self._sample, self._stream_ends = 0, math.inf

    def present(self) -> dict[str, float]:
        """Where the measured states are to be now."""
        measured, pairs = (
            self._subsystem.sensed.structure.measured_states,
            zip(self._states, self.reference().tolist(), strict=True),
        )
        return {state: value for state, value in pairs if state in measured}

    def reference(self) -> Array:
        """Where all sensed states are to be now."""
        return self._trajectory.at(np.array([self._planner.clock]))[0] if self._trajectory else self._set_point

    def _with(self, set_point: Mapping[str, float]) -> Array:
        return np.array(
            [set_point.get(state, value) for state, value in zip(self._states, self.reference().tolist(), strict=True)]
        )

    def aim(self, set_point: Mapping[str, float]) -> None:
        """Set points that keep changing one way are taken for a ramp, until the next one is overdue."""
        values = self._with(set_point)
        if not self._trajectory and values.tolist() == self._set_point.tolist():
            return
        self._set_point, self._trajectory, changes = values, None, self._changes
        if changes and changes[-1][0] == self._sample:
            changes.pop()
        if changes and self._sample - changes[-1][0] > _LONGEST_GAP * self._response:
            changes.clear()
        changes.append((self._sample, values))
        if len(changes) < _STREAM:
            self._planner.follow(Held(values))
            return
        samples, points = map(np.array, zip(*list(changes)[::2], strict=True))
        earlier, later = np.diff(points, axis=0) / np.diff(samples)[:, None]
        # The smaller slope, so that a jump in a stream is no reason to go further.
        slope = np.where(earlier * later > 0, np.where(np.abs(earlier) < np.abs(later), earlier, later), 0)
        self._stream_ends = self._sample + _OVERDUE * (samples[-1] - samples[0]) / (_STREAM - 1)
        self._planner.follow(Ramp(values, slope))

    def follow(self, course: Course, elapsed: float = 0.0) -> None:
        """From the next sample on, which is `elapsed` samples after the course's time 0."""
        self._trajectory, self._stream_ends = Trajectory(*self._joined(course, elapsed)), math.inf
        self._changes.clear()
        self._planner.follow(self._trajectory)

    def _joined(self, course: Course, elapsed: float) -> tuple[Array, Array]:
        """Its samples and values. One that starts later gets there in a straight line."""
        samples, present = course.times / self._sample_time - elapsed, self.reference()
        values = np.where(np.isnan(course.values), present, course.values)
        return (np.r_[0, samples], np.vstack([present, values])) if samples[0] > 0 else (samples, values)

    def outputs(self, y: Array, pose: Array | None, again: bool = False) -> Array:
        """What Theta is to measure. A start asks before the first sample, which then asks `again`."""
        if self._sample > self._stream_ends:
            self._stream_ends = math.inf
            self._planner.follow(Held(self._set_point))
        self._sample += not again
        return y


class VehicleGuide(Guide):
    """Theta measures the trajectory's odometry plus the steering's errors. A set point is reached along a route."""

    def __init__(self, network: Network, part: LocalController, planner: Planner) -> None:
        super().__init__(network, part, planner)
        assert self._subsystem.vehicle is not None
        self._vehicle = self._subsystem.vehicle
        self._set_point = np.full(len(self._states), np.nan)
        self._goal: dict[str, float] = {}
        self._course: tuple[Course, float] | None = None
        self._steering: Steering | None = None
        self._errors = self._pose = self._odometry = np.empty(0)

    def aim(self, set_point: Mapping[str, float]) -> None:
        if self._course or any(self.present()[state] != value for state, value in set_point.items()):
            self._goal, self._course = self._goal | dict(set_point), None

    def follow(self, course: Course, elapsed: float = 0.0) -> None:
        self._goal, self._course = {}, (course, elapsed)

    def outputs(self, y: Array, pose: Array | None, again: bool = False) -> Array:
        """With no `pose`, as after a glitch, it is reckoned from the odometry `y`."""
        planner = self._planner
        if again:
            return np.asarray(planner.source.at(np.array([planner.clock]))[0] + self._errors)
        self._pose = self._vehicle.driven(self._pose, y - self._odometry) if pose is None else pose
        self._odometry = y
        if self._steering:
            self._errors = self._steering.errors(self._pose, planner.clock * self._sample_time)
            y = planner.source.at(np.array([planner.clock]))[0] + self._errors
        else:
            self._set_point = self._pose
        if self._goal or self._course or not self._steering:
            self._take_up(y)
        return y

    def _take_up(self, y: Array) -> None:
        """Begin the new trajectory, with its odometry set so that Theta's measurement goes on from `y`."""
        speeds = self._subsystem.speeds
        course, elapsed = self._course or (
            Course(*self._vehicle.route(self.reference(), self._with(self._goal), speeds)),
            0,
        )
        samples, poses = self._joined(course, elapsed)
        poses = self._vehicle.completed(poses)
        self._goal, self._course, self._trajectory = {}, None, Trajectory(samples, poses)
        times, response = samples * self._sample_time, self._response * self._sample_time
        self._steering = self._vehicle.steering(times, poses, speeds, response, self._sample_time)
        self._errors = self._steering.errors(self._pose, 0.0)
        odometry = self._vehicle.odometry(poses)
        start = Trajectory(samples, odometry).at(np.zeros(1))[0]
        self._planner.follow(Trajectory(samples, odometry + y - self._errors - start))


def guide_for(network: Network, part: LocalController, planner: Planner) -> Guide:
    """That of the subsystem's kind."""
    return (VehicleGuide if network.subsystems[part.structure.name].vehicle else Guide)(network, part, planner)
