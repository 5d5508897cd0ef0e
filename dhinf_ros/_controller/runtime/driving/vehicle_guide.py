"""A vehicle's guide: from goals, trajectories, paths and its place in a formation to a planner's source."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.driving.errands import Timetable
from dhinf_ros._controller.runtime.driving.formation import Formation, Place, followers_wish, kept_pace
from dhinf_ros._controller.runtime.driving.navigator import Navigator
from dhinf_ros._controller.runtime.driving.path_lure import PathLure
from dhinf_ros._controller.runtime.driving.track import Track
from dhinf_ros._controller.runtime.floor.beacon import Intent, intent_times
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._controller.runtime.reference.guide import Guide, Progress
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._network.course import Course
from dhinf_ros._network.vehicles.paths import Path
from dhinf_ros._network.vehicles.poses import points_of

_TURNED_AWAY = 0.3  # radians from its reference, beyond which a new way begins at the vehicle
_ALIGNED = 0.05  # radians, within which it has reached its goal
_SOON = 3  # steps of an intent; longer than a promise to stay, so that none holds up a start that is planned
_CATCHING_UP = 4  # response times, for which it still lags after it has been braked
_DETOUR = 4  # radii by which a follower may leave its place for another vehicle, before its leader waits


class VehicleGuide(Guide):
    """A new order is taken up in the next sample, since it depends on where the vehicle is then.

    A follower copies its leader's error only as far as it has been asked to drive itself. So one that is to stand
    does, and one that waits behind its leader goes on waiting when its own trajectory ends.
    One with a place keeps it whenever its leader has had an order since its own last one.
    """

    def __init__(self, model: ActiveModel, planner: Planner, lookout: Lookout) -> None:
        super().__init__(model, planner)
        regime, keys = model.now, self._subsystem.keys
        assert self._subsystem.vehicle is not None
        self._vehicle = self._subsystem.vehicle
        self._driving = regime.driving
        self._lookout = lookout
        self._track = Track(regime, planner)
        self._navigator = Navigator(regime, self._track, lookout)
        self._formation = Formation(self._subsystem, self._driving) if keys.places else None
        self._intent_times = intent_times(self._sample_time)
        # In a column with no places, a lag is how each learns that the one ahead has stalled.
        members = (regime.network.subsystems[name].keys for name in regime.members)
        pairs = (own for own in members if own is keys or own.leader == regime.structure.name)
        self._keeps_time = any(own.leader and not own.places for own in pairs)
        self._order: Callable[[], None] | None = None
        self._ordered_at = -1
        self._elapsed = 0.0
        self._has_taken_over = False
        self._gave_way_at = -math.inf
        self._goal: dict[str, float] = {}
        self._place: Place | None = None
        self._distances = np.zeros(len(self._vehicle.states) - 1)
        self.leash = 0.0

    @property
    def is_led(self) -> bool:
        """As `Guide.is_led`."""
        return self._place is not None

    @property
    def is_giving_way(self) -> bool:
        """As `Guide.is_giving_way`."""
        return self._lookout.k < self._gave_way_at + _CATCHING_UP * self._model.now.scales.response

    @property
    def driven(self) -> float:
        """As `Guide.driven`."""
        lure = self._navigator.lure
        return lure.length if isinstance(lure, PathLure) else math.inf

    def take_over(self) -> None:
        """Another guide has driven the vehicle so far, so its way begins anew from where that has taken it."""
        self._has_taken_over = True
        self._order = self._order or (self._to_goal if self._goal else None)

    def reference(self) -> Array:
        """As `Guide.reference`."""
        return self._track.ahead(np.zeros(1))[0]

    def progress(self) -> Progress:
        """As `Guide.progress`."""
        track, miss = self._track, self._driving.miss
        wanted, actual = track.ahead(np.array([-self._planner.pace.speed * self._sample_time]))[0], track.pose.copy()
        actual[2] = nearest_turn(actual[2], wanted[2])
        distance, *_, turn = self._vehicle.apart(wanted, actual).tolist()
        is_aligned = turn <= _ALIGNED or not self._vehicle.is_agile
        is_settled = distance <= miss and is_aligned and not self._vehicle.is_stranded(actual, wanted, miss)
        speed = abs(self._vehicle.shift(self._lookout.rates))
        remaining = self._navigator.remaining + distance if self._is_on_its_way else 0.0
        return Progress(wanted, actual, not self._is_on_its_way, is_settled, remaining, speed)

    @property
    def _is_on_its_way(self) -> bool:
        return bool(self._order or self._navigator.lure or self._navigator.is_waiting or self._track.seconds_left > 0)

    def aim(self, set_point: Mapping[str, float]) -> None:
        """As `Guide.aim`. The goal that it is on its way to does not start the route anew."""
        if set_point and not (set_point.items() <= self._goal.items() and self._is_on_its_way and not self.is_led):
            self._goal = (self._goal if self._order else {}) | dict(set_point)
            self._order = self._to_goal

    def follow(self, course: Course | Path, elapsed: float = 0.0) -> None:
        """As `Guide.follow`."""
        self._goal, self._elapsed = {}, elapsed
        self._order = partial(self._on_course, course)

    def hold(self) -> None:
        """As `Guide.hold`. The lag from a move that it ends is no reason to probe a vehicle that is to stand."""
        if self._is_on_its_way:
            self._gave_way_at = self._lookout.k
        self._goal, self._order = {}, self._to_rest

    def skip(self, samples: int) -> None:
        """As `Guide.skip`."""
        self._planner.skip(samples)
        self._elapsed += samples

    def heed_leader(self, errors: Array | None) -> None:
        """As `Guide.heed_leader`."""
        super().heed_leader(errors)
        distances = self._track.planned()[:-1]
        step, self._distances = math.dist(distances, self._distances), distances
        if step:
            self.leash += step
        elif errors is not None:
            self.leash = min(self.leash, abs(self._vehicle.shift(errors)))

    def outputs(self, reading: Reading, again: bool = False) -> Array:
        """As `Guide.outputs`."""
        track = self._track
        if again:
            return np.asarray(track.planned() + track.errors)
        reckoned = None if track.is_laid else self._lookout.pose
        track.measure(reading.y, reckoned if reading.is_bridged else reading.pose)
        planned = track.planned()
        self._choose()
        self._distances = self._distances + (track.planned() - planned)[:-1]  # a new way's start is no travel
        if track.has_relocated:
            self.leash, self.has_relocated = 0.0, True
        self._keep_pace()
        if self._navigator.is_swerving or (self._lookout.is_braked and self._is_on_its_way):
            self._gave_way_at = self._lookout.k
        track.advance()
        return track.y

    def _choose(self) -> None:
        track, navigator, correction = self._track, self._navigator, self._lookout.placement.correction
        if not track.is_laid:
            navigator.stand(track.pose)
        elif correction is not None and not (navigator.errand or navigator.lure):
            navigator.stand(track.reference() + correction)  # it was told to stay, and not to be at some pose
        if self._has_taken_over:
            self._has_taken_over = False
            track.relocate_beyond(self._driving.slack, _TURNED_AWAY)
            if track.has_relocated:
                navigator.stand(track.pose)
        if self._order:
            order, self._order = self._order, None
            self._ordered_at, self._place = self._lookout.k, None
            order()
        if self._formation:
            place = self._formation.place(self._lookout, track.time)
            if place and place.intent.ordered_at > self._ordered_at:
                self._place, self._goal = place, {}
                navigator.keep(place.lure)
            elif self._place:
                self._place = None
                self._to_rest()
        navigator.step()

    def _forget_any_lag(self) -> None:
        """A way from rest begins at the reference, unless the vehicle is clearly somewhere else."""
        distance, *_, angle = _thresholds.OUTLYING * self._model.now.scales.noise
        self._track.relocate_beyond(distance, _thresholds.SLOW_TURN * angle)

    def _to_goal(self) -> None:
        self._forget_any_lag()
        start = zip(self._states, self._track.reference(), strict=True)
        goal = np.array([self._goal.get(state, value) for state, value in start])
        self._navigator.go_to(goal, _thresholds.WITHIN_NOISE * self._driving.coasting.noise)

    def _on_course(self, course: Course | Path) -> None:
        seconds = self._elapsed * self._sample_time
        if isinstance(course, Path):
            self._track.relocate_beyond(self._driving.slack, _TURNED_AWAY)
            self._navigator.follow(course)
            return
        if course.times[0] > seconds or not self._keeps_time:
            self._track.relocate_beyond(self._driving.slack, _TURNED_AWAY)
        self._navigator.keep_to(course.times - seconds, course.values)

    def _to_rest(self) -> None:
        track, navigator = self._track, self._navigator
        self._forget_any_lag()
        self.leash = 0.0
        is_there = not (track.has_relocated or navigator.lure or self._planner.is_moving)
        navigator.stand(track.reference() if is_there else self._vehicle.driven(track.pose, self._planner.braking()))

    def _keep_pace(self) -> None:
        """Wait for the vehicle and for its followers, and tell the others what is to come."""
        track, lookout, errand, pace = self._track, self._lookout, self._navigator.errand, self._planner.pace
        has_timetable = isinstance(errand, Timetable) and not errand.is_free
        waits = not self._keeps_time and bool(lookout.traffic.followers or not has_timetable)
        wish = min(
            followers_wish(lookout, self._sample_time), kept_pace(track.lag, self._driving.slack) if waits else 1
        )
        if self._place and self._formation:
            slack = max(self._driving.slack, _DETOUR * lookout.radius * self._navigator.is_swerving)
            wish = min(wish, self._formation.wish(self._place, complex(*track.pose[:2]), track.time, slack))
            pace.restrain(1.0)
            ordered_at, kept = self._place.intent.ordered_at, self._place.intent.pace
        else:
            pace.restrain(wish * (not self._navigator.is_waiting) if errand else 1.0)
            ordered_at, kept, wish = self._ordered_at if errand else -1, pace.share, 1.0
            if self._formation and not (errand or self._ordered_at >= 0):
                wish = 0.0  # it has yet to hear of its leader's order
        if lookout.intent is None:  # else another guide drives it, and this one only runs beside that
            self._tell(ordered_at, kept, wish)

    def _tell(self, ordered_at: float, kept: float, wish: float) -> None:
        track, lookout = self._track, self._lookout
        poses = track.ahead(self._planner.pace.speed * self._intent_times)
        lookout.intent = Intent(
            poses, track.lag > 2 * self._driving.slack, self._is_on_its_way and not self.is_led, ordered_at, kept, wish
        )
        soon = np.abs(points_of(poses[: 1 + _SOON]) - points_of(poses[0])).max()
        lookout.is_parked = soon + track.lag < 2 * self._driving.tolerance
