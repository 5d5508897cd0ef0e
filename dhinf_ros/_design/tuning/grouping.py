"""Finding the subsystems that are designed as one."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._design.tuning.subnetwork import Subnetwork, band_mean
from dhinf_ros._design.tuning.subsystem_model import SubsystemModel
from dhinf_ros._distributed.graph import connected_pieces
from dhinf_ros._distributed.groups import Group
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._network.model import Network

ADDED_STATES = 2  # for each input: an integrator, and its last value
_DENSE = 4  # times the work of shaping a piece as one, that shaping its members in turn would take
_TIMES = (3.0, 10.0, 30.0, 100.0)  # samples


def groups_of(
    site: Site, network: Network, models: Mapping[str, SubsystemModel], most: float = np.inf
) -> Steps[dict[str, Group]]:
    """Every subsystem's group, the same on every site. `models` are those of the hosted ones and their neighbours.

    A small connected network is one group. In a larger one, a group is a small piece that strong edges hold together.
    The first has at `most` so many members.
    """
    names = network.names
    graph = network.graph
    own = {name: models[name].sizes[0] + ADDED_STATES * network.structures[name].m for name in site.hosted}
    sizes = dict(zip(names, (yield from site.maximum([own.get(name, 0) for name in names])).tolist(), strict=True))

    largest = _thresholds.LARGEST_GROUP / (2 if network.keys.margin else 1)

    def is_small(piece: Mapping[str, object]) -> bool:
        """A dense piece counts as small, since each member would otherwise be shaped with most of the others."""
        size = sum(sizes[name] for name in piece)
        apart = sum(sum(sizes[one] for one in (name, *graph[name]) if one in piece) ** 2 for name in piece)
        return bool(size <= largest or _DENSE * size**2 <= apart)

    large = {
        name for piece in connected_pieces(graph, names) if not is_small(piece) or len(piece) > most for name in piece
    }
    strong = {name: list(graph[name]) for name in names}
    if large:
        edges = [(name, other) for name in names if name in large for other in graph[name] if name < other]
        strengths = [_strength(network, edge, models) if edge[0] in own else 0.0 for edge in edges]
        for (name, other), strength in zip(edges, (yield from site.maximum(strengths)), strict=True):
            if strength < _thresholds.STRONG_COUPLING:
                strong[name].remove(other)
                strong[other].remove(name)
    groups: dict[str, Group] = {name: (name,) for name in names}
    place = {name: index for index, name in enumerate(names)}
    for piece in filter(is_small, connected_pieces(strong, names)):
        groups |= dict.fromkeys(piece, tuple(sorted(piece, key=place.__getitem__)))
    return groups


def _strength(network: Network, edge: tuple[str, str], models: Mapping[str, SubsystemModel]) -> float:
    """The most that either end's inputs move the other's outputs, beside what that one's own inputs do."""
    pair = Subnetwork(network, edge, models)
    effects = np.abs(pair.open_loop) * pair.u_spread / pair.x_spread[:, None]
    sizes = [[np.linalg.norm(effects[:, pair.x[to], pair.u[by]], axis=(1, 2)) for by in edge] for to in edge]
    # The product over both ways does not depend on the units, and one way alone closes no loop.
    ratios = np.sqrt((sizes[0][1] * sizes[1][0] + 1e-200) / (sizes[0][0] * sizes[1][1] + 1e-200))
    return float(max(band_mean(time, ratios) for time in _TIMES))
