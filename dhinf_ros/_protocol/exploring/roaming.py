"""A vehicle's experiment: what draws it home, and under `excitation: auto` its trips out and back."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._network.vehicles.poses import composed, wrapped

_GENTLEST, _FIRMEST = 0.3, 2.0  # a second; any drive's lag allows for these
_HOLD = 0.3  # seconds for which a command stays
_HOLDS = 5  # on the way out
_TRIPS = 20  # in an experiment whose length nobody states
_LEAST_SHARE = 0.5  # of the amplitude, so that no command is lost in a dead band


def _hold_samples(sample_time: float) -> int:
    return max(round(_HOLD / sample_time), 1)


def roaming_samples(network: Network) -> int:
    """How many its automatic vehicles need, or 0 if it has none."""
    roams = any(own.roams for own in network.subsystems.values())
    return roams * _TRIPS * 2 * _HOLDS * _hold_samples(network.sample_time)


class Roaming:
    """A trip gives random commands, and then their opposites in the reverse order, which retraces its way.

    Args:
        amplitude: The stated one of each command (inputs,), or None for `auto`.

    Attributes:
        home: The pose on the floor at which it was first seen.
    """

    def __init__(self, subsystem: Subsystem, rng: np.random.Generator, amplitude: Array | None) -> None:
        assert subsystem.vehicle is not None
        self._vehicle = vehicle = subsystem.vehicle
        self._area = subsystem.sensed.bands
        self._step = subsystem.structure.sample_time
        self._hold = _hold_samples(self._step)
        self._rng = rng
        self._is_automatic = amplitude is None
        self._amplitude = np.abs(vehicle.limits).min(axis=0) * vehicle.shakes if amplitude is None else amplitude
        self._trip = -1
        self._away = np.zeros(3)
        self.home: Array | None = None

    def _room(self) -> float:
        """The metres from its home to the nearest edge of its area."""
        if self.home is None:
            return np.inf
        return max(float(np.minimum(self.home - self._area[0], self._area[1] - self.home)[:2].min()), 1e-9)

    def homing(self, pose: Array) -> Array:
        """The rates that draw it to where it should be, so firmly that it stays within half of its room."""
        if not np.isfinite(pose).all():
            return np.zeros(len(self._amplitude))
        self.home = pose if self.home is None else self.home
        due = composed(self.home, self._away)
        rates = self._vehicle.homing(pose, due)
        rates[-1] += self._is_automatic * wrapped(due[2] - pose[2])
        return np.asarray(np.clip(2 * self._amplitude[0] / self._room(), _GENTLEST, _FIRMEST) * rates)

    def next(self, sample: int) -> Array:
        """The rates (inputs,) for this sample of an automatic experiment."""
        trip, place = divmod(sample, 2 * _HOLDS * self._hold)
        if trip != self._trip:
            self._trip, self._away = trip, np.zeros(3)
            self._rates = self._drawn()
        rates: Array = self._rates[place // self._hold]
        self._away = self._vehicle.driven(self._away, self._step * rates)
        return rates

    def _drawn(self) -> Array:
        """A trip's rates, as (holds, inputs)."""
        shape = _HOLDS, len(self._amplitude)
        commands = self._amplitude * self._rng.choice([-1, 1], shape) * self._rng.uniform(_LEAST_SHARE, 1, shape)
        if not self._vehicle.is_agile:  # a car's turn is linear in its rate only while it stays in one gear
            commands[:, 0] = np.copysign(commands[:, 0], commands[0, 0])
        furthest = np.linalg.norm(self._amplitude[:-1]) * _HOLDS * self._hold * self._step
        commands[:, :-1] *= min(self._room() / furthest, 1)
        out = self._vehicle.rates(commands)
        return np.vstack([out, -out[::-1]])
