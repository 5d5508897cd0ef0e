"""What plans add to other subsystems' signals, on its way from node to node."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._network.model import Network

Feedforward = dict[str, Array]
"""By neighbour: what is added to the next y and the present u of that one, and then of each that lies beyond it."""


def feedforward_places(network: Network, sender: str, receiver: str) -> dict[str, slice]:
    """Where each subsystem's y and u lie in the `Feedforward` between these two."""
    names = network.routes.through(sender, receiver)
    sizes = [len(network.structures[name].C) + network.structures[name].m for name in names]
    return dict(zip(names, spans(sizes), strict=True))


class Forwarder:
    """Sums what a subsystem plans and what it hears, by the subsystem that each is for.

    Attributes:
        heard: What each neighbour has sent last.
    """

    def __init__(self, network: Network, name: str) -> None:
        self._name = name
        self._out = {other: feedforward_places(network, name, other) for other in network.graph[name]}
        self._in = {other: feedforward_places(network, other, name) for other in network.graph[name]}
        self.heard = {other: _zeros(places) for other, places in self._in.items()}

    def for_self(self) -> Array | float:
        """What the others add to this subsystem's y and u."""
        return sum(heard[self._in[other][self._name]] for other, heard in self.heard.items())

    def for_others(self, planned: Mapping[str, Array]) -> Feedforward:
        """With what its own plan has `planned` for any of them."""
        sent = {}
        for other, places in self._out.items():
            sent[other] = message = _zeros(places)
            for name, place in places.items():
                message[place] = planned.get(name, 0.0)
                for sender, incoming in self._in.items():
                    if name in incoming:
                        message[place] += self.heard[sender][incoming[name]]
        return sent


def _zeros(places: Mapping[str, slice]) -> Array:
    return np.zeros(max(place.stop for place in places.values()))
