"""The two ways in which controllers talk, and what each puts on an edge's scale."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.proof.definite import Entries
from dhinf_ros._network.model import Structure


class Heard(NamedTuple):
    """A neighbour's known states, logged states and message, as rows on its signal."""

    known: Array
    x: Array
    message: Array


class Messaging(ABC):
    """`broadcasts` says that each message is (xi, y), so that one exchange a sample is enough."""

    broadcasts: bool

    @abstractmethod
    def signal_size(self, sender: Structure, message: int) -> int:
        """The size of what a subsystem puts on an edge's scale, if its message has this size."""

    @abstractmethod
    def signal(self, sender: Structure, xi: Array, x: Array, v: Array, message: Array) -> list[Array]:
        """The parts of that signal."""

    @abstractmethod
    def heard(self, sender: Structure, signal: Array, of: Entries) -> Heard:
        """What the other end makes of it."""


class Broadcast(Messaging):
    """The signal is (xi, x, v)."""

    broadcasts = True

    def signal_size(self, sender: Structure, message: int) -> int:
        return message - len(sender.C) + sender.n + sender.sensor_noises

    def signal(self, sender: Structure, xi: Array, x: Array, v: Array, message: Array) -> list[Array]:
        return [xi, x, v]

    def heard(self, sender: Structure, signal: Array, of: Entries) -> Heard:
        order = len(signal) - sender.n - sender.sensor_noises
        xi, x, v = signal[:order], signal[order : order + sender.n], signal[order + sender.n :]
        y = of(sender.C) @ x + of(sender.Dv) @ v
        return Heard(xi[order - sender.known_size :], x, np.concatenate([xi, y]))


class Exchange(Messaging):
    """A message may depend on those received. The signal is (the known states, x, the message)."""

    broadcasts = False

    def signal_size(self, sender: Structure, message: int) -> int:
        return sender.known_size + sender.n + message

    def signal(self, sender: Structure, xi: Array, x: Array, v: Array, message: Array) -> list[Array]:
        return [xi[len(xi) - sender.known_size :], x, message]

    def heard(self, sender: Structure, signal: Array, of: Entries) -> Heard:
        return Heard(*np.split(signal, [sender.known_size, sender.known_size + sender.n]))


MESSAGING: dict[str, Messaging] = {"static": Broadcast(), "dynamic": Broadcast(), "elimination": Exchange()}
"""By the name of the method."""
