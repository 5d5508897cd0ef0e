"""From an LMI written as a formula to its coefficient matrices.

A probe of each variable alone shows, for one typical node, the entries that the variable moves. Variables that move
different entries can then share a probe, so a dozen probes serve every other node where hundreds would be needed.

The formula runs once for all nodes of one shape: data get a leading axis of nodes, and variables one
of probes, which are the values at which it is evaluated.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dhinf_ros._arrays import Array, packed_symmetric, spans
from dhinf_ros._errors import SolverFailed
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._solver.problem import MAX_BYTES, Batch, Block, Point

_CACHED_ENTRIES = 1 << 17

Formula = Callable[[Array], list[Array]]
"""From probes, a row x each, to the matrices as (nodes, probes, rows, columns). Leading axes may be left out."""
Values = Mapping[Hashable, Array]


def probed_alone(formula: Formula, count: int, entries: int) -> list[Block]:
    """The blocks of one node with `count` variables, whose matrices have that many `entries` in all."""
    together = max(8, _CACHED_ENTRIES // max(entries, 1))
    pieces = []
    for first in range(0, max(count, 1), together):
        probes = np.eye(min(together, count - first) + 1, count, first - 1)
        probes[0] = 0
        matrices = [_spread(matrix, 1, len(probes))[0] for matrix in formula(probes)]
        pieces.append([_moved(matrix, first) for matrix in matrices])
    blocks = []
    for matrix, found in zip(matrices, zip(*pieces, strict=True), strict=True):
        variables, rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        used, local = np.unique(variables, return_inverse=True)
        blocks.append(Block(matrix[:1].copy(), used, local, rows, columns, values[None]))
    return blocks


def probed_together(
    formula_of: Callable[[slice], Formula], nodes: int, count: int, typical: list[Block]
) -> list[Block]:
    """The blocks of many nodes, in which no variable moves an entry that it leaves alone in the `typical` blocks."""
    probe_of = _shared_probes(typical, count)
    probes = (np.arange(probe_of.max(initial=0) + 1)[:, None] == probe_of).astype(float)
    together = max(1, 4 * _CACHED_ENTRIES // (len(probes) * sum(block.constant.size for block in typical)))
    blocks = [block.for_nodes(nodes) for block in typical]
    for first in range(0, nodes, together):
        some = slice(first, min(first + together, nodes))
        for block, matrix in zip(blocks, formula_of(some)(probes), strict=True):
            matrix = _spread(matrix, some.stop - first, len(probes))
            moved = matrix[:, probe_of[block.used[block.variables]], block.rows, block.columns]
            block.constant[some] = matrix[:, 0]
            block.values[some] = moved - matrix[:, 0, block.rows, block.columns]
    return blocks


class _Moved(NamedTuple):
    variables: Array
    rows: Array
    columns: Array
    values: Array


def _moved(matrix: Array, first: int) -> _Moved:
    """The entries of the lower triangle in which a probe differs from the first, which is zero."""
    differs = matrix[1:] != matrix[0]
    differs &= np.tri(matrix.shape[-1], dtype=bool)
    probes, rows, columns = np.unravel_index(np.flatnonzero(differs), differs.shape)
    return _Moved(first + probes, rows, columns, matrix[1 + probes, rows, columns] - matrix[0, rows, columns])


def _spread(matrix: Array, nodes: int, probes: int) -> Array:
    return np.broadcast_to(matrix, (nodes, probes, *matrix.shape[-2:]))


def _shared_probes(blocks: list[Block], count: int) -> Array:
    """For each variable, the first probe from 1 in which no other variable moves one of its entries."""
    moved: list[set[int]] = [set() for _ in range(count)]
    start = 0
    for block in blocks:
        places = start + block.rows * block.size + block.columns
        for variable, place in zip(block.used[block.variables].tolist(), places.tolist(), strict=True):
            moved[variable].add(place)
        start += block.size**2
    taken: list[set[int]] = []
    probe_of = np.empty(count, dtype=int)
    for variable, entries in enumerate(moved):
        free = next((probe for probe, others in enumerate(taken) if entries.isdisjoint(others)), len(taken))
        if free == len(taken):
            taken.append(set())
        taken[free] |= entries
        probe_of[variable] = 1 + free
    return probe_of


class Variable(NamedTuple):
    """`owners` are the numbers of the subsystems it belongs to, -1 for none. `users` nodes hold it.

    `cost` is this node's share of its coefficient in the objective.
    """

    kind: int
    owners: tuple[int, int]
    users: int
    rows: int
    columns: int | None = None  # None for a symmetric matrix
    cost: float = 0.0


class Data(Protocol):
    """A dataclass with what one node's inequalities are made of. Only in its matrices may nodes of one shape differ."""

    @property
    def name(self) -> str: ...

    @property
    def shape(self) -> Hashable:
        """Nodes of one shape are evaluated and solved together."""


