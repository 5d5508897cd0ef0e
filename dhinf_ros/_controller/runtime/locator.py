"""Following a scheduled subsystem's place in its range."""

import math
from collections.abc import Mapping

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.messages import Signals
from dhinf_ros._network.schedule import SMOOTHING, Axis


class Locator:
    """Smooths the signal of an `axis`, and moves the model with it. While that is unknown, the place stays."""

    def __init__(self, model: ActiveModel, axis: Axis) -> None:
        self._model = model
        self._axis = axis
        keys = model.now.network.subsystems[axis.subsystem].keys
        kinds = keys.states, keys.inputs, keys.exogenous
        self._kind = next(kind for kind, names in enumerate(kinds) if axis.signal in names)
        self._index = kinds[self._kind].index(axis.signal)
        self._value = math.nan

    def follow(self, signals: Mapping[str, Signals], exogenous: Array) -> None:
        """Take a sample's signals by subsystem, and the subsystem's own exogenous ones."""
        if (told := signals.get(self._axis.subsystem)) is None:
            return
        if math.isfinite(value := (told.states, told.inputs, exogenous)[self._kind].item(self._index)):
            self._value = value if math.isnan(self._value) else value + SMOOTHING * (self._value - value)
            self._model.move_to(float(self._axis.places(self._value)))
            low, high = self._axis.ends
            room = 0 if self._model.strayed else _thresholds.BEYOND_THE_LOG * (high - low)
            self._model.strayed = "" if low - room <= self._value <= high + room else self._axis.signal
