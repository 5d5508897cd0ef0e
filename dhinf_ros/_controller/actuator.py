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
        self._low, self._high, self._step = subsystem.input_limits
        self._bounded = any(name in keys.limits or name in keys.rate_limits for name in own.inputs)
        self._safe = np.array([keys.safe_input.get(name, keys.operating_point.get(name, 0.0)) for name in own.inputs])
        self.last = self._safe
        self.saturated = False

    def limited(self, wanted: Array) -> Array:
        if not math.isfinite(sum(wanted.tolist())):
            raise DhinfError("the computed input is not finite")
        command = wanted
        if self._bounded:
            command = np.minimum(np.maximum(wanted, self.last - self._step), self.last + self._step)
            command = np.minimum(np.maximum(command, self._low), self._high)
            self.saturated = command.tolist() != wanted.tolist()
        self.last = command
        return command

    def safe(self) -> Array:
        self.last, self.saturated = self._safe, False
        return self._safe
