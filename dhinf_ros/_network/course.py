"""A trajectory as a user gives it: where some of a subsystem's outputs are to be, and when."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.model import Subsystem

TIME = "time"
_ROUNDING = 1.02  # times a vehicle's top speed, for a path whose points or times are rounded


class Course(NamedTuple):
    """At `times` in seconds, the `values` (times, outputs) of the sensed outputs. One that is not given is NaN."""

    times: Array
    values: Array


def is_trajectory(table: Mapping[str, Any]) -> bool:
    """Whether it has lists of times and of outputs, where set points have a number for each output."""
    return isinstance(table.get(TIME), list)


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


def checked_course(subsystem: Subsystem, table: Mapping[str, Any]) -> Course:
    """From `time` and some outputs, each a sequence of numbers. Raises `BadInput` for one that cannot be followed."""
    sensed = subsystem.sensed
    states, measured = sensed.structure.states, sensed.structure.measured_states
    times, columns = timed_columns(table, "trajectory", "output")
    for name in columns.keys() - set(measured):
        raise BadInput(f"trajectory: found '{name}', expected a measured output: {listing(measured)}")
    values = np.column_stack([columns.get(state, np.full(len(times), np.nan)) for state in states])
    # Other plants give way at a band, but a vehicle's band is the area in which it may drive.
    for what, (low, high) in {
        "limits": sensed.limits(states),
        **({"band": sensed.bands} if subsystem.vehicle else {}),
    }.items():
        for point, place in np.argwhere((values < low) | (values > high))[:1]:
            raise BadInput(
                f"trajectory: {states[place]} is {values[point, place]:g} at {times[point]:g} s, outside its {what} "
                f"[{low[place]:g}, {high[place]:g}]"
            )
    # An angle that wraps between two points goes the short way.
    for place in map(states.index, subsystem.free_angles):
        values[:, place] = np.unwrap(values[:, place]) if states[place] in columns else np.nan
    return _drivable(subsystem, Course(times, values)) if subsystem.vehicle else Course(times, values)


def require_unfinished(course: Course, elapsed: float) -> None:
    """Raises `BadInput` for a course that is over, so many seconds after its time 0."""
    if (past := elapsed - course.times[-1]) > 0:
        raise BadInput(f"trajectory: it ended {past:.3g} s ago")


def _drivable(subsystem: Subsystem, course: Course) -> Course:
    assert subsystem.vehicle is not None
    if np.isnan(course.values[:, :2]).any():
        raise BadInput(f"trajectory: a vehicle needs {listing(subsystem.sensed.structure.states[:2])}")
    poses = subsystem.vehicle.completed(course.values)
    inputs = np.diff(subsystem.vehicle.odometry(poses), axis=0) / np.diff(course.times)[:, None]
    low, high, _ = subsystem.input_limits
    room = (_ROUNDING - 1) * subsystem.speeds
    for point, place in np.argwhere((inputs < low - room) | (inputs > high + room))[:1]:
        raise BadInput(
            f"trajectory: it needs {subsystem.keys.inputs[place]} = {inputs[point, place]:.3g} at "
            f"{course.times[point]:g} s, outside its limits [{low[place]:g}, {high[place]:g}]"
        )
    return Course(course.times, poses)
