"""What the solvers take and give: minimise c'x subject to F_i(x) > 0 at every node i, and what that will cost."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import SolverFailed

MAX_BYTES = 4 << 30

Key = tuple[int, int, int]
"""Names a matrix variable across the network: its kind, and up to two subsystem numbers."""
Watcher = Callable[[int, float, bool], None]
"""Hears each iteration's number, objective and whether it is feasible."""
Foreseer = Callable[[float, float], None]
"""Hears the seconds and the bytes that a solve is estimated to take, if its solver can tell."""
MAX_SECONDS = 4 * 3600
# The rates of one ordinary core. They are fixed, so that every machine accepts and refuses the same problems.
_ITERATIONS = 25
_SECONDS_PER_PRODUCT = 1e-10  # within a matrix product or a factorisation
_SECONDS_PER_ENTRY = 8e-9  # for building and moving one entry of Newton's matrix
_SECONDS_PER_BLOCK_ENTRY = 4e-7  # for a block's scaling and step lengths
_MATRICES_PER_BLOCK = 30


@dataclass(frozen=True)
class Block:
    """One inequality of each node in a batch: constant + sum_k x[used[k]] F_k > 0.

    The lower triangles of the F_k are listed entry by entry: k is in `variables`, the place in `rows` and `columns`,
    and each node's number in its row of `values`.
    """

    constant: Array
    used: Array
    variables: Array
    rows: Array
    columns: Array
    values: Array

    @property
    def size(self) -> int:
        return self.constant.shape[-1]

    def for_nodes(self, count: int) -> "Block":
        """The same entries for that many nodes, with their numbers still to be filled in."""
        constant, values = np.empty((count, self.size, self.size)), np.empty((count, len(self.rows)))
        return replace(self, constant=constant, values=values)

    def with_room(self, x: Array, room: float) -> "Block":
        """The inequality F > room * diag F(x), where `x` has a row for each node."""
        on_diagonal = self.rows == self.columns
        terms = self.values[:, on_diagonal] * x[:, self.used[self.variables[on_diagonal]]]
        diagonal = self.constant.diagonal(axis1=1, axis2=2) + terms @ np.eye(self.size)[self.rows[on_diagonal]]
        return replace(self, constant=self.constant - room * diagonal[:, :, None] * np.eye(self.size))


@dataclass(frozen=True)
class Batch:
    """Nodes whose inequalities have the same shape. Each node's x joins its variables in order.

    `users[node][v]` is the number of nodes that hold variable v. The objective is the sum over all nodes
    of `cost` times the node's x.
    """

    names: list[str]
    sizes: list[int]
    keys: list[list[Key]]
    users: list[list[int]]
    cost: Array
    blocks: list[Block]


@dataclass(frozen=True)
class Point:
    """An iterate: for each batch, a row x per node."""

    x: list[Array]
    objective: float


@dataclass(frozen=True)
class Solution:
    """`points` are candidates, best last. None of them is trusted before a certificate passes.

    `blame` is each hosted node's share of the dual solution or ray: how much it limits gamma. `stopped_early` says that
    the solver gave up far from the optimum.
    """

    status: Literal["solved", "infeasible", "failed"]
    points: list[Point] = field(default_factory=list)
    blame: dict[str, float] = field(default_factory=dict)
    detail: str = ""
    stopped_early: bool = False


@dataclass(frozen=True)
class Accuracy:
    """Stop once the gap is below `relative` times the objective, or times `floor` if that is larger."""

    relative: float = 1e-3
    floor: float = 0.0


class Solver(Protocol):
    def __call__(
        self, site: Site, batches: list[Batch], accuracy: Accuracy, watch: Watcher, foresee: Foreseer | None = None
    ) -> Steps[Solution]: ...


class Effort(NamedTuple):
    """Of one solve in one process. The time leaves out any wait for messages.

    `passing` are the `bytes` that one front needs only while it is built, so that the next can use them again.
    """

    seconds: float
    bytes: float
    passing: float = 0.0

    def plus(self, other: "Effort") -> "Effort":
        shared = min(self.passing, other.passing)
        return Effort(self.seconds + other.seconds, self.bytes + other.bytes - shared, max(self.passing, other.passing))

    @property
    def excessive(self) -> bool:
        return self.seconds > MAX_SECONDS or self.bytes > MAX_BYTES

    def check(self, separator: int) -> None:
        """Raise `SolverFailed` if it is over a cap. `separator` is the size of the largest one."""
        if self.excessive:
            cap = f"{MAX_BYTES >> 30} GiB" if self.bytes > MAX_BYTES else f"{MAX_SECONDS // 3600} hours"
            raise SolverFailed(
                f"message passing would need over {cap} for this network, with separators of {separator} variables "
                "or more; use fewer states or neighbours per subsystem, or solve it offline with --solver scs"
            )


def front_effort(size: int, eliminated: int, kept_whole: bool) -> Effort:
    """Of a front that is kept whole with its indices, or else is built when it is needed and leaves only its factor."""
    seconds = _SECONDS_PER_PRODUCT * eliminated * size**2 + _SECONDS_PER_ENTRY * size**2
    if kept_whole:
        return Effort(_ITERATIONS * seconds, 24 * size**2)
    passing = 16 * size**2  # the front itself, and the matrices that are summed into it
    return Effort(_ITERATIONS * seconds, 8 * eliminated * size + passing, passing)


def blocks_effort(batches: list[Batch]) -> Effort:
    """Of the inequalities themselves."""
    entries = sum(block.constant.size for batch in batches for block in batch.blocks)
    return Effort(_ITERATIONS * _SECONDS_PER_BLOCK_ENTRY * entries, 8 * _MATRICES_PER_BLOCK * entries)
