"""A follower's place in a formation, and the pace that its leader is to keep for it."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.driving.pursuit import settling_time
from dhinf_ros._controller.runtime.driving.roadmap import Obstacles
from dhinf_ros._controller.runtime.floor.beacon import Intent, intent_times
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.vehicles.poses import points_of
from dhinf_ros._network.vehicles.vehicle import Wish

_SILENCE = 2  # steps of an intent, after which a beacon is too old to drive by
_EASY = 0.9  # of its utmost speed, that a follower's place may have
_CRAWL = 0.15  # of its cruising speed; below it, an error within the noise is left alone
_ASIDE = 0.3  # the cosine of the angle to the leader's heading, below which either gear will do
_CLOSE = 10  # slacks from its place, within which it may reverse


def kept_pace(distance: float, slack: float) -> float:
    """All of it for a vehicle that lags by no more than its `slack`, and none at twice as much."""
    return min(max(2 - distance / slack, 0.0), 1.0)


def followers_wish(lookout: Lookout, sample_time: float) -> float:
    """The highest pace that all of a vehicle's followers can keep. It waits for one that it does not hear."""
    beacons = (lookout.traffic.beacons.get(name) for name in lookout.traffic.followers)
    silence = _SILENCE * intent_times(sample_time)[1]
    return min(
        (one.intent.wish if one and lookout.traffic.age(one) <= silence else 0.0 for one in beacons), default=1.0
    )


class PlaceLure:
    """As `Lure`, for a place that is at `points` with `yaws`, both (times,), every `step` seconds from `start` on."""

    gear = 1

    def __init__(
        self, subsystem: Subsystem, driving: Driving, points: Array, yaws: Array, start: float, step: float
    ) -> None:
        assert subsystem.vehicle is not None
        self._points, self._yaws = points.tolist(), yaws.tolist()
        self._start, self._step = start, step
        self._driving = driving
        self._is_agile = subsystem.vehicle.is_agile
        self._settling = settling_time(driving)
        # One that must turn to change its direction has to begin that much earlier.
        self._lead = self._settling * (len(subsystem.vehicle.states) == 2) + subsystem.structure.sample_time / 2
        self.speed = float(driving.utmost[1, 0])
        self.needed_speed = float(np.abs(np.diff(points[: len(points) // 2 + 1])).max() / step)

    def at(self, time: float) -> complex:
        """The place. Beyond the last point it goes straight on."""
        place = (time - self._start) / self._step
        first = min(max(int(place), 0), len(self._points) - 2)
        return complex(self._points[first] + (place - first) * (self._points[first + 1] - self._points[first]))

    def _yaw_at(self, time: float) -> float:
        place = min(max((time - self._start) / self._step, 0), len(self._yaws) - 1.001)
        before, after = self._yaws[int(place) : int(place) + 2]
        return float(before + place % 1 * (after - before))

    def distance(self, position: complex, time: float) -> float:
        """From the place, as far as the vehicle could close it while the place stands."""
        error = self.at(time) - position
        return abs(error) if self._is_agile else abs((error * cmath.rect(1, -self._yaw_at(time))).real)

    def wish(self, position: complex, time: float) -> Wish:
        """As `Lure.wish`."""
        driving, facing = self._driving, self._yaw_at(time + self._settling)
        heading = cmath.rect(1, facing)
        later = time + self._lead
        velocity = (self.at(later + self._step / 2) - self.at(later - self._step / 2)) / self._step
        error = self.at(time) - position
        moving = min(abs(velocity) / (_CRAWL * driving.speed), 1.0)
        if not self._is_agile:
            along = (error / heading).real * heading
            error = along + moving * (error - along)
        if abs(error) < driving.tolerance:
            error *= moving
        wanted = velocity + error / (2 * self._settling)
        if abs(wanted) * 4 * self._settling < driving.tolerance:
            return Wish(0, facing)
        onward = (wanted / heading).real / abs(wanted)
        gear = (
            1
            if abs(error) > _CLOSE * driving.slack and self._is_agile
            else int(math.copysign(abs(onward) > _ASIDE, onward))
        )
        return Wish(wanted, facing, gear)

    def target(self, time: float, obstacles: Obstacles) -> complex:
        """What to make for if its way is blocked: where the place will be."""
        return complex(self._points[-1])


class Place(NamedTuple):
    """A follower's `lure`, and what its leaders' `intent` says of their formation."""

    lure: PlaceLure
    intent: Intent


class Formation:
    """A follower's side of it. With several leaders, its place is the mean of its places in their frames."""

    def __init__(self, subsystem: Subsystem, driving: Driving) -> None:
        self._subsystem = subsystem
        self._driving = driving
        self._places = {
            name: complex(*place) for name, place in zip(subsystem.keys.leaders, subsystem.keys.places, strict=True)
        }
        self._sample_time = subsystem.structure.sample_time
        self._times = intent_times(self._sample_time)
        self._gap = 0.0

    def place(self, lookout: Lookout, time: float) -> Place | None:
        """Call it once a sample, at this `time` of the reference. None while any leader is not heard."""
        points, headings, intents = [], [], []
        for name, offset in self._places.items():
            beacon = lookout.traffic.beacons.get(name)
            if beacon is None or lookout.traffic.age(beacon) > _SILENCE * self._times[1]:
                return None
            poses = _later(beacon.intent.poses, (lookout.k - beacon.k) * self._sample_time / self._times[1])
            headings.append(np.exp(1j * poses[:, 2]))
            points.append(points_of(poses) + offset * headings[-1])
            intents.append(beacon.intent)
        heading = np.sum(headings, axis=0)
        yaws = np.unwrap(np.angle(heading))
        lure = PlaceLure(
            self._subsystem, self._driving, self._behind(np.mean(points, axis=0), yaws), yaws, time, self._times[1]
        )
        return Place(lure, max(intents, key=lambda intent: intent.ordered_at))

    def _behind(self, points: Array, yaws: Array) -> Array:
        """With the gap that grows with speed. That lags the leader's speed, so no surge grows down a column."""
        if not (seconds := self._subsystem.keys.time_gap):
            return points
        headings, step = np.exp(1j * yaws), self._times[1]
        speeds = np.maximum((np.diff(points) / headings[:-1]).real / step, 0).tolist()
        gaps = [self._gap]
        for speed in speeds:
            gaps.append(gaps[-1] - math.expm1(-step / seconds) * (seconds * speed - gaps[-1]))
        self._gap += (gaps[1] - gaps[0]) * self._sample_time / step
        return np.asarray(points - np.array(gaps) * headings)

    def wish(self, place: Place, position: complex, time: float, slack: float) -> float:
        """The highest pace that this vehicle can keep, from this `position`. It may be `slack` off its place."""
        lure = place.lure
        easy = (
            place.intent.pace * _EASY * lure.speed / lure.needed_speed
            if place.intent.pace and lure.needed_speed
            else 1.0
        )
        return min(easy, kept_pace(lure.distance(position, time), slack))


def _later(poses: Array, steps: float) -> Array:
    """An intent's `poses` (points, 3), so many of its steps later. Beyond its end it goes straight on."""
    places = np.arange(len(poses)) + steps
    first = places.astype(int).clip(0, len(poses) - 2)
    return np.asarray(poses[first] + (places - first)[:, None] * (poses[first + 1] - poses[first]))