Node = TypeVar("Node", bound=Data, contravariant=True)


class Inequalities(Protocol[Node]):
    def variables(self, plant: Node) -> dict[Hashable, Variable]: ...

    def formula(self, plant: Node, v: Values) -> list[Array]:
        """The matrices that must be positive definite."""
        ...


class Variables(dict[Hashable, Variable]):
    """Declares a node's variables. Shared ones need a `kind` that every holder uses."""

    _PRIVATE = 100

    def __init__(self, plant: LocalPlant) -> None:
        self.plant = plant

    def private(self, label: Hashable, rows: int, columns: int | None = None, cost: float = 0.0) -> None:
        self[label] = Variable(self._PRIVATE + len(self), (self.plant.members[0].number, -1), 1, rows, columns, cost)

    def everyones(self, label: Hashable, kind: int, cost: float) -> None:
        self[label] = Variable(kind, (-1, -1), self.plant.network_size, 1, None, cost / self.plant.network_size)

    def members(self, label: str, kind: int) -> None:
        """A symmetric matrix on each member's state, labelled (label, member)."""
        for j, (member, degree) in enumerate(zip(self.plant.members, self.plant.degrees, strict=True)):
            self[label, j] = Variable(kind, (member.number, -1), degree + 1, member.n)

    def edges(self, label: str, kind: int, sizes: Sequence[int]) -> None:
        """A scale on each edge, labelled (label, member), on signals of these sizes."""
        own, *neighbors = (member.number for member in self.plant.members)
        for j, other in enumerate(neighbors, 1):
            self[label, j] = Variable(kind, (min(own, other), max(own, other)), 2, sizes[0] + sizes[j])

    def directed(self, label: Hashable, kind: int, ends: tuple[int, int], rows: int, columns: int | None) -> None:
        """A matrix that two members share, from the first of the `ends` to the second."""
        source, target = (self.plant.members[end].number for end in ends)
        self[label] = Variable(kind, (source, target), 2, rows, columns)


def supply(plant: LocalPlant, v: Values, label: str, sizes: Sequence[int]) -> Array:
    """The signed sum of a node's edge forms, on its members' signals. A scale has the lower end's signal first."""
    where = [np.arange(span.start, span.stop) for span in spans(sizes)]
    total = np.zeros((*(v[label, 1].shape[:-2] if plant.lower else ()), sum(sizes), sum(sizes)))
    for j, lower in enumerate(plant.lower, 1):
        pair = np.concatenate((where[0], where[j]) if lower else (where[j], where[0]))
        total[..., pair[:, None], pair] += v[label, j] if lower else -v[label, j]
    return total


