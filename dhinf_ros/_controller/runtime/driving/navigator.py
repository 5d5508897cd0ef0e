"""Chooses a vehicle's reference: its errand as it was given where that will do, and else a pursuit."""

import cmath
import copy
import math
import zlib

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.driving.errands import Errand, PlannedPath, Timetable
from dhinf_ros._controller.runtime.driving.formation import PlaceLure
from dhinf_ros._controller.runtime.driving.others import Others, others_near
from dhinf_ros._controller.runtime.driving.path_lure import PathLure
from dhinf_ros._controller.runtime.driving.pursuit import Pursuit
from dhinf_ros._controller.runtime.driving.routes import braking, timed
from dhinf_ros._controller.runtime.driving.swerving import Aim, Steady, Swerver
from dhinf_ros._controller.runtime.driving.track import Track
from dhinf_ros._controller.runtime.floor.beacon import intent_times
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._network.vehicles.paths import Path, lengths_along
from dhinf_ros._network.vehicles.poses import points_of
from dhinf_ros._network.vehicles.vehicle import Search

_REVIEWS = 0.15, 0.35  # seconds between two choices; at random, or two vehicles would mirror each other for ever
_ASKEW = 0.3  # radians off a trajectory, beyond which the steering alone would weave
_ALIGNED = 0.08  # radians, within which a pursuit has caught up with its trajectory
_OVERSPEED = 1.05  # times its top rates, which a trajectory that was accepted stays below
_PATIENCE = 1.5  # seconds for which a car waits before it looks for another route
_TRIES = 3  # further routes to a goal that it has missed


