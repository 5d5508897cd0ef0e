"""Newton's equations, solved by elimination along a tree.

A variable is eliminated at the lowest tree node whose subtree holds all its users. A node's front is
its own variables and its children's separators: first those it eliminates, then its own separator.
A site keeps its fronts end to end in one array, and factors those of equal height and shape together.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._errors import SolverFailed
from dhinf_ros._solver.problem import MAX_BYTES, Batch, Key
from dhinf_ros._solver.site import Site, Steps

_RAISES = (1e-13, 1e-10, 1e-7)
Declared = tuple[list[Key], list[int], list[int]]
"""A node's variables: the key of each, its size, and the number of nodes that hold it."""
_Variables = dict[Key, list[int]]  # size, users seen in the subtree, users in all


@dataclass
class Front:
    """`own` and `children` are positions within the front, which starts at `row` and `entry` of the site's arrays."""

    height: int
    size: int
    eliminated: int
    own: list[int]
    children: dict[str, list[int]]
    row: int = 0
    entry: int = 0


class _Places:
    """Where a vector and a matrix on some positions of some fronts lie in the site's arrays."""

    def __init__(self, fronts: list[Front], positions: list[list[int]]) -> None:
        within = np.array(positions, dtype=int)
        row, entry, size = np.array([(front.row, front.entry, front.size) for front in fronts]).T[..., None]
        self.rows = row + within
        self.pairs = (2 * self.rows[..., None] + np.arange(2)).ravel()
        self.entries = ((entry + within * size)[:, :, None] + within[:, None, :]).ravel()


class _Level:
    """Fronts of one height and shape, as views of the site's arrays. A `head` is eliminated here, a `tail` above."""

    def __init__(
        self, count: int, first: Front, parents: _Places | None, entries: Array, sides: Array, steps: Array
    ) -> None:
        e, size, rows = first.eliminated, first.size, slice(first.row, first.row + count * first.size)
        flat = entries[first.entry : first.entry + count * size**2].reshape(count, -1)
        matrix, side, step = (array.reshape(count, size, -1) for array in (flat, sides[rows], steps[rows]))
        self.parents, self.diagonal = parents, flat[:, : e * (size + 1) : size + 1]
        self.head, self.across, self.tail = matrix[:, :e, :e], matrix[:, :e, e:], matrix[:, e:, e:]
        self.side_head, self.side_tail = side[:, :e], side[:, e:]
        self.step_head, self.step_tail = step[:, :e], step[:, e:]

    def factor(self) -> Array:
        """Return the Schur complements."""
        self._inverse_root = _inverse_root(self.head, self.diagonal)
        self._coupling = self._inverse_root @ self.across
        self._inverse_root_t, self._coupling_t = tr(self._inverse_root), tr(self._coupling)
        return self.tail - self._coupling_t @ self._coupling

    def forward(self) -> Array:
        """Return the reduced right-hand sides."""
        self._partial = self._inverse_root @ self.side_head
        return self.side_tail - self._coupling_t @ self._partial

    def backward(self, mix: Array) -> None:
        self.step_head[:] = self._inverse_root_t @ (self._partial @ mix - self._coupling @ self.step_tail)


