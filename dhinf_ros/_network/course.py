"""A trajectory as a user gives it: where some of a subsystem's outputs are to be, and when."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.vehicles.paths import Path, lengths_along, path_through

TIME = "time"
ENDED = "trajectory: it ended"
_ROUNDING = 1.02  # times a vehicle's top speed, for a path whose points or times are rounded
_SHARP = 1.15  # times the bend that a car's own plans keep to, which is about its sharpest
_MOST_POINTS = 20_000  # that a curve is given


class Course(NamedTuple):
    """At `times` in seconds, the `values` (times, outputs) of the sensed outputs. One that is not given is NaN.

    If its sender gave velocities, `first_slopes` (outputs,) are those at its first point, in units a second.
    """

    times: Array
    values: Array
    first_slopes: Array | None = None


def is_trajectory(table: Mapping[str, Any]) -> bool:
    """Whether it has lists, of outputs and mostly of times, where set points have a number for each output."""
    return any(isinstance(values, list) for values in table.values())


def velocity_column(output: str) -> str:
    """The name under which a trajectory gives an output's velocities."""
    return f"{output}.velocity"


def cubic(samples: Array, knots: Array, values: Array, slopes: Array) -> Array:
    """The curve through `values` (knots, outputs) with these `slopes`, at `samples` within the `knots`."""
    first = (np.searchsorted(knots, samples, side="right") - 1).clip(0, len(knots) - 2)
    width = np.diff(knots)[first, None]
    share = (samples - knots[first])[:, None] / width
    rise = values[first + 1] - values[first]
    bulge = (1 - share) * (width * slopes[first] - rise) - share * (width * slopes[first + 1] - rise)
    return np.asarray(values[first] + share * (rise + (1 - share) * bulge))


def timed_columns(table: Mapping[str, Any], what: str, kind: str) -> tuple[Array, dict[str, Array]]:
    """The times and the other columns of a table. `BadInput` calls the table `what`, and a column a `kind`."""
    try:
        columns = {name: np.array(values, dtype=float, ndmin=1) for name, values in table.items()}
    except (TypeError, ValueError):
        raise BadInput(f"{what}: expected a sequence of numbers for the time and for each {kind}") from None
    times = columns.pop(TIME, np.empty(0))
    if not (columns and times.size) or any(values.shape != (times.size,) for values in (times, *columns.values())):
        raise BadInput(f"{what}: expected `{TIME}` and some {kind}s, all of one length")
    for name, values in {TIME: times, **columns}.items():
        if not np.isfinite(values).all():
            raise BadInput(f"{what}: {name} is not finite at point {np.argmin(np.isfinite(values)) + 1}")
    if (np.diff(times) <= 0).any():
        raise BadInput(f"{what}: the time does not go on after {times[np.argmax(np.diff(times) <= 0)]:g} s")
    return times, columns


def checked_way(subsystem: Subsystem, table: Mapping[str, Any]) -> Course | Path:
    """As `checked_course`. A vehicle's table with no `time` is a path."""
    if subsystem.vehicle is None or TIME in table:
        return checked_course(subsystem, table)
    *position, yaw = subsystem.sensed.structure.states
    if stranger := next((name for name in table if name not in (*position, yaw)), None):
        raise BadInput(f"path: found '{stranger}', expected a measured output: {listing([*position, yaw])}")
    try:
        x, y = (np.array(table[name], dtype=float, ndmin=1) for name in position)
        poses = np.column_stack([x, y, np.array(table.get(yaw, x * np.nan), dtype=float, ndmin=1)])
    except (KeyError, TypeError, ValueError):
        raise BadInput(f"path: expected sequences of numbers for {listing(position)}, all of one length") from None
    if poses.shape[1] != 3 or not (len(poses) and np.isfinite(poses[:, :2]).all()) or np.isinf(poses).any():
        raise BadInput("path: expected some poses, with finite positions")
    _require_within(subsystem, poses, "path", lambda point: f"point {point + 1}")
    return path_through(subsystem.vehicle, poses, poses[-1])


