"""Newton's equations, solved by elimination along a tree.

Small fronts lie end to end in one array, and those of equal height and shape are factored together. Large ones are
built and factored one at a time, while they are in the cache, and only their factors are kept.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._solver.effort import blocks_effort, front_effort
from dhinf_ros._solver.planning import Front, Plan, planned
from dhinf_ros._solver.problem import Batch
from dhinf_ros._solver.site import Site, Steps

_RAISES = (1e-13, 1e-10, 1e-7)
_MANY_VARIABLES = 90  # of an average node
# Once it has freed a block this large, glibc keeps the fronts' work arrays and stops mapping each of them anew.
_HEAP_BYTES = 30 << 20


class Hessians(Protocol):
    """The nodes' own parts of Newton's matrix."""

    def of_batch(self, batch: int) -> Array:
        """A matrix for each node, on all its variables."""

    def of_node(self, batch: int, node: int) -> Iterator[tuple[Array, Array]]:
        """The matrices that add up to one node's, each after the variables that it is on."""


class _Places:
    """Where a vector and a matrix on some positions of some fronts lie in the site's arrays."""

    def __init__(self, fronts: list[Front], positions: list[list[int]]) -> None:
        self._fronts, self._within = fronts, np.array(positions, dtype=int)
        self.rows = np.array([front.row for front in fronts])[:, None] + self._within
        self.pairs = (2 * self.rows[..., None] + np.arange(2)).ravel()

    @cached_property
    def entries(self) -> Array:
        entry, size = np.array([(front.entry, front.size) for front in self._fronts]).T[..., None]
        return ((entry + self._within * size)[:, :, None] + self._within[:, None, :]).ravel()


class _Level:
    """Fronts of one height and shape, with views of the site's vectors. A `head` is eliminated here, a `tail` above."""

    def __init__(self, names: list[str], first: Front, parents: _Places | None, sides: Array, steps: Array) -> None:
        self.names, self.first, self.parents = names, first, parents
        count, head = len(names), first.eliminated
        rows = slice(first.row, first.row + count * first.size)
        side, step = (array[rows].reshape(count, first.size, -1) for array in (sides, steps))
        self.side_head, self.side_tail = side[:, :head], side[:, head:]
        self.step_head, self.step_tail = step[:, :head], step[:, head:]

    def factor(self, entries: Array) -> Array:
        """Factor the fronts that lie end to end in `entries`, and return their Schur complements."""
        head, size = self.first.eliminated, self.first.size
        matrices = entries.reshape(-1, size, size)
        diagonals = entries.reshape(len(matrices), -1)[:, : head * (size + 1) : size + 1]
        self._inverse_root = _inverse_root(matrices[:, :head, :head], diagonals)
        self._coupling = self._inverse_root @ matrices[:, :head, head:]
        self._inverse_root_t, self._coupling_t = tr(self._inverse_root), tr(self._coupling)
        return matrices[:, head:, head:] - self._coupling_t @ self._coupling

    def forward(self) -> Array:
        """Return the reduced right-hand sides."""
        self._partial = self._inverse_root @ self.side_head
        return self.side_tail - self._coupling_t @ self._partial

    def backward(self, mix: Array) -> None:
        self.step_head[:] = self._inverse_root_t @ (self._partial @ mix - self._coupling @ self.step_tail)


