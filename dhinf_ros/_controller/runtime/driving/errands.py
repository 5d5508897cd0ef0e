"""What a vehicle has been asked to do, on the floor and on its reference's clock."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.driving.path_lure import PathLure, Schedule
from dhinf_ros._network.vehicles.paths import Path, lengths_along, path_through
from dhinf_ros._network.vehicles.vehicle import Vehicle

_SMOOTHING = 0.25  # metres; it takes the steps out of a path on a grid of 5 cm
_STALE = 2.0  # seconds of driving, by which a planner's start may be behind the vehicle


class Errand(Protocol):
    """`goal` is the pose (3,) that it ends at. Its yaw may be NaN."""

    goal: Array

    def lure(self, vehicle: Vehicle, driving: Driving, position: complex, time: float) -> PathLure:
        """For a reference that has to find its own way, from this `position` at this `time`."""


@dataclass
class Timetable:
    """A trajectory: `poses` (points, 3) at `times`. A route to a goal is one that `is_free` to go another way."""

    times: Array
    poses: Array
    goal: Array
    is_free: bool = False

    def at(self, times: Array | float) -> Array:
        """The poses (..., 3) that are due."""
        return np.array([np.interp(times, self.times, column) for column in self.poses.T]).T

    def lure(self, vehicle: Vehicle, driving: Driving, position: complex, time: float) -> PathLure:
        """As `Errand.lure`."""
        poses = self.poses[-1:] if self.is_free else self.poses
        path, lengths = path_through(vehicle, poses, self.goal), lengths_along(poses)
        if self.is_free:
            path = Path([leg._replace(poses=leg.poses * [1, 1, np.nan]) for leg in path.legs], self.goal)
            lure = PathLure(vehicle, driving, path, driving.speed, None, 0.0)
        else:
            schedule = Schedule(self.times.tolist(), lengths.tolist(), poses[:, 2].tolist())
            lure = PathLure(vehicle, driving, path, float(driving.utmost[1, 0]), schedule, 0.0)
        due = float(np.interp(time, self.times[: len(lengths)], lengths))
        here = complex(*self.at(time)[:2])
        lure.join(position, due - 2 * abs(position - here) - driving.slack, due)
        return lure


@dataclass
class PlannedPath:
    """A `path` with no times."""

    path: Path
    goal: Array

    def lure(self, vehicle: Vehicle, driving: Driving, position: complex, time: float) -> PathLure:
        """As `Errand.lure`. A path that ends near its start is still driven whole."""
        lure = PathLure(vehicle, driving, self.path, driving.path_speed, None, _SMOOTHING)
        lure.join(position, self.path.driven, self.path.driven)
        off = lure.distance(position)
        lure.join(position, self.path.driven, self.path.driven + off + min(off, _STALE * vehicle.top_speed))
        return lure
