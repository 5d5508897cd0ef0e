"""One subsystem's way from its readings to the states that may be acted on."""

import math
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.runtime.scales import input_ranges, noise_of
from dhinf_ros._controller.runtime.sensing.frozen import FrozenSensors
from dhinf_ros._controller.runtime.sensing.glitches import Glitches
from dhinf_ros._controller.runtime.sensing.guard import Guard
from dhinf_ros._controller.runtime.sensing.odometry import Odometry
from dhinf_ros._controller.runtime.sensing.reach import Reach, reach_of
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network


class Senses:
    """Each sample: `take`, and then `states` if anything is to act on it. It outlives stops and controllers.

    Args:
        acts: Whether commands move a plant. If not, as in a playback, every reading is taken as it is.
        is_real: Whether the sensors are real ones, which may freeze.
    """

    def __init__(self, network: Network, name: str, acts: bool = True, is_real: bool = True) -> None:
        self._subsystem = subsystem = network.subsystems[name]
        self._states = subsystem.structure.states
        self._acts = acts
        self._guard = Guard(subsystem)
        self._frozen = FrozenSensors(subsystem, network.keys.runtime.frozen_samples if is_real else 0)
        self._max_glitches = network.keys.runtime.max_glitches
        self._part: LocalController | None = None
        self._reach: Reach | None = None
        self._odometry: Odometry | None = None
        self._last_whole = 0, np.full(len(self._states), np.nan)
        self._untrue: dict[int, float] = {}

    def learn(self, network: Network, part: LocalController) -> None:
        """Judge readings by this design's model from now on."""
        if part is not self._part:
            self._part = part
            self._reach = reach_of(network, part)
            self._frozen.input_ranges = input_ranges(network, part)[: part.structure.m]

    def take(
        self, sample: Sample, controller: LocalController | None, command: Array, is_driven: bool | None
    ) -> Sample:
        """The sample with a vehicle's odometry, and without any exogenous value that cannot be true.

        Args:
            controller: The one that is running, if any.
            command: The one before this sample, as (inputs,).
            is_driven: As in `Odometry.take`.
        """
        if self._subsystem.vehicle:
            sample = self._odometry_of_vehicle().take(sample, is_driven)
        if not self._acts:
            return sample
        self._frozen.note(sample, controller, command)
        if self._untrue:
            self._untrue = {place: value for place, value in self._untrue.items() if sample.x[place] == value}
        if controller and self._reach and len(sample.exogenous):
            low, high = self._reach.exogenous
            if (is_untrue := (sample.exogenous < low) | (sample.exogenous > high)).any():
                sample = replace(sample, exogenous=np.where(is_untrue, np.nan, sample.exogenous))
        return sample

    def preview(self, sample: Sample) -> Sample:
        """The sample with a vehicle's odometry. Nothing is changed."""
        return self._odometry_of_vehicle().preview(sample) if self._subsystem.vehicle else sample

    def states(self, sample: Sample, purpose: str, glitches: Glitches | None = None) -> Array:
        """The states (states,) to act on in the phase named `purpose`: `sample.x` itself, or a copy that is bridged.

        Args:
            glitches: Those of a running controller. With none, a state that is amiss keeps its last value.

        Raises:
            DhinfError: A reading is unfit, and is no passing glitch. The message names the sensor.
        """
        if not self._acts:
            return sample.x
        if glitches:
            x, untrue = glitches.bridged(sample.x)
            self._untrue |= {place: sample.x.item(place) for place in untrue}
        else:
            x = self._patched(sample)
        if flaw := self._flaw(x, sample, purpose, is_starting=not glitches):
            raise DhinfError(flaw)
        return x

    def flaw(self, sample: Sample, purpose: str) -> str:
        """Why nothing may start on this sample, if so. Nothing is bridged."""
        return self._flaw(sample.x, sample, purpose, is_starting=True) if self._acts else ""

    def _flaw(self, x: Array, sample: Sample, purpose: str, is_starting: bool) -> str:
        if flaw := self._guard.flaw(x, purpose, sample.flaws) or self._frozen.flaw(sample):
            return flaw
        for place, value in self._untrue.items():
            if x[place] == value:
                return f"the sensor of {self._states[place]} reads {value:g}, which the plant cannot have jumped to"
        for place in np.flatnonzero(self._is_out_of_reach(x)).tolist() if is_starting else ():
            state = self._states[place]
            return (
                f"the sensor of {state} reads {x[place]:g}, which is too far from the log to be true; "
                f"if {state} can be there, give it `limits` that say so"
            )
        return ""

    def _is_out_of_reach(self, x: Array) -> Array:
        low, high = self._reach.states if self._reach else (-math.inf, math.inf)
        return np.asarray((x < low) | (x > high))

    def _patched(self, sample: Sample) -> Array:
        k, last = self._last_whole
        is_amiss = ~np.isfinite(sample.x) | self._is_out_of_reach(sample.x)
        if not (is_amiss & np.isfinite(last)).any():
            self._last_whole = sample.k, np.where(is_amiss, np.nan, sample.x)
        elif 0 < sample.k - k <= self._max_glitches:
            return np.where(is_amiss, last, sample.x)
        return sample.x

    def _odometry_of_vehicle(self) -> Odometry:
        """It starts where any design has its operating point."""
        if self._odometry is None:
            own, part = self._subsystem, self._part
            start = part.point[: len(self._states)] if part else own.stated_point(self._states)
            self._odometry = Odometry(own, start, noise_of(part) if part else None, self._max_glitches)
        return self._odometry
