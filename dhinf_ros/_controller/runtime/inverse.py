"""From the input that is to act to the command that gives it, for crooked actuators."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.actuator_map import ActuatorMap, through

SATURATION = "saturation"
_JITTERS = 4.0  # noise seldom goes so many of its mean steps beyond a level
_FORGETTING = 0.05  # a sample; the jitter then follows a change in the noise within a few response times


class Inverse:
    """The stage that undoes the `maps` of some of the `inputs`. `acting` goes the other way.

    A command stays within its map's rate of the `last` one, so that the actuator keeps up with it.

    Noise would throw a command from edge to edge of a dead band. So the command stays at its edge, where the
    actuator is idle, until the wanted input is further on the other side than its own jitter would take it.
    """

    def __init__(self, inputs: Sequence[str], maps: Mapping[str, ActuatorMap], last: Callable[[], Array]) -> None:
        self._last = last
        self.acting = partial(through, maps, inputs)
        self._maps = {place: maps[name] for place, name in enumerate(inputs) if name in maps}
        self._wanted: dict[int, float] = {}
        self._jitter = dict.fromkeys(self._maps, 0.0)
        self._above: dict[tuple[int, float], bool] = {}

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`. The reason is given only where another input acts than was wanted."""
        values = command.tolist()
        if not math.isfinite(sum(values)):
            return command, ""  # the actuator refuses it
        reason = ""
        for place, curve in self._maps.items():
            wanted = values[place]
            held, upper_edge = self._held(place, wanted)
            if not curve.reach[0] <= wanted <= curve.reach[1]:
                reason = SATURATION
            elif held != wanted:
                reason = reason or "dead band"
            values[place] = curve.command_for(held, upper_edge)
            if curve.rate and abs(step := values[place] - self._last()[place]) > curve.rate:
                values[place] -= step - math.copysign(curve.rate, step)
                reason = SATURATION
        return np.array(values), reason

    def _held(self, place: int, wanted: float) -> tuple[float, bool]:
        """The input that is let through, and for the level of a dead band the edge that gives it."""
        bands = self._maps[place].dead_bands
        step = abs(wanted - self._wanted.get(place, wanted))
        self._wanted[place] = wanted
        # Holding back more than half of the band would bring back the fault that is being mended.
        most = min((high - low for low, high, _ in bands), default=0.0) / 2 / _JITTERS
        self._jitter[place] += _FORGETTING * (min(step, 2 * most) - self._jitter[place])
        for _, _, level in bands:
            above = self._above.setdefault((place, level), wanted >= level)
            beyond = level - wanted if above else wanted - level
            if 0 <= beyond <= _JITTERS * min(self._jitter[place], most):
                return level, above
            self._above[place, level] = wanted > level
        return wanted, True