class Navigator:
    """Call `step` once a sample, after the `track` has been measured and any new errand has been given.

    Attributes:
        errand: What it was last asked to do, unless it only holds or keeps a place.
        lure: What its reference pursues, if it does.
        is_swerving: Whether it gives way to another vehicle.
        is_waiting: Whether its reference is to stand, as a car's does while its route is blocked.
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
        self._rng = np.random.default_rng(zlib.crc32(regime.structure.name.encode()))
        self._swerver = Swerver(self._vehicle, self._driving, self._step, self._rng)
        self._review_at = -math.inf
        self._tries = 0
        self.errand: Errand | None = None
        self.lure: PathLure | PlaceLure | None = None
        self.is_swerving = self.is_waiting = False
        self._free_at = 0
        self._has_route = True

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
        way = abs(self._vehicle.shift(self._rates())) * self._driving.ramp
        is_under_way = abs(complex(*goal[:2]) - self._position()) > 2 * way > 2 * self._driving.slack
        if is_under_way and self._vehicle.is_agile:
            self._begin(Timetable(np.array([self._track.time]), goal[None], goal, is_free=True))
            self._pursue()
        else:
            self._route_to(goal, tolerance)

    def keep_to(self, times: Array, poses: Array) -> None:
        """Follow a trajectory of `poses` (points, 3), at `times` in seconds from now."""
        track, start = self._track, self._track.reference()
        poses = np.where(np.isnan(poses), start, poses)
        if times[0] > 0:
            times, poses = np.r_[0, times], np.vstack([start, poses])
            poses[:, 2] = np.unwrap(poses[:, 2])
        self._tries = 0
        self._begin(errand := Timetable(track.time + times, poses, poses[-1]))
        if self._may_keep_to(errand, self._driving.slack, _ASKEW):
            track.lay(times, poses)
        else:
            self._pursue()

    def _may_keep_to(self, errand: Timetable, distance: float, angle: float) -> bool:
        """Whether the reference is within this of a trajectory, whose next seconds are free and can be driven.

        The way in from where it stood may not be, and nor may a corner between two points that are far apart.
        """
        vehicle, poses = self._vehicle, errand.at(self._track.time + self._times)
        *distances, turn = vehicle.apart(self._track.reference(), poses[0])
        changes = np.diff(vehicle.odometry(poses), axis=0)
        slips = np.abs(np.diff(points_of(poses))) ** 2 - (changes[:, :-1] ** 2).sum(axis=1)
        is_drivable = (
            np.sqrt(slips.clip(0)).sum() < self._driving.slack
            and (np.abs(changes) <= _OVERSPEED * self._times[1] * vehicle.speeds).all()
        )
        if distances[0] > distance or turn > angle or not (is_drivable or errand.is_free):
            return False
        return not self._swerver.is_in_the_way(points_of(poses), self._others(), complex(*errand.goal[:2]))

    def follow(self, path: Path) -> None:
        """Drive along what is left of a path."""
        self._tries = 0
        self._begin(PlannedPath(path, path.goal))
        self._pursue()

    def keep(self, place: PlaceLure) -> None:
        """Pursue this place in a formation, for one sample."""
        if not isinstance(self.lure, PlaceLure):
            self._review_at = -math.inf
        self.errand, self.lure, self.is_waiting = None, place, False

    def step(self) -> None:
        """Lay a new way if one is needed."""
        track, driving = self._track, self._driving
        is_stuck = self._lookout.is_braked and track.lag > driving.slack
        is_aside = self.lure and self._vehicle.is_stranded(track.pose, track.reference(), 2 * driving.slack)
        if is_stuck and self._keeps_to_routes and self.errand:
            track.relocate_beyond(0, 0)
            self._route_to(self.errand.goal, driving.miss, avoids=True)
        elif (self.errand or self.lure) and (is_stuck or (is_aside and track.lag < driving.slack)):
            track.relocate_beyond(0, 0)
            self._pursue()
        if self._lookout.k >= self._review_at:
            self._review()
            self._review_at = self._lookout.k + self._rng.uniform(*_REVIEWS) / self._step
        elif isinstance(self.lure, PlaceLure) and not self.is_swerving:
            self._lay(self._ahead(self.lure))

    @property
    def _keeps_to_routes(self) -> bool:
        """A car that has left its route could not take it up again."""
        return not self._vehicle.is_agile and isinstance(self.errand, Timetable) and self.errand.is_free

    def _review(self) -> None:
        track = self._track
        if self.errand and self._keeps_to_routes and (track.seconds_left > 0 or not self._has_route):
            return self._review_route(self.errand.goal)
        if not (self.lure or (self.errand and track.seconds_left > 0)):
            return self._mend_a_miss()
        if self.lure is None and isinstance(self.errand, Timetable):
            if self._may_keep_to(self.errand, math.inf, math.inf):
                return None
            self._pursue()
        assert self.lure is not None
        return self._review_pursuit(self.lure, self._others())

    def _review_route(self, goal: Array) -> None:
        others, k = self._others(), self._lookout.k
        way = points_of(self._track.ahead(self._times))
        self.is_waiting = not self._has_route or self._swerver.is_in_the_way(way, others, complex(*goal[:2]))
        if not self.is_waiting:
            self._free_at = k
        elif not self._has_route or (k - self._free_at) * self._step > _PATIENCE:
            self._route_to(goal, self._driving.miss, avoids=True)

    def _review_pursuit(self, lure: PathLure | PlaceLure, others: Others) -> None:
        track, errand, start = self._track, self.errand, self._track.reference()
        wish = lure.wish(self._position(), track.time)
        goal = complex(*errand.goal[:2]) if errand else lure.target(track.time, others.obstacles)
        if isinstance(errand, Timetable) and not errand.is_free and track.time < errand.times[-1]:
            if self._may_keep_to(errand, 2 * self._driving.tolerance, _ALIGNED):
                self.lure, self.is_swerving = None, False
                return track.lay(errand.times - track.time, errand.poses)
        elif errand and isinstance(lure, PathLure) and lure.has_arrived:
            return self._route_to(errand.goal, self._driving.miss)
        poses = self._ahead(copy.copy(lure))
        way = np.interp(self._times, self._pursuit.times, points_of(poses))
        target = lure.target(track.time, others.obstacles)
        self.is_swerving = (
            self._swerver.is_in_the_way(way, others, goal)
            or self._leaves_the_area(way, others)
            or (self.is_swerving and others.obstacles.are_between(self._position(), target))
        )
        if self.is_swerving:
            velocity = self._vehicle.shift(self._rates()) * cmath.rect(1, start.item(2))
            aim, now = Aim(target, lure.speed, wish), self._lookout.k * self._step
            poses = self._ahead(Steady(self._swerver.evasion(start, velocity, aim, others, now)))
        else:
            self._swerver.forget()
        return self._lay(poses)

    def _leaves_the_area(self, way: Array, others: Others) -> bool:
        """Only a car has to swing out."""
        return not (self._vehicle.is_agile or others.obstacles.hold(way).all())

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

    def _route_to(self, goal: Array, tolerance: float, avoids: bool = False) -> None:
        """Unless it `avoids` those that stand, it hopes that they will have gone."""
        track, vehicle, driving = self._track, self._vehicle, self._driving
        goal = np.where(np.isnan(goal), track.reference(), goal)
        rates = self._rates() * (not self.is_waiting)
        slowing, stopping = braking(vehicle, driving, track.reference(), rates)
        obstacles = self._others().obstacles
        kept = slice(None if avoids else 0)
        obstacles = obstacles._replace(centres=obstacles.centres[kept], radii=obstacles.radii[kept] + driving.miss)
        search = Search(obstacles.leave_free, self._rng)
        route = vehicle.route(stopping[-1], goal, tolerance if vehicle.is_agile else driving.miss, search)
        times, poses = timed(vehicle, driving, stopping[-1], route or [])
        times, poses = np.r_[slowing, slowing[-1] + times[1:]], np.vstack([stopping, poses[1:]])
        self._begin(Timetable(track.time + times, poses, goal, is_free=True))
        self._has_route, self.is_waiting = route is not None, route is None or (avoids and self.is_waiting)
        track.lay(times, poses)

    def _begin(self, errand: Errand | None) -> None:
        self.errand, self.lure = errand, None
        self.is_swerving, self._has_route, self._free_at = False, True, self._lookout.k
        self.is_waiting &= self._keeps_to_routes

    def _pursue(self) -> None:
        """From this sample on."""
        if self.errand and not self.lure:
            self.lure = self.errand.lure(self._vehicle, self._driving, self._position(), self._track.time)
        self._review_at = -math.inf

    def _others(self) -> Others:
        return others_near(self._lookout, self._step, self._leaders)

    def _position(self) -> complex:
        return complex(*self._track.reference()[:2].tolist())

    def _rates(self) -> Array:
        return self._lookout.rates if self._track.has_relocated else self._track.rates()

    def _ahead(self, lure: PathLure | PlaceLure | Steady) -> Array:
        return self._pursuit.ahead(lure, self._track.reference(), self._rates(), self._track.time)

    def _lay(self, poses: Array) -> None:
        self._track.lay(self._pursuit.times, poses, goes_on=True)
