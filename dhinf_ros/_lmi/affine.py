"""From an LMI written as a formula to its coefficient matrices.

The formula runs once for all nodes of one shape: data get a leading axis of nodes, and variables one
of probes (zero, then each unit vector).
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from dhinf_ros._arrays import Array, packed_symmetric, spans
from dhinf_ros._errors import SolverFailed
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._solver.problem import MAX_BYTES, Batch, Block, Point

Values = Mapping[Hashable, Array]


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


class Inequalities(Protocol):
    def variables(self, plant: LocalPlant) -> dict[Hashable, Variable]: ...

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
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

    def __init__(self, lmi: Inequalities, plants: Sequence[LocalPlant]) -> None:
        groups: dict[Hashable, list[tuple[LocalPlant, dict[Hashable, Variable]]]] = defaultdict(list)
        for plant in plants:
            sizes = tuple((member.C.shape, member.Dv.shape, member.m) for member in plant.members)
            given = tuple(value.shape for value in plant.given.values())
            blocks = tuple((block.R.shape, block.H.shape) for block in plant.blocks)
            shape = plant.lower, plant.hears, plant.tells, sizes, plant.Cz.shape, plant.Bw.shape, blocks, given
            groups[shape].append((plant, lmi.variables(plant)))
        self.batches: list[Batch] = []
        self._layouts: list[dict[Hashable, Array]] = []
        self._bytes = 0
        for group in groups.values():
            self._add(lmi, [plant for plant, _ in group], [variables for _, variables in group])

    def _add(self, lmi: Inequalities, plants: list[LocalPlant], declared: list[dict[Hashable, Variable]]) -> None:
        patterns = [_pattern(variable.rows, variable.columns) for variable in declared[0].values()]
        sizes = [int(pattern.max(initial=-1)) + 1 for pattern in patterns]
        layout = {label: p + span.start for label, p, span in zip(declared[0], patterns, spans(sizes), strict=True)}
        count = sum(sizes)
        at_zero = lmi.formula(_stacked(plants[:1]), {label: np.zeros((1, *at.shape)) for label, at in layout.items()})
        self._bytes += 16 * len(plants) * count * (sum(matrix.shape[-1] ** 2 for matrix in at_zero) + count)
        if self._bytes > MAX_BYTES:
            raise SolverFailed(
                f"the LMIs of {plants[0].name} ({count} variables) and its like need over {MAX_BYTES >> 30} GiB; "
                "use fewer states or neighbours per subsystem, or the static design"
            )
        probes = np.eye(count + 1, count, -1)
        blocks = []
        for matrix in lmi.formula(_stacked(plants), {label: probes[:, at] for label, at in layout.items()}):
            matrix = np.broadcast_to(matrix, (len(plants), count + 1, *matrix.shape[-2:]))
            slopes = matrix[:, 1:] - matrix[:, :1]
            columns = np.flatnonzero(slopes.any(axis=(0, 2, 3)))
            if matrix.shape[-1]:
                used = slopes if len(columns) == count else slopes[:, columns]
                blocks.append(Block(matrix[:, 0].copy(), np.ascontiguousarray(used), columns))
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


@cache
def _pattern(rows: int, columns: int | None) -> Array:
    """Which of a variable's numbers stands in each entry."""
    if columns is not None:
        return np.arange(rows * columns).reshape(rows, columns)
    return packed_symmetric(rows)[1]


def _stacked(plants: list[LocalPlant]) -> LocalPlant:
    def stack(matrices: list[Array]) -> Array:
        return np.array(matrices)[:, None]

    first = plants[0]
    members = tuple(
        replace(member, C=stack([p.members[j].C for p in plants]), Dv=stack([p.members[j].Dv for p in plants]))
        for j, member in enumerate(first.members)
    )
    return replace(
        first,
        members=members,
        Mhat=stack([p.Mhat for p in plants]),
        blocks=tuple(
            replace(block, R=stack([p.blocks[b].R for p in plants]), H=stack([p.blocks[b].H for p in plants]))
            for b, block in enumerate(first.blocks)
        ),
        Bw=stack([p.Bw for p in plants]),
        Bv=stack([p.Bv for p in plants]),
        Cz=stack([p.Cz for p in plants]),
        given={key: stack([p.given[key] for p in plants]) for key in first.given},
    )