def checked_course(subsystem: Subsystem, table: Mapping[str, Any]) -> Course:
    """From `time` and some outputs, each a sequence of numbers. Raises `BadInput` for one that cannot be followed."""
    sensed = subsystem.sensed
    states, measured = sensed.structure.states, sensed.structure.measured_states
    times, columns = timed_columns(table, "trajectory", "output")
    velocities = {velocity_column(state) for state in measured if state in columns} - set(measured)
    for name in columns.keys() - {*measured, *velocities}:
        raise BadInput(f"trajectory: found '{name}', expected a measured output: {listing(measured)}")
    absent = np.full(len(times), np.nan)
    values = np.column_stack([columns.get(state, absent) for state in states])
    # An angle that wraps between two points goes the short way.
    for place in map(states.index, states[-1:] if subsystem.vehicle else subsystem.free_angles):
        values[:, place] = np.unwrap(values[:, place]) if states[place] in columns else np.nan
    course = Course(times, values)
    if velocities & columns.keys():
        slopes = np.column_stack([columns.get(velocity_column(state), absent) for state in states])
        course = _curved(course, slopes, sensed.structure.sample_time)
    _require_within(subsystem, course.values, "trajectory", lambda point: f"{course.times[point]:g} s")
    return _drivable(subsystem, course) if subsystem.vehicle else course


def _curved(course: Course, slopes: Array, sample_time: float) -> Course:
    """With points about a sample apart, on a cubic for each output that has `slopes` (times, outputs)."""
    times, values, _ = course
    if len(times) == 1:
        return Course(times, values, slopes[0])
    step = max(sample_time, (times[-1] - times[0]) / _MOST_POINTS)
    counts = np.r_[0, np.cumsum(np.ceil(np.diff(times) / step))]
    dense = np.interp(np.arange(counts[-1] + 1), counts, times)
    straight = np.column_stack([np.interp(dense, times, column) for column in values.T])
    return Course(dense, np.where(np.isnan(slopes[0]), straight, cubic(dense, times, values, slopes)), slopes[0])


def _require_within(subsystem: Subsystem, values: Array, what: str, where: Callable[[int], str]) -> None:
    sensed = subsystem.sensed
    states = sensed.structure.states
    ranges = {"limits": sensed.limits(states)}
    if subsystem.vehicle:  # other plants give way at a band, but a vehicle's is the area in which it may drive
        ranges["band"] = sensed.bands
    for name, (low, high) in ranges.items():
        for point, place in np.argwhere((values < low) | (values > high))[:1]:
            raise BadInput(
                f"{what}: {states[place]} is {values[point, place]:g} at {where(point)}, outside its {name} "
                f"[{low[place]:g}, {high[place]:g}]"
            )


def require_unfinished(course: Course, elapsed: float) -> None:
    """Raises `BadInput` for a course that is over, so many seconds after its time 0."""
    if (past := elapsed - course.times[-1]) > 0:
        raise BadInput(f"{ENDED} {past:.3g} s ago")


def _drivable(subsystem: Subsystem, course: Course) -> Course:
    vehicle = subsystem.vehicle
    assert vehicle is not None
    if np.isnan(course.values[:, :2]).any():
        raise BadInput(f"trajectory: a vehicle needs {listing(subsystem.sensed.structure.states[:2])}")
    poses = vehicle.completed(course.values)
    rates = np.diff(vehicle.odometry(poses), axis=0) / np.diff(course.times)[:, None]
    if np.isnan(poses[:, 2]).any():  # it keeps a yaw that is not known yet
        rates[:, :-1] = (np.diff(lengths_along(poses)) / np.diff(course.times))[:, None]
    low, high = vehicle.rate_limits
    room = (_ROUNDING - 1) * vehicle.speeds
    for point, place in np.argwhere((rates < low - room) | (rates > high + room))[:1]:
        raise BadInput(
            f"trajectory: it needs {subsystem.keys.inputs[place]} = {rates[point, place]:.3g} at "
            f"{course.times[point]:g} s, outside its limits [{low[place]:g}, {high[place]:g}]"
        )
    for time, (*lengths, turning) in zip(course.times.tolist(), rates.tolist() * (not vehicle.is_agile), strict=False):
        if abs(turning - vehicle.feasible(_SHARP * lengths[0], turning)) > room[-1]:
            raise BadInput(f"trajectory: at {time:g} s it bends more sharply than the vehicle can steer")
    return Course(course.times, poses)
