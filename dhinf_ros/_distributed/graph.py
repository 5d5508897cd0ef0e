"""The trees along which the nodes sum, and agree."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

Graph = Mapping[str, Sequence[str]]
_SHORT = 64


@dataclass(frozen=True)
class Tree:
    """`order` lists children before their parents, so the root is last."""

    parent: dict[str, str | None]
    children: dict[str, list[str]]
    order: list[str]

    def links(self, name: str) -> list[str]:
        parent = self.parent[name]
        return [*self.children[name], *([] if parent is None else [parent])]


def spanning_tree(graph: Graph) -> Tree:
    """A breadth-first tree from near each component's centre.

    Every node derives the same tree from the network file. The roots of further components hang under
    earlier roots, so that one agreement reaches the whole network.
    """
    parent: dict[str, str | None] = {}
    roots: list[str] = []
    for name in graph:
        if name not in parent:
            component = _search(graph, _centre(graph, name))
            parent |= component
            roots.append(next(iter(component)))
    for index in range(1, len(roots)):
        parent[roots[index]] = roots[(index - 1) // 2]
    children: dict[str, list[str]] = {name: [] for name in graph}
    for name, above in parent.items():
        if above is not None:
            children[above].append(name)
    return Tree(parent, children, list(_search(children, roots[0]))[::-1])


def dissection_tree(graph: Graph) -> Tree:
    """A binary tree of depth log2 L, whose links need not be edges of the graph (nested dissection).

    A part is ordered by the distance from one of its ends. The middle node is its root, and the halves are parts.
    """
    tree = Tree({}, {}, [])

    def halve(names: list[str], parent: str | None) -> str:
        names = _end_to_end(graph, names) if len(names) > 3 else names
        middle = len(names) // 2
        root, halves = names[middle], (names[:middle], names[middle + 1 :])
        tree.parent[root] = parent
        tree.children[root] = [halve(half, root) for half in halves if half]
        tree.order.append(root)
        return root

    halve(list(graph), None)
    return tree


def tree_for_nodes(graph: Graph, reach: str) -> Tree:
    """The tree of a running network, whose nodes can `reach` only their "neighbors", or "all" others."""
    along_edges = spanning_tree(graph)
    if reach == "neighbors":
        return along_edges
    return min(along_edges, dissection_tree(graph), key=_depth)


def offline_tree(graph: Graph) -> Tree:
    """One process needs no links. It dissects a long chain or ring, so that a level is one batch."""
    if len(graph) <= _SHORT or any(len(neighbors) > 2 for neighbors in graph.values()):
        return spanning_tree(graph)
    return dissection_tree(graph)


def _depth(tree: Tree) -> int:
    return max(distances(tree.children, tree.order[-1]).values())


def _end_to_end(graph: Graph, names: list[str]) -> list[str]:
    """These nodes, piece by connected piece, each from one of its ends."""
    pieces = connected_pieces(graph, names)
    return [name for piece in pieces for name in _search(piece, next(reversed(piece)))]


def connected_pieces(graph: Graph, names: Sequence[str]) -> list[dict[str, list[str]]]:
    """The graphs into which these nodes fall without the others, each by distance from its first node."""
    inside = set(names)
    part = {name: [other for other in graph[name] if other in inside] for name in names}
    pieces = []
    for name in names:
        if name in inside:
            pieces.append({member: part[member] for member in _search(part, name)})
            inside.difference_update(pieces[-1])
    return pieces


def with_neighbors(graph: Graph, names: Iterable[str]) -> list[str]:
    """These nodes and their neighbours, in the order of the graph."""
    reached = {member for name in names for member in (name, *graph[name])}
    return [name for name in graph if name in reached]


def _search(graph: Graph, *starts: str) -> dict[str, str | None]:
    """Each reachable node's parent, breadth first.

    scipy's order among equally near nodes may vary with its version, and all nodes must derive the same tree.
    """
    parent: dict[str, str | None] = dict.fromkeys(starts)
    queue = list(starts)
    for name in queue:
        for other in graph[name]:
            if other not in parent:
                parent[other] = name
                queue.append(other)
    return parent


def distances(graph: Graph, start: str) -> dict[str, int]:
    """The edges from `start` to each node that it is connected to, the nearest first."""
    distance: dict[str, int] = {}
    for name, above in _search(graph, start).items():
        distance[name] = 0 if above is None else distance[above] + 1
    return distance


def diameter(graph: Graph) -> int:
    """The most edges between any two nodes that are connected."""
    return max(max(distances(graph, name).values()) for name in graph)


def _centre(graph: Graph, start: str) -> str:
    """The node whose greatest distance to a few far-apart nodes is least."""
    farthest: dict[str, int] = {}
    for _ in range(6):
        rim = next(reversed(distances(graph, start)))
        farthest = {name: max(steps, farthest.get(name, 0)) for name, steps in distances(graph, rim).items()}
        start = min(farthest, key=farthest.__getitem__)
    return start


def nearest(graph: Graph, starts: Sequence[str], count: int) -> list[str]:
    """Up to `count` nodes: `starts`, then by distance from them, then those of other components."""
    return list(_search(graph, *starts) | dict.fromkeys(graph))[:count]
