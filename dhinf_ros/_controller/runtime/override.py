"""Telling when someone else has had an input: an operator in manual mode, an override or an interlock."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

_APART = 0.02  # of an input's range; an actuator's own report of its value is seldom further off


class Override:
    """Each sample: `found` if anything was reported, and `pass_time`."""

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self._before: Array | None = None
        self._idle = np.full(model.now.structure.m, np.inf)
        self.is_on = False

    @property
    def recent(self) -> list[str]:
        """The inputs that someone else has had within a response time."""
        regime = self._model.now
        return [
            name
            for name, idle in zip(regime.structure.inputs, self._idle, strict=True)
            if idle < regime.scales.response
        ]

    def found(self, applied: Array, last: Array) -> Array:
        """Marks the reported inputs (inputs,) that the `last` command does not explain.

        A report may lag by a sample, so a value on the way from the one before to that command is explained too.
        """
        before = last if self._before is None else self._before
        self._before = last
        apart = _APART * self._model.now.scales.ranges[: len(last)]
        is_new = (applied < np.minimum(before, last) - apart) | (applied > np.maximum(before, last) + apart)
        # While it lasts, the value stays what it was before the command.
        is_overridden = is_new | ((self._idle < self._model.now.scales.response) & (np.abs(applied - last) > apart))
        self._idle[is_overridden] = 0
        self.is_on |= bool(is_overridden.any())
        return np.asarray(is_overridden)

    def pass_time(self) -> None:
        """End a sample."""
        if self.is_on:
            self._idle += 1
            self.is_on = bool(self.recent)
