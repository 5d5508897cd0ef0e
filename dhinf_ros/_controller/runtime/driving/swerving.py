"""Passing other vehicles. It only bends the reference; what keeps them from touching is the brake."""

import cmath
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.driving.roadmap import Obstacles
from dhinf_ros._controller.runtime.floor.beacon import intent_times
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._network.vehicles.poses import least_distances, points_of
from dhinf_ros._network.vehicles.vehicle import Vehicle, Wish

_SPARE, _SPARE_AT_REST = 0.3, 0.15  # of the two radii, as room in passing one that moves, and one that stands
_STANDING = 0.5  # of its radius; one whose intent goes no further is an obstacle to find a way around
_TURNS = np.exp(1j * np.pi * np.r_[0, np.outer(np.arange(1, 13) ** 1.4 / 12**1.4, [-1, 1]).ravel()[:-1]])
_SHARES = np.array([1.0, 0.5])  # of the wished speed
# What a way costs. Straight to the target at the wished speed costs nothing, and coming no nearer to it 1.
_TO_STAND = 1.05
_TO_BACK_OFF = 0.95
_TO_THE_LEFT = 0.15  # all keep to the right, which settles who passes where
_TO_TURN = 0.1  # for each radian
_TO_CHANGE = 0.3  # for a change of its mind by the wished speed
_TO_INTRUDE = 0.6, 4.0  # for all the room to spare, at the end of the intent and now


class Others(NamedTuple):
    """The vehicles that are near: their `ways` (others, times), the distances (others,) at which they would `touch`,
    and which of them stand."""

    ways: Array
    touch: Array
    are_standing: Array
    area: tuple[complex, ...]

    @property
    def spare(self) -> Array:
        """The room (others,) that it is to leave beyond touching."""
        return self.touch * np.where(self.are_standing, _SPARE_AT_REST, _SPARE)

    @property
    def obstacles(self) -> Obstacles:
        """Those that stand."""
        radii = (self.touch + self.spare)[self.are_standing]
        return Obstacles(self.ways[self.are_standing, -1], radii, *self.area)


def others_near(lookout: Lookout, sample_time: float, leaders: Collection[str]) -> Others:
    """A vehicle waits behind one of its `leaders` that is held back, and does not pass it."""
    times = intent_times(sample_time)
    ways, touch = [], []
    for name, beacon in lookout.traffic.near().items() if lookout.radius else ():
        if not (beacon.intent.is_held and name in leaders):
            age = (lookout.k - beacon.k) * sample_time
            way = np.interp(times + age, times, points_of(beacon.intent.poses))
            ways.append(np.full(len(times), beacon.position) if beacon.intent.is_held else way)
            touch.append(beacon.radius + lookout.radius)
    all_ways, radii = np.array(ways, dtype=complex).reshape(-1, len(times)), np.array(touch)
    spans = np.abs(all_ways - all_ways[:, :1]).max(axis=1)
    return Others(all_ways, radii, spans < _STANDING * radii / 2, lookout.area)


class Steady(NamedTuple):
    """As `Lure`: the same wish everywhere."""

    wished: Wish

    def wish(self, position: complex, time: float) -> Wish:
        """As `Lure.wish`."""
        return self.wished


