"""What a regulator sends to a neighbour in each exchange, and where its parts lie in the array that travels."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.regime import Regime


class Signals(NamedTuple):
    """A subsystem's in one sample: the `inputs` that acted before it, and its `states`, which may be `exact`."""

    inputs: Array
    states: Array
    exact: bool


class NeighborMessage(NamedTuple):
    """From one regulator to another.

    Attributes:
        theta: What the sender's `Stepper` sends.
        feedforward: What the sender's plan adds to the receiver's next y and present u.
        level: The level of caution that the sender asks for.
        signals: The sender's.
        bounds: Those that the sender's bands put on the receiver's inputs, as (2, inputs). With no band it is empty.
    """

    theta: Array
    feedforward: Array
    level: int
    signals: Signals
    bounds: Array

    def packed(self) -> Array:
        """The array that `Layout.unpacked` reads."""
        inputs, states, exact = self.signals
        return np.concatenate((self.theta, self.feedforward, inputs, (self.level, exact), states, self.bounds.ravel()))


class Layout:
    """That of the messages from the neighbour `other`, whose Theta sends `theta_size` numbers.

    Attributes:
        size: The length of the array.
        finite: How many of its first entries must be finite. States may be unknown, and bounds infinite.
    """

    def __init__(self, regime: Regime, other: str, theta_size: int) -> None:
        own, sender = regime.structure, regime.members[other]
        bounds = 2 * own.m if regime.network.subsystems[other].keys.keep_within else 0
        parts = spans([theta_size, len(own.C) + own.m, sender.m, 1, 1, sender.n, bounds])
        self._theta, self._feedforward, self._inputs, self._level, self._exact, self._states, self._bounds = parts
        self.size = self._bounds.stop
        self.finite = self._exact.stop

    def unpacked(self, packed: Array) -> NeighborMessage:
        """The message in an array of this `size`."""
        signals = Signals(packed[self._inputs], packed[self._states], bool(packed[self._exact.start]))
        bounds = packed[self._bounds]
        level = int(packed[self._level.start])
        return NeighborMessage(
            packed[self._theta], packed[self._feedforward], level, signals, bounds.reshape(2, len(bounds) // 2)
        )
