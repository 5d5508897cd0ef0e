"""A reference that finds its own way: an ideal vehicle that follows a lure, within the real one's limits."""

import cmath
import math
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving
from dhinf_ros._controller.runtime.floor.beacon import intent_times
from dhinf_ros._network.vehicles.vehicle import Vehicle, Wish

_STEPS = 36  # to the end of an intent, at the most
BRAKING = 0.6
"""The share of its acceleration that a reference counts on when it slows down for something."""


class Lure(Protocol):
    """Says how to move from any position. It may keep its progress, so a look ahead is made on a copy."""

    def wish(self, position: complex, time: float) -> Wish:
        """At this `position` on the floor and this `time` on the reference's clock."""


def settling_time(driving: Driving) -> float:
    """The seconds in which a pursuit's error in yaw fades. One in its position takes twice as long."""
    return driving.ramp / 2


class Pursuit:
    """`times` are the seconds from now of the poses that `ahead` gives."""

    def __init__(self, vehicle: Vehicle, driving: Driving, sample_time: float) -> None:
        self._vehicle = vehicle
        self._settling = settling_time(driving)
        self._slowest, self._quickest = driving.utmost[:, :-1].max(axis=1)[0], driving.utmost[1, :-1].min()
        self._turning = float(np.abs(driving.cruise[:, -1]).min())
        self._accelerations = (
            float(np.abs(driving.utmost[:, 0]).max() / driving.ramp),
            1.25 * self._turning / driving.ramp,
        )
        self._slides = len(vehicle.states) > 2
        end = intent_times(sample_time)[-1]
        step = max(end / _STEPS, sample_time)
        self.times = np.r_[0, sample_time + step * np.arange(math.ceil(end / step))]

    def ahead(self, lure: Lure, pose: Array, rates: Array, time: float) -> Array:
        """The poses (times, 3) from this `pose` and these `rates` (inputs,) on. `time` is that of the reference."""
        vehicle, (speeding, swinging) = self._vehicle, self._accelerations
        position, yaw = complex(*pose[:2].tolist()), pose.item(2)
        velocity, turning = vehicle.shift(rates), rates.item(-1)
        poses = [(position.real, position.imag, yaw)]
        for step in np.diff(self.times).tolist():
            wanted, turn = vehicle.pursuing(yaw, lure.wish(position, time), self._settling)
            top = -self._slowest if wanted.real < 0 and vehicle.can_reverse else self._quickest
            velocity += _within(_within(wanted, top) - velocity, speeding * step)
            turn = _within(
                turn, min(self._turning, math.sqrt(2 * BRAKING * swinging * self._settling * abs(turn)))
            ).real
            turning = vehicle.feasible(velocity, turning + _within(turn - turning, swinging * step).real)
            position += velocity * cmath.rect(step, yaw + turning * step / 2)
            yaw += turning * step
            if self._slides:  # its velocity stays on the floor while it turns
                velocity *= cmath.rect(1, -turning * step)
            time += step
            poses.append((position.real, position.imag, yaw))
        return np.array(poses)


def _within(value: complex, size: float) -> complex:
    return value if abs(value) <= size else value * size / abs(value)