class Fronts:
    """The fronts of one site. What goes upward and downward is keyed by the children that are hosted elsewhere."""

    def __init__(self, plan: Plan, batches: list[Batch], large: bool) -> None:
        fronts, self.largest_separator, self.effort = plan
        self._large = large
        if large:
            np.empty(_HEAP_BYTES, dtype=np.uint8)
        parents = {child: front for front in fronts.values() for child in front.children}
        alike: dict[Hashable, list[str]] = defaultdict(list)
        for name, front in fronts.items():
            alike[name if large else (front.height, front.size, front.eliminated)].append(name)
        groups = list(alike.values())
        if not large:
            groups.sort(key=lambda names: fronts[names[0]].height)
        rows = entries = 0
        for front in (fronts[name] for names in groups for name in names):
            front.row, front.entry = rows, entries
            rows, entries = rows + front.size, entries + front.size**2
        self._entries = np.empty(0 if large else entries)
        self._sides, self._steps = np.empty((rows, 2)), np.empty(rows)

        def in_parents(names: list[str]) -> _Places:
            return _Places([parents[name] for name in names], [parents[name].children[name] for name in names])

        self._levels = [
            _Level(
                names, fronts[names[0]], in_parents(names) if names[0] in parents else None, self._sides, self._steps
            )
            for names in groups
        ]
        self._own = [
            _Places([fronts[name] for name in batch.names], [fronts[name].own for name in batch.names])
            for batch in batches
        ]
        self._seats = {
            name: (index, node) for index, batch in enumerate(batches) for node, name in enumerate(batch.names)
        }
        self._remote = {child: in_parents([child]) for child in parents if child not in fronts}
        self._minus_cost = np.zeros((rows, 2))
        for places, batch in zip(self._own, batches, strict=True):
            self._minus_cost[places.rows, 0] = -batch.cost

    def drop_cost(self) -> None:
        self._minus_cost.fill(0)

    def factor(self, hessians: Hessians, upward: Mapping[str, Array]) -> Array:
        """Return the Schur complement on the site's separator."""
        return self._factor_in_turn(hessians, upward) if self._large else self._factor_together(hessians, upward)

    def _factor_together(self, hessians: Hessians, upward: Mapping[str, Array]) -> Array:
        entries = self._entries
        entries.fill(0)
        for index, places in enumerate(self._own):
            entries[places.entries] = hessians.of_batch(index).ravel()
        for child, complement in upward.items():
            entries[self._remote[child].entries] += complement.ravel()
        for level in self._levels:
            start = level.first.entry
            complement = level.factor(entries[start : start + len(level.names) * level.first.size**2])
            if level.parents:
                np.add.at(entries, level.parents.entries, complement.ravel())
        return complement[0]

    def _factor_in_turn(self, hessians: Hessians, upward: Mapping[str, Array]) -> Array:
        complements = dict(upward)
        for level in self._levels:
            (name,), front = level.names, level.first
            batch, node = self._seats[name]
            own = self._own[batch].rows[node] - front.row
            parts = [(own[variables], matrix) for variables, matrix in hessians.of_node(batch, node)]
            parts += [(np.array(places, dtype=int), complements.pop(child)) for child, places in front.children.items()]
            entries = np.zeros(front.size**2)
            for places, matrix in parts:
                np.add.at(entries, (front.size * places[:, None] + places).ravel(), matrix.ravel())
            complements[name] = level.factor(entries)[0]
        return complements[name]

    def forward(self, sides: list[Array], upward: Mapping[str, Array], sum_last: bool) -> tuple[Array, float]:
        """Eliminate from two columns of right-hand sides; the cost is taken off the first.

        With `sum_last`, the second column is only summed. Its squared norm over the variables that
        are eliminated here is returned too.
        """
        rows, squared = self._sides, 0.0
        rows.fill(0)
        for places, side in zip(self._own, sides, strict=True):
            rows[places.rows] = side
        for child, reduced in upward.items():
            rows[self._remote[child].rows] += reduced
        rows += self._minus_cost
        for level in self._levels:
            if sum_last:
                last = level.side_head[..., 1]
                squared += float(np.vdot(last, last))
                last.fill(0)
            reduced = level.forward()
            if level.parents:
                np.add.at(rows.ravel(), level.parents.pairs, reduced.ravel())
        return reduced[0], squared

    def backward(self, second: float, separator: Array) -> tuple[list[Array], dict[str, Array]]:
        """For the first column plus `second` times the other, return each batch's step, and the children's."""
        steps, mix = self._steps, np.array([[1.0], [second]])
        for level in reversed(self._levels):
            level.step_tail[..., 0] = steps[level.parents.rows] if level.parents else separator
            level.backward(mix)
        own = [steps[places.rows] for places in self._own]
        return own, {child: steps[places.rows][0] for child, places in self._remote.items()}


def _inverse_root(matrices: Array, diagonals: Array) -> Array:
    """The inverse Cholesky factors, after raising the diagonals (a view) as little as will do."""
    for rise in _RAISES:
        diagonals *= 1 + rise
        try:
            return _inverse_triangle(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            diagonals += rise * 1e-6 * np.abs(diagonals).max(axis=1, keepdims=True) + 1e-300
    return np.full(matrices.shape, np.nan)  # reaches every node with the sweep, and all stop together


def _inverse_triangle(lower: Array) -> Array:
    """By halves, since numpy inverts a triangle as slowly as a full matrix."""
    half = lower.shape[-1] // 2
    if half < 16:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    first, second = _inverse_triangle(lower[:, :half, :half]), _inverse_triangle(lower[:, half:, half:])
    inverse[:, :half, :half], inverse[:, half:, half:] = first, second
    inverse[:, half:, :half] = -second @ lower[:, half:, :half] @ first
    return inverse


def plan_fronts(site: Site, batches: list[Batch]) -> Steps[Fronts]:
    """The fronts of the hosted nodes' inequalities."""
    declared = {
        name: (keys, batch.sizes, users)
        for batch in batches
        for name, keys, users in zip(batch.names, batch.keys, batch.users, strict=True)
    }
    large = sum(len(batch.names) * len(batch.cost) for batch in batches) > _MANY_VARIABLES * len(declared)
    if large and site.whole:
        site = Site(site.graph)  # a tree that follows the graph has the smallest fronts
    plan = yield from planned(
        site, declared, lambda front: front_effort(front.size, front.eliminated, not large), blocks_effort(batches)
    )
    return Fronts(plan, batches, large)