class Program:
    """The hosted nodes' inequalities, ready for a solver."""

    def __init__(self, lmi: Inequalities[Any], plants: Sequence[Data]) -> None:
        groups: dict[Hashable, list[tuple[Data, dict[Hashable, Variable]]]] = defaultdict(list)
        for plant in plants:
            groups[plant.shape].append((plant, lmi.variables(plant)))
        self.batches: list[Batch] = []
        self._layouts: list[dict[Hashable, Array]] = []
        for group in groups.values():
            self._add(lmi, [plant for plant, _ in group], [variables for _, variables in group])

    def _add(self, lmi: Inequalities[Any], plants: list[Data], declared: list[dict[Hashable, Variable]]) -> None:
        patterns = [_pattern(variable.rows, variable.columns) for variable in declared[0].values()]
        sizes = [int(pattern.max(initial=-1)) + 1 for pattern in patterns]
        layout = {label: p + span.start for label, p, span in zip(declared[0], patterns, spans(sizes), strict=True)}
        blocks = _blocks(lmi, plants, layout, sum(sizes))
        self._layouts.append(layout)
        self.batches.append(
            Batch(
                names=[plant.name for plant in plants],
                sizes=sizes,
                keys=[[(variable.kind, *variable.owners) for variable in own.values()] for own in declared],
                users=[[variable.users for variable in own.values()] for own in declared],
                cost=np.repeat([variable.cost for variable in declared[0].values()], sizes),
                blocks=blocks,
            )
        )

    def values(self, point: Point) -> dict[str, Values]:
        found: dict[str, Values] = {}
        for batch, layout, x in zip(self.batches, self._layouts, point.x, strict=True):
            matrices = {label: x[:, at] for label, at in layout.items()}
            for row, name in enumerate(batch.names):
                found[name] = {label: stack[row] for label, stack in matrices.items()}
        return found


def _blocks(lmi: Inequalities[Any], plants: list[Data], layout: Values, count: int) -> list[Block]:
    """The inequalities of nodes of one shape. `layout` says where each variable lies among their `count` numbers."""
    stacked = _merged(plants, lambda matrices: np.array(matrices)[:, None])

    def formula_of(choose: Callable[[Array], Array]) -> Formula:
        plant = _merged([stacked], lambda matrices: choose(matrices[0]))

        def formula(probes: Array) -> list[Array]:
            matrices = lmi.formula(plant, {label: probes[:, at] for label, at in layout.items()})
            return [matrix for matrix in matrices if matrix.shape[-1]]

        return formula

    # In a mixture of all the nodes, with unrelated shares, a coefficient is zero only if it is so at every node.
    shares = 2 + np.sin(np.arange(len(plants)))
    mixture = formula_of(lambda data: np.tensordot(shares / shares.sum(), data, axes=1)[None])
    entries = sum(matrix.shape[-1] ** 2 for matrix in mixture(np.zeros((1, count))))
    if 16 * count * (entries + count) > MAX_BYTES:
        raise SolverFailed(
            f"the LMIs of {plants[0].name} ({count} variables) need over {MAX_BYTES >> 30} GiB; "
            "use fewer states or neighbours per subsystem, or the static design"
        )
    typical = probed_alone(mixture, count, entries)
    if len(plants) == 1:
        return typical
    return probed_together(lambda some: formula_of(lambda data: data[some]), len(plants), count, typical)


def _merged(nodes: Sequence[Any], merge: Callable[[Sequence[Array]], Array]) -> Any:
    """The first node's data, in which each matrix, however deep, is merged from those of all the `nodes`."""
    first = nodes[0]
    if isinstance(first, np.ndarray) and first.ndim > 1:
        return merge(nodes)
    if isinstance(first, tuple):
        return tuple(_merged(parts, merge) for parts in zip(*nodes, strict=True))
    if isinstance(first, dict):
        return {key: _merged([node[key] for node in nodes], merge) for key in first}
    if is_dataclass(type(first)):
        return replace(
            first, **{f.name: _merged([getattr(node, f.name) for node in nodes], merge) for f in fields(first)}
        )
    return first


@cache
def _pattern(rows: int, columns: int | None) -> Array:
    """Which of a variable's numbers stands in each entry."""
    if columns is not None:
        return np.arange(rows * columns).reshape(rows, columns)
    return packed_symmetric(rows)[1]
