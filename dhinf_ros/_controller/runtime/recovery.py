"""The way back after an input has been at its limit for long. What is integrated on it would all be overshoot."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

_NEARER = 0.8  # of the error, in a response time; on a slower way back the integrators are needed


class Recovery:
    """Keeps the integrators from pushing towards that limit for as long as the outputs come back by themselves."""

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self._cut_for = self._stalled_for = 0
        self._unmet: Array | None = None
        self._least = np.inf

    def unmet(self, shortfall: Array | None, errors: Array) -> Array | None:
        """What the integrators are to take for cut off the inputs (inputs,) in this sample, if anything.

        Args:
            shortfall: What a limit did cut off them, if any did.
            errors: The outputs' deviations from their reference, as (outputs,).
        """
        if shortfall is None and self._unmet is None:
            self._cut_for = 0
            return None
        scales = self._model.now.scales
        error = float(np.abs(errors / np.where(scales.output_noise > 0, scales.output_noise, 1)).max(initial=0))
        if shortfall is not None:
            self._cut_for += 1
            self._unmet = shortfall if self._cut_for > scales.response else None
            self._least, self._stalled_for = error, 0
            return shortfall
        self._stalled_for += 1
        if error < _NEARER * self._least:
            self._least, self._stalled_for = error, 0
        if self._stalled_for > scales.response:
            self._unmet = None
        return self._unmet
