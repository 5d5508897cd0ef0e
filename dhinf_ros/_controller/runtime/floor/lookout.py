"""All that a vehicle knows of the floor. It outlives stops and controllers, and serves the experiment too."""

import cmath
import math
from collections.abc import Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Coasting, assumed_coasting
from dhinf_ros._controller.runtime.floor.beacon import CREEP, INTENT_POINTS, Beacon, Intent
from dhinf_ros._controller.runtime.floor.brake import Disc, closing_time, speed_among, speed_within
from dhinf_ros._controller.runtime.floor.placement import Placement
from dhinf_ros._controller.runtime.floor.traffic import Traffic
from dhinf_ros._errors import listing
from dhinf_ros._network.model import Network
from dhinf_ros._network.vehicles.poses import composed

_CAUTION = 1.5  # times the way to a stop that was learned, as a log's small steps show no limit on the braking
_RECKONING = 0.5  # of the way that it has gone with no odometry, by which its position may be off
_HALT = 0.5  # seconds in which it slows down without its odometry
_PUT_ELSEWHERE = 0.5  # seconds at top speed; so much may be corrected before far vehicles could be near
_STILL_FOR = 5  # samples, for which one that stands beside another promises to stay
_WORTH_TELLING = 3.0  # seconds


class Lookout:
    """Each sample: `see`, then `restrained` for the command, and then `beacons`.

    Attributes:
        k: The newest sample.
        pose: The vehicle's on the floor, with all corrections. It is reckoned while the odometry is missing.
        blind_for: The samples for which that has been so. `travel` (states,) is what was reckoned for them.
        rates: Those that it should have now, after its commands so far, as (inputs,).
        is_braked: Whether the newest command was cut for another vehicle, or for the edge of the area.
        intent: The controller sets it in each sample. With none, the others take this vehicle to stand.
        is_parked: Likewise: whether its reference stands.
    """

    def __init__(self, network: Network, name: str) -> None:
        subsystem = network.subsystems[name]
        assert subsystem.vehicle is not None
        self._vehicle = subsystem.vehicle
        self._step = network.sample_time
        self._radius = subsystem.keys.radius or 0.0
        self._max_glitches = network.keys.runtime.max_glitches
        self._assumed = self._coasting = assumed_coasting(subsystem)
        self.placement = Placement(subsystem)
        self.traffic = Traffic(network, name)
        self.k = self._still_until = -1
        self.pose: Array | None = None
        self.blind_for = 0
        self.travel = self.rates = self._to_go = np.zeros(subsystem.structure.m)
        self.is_braked = self.is_parked = False
        self.intent: Intent | None = None
        self._corrected = self._braked_for = 0.0
        self.serve(network, name)

    def serve(self, network: Network, name: str) -> None:
        """Go on in this network."""
        self.area = tuple(complex(*edges[:2]) for edges in network.subsystems[name].sensed.bands)
        self.traffic.serve(network)

    @property
    def radius(self) -> float:
        """Its own with the doubt about its position, or 0 if it has none."""
        doubt = _thresholds.WITHIN_NOISE * self._coasting.noise + _RECKONING * abs(self._vehicle.shift(self.travel))
        return self._radius and self._radius + doubt

    @property
    def warnings(self) -> list[str]:
        """What the user should know."""
        found = ["its odometry is missing, so it halts and waits for it"] * (self.blind_for > self._max_glitches)
        if self._braked_for > _WORTH_TELLING and self.traffic.unheard:
            found.append(f"it stands until it knows the position of {listing(sorted(self.traffic.unheard))}")
        elif self._braked_for > _WORTH_TELLING:
            found.append("it is held back by another vehicle, or by the edge of its area")
        position = math.inf if self.pose is None or not self._radius else complex(*self.pose[:2])
        if within := [name for name, one in self.traffic.near().items() if abs(one.position - position) < self._radius]:
            found.append(f"it seems to be in the same place as {listing(within)}; check `start_pose` and /tf")
        return found

    def see(self, k: int, pose: Array | None, last: Array, coasting: Coasting | None, is_driven: bool) -> None:
        """Begin the sample `k`.

        Args:
            pose: That of the odometry (3,), or None if none is believed.
            last: The rates (inputs,) that were commanded in the sample before.
            coasting: What has been learned, if anything.
            is_driven: If not, it stands at its safe input, and a correction is taken up at once.
        """
        self._coasting = coasting or self._assumed
        seconds = self._step * max(k - self.k if self.pose is not None else 1, 1)
        self._still_until = min(self._still_until, k + _STILL_FOR)  # the clock may have been set back
        self.k, self.intent, self.is_parked = k, None, False
        # What has been commanded and is not driven yet: one lag that holds as much as the drive's own.
        pending = self._to_go + seconds * self._coasting.gains * last
        self._to_go = pending * self._coasting.lag / (self._coasting.lag + seconds)
        self.rates = (pending - self._to_go) / seconds
        reckoned = None if self.pose is None else self._vehicle.driven(self.pose, seconds * self.rates)
        if pose is None:
            self.pose, self.placement.correction = reckoned, None
            self.blind_for += 1
            self.travel = self.travel + seconds * self.rates
        else:
            self.placement.advance(pose, at_once=not is_driven)
            self._arrive(composed(self.placement.newest, pose))
        if self.pose is not None:
            self.traffic.look(k, complex(*self.pose[:2]), self.radius, self._top_speed)

    def _arrive(self, pose: Array) -> None:
        if self.pose is not None:
            self._corrected += max(math.dist(pose[:2], self.pose[:2]) - self._top_speed * self._step, 0)
        if self._corrected > _PUT_ELSEWHERE * self._top_speed:
            self._corrected = 0.0
            self.traffic.wake_all()
        self.pose, self.blind_for = pose, 0
        self.travel = np.zeros(len(self.travel))

    @property
    def _top_speed(self) -> float:
        return self._vehicle.top_speed * max(float(self._coasting.gains[:-1].max()), 1)

    @property
    def closing_time(self) -> float:
        """That of its brake, in seconds."""
        return closing_time(self._step, self._coasting.lag)

    def restrained(self, rates: Array) -> Array:
        """The commanded `rates` (inputs,), or slower ones in the same direction if those are needed."""
        if (blind := (self.blind_for - self._max_glitches) * self._step) > 0:
            rates = rates.clip(*self._vehicle.rate_limits) * max(1 - blind / _HALT, 0)
        if self.is_parked and not self._vehicle.is_agile:  # the speed's noise would swing its wheels about
            rates = np.r_[rates[:-1], 0.0]
        if not self._radius:
            return rates
        bounded = rates.clip(*self._vehicle.rate_limits)
        velocity = self._vehicle.shift(np.maximum(self._coasting.gains, 1) * bounded)
        allowed = self._allowed_speed(cmath.phase(velocity))
        self.is_braked = abs(velocity) > allowed
        self._braked_for = max(self._braked_for + (self._step if self.is_braked else -2 * self._step), 0)
        self._braked_for = min(self._braked_for, 2 * _WORTH_TELLING)
        if not self.is_braked:
            return rates
        # A car's bend would sharpen, if its rate of turn stayed.
        is_cut = np.r_[np.ones(len(rates) - 1), not self._vehicle.is_agile]
        return np.where(is_cut, allowed / abs(velocity) * bounded, rates)

    def _allowed_speed(self, direction: float) -> float:
        """In this direction of the vehicle's own frame."""
        if self.pose is None or self.traffic.unheard:
            return 0.0
        direction += self.pose.item(2)
        own = self._stopping_disc(self._to_go)
        closing = self.closing_time
        others = [
            Disc(one.middle, one.coasting + one.reach(self.traffic.age(one)), one.radius)
            for one in self.traffic.near().values()
        ]
        centre = own._replace(spread=own.spread + own.radius - self._radius)
        promised = CREEP * self._top_speed if self.k <= self._still_until else math.inf
        return min(
            speed_among(own, direction, others, closing), speed_within(centre, direction, self.area, closing), promised
        )

    def _stopping_disc(self, to_go: Array) -> Disc:
        assert self.pose is not None
        way = self._vehicle.shift(to_go)
        way *= _CAUTION + abs(way) / (2 * self._coasting.braking * self._coasting.lag**2)
        x, y, yaw = self.pose.tolist()
        return Disc(complex(x, y) + way * cmath.rect(0.5, yaw), abs(way) / 2, self.radius)

    def beacons(self, command: Array) -> tuple[Array, Mapping[str, bool]]:
        """After these rates (inputs,) have been commanded: its packed beacon, and `Traffic.addressees`."""
        if self.pose is None or not (addressees := self.traffic.addressees()):
            return np.empty(0), {}
        middle, coasting, radius = self._stopping_disc(self._to_go + self._step * self._coasting.gains * command)
        intent = self.intent or Intent(np.tile(self.pose, (INTENT_POINTS, 1)))
        position = complex(*self.pose[:2])
        is_staying = self.is_parked and self._radius and not intent.is_busy
        if is_staying and any(self._is_close(position, one) for one in self.traffic.near().values()):
            self._still_until = self.k + _STILL_FOR
        still_for = max(self._still_until - self.k, 0) * self._step
        beacon = Beacon(self.k, position, middle, coasting, radius, self._top_speed, still_for, intent)
        return beacon.packed(), addressees

    def _is_close(self, position: complex, other: Beacon) -> bool:
        """Whether the other's late messages would slow it down, unless this vehicle promised to stay."""
        gap = abs(other.position - position) - other.radius - self.radius
        return bool(gap < _STILL_FOR * self._step * (self._top_speed + other.top_speed))

    def hear(self, other: str, k: int, packed: Array, asks: bool) -> None:
        """Take what another vehicle's `beacons` gave in the sample `k`. A damaged one counts as lost."""
        if beacon := Beacon.unpacked(k, packed):
            self.traffic.hear(other, beacon, asks)
