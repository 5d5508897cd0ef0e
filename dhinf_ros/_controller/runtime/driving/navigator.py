"""Chooses a vehicle's reference: its errand as it was given where that will do, and else a pursuit."""

import cmath
import copy
import math
import random

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.driving.errands import Errand, PlannedPath, Timetable
from dhinf_ros._controller.runtime.driving.formation import PlaceLure
from dhinf_ros._controller.runtime.driving.path_lure import PathLure
from dhinf_ros._controller.runtime.driving.pursuit import Pursuit
from dhinf_ros._controller.runtime.driving.routes import best_route, timed
from dhinf_ros._controller.runtime.driving.swerving import Others, Steady, Swerver, others_near
from dhinf_ros._controller.runtime.driving.track import Track
from dhinf_ros._controller.runtime.floor.beacon import intent_times
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._network.vehicles.paths import Path, lengths_along
from dhinf_ros._network.vehicles.poses import points_of

_REVIEWS = 0.15, 0.35  # seconds between two choices; at random, or two vehicles would mirror each other for ever
_ASKEW = 0.3  # radians off a trajectory, beyond which the steering alone would weave
_ALIGNED = 0.08  # radians, within which a pursuit has caught up with its trajectory
_TRIES = 3  # further routes to a goal that it has missed


class Navigator:
    """Call `step` once a sample, after the `track` has been measured and any new errand has been given.

    Attributes:
        errand: What it was last asked to do, unless it only holds or keeps a place.
        lure: What its reference pursues, if it does.
        is_swerving: Whether it gives way to another vehicle.
    """

    def __init__(self, regime: Regime, track: Track, lookout: Lookout) -> None:
        subsystem = regime.subsystem
        assert subsystem.vehicle is not None
        self._vehicle = subsystem.vehicle
        self._driving = regime.driving
        self._track = track
        self._lookout = lookout
        self._step = regime.structure.sample_time
        self._times = intent_times(self._step)
        self._leaders = () if subsystem.keys.places else subsystem.keys.leaders
        self._pursuit = Pursuit(self._vehicle, self._driving, self._step)
        self._swerver = Swerver(self._vehicle, self._driving, self._step)
        self._rng = random.Random(regime.structure.name)
        self._review_at = -math.inf
        self._tries = 0
        self.errand: Errand | None = None
        self.lure: PathLure | PlaceLure | None = None
        self.is_swerving = False

    @property
    def remaining(self) -> float:
        """The metres that the reference has yet to go."""
        if isinstance(self.lure, PathLure):
            return self.lure.remaining(self._position())
        return float(lengths_along(self._track.ahead(np.linspace(0, max(self._track.seconds_left, 0), 50)))[-1])

    def stand(self, pose: Array) -> None:
        """Have no errand, and stay at this `pose` (3,)."""
        self._begin(None)
        self._track.lay(np.zeros(1), pose[None])

    def go_to(self, goal: Array, tolerance: float) -> None:
        """Reach this pose (3,). A distance within the `tolerance` is worth no manoeuvre."""
        self._tries = 0
        speed = abs(self._vehicle.shift(self._rates()))
        is_far = abs(complex(*goal[:2]) - self._position()) > 2 * speed * self._driving.ramp
        self._route_to(goal, tolerance, is_under_way=is_far and speed * self._driving.ramp > self._driving.slack)

    def keep_to(self, times: Array, poses: Array) -> None:
        """Follow a trajectory of `poses` (points, 3), at `times` in seconds from now."""
        track, start = self._track, self._track.reference()
        poses = np.where(np.isnan(poses), start, poses)
        if times[0] > 0:
            times, poses = np.r_[0, times], self._led_in(start, poses)
        self._tries = 0
        self._begin(errand := Timetable(track.time + times, poses, poses[-1]))
        *distances, turn = self._vehicle.apart(start, errand.at(track.time))
        if distances[0] > self._driving.slack or turn > _ASKEW or self._starts_sideways(poses):
            self._pursue()
        else:
            track.lay(times, poses)

    def _led_in(self, start: Array, poses: Array) -> Array:
        joined = np.vstack([start, poses])
        joined[:, 2] = np.unwrap(joined[:, 2])
        return joined

    def _starts_sideways(self, poses: Array) -> bool:
        """Whether the first step is not one that the vehicle can drive, as on a way in from where it stands."""
        driven = self._vehicle.driven(poses[0], self._vehicle.odometry(poses[:2])[-1])
        return bool(self._vehicle.apart(driven, poses[:2][-1])[0] > self._driving.slack)

    def follow(self, path: Path, aged: float) -> None:
        """Drive along a path that was sent so many seconds ago."""
        self._tries = 0
        self._begin(PlannedPath(path, path.goal, aged))
        self._pursue()

    def keep(self, place: PlaceLure) -> None:
        """Pursue this place in a formation, for one sample."""
        if not isinstance(self.lure, PlaceLure):
            self._review_at = -math.inf
        self.errand, self.lure = None, place

    def step(self) -> None:
        """Lay a new way if one is needed."""
        track, driving = self._track, self._driving
        is_stuck = self._lookout.is_braked and track.lag > driving.slack
        is_aside = self.lure and self._vehicle.is_stranded(track.pose, track.reference(), 2 * driving.slack)
        if (self.errand or self.lure) and (is_stuck or (is_aside and track.lag < driving.slack)):
            track.relocate_beyond(0, 0)
            self._pursue()
        if self._lookout.k >= self._review_at:
            self._review()
            self._review_at = self._lookout.k + self._rng.uniform(*_REVIEWS) / self._step
        elif isinstance(self.lure, PlaceLure) and not self.is_swerving:
            self._lay(self._ahead(self.lure))

    def _review(self) -> None:
        track = self._track
        if not (self.lure or (self.errand and track.seconds_left > 0)):
            return self._mend_a_miss()
        others = others_near(self._lookout, self._step, self._leaders)
        if self.lure is None and self.errand:
            if not self._swerver.is_in_the_way(
                points_of(track.ahead(self._times)), others, complex(*self.errand.goal[:2])
            ):
                return None
            self._pursue()
        assert self.lure is not None
        return self._review_pursuit(self.lure, others)

    def _review_pursuit(self, lure: PathLure | PlaceLure, others: Others) -> None:
        track, errand, start = self._track, self.errand, self._track.reference()
        wish = lure.wish(self._position(), track.time)
        goal = complex(*errand.goal[:2]) if errand else lure.target(track.time, others.obstacles)
        if isinstance(errand, Timetable) and not errand.is_free and track.time < errand.times[-1]:
            if self._has_caught_up(errand, others):
                self.lure, self.is_swerving = None, False
                return track.lay(errand.times - track.time, errand.poses)
        elif errand and isinstance(lure, PathLure) and lure.has_arrived:
            return self._route_to(errand.goal, self._driving.miss)
        poses = self._ahead(copy.copy(lure))
        way = np.interp(self._times, self._pursuit.times, points_of(poses))
        self.is_swerving = self._swerver.is_in_the_way(way, others, goal) or self._leaves_the_area(way, others)
        if self.is_swerving:
            velocity = self._vehicle.shift(self._rates()) * cmath.rect(1, start.item(2))
            target = lure.target(track.time, others.obstacles)
            poses = self._ahead(Steady(self._swerver.evasion(start, velocity, wish, lure.speed, target, others)))
        else:
            self._swerver.chosen = None
        return self._lay(poses)

    def _leaves_the_area(self, way: Array, others: Others) -> bool:
        """Only a car has to swing out."""
        return not (self._vehicle.is_agile or others.obstacles.hold(way).all())

    def _has_caught_up(self, errand: Timetable, others: Others) -> bool:
        time = self._track.time
        *distances, turn = self._vehicle.apart(self._track.reference(), errand.at(time))
        if distances[0] > 2 * self._driving.tolerance or turn > _ALIGNED:
            return False
        ahead = np.array([errand.at(time + seconds) for seconds in self._times])
        is_blocked = self._swerver.is_in_the_way(points_of(ahead), others, complex(*errand.goal[:2]))
        return not (is_blocked or (time < errand.times[1] and self._starts_sideways(errand.poses)))

    def _mend_a_miss(self) -> None:
        """At rest the steering cannot move it sideways, as after a push or a correction of its position."""
        track, driving = self._track, self._driving
        if not self.errand or track.seconds_left > -2 * driving.ramp or self._lookout.placement.correction is not None:
            return
        if not self._vehicle.is_stranded(track.pose, track.reference(), driving.miss):
            self._tries = 0
        elif self._tries < _TRIES and track.lag < driving.slack:
            self._tries += 1
            track.relocate_beyond(0, 0)
            self._route_to(self.errand.goal, driving.tolerance)

    def _route_to(self, goal: Array, tolerance: float, is_under_way: bool = False) -> None:
        track, start = self._track, self._track.reference()
        goal = np.where(np.isnan(goal), start, goal)
        obstacles = others_near(self._lookout, self._step, self._leaders).obstacles
        tolerance = tolerance if self._vehicle.is_agile else self._driving.miss
        route = best_route(self._vehicle, start, goal, tolerance, obstacles)
        times, poses = timed(self._vehicle, self._driving, start, route)
        self._begin(Timetable(track.time + times, poses, goal, is_free=True))
        if is_under_way:
            self._pursue()
        else:
            track.lay(times, poses)

    def _begin(self, errand: Errand | None) -> None:
        self.errand, self.lure, self.is_swerving = errand, None, False

    def _pursue(self) -> None:
        """From this sample on."""
        if self.errand and not self.lure:
            self.lure = self.errand.lure(self._vehicle, self._driving, self._position(), self._track.time)
        self._review_at = -math.inf

    def _position(self) -> complex:
        return complex(*self._track.reference()[:2].tolist())

    def _rates(self) -> Array:
        return self._lookout.rates if self._track.has_relocated else self._track.rates()

    def _ahead(self, lure: PathLure | PlaceLure | Steady) -> Array:
        return self._pursuit.ahead(lure, self._track.reference(), self._rates(), self._track.time)

    def _lay(self, poses: Array) -> None:
        self._track.lay(self._pursuit.times, poses, goes_on=True)
