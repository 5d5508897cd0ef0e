"""The ways on which nodes pass on what is planned for subsystems beyond their neighbours."""

from collections.abc import Collection

from dhinf_ros._distributed.graph import Graph, connected_pieces, distances

TOGETHER = 12
"""The subsystems up to which a connected network is planned and predicted as a whole."""


class Routes:
    """Every node derives the same from the network file. Only small networks with `sources` pass anything on."""

    def __init__(self, graph: Graph, sources: Collection[str]) -> None:
        self._graph = graph
        pieces = connected_pieces(graph, list(graph)) if sources else []
        relaying = [piece for piece in pieces if len(piece) <= TOGETHER and any(name in piece for name in sources)]
        self._hops = {name: distances(piece, name) for piece in relaying for name in piece}

    def piece(self, name: str) -> tuple[str, ...]:
        """The subsystems that pass plans on among themselves, with this one. There are none in most networks."""
        return tuple(self._hops.get(name, ()))

    def distances(self, name: str) -> dict[str, int]:
        """The edges from a subsystem to each one that it can plan for, the nearest first."""
        return self._hops.get(name) or {name: 0} | dict.fromkeys(self._graph[name], 1)

    def through(self, sender: str, neighbor: str) -> list[str]:
        """The subsystems that the sender reaches through this neighbour, which comes first."""
        return [name for name in self.distances(sender) if name != sender and self.next_hop(sender, name) == neighbor]

    def next_hop(self, sender: str, name: str) -> str:
        """The sender's neighbour that is nearest to this subsystem."""
        return name if name in self._graph[sender] else min(self._graph[sender], key=self._hops[name].__getitem__)
