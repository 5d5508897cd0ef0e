"""Sensors that give no reading in most samples, so that their silence is no fault."""

import math
from collections.abc import Mapping
from dataclasses import replace

from dhinf_ros._controller.runtime.sensing.sample import BROKEN, Sample

_OVERDUE = 2.5  # periods, as for any other sensor


class SlowSensors:
    """Holds each one's last reading, and tells it from a new one."""

    def __init__(self, states: tuple[str, ...]) -> None:
        self._states = states
        self._last: dict[int, tuple[float, int]] = {}

    def take(self, sample: Sample, periods: Mapping[int, int]) -> Sample:
        """As `preview`, and new readings are kept."""
        held = self.preview(sample, periods)
        for place in periods.keys() - set(held.silent):
            if math.isfinite(value := sample.x.item(place)):
                self._last[place] = value, sample.k
        return held

    def preview(self, sample: Sample, periods: Mapping[int, int]) -> Sample:
        """The sample with the last reading in place of a missing one, and with the `silent` states marked.

        Args:
            periods: The samples from one reading to the next, by state. It is 0 where only a change is sent.
        """
        x, flaws, silent = sample.x.copy(), dict(sample.flaws), []
        for place in periods.keys() & self._last.keys():
            name, period = self._states[place], periods[place] or math.inf
            last, at = self._last[place]
            is_missing = math.isnan(x[place]) and flaws.get(name) != BROKEN
            if is_missing and sample.k - at > _OVERDUE * period:
                flaws[name] = f"has had no reading for {sample.k - at} samples, where one comes every {period}"
            elif is_missing or (x[place] == last and sample.k - at < period):
                x[place] = last
                flaws.pop(name, None)
                silent.append(place)
        return replace(sample, x=x, y=None, flaws=flaws, silent=tuple(silent))
