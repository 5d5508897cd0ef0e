"""One subsystem's way from its readings to the states that may be acted on."""

import math
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.floor.lookout import Lookout
from dhinf_ros._controller.runtime.sensing.frozen import FrozenSensors
from dhinf_ros._controller.runtime.sensing.glitches import Glitches
from dhinf_ros._controller.runtime.sensing.guard import Guard
from dhinf_ros._controller.runtime.sensing.odometry import Odometry
from dhinf_ros._controller.runtime.sensing.sample import Reading, Sample
from dhinf_ros._controller.runtime.sensing.slow_sensors import SlowSensors
from dhinf_ros._controller.runtime.stages import Actuator
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.angles import Unwrapper
from dhinf_ros._network.model import Network


class Senses:
    """Each sample: `take`, and then `read` if anything is to act on it. It outlives stops and controllers.

    Args:
        actuator: The subsystem's. Its last command helps to judge a sensor, and it is told where a stop is to hold.
        acts: Whether commands move a plant. If not, as in a playback, every reading is taken as it is.
        is_real: Whether the sensors are real ones, which may freeze, and whose angles wrap.
    """

    def __init__(
        self, network: Network, name: str, actuator: Actuator, acts: bool = True, is_real: bool = True
    ) -> None:
        self._subsystem = subsystem = network.subsystems[name]
        self._states = subsystem.structure.states
        self._actuator = actuator
        self._acts = acts
        self._guard = Guard(subsystem)
        self._slow = SlowSensors(self._states)
        self._frozen = FrozenSensors(subsystem, network.keys.runtime.frozen_samples if is_real else 0)
        self._stated = np.array([subsystem.keys.operating_point.get(state, math.nan) for state in self._states])
        self._angles = Unwrapper(self._states, subsystem.keys.angles if is_real else (), self._stated)
        self._max_glitches = network.keys.runtime.max_glitches
        self._regime: Regime | None = None
        self._odometry: Odometry | None = None
        self._longest_blind = network.keys.runtime.odometry_timeout / network.sample_time
        self._last_believed: Array | None = None
        self._last_whole = 0, np.full(len(self._states), np.nan)
        self._untrue: dict[int, float] = {}

    def take(self, sample: Sample, regime: Regime | None, is_controlled: bool, is_driven: bool | None) -> Sample:
        """The sample with a vehicle's odometry and unwrapped angles, and no exogenous value that cannot be true.

        Args:
            regime: That of the controller which runs or waits to, if there is one.
            is_controlled: Whether it runs.
            is_driven: As in `Odometry.take`.
        """
        self._regime = regime
        if not is_driven:  # an angle that started a whole turn from the operating point would be driven through it
            self._angles.restart(regime.point.x if regime else self._stated)
        if self._acts and (periods := self._periods()):
            sample = self._slow.take(sample, periods)
        if lookout := self._actuator.lookout:
            sample = self._odometry_of_vehicle(lookout).take(sample, is_driven)
            sample = self._seen_by(lookout, sample, is_driven is not False)
        elif self._subsystem.keys.angles:
            sample = replace(sample, x=self._angles.unwrapped(sample.x))
            self._angles.note(sample.x)
        if not self._acts:
            return sample
        self._frozen.note(sample, regime if is_controlled else None, self._actuator.last)
        if self._untrue:
            self._untrue = {place: value for place, value in self._untrue.items() if sample.x[place] == value}
        if regime and is_controlled and len(sample.exogenous):
            low, high = regime.reach.exogenous
            if (is_untrue := (sample.exogenous < low) | (sample.exogenous > high)).any():
                sample = replace(sample, exogenous=np.where(is_untrue, np.nan, sample.exogenous))
        return sample

    def _seen_by(self, lookout: Lookout, sample: Sample, is_driven: bool) -> Sample:
        assert sample.pose is not None
        is_believed = bool(np.isfinite(sample.x).all())
        coasting = self._regime.driving.coasting if self._regime else None
        lookout.see(sample.k, sample.pose if is_believed else None, self._actuator.last, coasting, is_driven)
        if is_believed and is_driven:
            self._last_believed = sample.x
        elif not is_driven or np.isfinite(sample.pose).all() or lookout.blind_for > self._longest_blind:
            self._last_believed = None  # a pose that is wrong is worse than none
        return replace(sample, placed=lookout.placement.placed(sample.pose))

    def preview(self, sample: Sample) -> Sample:
        """The sample with a vehicle's odometry and unwrapped angles. Nothing is changed."""
        if lookout := self._actuator.lookout:
            return self._odometry_of_vehicle(lookout).preview(sample)
        sample = self._slow.preview(sample, periods) if (periods := self._periods()) else sample
        return replace(sample, x=self._angles.unwrapped(sample.x))

    def _periods(self) -> dict[int, int]:
        return self._regime.periods if self._regime else self._subsystem.periods

    def read(self, sample: Sample, purpose: str, glitches: Glitches | None = None) -> Reading:
        """What to act on in the phase named `purpose`.

        Args:
            glitches: Those of a running controller. With none, a state that is amiss keeps its last value.

        Raises:
            DhinfError: A reading is unfit, and is no passing glitch. The message names the sensor.
        """
        bridged = None
        lookout = self._actuator.lookout
        if self._acts and lookout and lookout.blind_for and self._last_believed is not None:
            bridged = self._last_believed + lookout.travel
        elif self._acts and glitches:
            bridged, untrue = glitches.bridged(sample.x)
            self._untrue |= {place: sample.x.item(place) for place in untrue}
        elif self._acts:
            bridged = self._patched(sample)
        reading = self.reading_of(sample, bridged)
        if self._acts and (flaw := self._flaw(reading.x, sample, purpose, is_starting=not glitches)):
            self._actuator.standstill.distrust()
            raise DhinfError(flaw)
        self._actuator.standstill.note(reading.x)
        return reading

    def reading_of(self, sample: Sample, bridged: Array | None) -> Reading:
        """The sample with the states `bridged` in place of its own, if those are given. Nothing is judged."""
        x = sample.x if bridged is None else bridged
        y = sample.y if bridged is None and sample.y is not None else self._subsystem.structure.measure(x)
        return Reading(x, y, sample.exogenous, sample.exact, bridged is not None, sample.placed, sample.silent)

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
        low, high = self._regime.reach.states if self._regime else (-math.inf, math.inf)
        return np.asarray((x < low) | (x > high))

    def _patched(self, sample: Sample) -> Array | None:
        k, last = self._last_whole
        is_amiss = ~np.isfinite(sample.x) | self._is_out_of_reach(sample.x)
        if not (is_amiss & np.isfinite(last)).any():
            self._last_whole = sample.k, np.where(is_amiss, np.nan, sample.x)
        elif 0 < sample.k - k <= self._max_glitches:
            return np.where(is_amiss, last, sample.x)
        return None

    def _odometry_of_vehicle(self, lookout: Lookout) -> Odometry:
        """It starts where any design has its operating point."""
        if self._odometry is None:
            start = self._regime.point.x if self._regime else np.nan_to_num(self._stated)
            noise = self._regime.scales.noise if self._regime else None
            self._odometry = Odometry(self._subsystem, start, noise, self._max_glitches, lookout.placement.placed)
        return self._odometry
