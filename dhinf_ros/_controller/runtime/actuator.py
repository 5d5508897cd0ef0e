"""The last gate before an actuator."""

import math

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Subsystem


class Actuator:
    """Every command passes through `limited` or `safe`. The safe input is sent at once, past any rate limit."""

    def __init__(self, subsystem: Subsystem) -> None:
        own, keys = subsystem.structure, subsystem.keys
        self._limits = np.transpose(subsystem.input_limits).tolist()
        self._bounded = any(name in keys.limits or name in keys.rate_limits for name in own.inputs)
        self._safe = np.array([keys.safe_input.get(name, keys.operating_point.get(name, 0.0)) for name in own.inputs])
        self.last = self._safe
        self.saturated = False

    def limited(self, wanted: Array) -> Array:
        """The command nearest to `wanted` within the rate limits, and then within the limits."""
        values = wanted.tolist()  # for a few numbers, Python's floats are quicker than numpy's
        if not math.isfinite(sum(values)):
            raise DhinfError("the computed input is not finite")
        command = wanted
        if self._bounded:
            allowed = [
                min(max(min(max(value, last - step), last + step), low), high)
                for value, last, (low, high, step) in zip(values, self.last.tolist(), self._limits, strict=True)
            ]
            self.saturated = allowed != values
            if self.saturated:
                command = np.array(allowed, dtype=float)
        self.last = command
        return command

    def safe(self) -> Array:
        self.last, self.saturated = self._safe, False
        return self._safe
