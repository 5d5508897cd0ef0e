"""Passing other vehicles. It only bends the reference; what keeps them from touching is the brake."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.driving.others import Others
from dhinf_ros._controller.runtime.floor.beacon import intent_times
from dhinf_ros._controller.runtime.floor.brake import closing_time
from dhinf_ros._network.vehicles.poses import least_distances
from dhinf_ros._network.vehicles.vehicle import Vehicle, Wish

# The directions that it tries, to the right and to the left in turn. They lie closest about the best one.
_TURNS = np.exp(1j * np.pi * np.r_[0, np.outer((np.arange(1, 13) / 12) ** 1.4, [-1, 1]).ravel()[:-1]])
_SHARES = np.array([1.0, 0.2, 0.55])  # of its speed
_LEAVING = 0.2  # of its cruising speed, at which it must draw away from one that it is too near to
_CRAWL = 0.1  # of its speed; the least that it tries, as the brake may leave more than it expects
_BESIDE = 1.4  # times the distance for passing, within which it has come to one that stands on its target
_RIGHT = cmath.rect(1, -0.3)  # where two ways round are about as long
_CIRCLING = cmath.rect(1, -1.8)  # from the direction to that one; a little outwards, to give it room
_STALLED, _YIELDING = 4.0, 2.0  # ramps with no headway, after which it may stand for so many
# What a way costs. Straight to the target at full speed costs nothing, and coming no nearer to it 1.
_TO_STAND = 1.8  # a crowd that waits does not clear
_TO_CRAWL = 0.3  # at least, where the brake would stop it
_TO_BACK_OFF = 0.95
_TO_THE_LEFT = 0.15  # all keep to the right, which settles who passes where
_TO_TURN = 0.1  # for each radian
_TO_CHANGE = 0.3  # for a change of its mind by its whole speed
_TO_INTRUDE = 4.0, 0.6  # for all the room to spare, now and at the end of the intent


class Steady(NamedTuple):
    """As `Lure`: the same wish everywhere."""

    wished: Wish

    def wish(self, position: complex, time: float) -> Wish:
        """As `Lure.wish`."""
        return self.wished


class Aim(NamedTuple):
    """The `target` that a vehicle makes for at no more than this `speed`, and its `wish` if it were alone."""

    target: complex
    speed: float
    wish: Wish


class Swerver:
    """Chooses among straight ways by the others' intents, after the shortest way around those that stand."""

    def __init__(self, vehicle: Vehicle, driving: Driving, sample_time: float, rng: np.random.Generator) -> None:
        self._vehicle = vehicle
        self._driving = driving
        self._rng = rng
        self._closing = closing_time(sample_time, driving.coasting.lag) + driving.coasting.lag
        self._times = intent_times(sample_time)
        self._urgency = np.linspace(*_TO_INTRUDE, len(self._times) - 1)
        # Its velocity changes only gradually, so the present one carries it about this much further in time.
        self._carried = -driving.ramp / 2 * np.expm1(-2 * self._times / driving.ramp)
        self.forget()

    def forget(self) -> None:
        """The vehicle goes its own way again."""
        self._chosen: complex | None = None
        self._mark: tuple[complex, float] | None = None
        self._yields_until = -math.inf

    def is_in_the_way(self, way: Array, others: Others, goal: complex) -> bool:
        """Whether a vehicle that moves along `way` (times,), on to this `goal`, would have to give way."""
        is_moving = np.abs(way - way[0]).max() > self._driving.tolerance
        return bool(is_moving and self._intrusions(way[None], others, goal).item() > 0)

    def _intrusions(self, ways: Array, others: Others, goal: complex, leaving: float = 0.0) -> Array:
        """The cost (ways,) of coming near to the others along `ways` (ways, times).

        It may be as near to one as their goals are. If it is nearer now, it must move away at the speed `leaving`.
        """
        apart, spare = ways[:, None] - others.ways, others.spare
        at_the_goals = np.maximum(np.abs(goal - others.ways[:, -1]), others.touch + spare / 2)
        needed = np.minimum(others.touch + spare, at_the_goals)
        needed = np.minimum(needed[:, None], np.abs(apart[0, :, :1]) + leaving * self._times[:-1])
        depths = (needed - self._driving.tolerance - least_distances(apart[..., :-1], apart[..., 1:])) / spare[:, None]
        return np.asarray((depths.clip(0, 3) * self._urgency).max(axis=2).sum(axis=1))

    def evasion(self, pose: Array, velocity: complex, aim: Aim, others: Others, time: float) -> Wish:
        """How to move next, from the reference's `pose` (3,) and `velocity`, at this `time` in seconds."""
        position = complex(*pose[:2])
        corner, length = self._next_corner(position, aim.target, others, self._yields(position, others, time))
        if not length:
            self._chosen = 0j
            return Wish(0)
        velocities, gears, costs = self._choices(pose.item(2), cmath.rect(aim.speed, cmath.phase(corner)), aim.wish)
        if self._vehicle.is_agile:
            shares = np.maximum(others.braked(position, velocities, self._closing), _CRAWL)
            costs += (1 - shares) * np.maximum((velocities / corner).real * abs(corner) / aim.speed, _TO_CRAWL)
            velocities = velocities * shares
            # Among those that stand, it is bound to turn again at the corner, and the time for a turn frees no way.
            sight = min(max(abs(corner), self._driving.slack), length)
            lines = position + np.outer(velocities / np.abs(velocities), np.minimum(aim.speed * self._times, sight))
            leaving = _LEAVING * min(aim.speed, sight / self._times[-1])
            costs += self._intrusions(lines, others.those(others.are_standing), aim.target, leaving)
        moved = self._vehicle.headed(pose.item(2), velocities, gears, self._times - self._carried)
        moved *= np.minimum(length / (np.abs(moved) + 1e-9), 1)  # it will stop at its target
        ways = position + velocity * self._carried + moved
        costs += self._intrusions(
            ways, others.those(~others.are_standing) if self._vehicle.is_agile else others, aim.target
        )
        if (obstacles := others.obstacles).hold(ways[:1, 0]).item():
            costs += (~obstacles.hold(ways[:, 1:]) * self._urgency).max(axis=1)

        # Whoever comes its way while it stands must go round it, so it need not flee.
        velocities, gears, costs = np.r_[velocities, 0], np.r_[gears, 1], np.r_[costs, _TO_STAND]
        if before := (velocity if self._chosen is None else self._chosen):
            costs += _TO_CHANGE * np.abs(velocities - before) / aim.speed
        best = int(np.argmin(costs))
        self._chosen = complex(velocities[best])
        nearing = min(length / (aim.speed * self._driving.ramp), 1.0)
        return Wish(nearing * self._chosen, aim.wish.facing if self._chosen else math.nan, int(gears[best]))

    def _next_corner(self, position: complex, target: complex, others: Others, yields: bool) -> tuple[complex, float]:
        """Where to head from here, and the length of the whole way, which is 0 if it is to wait."""
        apart, passing = others.ways[:, -1] - position, others.touch + others.spare
        are_on_it = others.are_standing & (np.abs(target - others.ways[:, -1]) < passing - others.spare / 2)
        for place in np.flatnonzero(are_on_it & (np.abs(apart) < _BESIDE * passing)):
            # One that is busy may be waiting for this vehicle's own spot. Circling it frees that.
            return apart.item(place) * _CIRCLING, float(passing[place] * others.are_busy[place] * yields)
        corner, length = others.obstacles.way(position, target, self._chosen or (target - position) * _RIGHT)
        return corner - position, length * (not yields)

    def _yields(self, position: complex, others: Others, time: float) -> bool:
        """Two that dodge each other in a narrow place make no headway, until by chance one stands and the other not."""
        ramp = self._driving.ramp
        if self._mark is None or abs(position - self._mark[0]) > others.touch.min(initial=math.inf) / 2:
            self._mark = position, time
        elif time > self._mark[1] + _STALLED * ramp:
            self._yields_until = time + _YIELDING * ramp * (others.are_busy.any() and self._rng.random() < 0.5)
            self._mark = position, self._yields_until
        return time < self._yields_until

    def _choices(self, yaw: float, onward: complex, wish: Wish) -> tuple[Array, Array, Array]:
        """The velocities that it could wish for, with their gears and their costs, each as (ways,)."""
        ways = np.outer(_SHARES, _TURNS).ravel()
        gears = np.full(len(ways), wish.gear or 1)
        costs = 1 - ways.real + _TO_THE_LEFT * (ways.imag > 0)
        if len(self._vehicle.states) == 2:
            costs += _TO_TURN * np.abs(np.angle(gears * onward * ways * cmath.rect(1, -yaw)))
        if not self._vehicle.is_agile and self._vehicle.can_reverse:  # it backs off, so that its nose comes round
            ways, gears = np.r_[ways, -_SHARES[-1] * _TURNS], np.r_[gears, -gears[: len(_TURNS)]]
            costs = np.r_[costs, _TO_BACK_OFF + _TO_TURN * np.abs(np.angle(_TURNS))]
        return onward * ways, gears, costs
