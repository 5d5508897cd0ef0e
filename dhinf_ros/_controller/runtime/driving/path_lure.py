"""The lure of a path: a point that stays a little ahead on it, as in pure pursuit."""

import math
from bisect import bisect
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.driving.pursuit import BRAKING, settling_time
from dhinf_ros._controller.runtime.driving.roadmap import Obstacles
from dhinf_ros._network.vehicles.paths import Leg, Path
from dhinf_ros._network.vehicles.poses import points_of
from dhinf_ros._network.vehicles.vehicle import Vehicle, Wish

_SPACING = 0.02  # metres between the points that are kept
_MOST_POINTS = 50_000
_RETURNING = 1.5  # times its distance from the path, by which it looks further ahead, so as to join at a slant
_SIGHT = 4.0  # seconds of the path ahead, whose end is what it makes for around an obstacle


class Schedule(NamedTuple):
    """At `times` on the reference's clock, the `lengths` along the path that are due, and the `yaws`."""

    times: list[float]
    lengths: list[float]
    yaws: list[float]

    def at(self, time: float) -> tuple[float, float, float]:
        """The length, the speed and the yaw."""
        after = bisect(self.times, time)
        if not 0 < after < len(self.times):
            return self.lengths[-bool(after)], 0.0, self.yaws[-bool(after)]
        seconds = self.times[after] - self.times[after - 1]
        share = (self.times[after] - time) / seconds
        rise = self.lengths[after] - self.lengths[after - 1]
        return (
            self.lengths[after] - share * rise,
            rise / seconds,
            self.yaws[after] - share * (self.yaws[after] - self.yaws[after - 1]),
        )


class _Line:
    """A leg with even `points`, which are smoothed over so many metres. It runs from the length `start` to `end`."""

    def __init__(self, leg: Leg, smoothing: float) -> None:
        self.gear = leg.gear
        self.start, self.end = leg.lengths[[0, -1]].tolist()
        self.lengths = np.linspace(self.start, self.end, min(2 + int((self.end - self.start) / _SPACING), _MOST_POINTS))
        self._spacing = (self.end - self.start) / (len(self.lengths) - 1) or math.inf
        points = np.interp(self.lengths, leg.lengths, points_of(leg.poses))
        if half := min(int(smoothing / 2 / self._spacing), len(points) - 1):
            weights = np.hanning(2 * half + 3)[1:-1]
            points = np.convolve(np.pad(points, half, "reflect", reflect_type="odd"), weights / weights.sum(), "valid")
        self.points = points
        self._points = points.tolist()
        self._yaws = np.interp(self.lengths, leg.lengths, np.unwrap(leg.poses[:, 2])).tolist()

    def at(self, length: float) -> complex:
        """Beyond its end it goes straight on."""
        place = (length - self.start) / self._spacing
        first = min(int(place), len(self._points) - 2)
        return complex(self._points[first] + (place - first) * (self._points[first + 1] - self._points[first]))

    def yaw_at(self, length: float) -> float:
        return float(self._yaws[min(int((length - self.start) / self._spacing), len(self._yaws) - 1)])


class PathLure:
    """As `Lure`. It keeps to the `schedule` if there is one, and else to the `speed`.

    Attributes:
        length: How far along the path it has come.
        has_arrived: Whether that is the end of the last leg.
    """

    def __init__(
        self, vehicle: Vehicle, driving: Driving, path: Path, speed: float, schedule: Schedule | None, smoothing: float
    ) -> None:
        self._lines = [_Line(leg, smoothing) for leg in path.legs]
        self._goal_yaw = path.goal.item(2)
        self._is_agile = vehicle.is_agile
        self._driving = driving
        self._settling = settling_time(driving)
        self._braking = BRAKING * float(np.abs(driving.utmost[:, 0]).max()) / driving.ramp
        self._schedule = schedule
        self.speed = speed
        self._leg = 0
        self.length = self._lines[0].start
        self._left = math.inf
        self.has_arrived = False

    @property
    def gear(self) -> int:
        """That of the present leg."""
        return self._lines[self._leg].gear

    def distance(self, position: complex) -> float:
        """From this `position` to the point that it has come to."""
        return abs(self._lines[self._leg].at(self.length) - position)

    def remaining(self, position: complex) -> float:
        """The metres from this `position` to the end."""
        last = self._lines[-1]
        return max(last.end - self.length + self.distance(position), abs(last.at(last.end) - position))

    def join(self, position: complex, least: float, most: float) -> None:
        """Go on from the point that is nearest to `position`, between these two lengths along the path."""
        nearest = math.inf
        for leg, line in enumerate(self._lines):
            is_open = (line.lengths >= min(least, self._lines[-1].end)) & (line.lengths <= most + _SPACING)
            distances = np.where(is_open, np.abs(line.points - position), np.inf)
            if distances.min() < nearest - self._driving.slack:  # a later leg may run back over this one
                nearest = distances.min()
                self._leg, self.length = leg, line.lengths.item(distances.argmin())

    def wish(self, position: complex, time: float) -> Wish:
        """As `Lure.wish`."""
        line, settling, driving = self._lines[self._leg], self._settling, self._driving
        off = self.distance(position)
        speed, facing = self.speed, line.yaw_at(self.length)
        if self._schedule:
            due, speed, facing = self._schedule.at(time)
            speed = max(speed + (due - self.length) / (2 * settling), off / (2 * settling) * self._is_agile, 0)
        ahead = max(2 * settling * min(speed, self.speed), driving.slack)
        if chord := line.at(self.length + ahead) - (here := line.at(self.length)):
            onward = ((position - here) * chord.conjugate()).real / abs(chord)
            self.length = min(self.length + min(max(onward, 0), ahead), line.end)
        lure = self.length + ahead + _RETURNING * self.distance(position)
        left = line.end - self.length
        if self._is_agile:
            lure, left = min(lure, line.end), max(left, abs(line.at(line.end) - position))
        is_past = self._left < left < driving.slack
        self._left = left
        if left < driving.tolerance or is_past:
            self._end_leg()
        facing = self._goal_yaw if math.isnan(facing) else facing
        if self.has_arrived or left < driving.tolerance or speed * 2 * settling < driving.tolerance:
            return Wish(0, facing if self._schedule else math.nan)
        way = line.at(lure) - position
        speed = min(speed, math.sqrt(2 * self._braking * left), left / settling)
        return Wish(speed * way / (abs(way) or 1), facing, line.gear)

    def _end_leg(self) -> None:
        self._left = math.inf
        self.has_arrived = self._leg + 1 == len(self._lines)
        self._leg += not self.has_arrived
        self.length = self._lines[self._leg].end if self.has_arrived else self._lines[self._leg].start

    def target(self, time: float, obstacles: Obstacles) -> complex:
        """What to make for if the path is blocked: the first free point well ahead, or else the end of the leg."""
        line = self._lines[self._leg]
        first = int(np.searchsorted(line.lengths, self.length + _SIGHT * self.speed))
        points: Array = line.points[first : first + _MOST_POINTS // 100]
        is_free = (np.abs(points[:, None] - obstacles.centres) > obstacles.radii).all(axis=1)
        return complex(points[is_free.argmax()]) if is_free.any() else line.at(line.end)
