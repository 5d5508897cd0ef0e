"""What a regulator sends to a neighbour in each exchange, and where its parts lie in the array that travels."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.feeds import OUTLOOK
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.forwarder import feedforward_places


class Signals(NamedTuple):
    """A subsystem's in one sample: the `inputs` that acted before it, and its `states`, which may be `exact`."""

    inputs: Array
    states: Array
    exact: bool


class NeighborMessage(NamedTuple):
    """From one regulator to another.

    Attributes:
        theta: What the sender's `Stepper` sends.
        feedforward: What plans add to the signals of the receiver, and of those beyond it.
        level: The level of caution that the sender asks for.
        signals: The sender's.
        outlooks: Those of the signals that the sender feeds forward, as (signals, outlook).
    """

    theta: Array
    feedforward: Array
    level: int
    signals: Signals
    outlooks: Array

    def packed(self) -> Array:
        """The array that `Layout.unpacked` reads."""
        inputs, states, exact = self.signals
        return np.concatenate(
            (self.theta, self.feedforward, inputs, (self.level, exact), states, self.outlooks.ravel())
        )


class Layout:
    """That of the messages from the neighbour `other`, whose Theta sends `theta_size` numbers.

    Attributes:
        size: The length of the array.
        finite: How many of its first entries must be finite. States and outlooks may be unknown.
    """

    def __init__(self, regime: Regime, other: str, theta_size: int) -> None:
        network, sender = regime.network, regime.members[other]
        *_, last = feedforward_places(network, other, regime.structure.name).values()
        outlooks = len(network.subsystems[other].keys.feedforward) * len(OUTLOOK)
        parts = spans([theta_size, last.stop, sender.m, 1, 1, sender.n, outlooks])
        self._theta, self._feedforward, self._inputs, self._level, self._exact, self._states, self._outlooks = parts
        self.size = self._outlooks.stop
        self.finite = self._exact.stop

    def unpacked(self, packed: Array) -> NeighborMessage:
        """The message in an array of this `size`."""
        signals = Signals(packed[self._inputs], packed[self._states], bool(packed[self._exact.start]))
        outlooks = packed[self._outlooks].reshape(-1, len(OUTLOOK))
        level = int(packed[self._level.start])
        return NeighborMessage(packed[self._theta], packed[self._feedforward], level, signals, outlooks)
