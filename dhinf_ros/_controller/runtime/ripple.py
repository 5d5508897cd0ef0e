"""What a relay's pulses add to the outputs. Feedback on it would only lengthen the pulses."""

import numpy as np

from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.compiled.regime import Regime

_MEMORY = 2  # of the shortest cycles; whatever lasts longer is no ripple, and the feedback must see it


class Ripple:
    """The fitted model's answer to the pulses less their mean.

    Attributes:
        y: In the present sample, as (outputs,).
    """

    def __init__(self, regime: Regime) -> None:
        model = regime.own_model
        slowest = np.exp(-1 / (_MEMORY * regime.shortest_pulse))
        self._A = model.A * slowest / max(spectral_radius(model.A), slowest)
        self._B = model.B
        self._C = regime.structure.C @ model.C
        self._state = np.zeros(len(self._A))
        self.y = self._C @ self._state

    def advance(self, pulses: Array) -> None:
        """End a sample, in which the inputs that acted exceeded their means by `pulses` (inputs,)."""
        self._state = self._A.dot(self._state) + self._B.dot(pulses)
        self.y = self._C.dot(self._state)