class Fronts:
    """The fronts of one site. What goes upward and downward is keyed by the children that are hosted elsewhere."""

    def __init__(self, fronts: dict[str, Front], batches: list[Batch], largest_separator: int) -> None:
        self.largest_separator = largest_separator
        parents = {child: front for front in fronts.values() for child in front.children}
        alike: dict[tuple[int, int, int], list[str]] = defaultdict(list)
        for name, front in fronts.items():
            alike[front.height, front.size, front.eliminated].append(name)
        groups = [alike[shape] for shape in sorted(alike)]
        rows = entries = 0
        for front in (fronts[name] for names in groups for name in names):
            front.row, front.entry = rows, entries
            rows, entries = rows + front.size, entries + front.size**2
        self._entries, self._sides, self._steps = np.empty(entries), np.empty((rows, 2)), np.empty(rows)

        def in_parents(names: list[str]) -> _Places:
            return _Places([parents[name] for name in names], [parents[name].children[name] for name in names])

        arrays = self._entries, self._sides, self._steps
        self._levels = [
            _Level(len(names), fronts[names[0]], in_parents(names) if names[0] in parents else None, *arrays)
            for names in groups
        ]
        self._own = [
            _Places([fronts[name] for name in batch.names], [fronts[name].own for name in batch.names])
            for batch in batches
        ]
        self._remote = {child: in_parents([child]) for child in parents if child not in fronts}
        self._minus_cost = np.zeros((rows, 2))
        for places, batch in zip(self._own, batches, strict=True):
            self._minus_cost[places.rows, 0] = -batch.cost

    def drop_cost(self) -> None:
        self._minus_cost.fill(0)

    def factor(self, hessians: list[Array], upward: Mapping[str, Array]) -> Array:
        """Return the Schur complement on the site's separator."""
        entries = self._entries
        entries.fill(0)
        for places, hessian in zip(self._own, hessians, strict=True):
            entries[places.entries] = hessian.ravel()
        for child, complement in upward.items():
            entries[self._remote[child].entries] += complement.ravel()
        for level in self._levels:
            complement = level.factor()
            if level.parents:
                np.add.at(entries, level.parents.entries, complement.ravel())
        return complement[0]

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
    fronts, largest_separator = yield from plan_elimination(site, declared)
    return Fronts(fronts, batches, largest_separator)


def plan_elimination(site: Site, declared: Mapping[str, Declared]) -> Steps[tuple[dict[str, Front], int]]:
    """Find the separators with one sweep up the tree, and refuse if they cannot fit in memory.

    Return the hosted fronts, and the size of the network's largest separator.
    """
    separators: dict[str, _Variables] = {}
    worst = np.zeros(2)  # the largest separator, and the most bytes that one site needs
    for child, message in (yield from site.from_children()).items():
        worst = np.maximum(worst, message[:2])
        separators[child] = {(a, b, c): counts for a, b, c, *counts in message[2:].astype(int).reshape(-1, 6).tolist()}
    fronts: dict[str, Front] = {}
    needed = largest = 0
    for name in site.hosted:
        below = {child: separators.pop(child) for child in site.tree.children[name]}
        height = 1 + max((fronts[child].height for child in below if child in fronts), default=0)
        fronts[name], separators[name] = _plan_front(*declared[name], below, height)
        needed += 24 * fronts[name].size ** 2
        largest = max(largest, fronts[name].size - fronts[name].eliminated)
        if needed > MAX_BYTES and site.whole:
            break
    rows = [(*key, *counts) for key, counts in separators[name].items()]
    worst = (yield from site.ask_parent(np.r_[np.maximum(worst, [largest, needed]), np.ravel(rows)]))[:2]
    yield from site.to_children(lambda _: worst)
    if worst[1] > MAX_BYTES:
        raise SolverFailed(
            f"this graph has separators of {worst[0]:.0f} variables or more, for which message passing needs over "
            f"{MAX_BYTES >> 30} GiB; solve it offline with --solver scs"
        )
    return fronts, int(worst[0])


def _plan_front(
    keys: list[Key], sizes: list[int], users: list[int], below: dict[str, _Variables], height: int
) -> tuple[Front, _Variables]:
    held = {key: [size, 1, everyone] for key, size, everyone in zip(keys, sizes, users, strict=True)}
    for separator in below.values():
        for key, (size, seen, everyone) in separator.items():
            held.setdefault(key, [size, 0, everyone])[1] += seen
    separator = {key: counts for key, counts in held.items() if counts[1] < counts[2]}
    where, end = {}, 0
    for key in [*(key for key in held if key not in separator), *separator]:
        where[key] = range(end, end := end + held[key][0])

    def positions(variables: list[Key] | _Variables) -> list[int]:
        return [position for key in variables for position in where[key]]

    eliminated = end - sum(counts[0] for counts in separator.values())
    return Front(
        height, end, eliminated, positions(keys), {child: positions(held) for child, held in below.items()}
    ), separator
