"""Running a subsystem at the level of caution that its network has agreed on, with no jump on a change."""

from collections.abc import Callable

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

_RAMP = 2**0.5  # the factor by which the share changes in a sample
_MEAN = 2  # response times, over which the feedback of a swinging loop is averaged
_FORGOTTEN = 10  # response times of the slowed loop, in which an offset fades that no integrator can make up for


class Detuner:
    """A `Stage` that gives u = planned + offset + share (Theta's u). Each sample: `begin`, `told` and `hear`, `apply`.

    The level is the highest that any connected subsystem wishes for. Neighbours hear a wish in the same sample, and
    pass it on along the spanning tree, a sample for each further edge.

    Args:
        planned: Gives the input (inputs,) that Theta's u is added to.

    Attributes:
        wish: The level that this subsystem needs, where 0 is the full controller.
        stronger: By what factor (inputs,) the actuators were found stronger than in the model, and at least 1.
        held: A feedback (inputs,) that stands in for Theta's while it is not None.
        level: That of the newest command.
        integral_share: What the integrators' next step is multiplied by.
    """

    def __init__(self, model: ActiveModel, planned: Callable[[], Array]) -> None:
        own = model.now.structure
        self._model = model
        self._planned = planned
        self._heard = dict.fromkeys(own.neighbors, 0)
        self.wish = self._told_wish = self.level = 0
        self.stronger = np.ones(own.m)
        self.held: Array | None = None
        self._share = self.integral_share = 1.0
        self._offset: Array | None = None
        self._mean = np.zeros(own.m)
        self._planned_before: Array | None = None

    def begin(self, feedback: Array) -> None:
        """Begin a sample. `feedback` (inputs,) is what acted in the one before, less the plan and any probe."""
        self._told_wish = self.wish
        self._mean = self._mean + (feedback - self._mean) / (_MEAN * self._model.now.scales.response)

    def told(self, other: str) -> int:
        """The level to tell a neighbour. What it has said itself never comes back to it."""
        links = self._model.now.tree_links
        relayed = [self._heard[one] for one in links if one != other] if other in links else []
        return max([self._told_wish, *relayed])

    def hear(self, other: str, level: int) -> None:
        """Take what a neighbour has `told`."""
        self._heard[other] = level

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`."""
        self.level = max([self._told_wish, *self._heard.values()])
        if not self.level and self._offset is None:
            return command, ""
        regime, planned = self._model.now, self._planned()
        detuning = regime.caution.at(self.level)
        self.integral_share = detuning.integral_share
        offset = self._offset_at(detuning.share, command - planned)
        if self._planned_before is not None:  # a plan that was made for the model would overshoot
            offset = offset - (1 - 1 / self.stronger) * (planned - self._planned_before)
        if len(regime.structure.integrators) < regime.structure.m:
            offset = offset * (1 - self._share / (_FORGOTTEN * regime.scales.response))
        if self.held is not None:
            offset = self.held - self._share * (command - planned)
        self._offset = offset
        self._planned_before = planned
        return planned + offset + self._share * (command - planned), "caution"

    def _offset_at(self, wanted: float, theta: Array) -> Array:
        """Move the share towards the `wanted` one, and return the offset that goes with it.

        On the way down, a swing shrinks towards its mean. On the way up, the command stays where it is.
        """
        offset = np.zeros(len(theta)) if self._offset is None else self._offset
        before = self._share
        self._share = min(max(wanted, before / _RAMP), before * _RAMP)
        pivot = (self._mean - offset) / before if self._share < before else theta
        return np.asarray(offset + (before - self._share) * pivot)
