"""Telling when someone else has had an input, as in manual mode or under an interlock, and taking it back smoothly."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

_APART = 0.02  # of an input's range; an actuator's own report of its value is seldom further off
_RETURN = 12  # samples, in which the command goes from the overriding value to the controller's
_SETTLING = 3  # response times


class Override:
    """A `Stage`. Each sample: `found` if anything was reported, `apply`, and `pass_time`.

    Nothing says when an override ends. So the command keeps setting out from the overriding value, until that follows.
    """

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self._before: Array | None = None
        self._idle = np.full(model.now.structure.m, np.inf)
        self._values = np.zeros(model.now.structure.m)
        self.is_on = False
        self._lasted = 0

    @property
    def is_recent(self) -> Array:
        """Marks the inputs that are overridden, or on their way back."""
        return self._idle < _RETURN

    @property
    def has_settled(self) -> bool:
        """Whether it has lasted for so long that the outputs show what the overriding value does."""
        return self._lasted > _SETTLING * self._model.now.scales.response

    def found(self, applied: Array, last: Array) -> Array:
        """Marks the reported inputs (inputs,) that the `last` command does not explain.

        A report may lag by a sample, so a value on the way from the one before to that command is explained too.
        """
        before = last if self._before is None else self._before
        self._before = last
        apart = _APART * self._model.now.scales.ranges[: len(last)]
        is_new = (applied < np.minimum(before, last) - apart) | (applied > np.maximum(before, last) + apart)
        # While it lasts, the value stays what it was before the command.
        return np.asarray(is_new | (self.is_recent & (np.abs(applied - last) > apart)))

    def hold(self, is_overridden: Array, acted: Array) -> None:
        """The marked inputs start again from those that `acted`. Both are (inputs,)."""
        self._idle[is_overridden] = 0
        self._values[is_overridden] = acted[is_overridden]
        self.is_on = True

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`."""
        if not self.is_on:
            return command, ""
        scales, own = self._model.now.scales, slice(len(command))
        progress = np.minimum(self._idle / _RETURN, 1)
        way = command.clip(scales.low[own], scales.high[own]) - self._values
        return np.where(self.is_recent, self._values + way * progress**2 * (3 - 2 * progress), command), "override"

    def pass_time(self) -> None:
        """End a sample."""
        if self.is_on:
            self._idle += 1
            self.is_on = bool(self.is_recent.any())
            self._lasted = (self._lasted + 1) * self.is_on
