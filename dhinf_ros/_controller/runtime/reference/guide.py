"""From what a user asks for, in the sensed outputs, to a planner's source: set points, streams and trajectories."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._controller.runtime.reference.sources import Held, Ramp, Trajectory, curved_in, joined
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._network.course import Course
from dhinf_ros._network.forecast import Forecast
from dhinf_ros._network.vehicles.paths import Path

_STREAM = 5  # changes, which give two slopes over two gaps each
_LONGEST_GAP = 3  # response times; set points that come more slowly are steps
_ARRIVED = 0.01  # of a trajectory's span, for sensors with next to no noise
_OVERDUE = 1.5  # gaps


class Progress(NamedTuple):
    """Of a move.

    Attributes:
        wanted: Where the sensed states are to be now, and `actual` where they are, both as (states,).
        is_over: Whether the reference has come to its end.
        is_settled: Whether the controlled states are at the reference, as far as the noise lets one tell.
        remaining: The metres that a vehicle has yet to go, and `speed` its present one.
    """

    wanted: Array
    actual: Array
    is_over: bool
    is_settled: bool
    remaining: float = 0.0
    speed: float = 0.0


class Guide:
    """Call `outputs` once a sample, before the planner's `advance`. A state that nobody names is held where it is.

    A trajectory and a `hold` are taken up in the next sample, since they depend on where the plant is then.

    Attributes:
        leash: The largest error of its leader's that a follower is to copy.
        is_held_back: Set it after each sample in which the plant was kept far from its reference, by a limit or by
            a leader. A hold then puts the reference where the plant is, as a move back would start with a surge.
        has_relocated: Whether that was done in this sample. The regulator clears it.
    """

    def __init__(self, model: ActiveModel, planner: Planner) -> None:
        regime = model.now
        self._model = model
        self._subsystem = regime.subsystem
        self._planner = planner
        self._states = regime.subsystem.sensed.structure.states
        self._sample_time = regime.structure.sample_time
        self._set_point = regime.point.x
        self._trajectory: Trajectory | None = None
        self._course: tuple[Course, float] | None = None
        self._is_to_hold = False
        self._y: Array | None = None
        self._x = self._span = np.full(len(self._states), np.nan)
        self._is_angle = np.isin(self._states, regime.subsystem.keys.angles)
        self._changes: deque[tuple[int, Array]] = deque(maxlen=_STREAM)
        self._sample = 0
        self._stream_ends = math.inf
        self.leash = math.inf
        self.is_held_back = self.has_relocated = False

    @property
    def is_led(self) -> bool:
        """Whether a leader gives it its reference, in place of any goal of its own."""
        return False

    @property
    def is_giving_way(self) -> bool:
        """Whether another vehicle or a hold has just cut into its move, so that its errors say little of its loop."""
        return False

    @property
    def driven(self) -> float:
        """The metres that a vehicle has come along its path, or infinity once it has reached the end."""
        return math.inf

    def take_over(self) -> None:
        """It has only run beside another guide so far."""

    def progress(self) -> Progress:
        """After a sample."""
        trajectory, clock = self._trajectory, self._planner.clock - self._planner.pace.speed
        wanted = trajectory.at(np.array([clock]))[0] if trajectory else self._set_point
        is_over = not (self._course or self._is_to_hold or (trajectory and clock < trajectory.last_change))
        actual = np.where(self._is_angle, nearest_turn(self._x, wanted), self._x)
        moved = self._span if trajectory else 0.0
        allowed = np.maximum(_thresholds.OUTLYING * self._model.now.scales.noise, _ARRIVED * moved)
        is_there = (np.abs(actual - wanted) <= allowed)[np.isin(self._states, self._subsystem.controlled)]
        return Progress(wanted, actual, is_over, bool(is_there.all()))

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
        self._course = None
        if set_point and not self._is_to_hold:
            self.leash = math.inf
        if self._is_to_hold and self._y is not None:  # the other states still stop
            self._brake(set(self._subsystem.controlled) - set(set_point), self._y)
            values = self._with(set_point)
        if not self._trajectory and values.tolist() == self._set_point.tolist():
            return
        self._set_point, self._trajectory, changes = values, None, self._changes
        if changes and changes[-1][0] == self._sample:
            changes.pop()
        if changes and self._sample - changes[-1][0] > _LONGEST_GAP * self._model.now.scales.response:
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

    def follow(self, course: Course | Path, elapsed: float = 0.0) -> None:
        """From the next sample on, which is `elapsed` samples after the course's time 0. A path is a vehicle's."""
        assert isinstance(course, Course)
        self._course = course, elapsed
        self._is_to_hold = False

    def foresee(self, forecast: Forecast, elapsed: float) -> None:
        """As `Forecasts.take`."""
        self._planner.forecasts.take(forecast, elapsed)

    def hold(self) -> None:
        """End any move as soon as the plan can. A set point that has been reached stays as it is."""
        self._course = None
        self._is_to_hold = self._y is not None

    def skip(self, samples: int) -> None:
        """So many samples were not taken. A trajectory keeps to the clock through them."""
        self._planner.skip(samples)
        if self._course:
            self._course = self._course[0], self._course[1] + samples

    def heed_leader(self, errors: Array | None) -> None:
        """Take the leader's errors that were copied in this sample, or None if it was not heard."""
        if len(self._model.now.gains.by_missing) > 1:  # else lost messages are a fault
            self._planner.pace.note(errors)

    def outputs(self, reading: Reading, again: bool = False) -> Array:
        """What Theta is to measure. A start asks before the first sample, which then asks `again`."""
        y, self._x = reading.y, reading.x
        if self._is_to_hold:
            self._brake(self._subsystem.controlled, y)
        elif self._course:
            self._take_up(*self._course, y)
        elif self._sample > self._stream_ends:
            self._stream_ends = math.inf
            self._planner.follow(Held(self._set_point))
        self._sample += not again
        self._y = y
        return y

    def _take_up(self, course: Course, elapsed: float, y: Array) -> None:
        reference = self.reference()
        # At a start, the reference has not yet been anywhere.
        present = self._states_with(y, self._states) if self._y is None else reference
        values = np.where(np.isnan(course.values), reference, course.values)
        for place in map(self._states.index, self._subsystem.free_angles):
            values[:, place] += nearest_turn(values[0, place], present[place]) - values[0, place]
        samples = course.times / self._sample_time - elapsed
        start = np.where(np.isnan(course.values[0]), reference, present)
        if course.first_slopes is not None and samples[0] > 1:
            slopes = np.array([self._slope(), course.first_slopes * self._sample_time])
            samples, values = curved_in(samples, values, start, slopes)
        self._trajectory = joined(samples, values, start)
        self._span = np.ptp(np.vstack([start, values]), axis=0)
        self._course, self._stream_ends, self.leash = None, math.inf, math.inf
        self._changes.clear()
        self._planner.follow(self._trajectory)

    def _slope(self) -> Array:
        """The reference's change in the sample before."""
        if self._trajectory is None:
            return np.zeros(len(self._states))
        return np.asarray(np.diff(self._trajectory.at(self._planner.clock + np.array([-1, 0])), axis=0)[0])

    def _brake(self, states: Collection[str], y: Array) -> None:
        """Hold these states where they can come to rest. A plant that lags its plan stops where it is itself."""
        self._is_to_hold = False
        if not (self._trajectory or self._planner.is_moving or self.is_held_back):
            return
        if self.is_held_back and self._trajectory:
            self._planner.relocate(y)
            self.has_relocated = True
        stopped = self._states_with(y + self._planner.braking(), states)
        if self._trajectory:  # any other state, such as a speed, goes back to what it is at rest
            stopped = np.where(np.isin(self._states, self._subsystem.controlled), stopped, self._set_point)
        reference = self.reference()
        has_arrived = np.abs(stopped - reference) <= _thresholds.WITHIN_NOISE * self._model.now.scales.noise
        self._set_point = np.where(has_arrived, reference, stopped)
        self._trajectory, self._stream_ends, self.leash = None, math.inf, 0.0
        self._changes.clear()
        self._planner.follow(Held(self._set_point))

    def _states_with(self, y: Array, states: Collection[str]) -> Array:
        """The reference, with these states changed as little as gives the outputs `y`."""
        C, reference = self._subsystem.structure.C, self.reference()
        change = np.linalg.lstsq(C, y - C @ reference, rcond=None)[0]
        return np.asarray(reference + np.isin(self._states, list(states)) * change)