class Swerver:
    """Chooses among straight ways by the others' intents, after the shortest way around those that stand.

    `chosen` is the velocity of its last choice. Set it to None when the vehicle goes its own way again.
    """

    def __init__(self, vehicle: Vehicle, driving: Driving, sample_time: float) -> None:
        self._vehicle = vehicle
        self._driving = driving
        self._must_turn = len(vehicle.states) == 2
        self.chosen: complex | None = None
        self._times = intent_times(sample_time)
        self._urgency = np.linspace(*_TO_INTRUDE[::-1], len(self._times) - 1)
        # Its velocity changes only gradually, so the present one carries it about this much further in time.
        self._carried = -driving.ramp / 2 * np.expm1(-2 * self._times / driving.ramp)

    def is_in_the_way(self, way: Array, others: Others, goal: complex) -> bool:
        """Whether a vehicle that moves along `way` (times,), on to this `goal`, would have to give way."""
        is_moving = np.abs(way - way[0]).max() > self._driving.tolerance
        return bool(is_moving and self._intrusions(way[None], others, goal).item() > 0)

    def _intrusions(self, ways: Array, others: Others, goal: complex) -> Array:
        """The cost (ways,) of coming near to the others along `ways` (ways, times).

        It may be as near to one as it is now, or as their goals are.
        """
        apart = ways[:, None] - others.ways
        spare = others.spare
        given = np.minimum(np.abs(apart[0, :, 0]), np.maximum(np.abs(goal - others.ways[:, -1]), others.touch))
        needed = np.minimum(others.touch + spare, given) - self._driving.tolerance
        depths = (needed[:, None] - least_distances(apart[..., :-1], apart[..., 1:])) / spare[:, None]
        return np.asarray((depths.clip(0, 3) * self._urgency).max(axis=2).sum(axis=1))

    def evasion(
        self, pose: Array, velocity: complex, wish: Wish, speed: float, target: complex, others: Others
    ) -> Wish:
        """How to move for the next moment.

        Args:
            pose: The reference's, and `velocity` its own on the floor.
            wish: How it would move if it were alone.
            speed: The highest that it may have.
            target: What it is to make for.
        """
        position, obstacles = complex(*pose[:2]), others.obstacles
        is_taken = np.abs(target - obstacles.centres) < others.touch[others.are_standing]
        if (is_taken & (np.abs(position - obstacles.centres) < 1.5 * obstacles.radii)).any():
            return Wish(0)  # somebody stands on its target, and going round that one would not help
        corner, length = obstacles.way(position, target, 1 + _TO_THE_LEFT / 3)
        onward = cmath.rect(speed, cmath.phase(corner - position))
        ways = np.outer(_SHARES, _TURNS).ravel()
        gears = np.full(len(ways), wish.gear or 1)
        turns = np.abs(np.angle(gears * onward * ways * cmath.rect(1, -pose.item(2))))
        costs = 1 - ways.real + _TO_THE_LEFT * (ways.imag > 0) + _TO_TURN * turns * self._must_turn
        if not self._vehicle.is_agile and self._vehicle.can_reverse:  # it backs off, so that its nose comes round
            ways, gears = np.r_[ways, -_SHARES[-1] * _TURNS], np.r_[gears, -gears[: len(_TURNS)]]
            costs = np.r_[costs, _TO_BACK_OFF + 0.1 * np.abs(np.angle(_TURNS))]
        velocities = onward * ways
        moved = self._vehicle.headed(pose.item(2), velocities, gears, self._times - self._carried)
        moved *= np.minimum(length / (np.abs(moved) + 1e-9), 1)  # it will stop at its target
        velocities, gears, costs = np.r_[velocities, 0], np.r_[gears, 1], np.r_[costs, _TO_STAND]
        points = position + velocity * self._carried + np.vstack([moved, 0 * self._times])
        # A way that is free only for as long as the turn to it takes would keep it turning.
        at_once = position + np.minimum(np.abs(velocities)[:, None] * self._times, length) * np.exp(1j * np.angle(velocities))[:, None]
        standing = others._replace(**{key: getattr(others, key)[others.are_standing] for key in others._fields[:3]})
        costs += np.maximum(self._intrusions(points, others, target), self._vehicle.is_agile * self._intrusions(at_once, standing, target))
        costs[-1] = _TO_STAND  # whoever comes its way must go round it then, so it need not flee
        costs += _TO_CHANGE * np.abs(velocities - (velocity if self.chosen is None else self.chosen)) / speed
        if obstacles.hold(points[:1, 0]).item():
            costs += (~obstacles.hold(points[:, 1:]) * self._urgency).max(axis=1)
        best = int(np.argmin(costs))
        self.chosen = complex(velocities[best])
        nearing = min(length / (speed * self._driving.ramp), 1.0)
        return Wish(nearing * complex(velocities[best]), wish.facing if velocities[best] else np.nan, int(gears[best]))
