"""The spanning tree along which the nodes sum, and agree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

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

    @property
    def depth(self) -> int:
        return max(_distances(self.children, self.order[-1]).values())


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


def offline_tree(graph: Graph) -> Tree:
    """One process needs no links. It halves a long chain or ring again and again, so that a level is one batch."""
    tree = spanning_tree(graph)
    if len(graph) <= _SHORT or any(len(neighbors) > 2 for neighbors in graph.values()):
        return tree
    line: dict[str, None] = {}
    for name in sorted(graph, key=lambda name: len(graph[name])):  # a chain is walked from one end
        following: str | None = name
        while following is not None and following not in line:
            line[following] = None
            following = next((other for other in graph[following] if other not in line), None)
    tree = Tree({}, {}, [])

    def halve(names: list[str], parent: str | None) -> str:
        middle = names[len(names) // 2]
        halves = names[: len(names) // 2], names[len(names) // 2 + 1 :]
        tree.parent[middle], tree.children[middle] = parent, [halve(half, middle) for half in halves if half]
        tree.order.append(middle)
        return middle

    halve(list(line), None)
    return tree


def _search(graph: Graph, start: str) -> dict[str, str | None]:
    """Each reachable node's parent, nearest nodes first."""
    parent: dict[str, str | None] = {start: None}
    queue = [start]
    for name in queue:
        for other in graph[name]:
            if other not in parent:
                parent[other] = name
                queue.append(other)
    return parent


def _distances(graph: Graph, start: str) -> dict[str, int]:
    distance: dict[str, int] = {}
    for name, above in _search(graph, start).items():
        distance[name] = 0 if above is None else distance[above] + 1
    return distance


def _centre(graph: Graph, start: str) -> str:
    """The node whose greatest distance to a few far-apart nodes is least."""
    farthest: dict[str, int] = {}
    for _ in range(6):
        rim = next(reversed(_distances(graph, start)))
        farthest = {name: max(steps, farthest.get(name, 0)) for name, steps in _distances(graph, rim).items()}
        start = min(farthest, key=farthest.__getitem__)
    return start


def nearest(graph: Graph, starts: Sequence[str], count: int) -> list[str]:
    """Up to `count` nodes: `starts`, then by distance from them, then those of other components."""
    found = list(starts)
    for name in found:
        if len(found) < count:
            found += [other for other in graph[name] if other not in found]
    return list(dict.fromkeys([*found, *islice(graph, count)]))[:count]
