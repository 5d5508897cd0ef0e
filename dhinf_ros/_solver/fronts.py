"""Newton's equations, solved by elimination along a tree.

Small fronts lie end to end in one array, and those of equal height and shape are factored together. Large ones are
built and factored one at a time, while they are in the cache, and only their factors are kept.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._solver.cones import Cone, summed_hessians
from dhinf_ros._solver.factors import Factor, SmallFactors
from dhinf_ros._solver.planning import Front, FrontPlan, planned
from dhinf_ros._solver.problem import Batch, blocks_effort

_MANY_VARIABLES = 90  # of an average node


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

    factor: Factor

    def __init__(self, names: list[str], first: Front, parents: _Places | None, sides: Array, steps: Array) -> None:
        self.names, self.first, self.parents = names, first, parents
        count, head = len(names), first.eliminated
        rows = slice(first.row, first.row + count * first.size)
        side, step = (array[rows].reshape(count, first.size, -1) for array in (sides, steps))
        self.side_head, self.side_tail = side[:, :head], side[:, head:]
        self.step_head, self.step_tail = step[:, :head], step[:, head:]


class Fronts:
    """The fronts of one site. What goes upward and downward is keyed by the children that are hosted elsewhere."""

    def __init__(self, plan: FrontPlan, batches: list[Batch], large: bool) -> None:
        fronts, self.largest_separator, self.effort = plan
        self._large = large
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

    def factor(self, cones: list[list[Cone]], upward: Mapping[str, Array]) -> Array:
        """From each batch's `cones`, the Schur complement on the site's separator. Only its lower triangle counts."""
        return self._factor_in_turn(cones, upward) if self._large else self._factor_together(cones, upward)

    def _factor_together(self, cones: list[list[Cone]], upward: Mapping[str, Array]) -> Array:
        entries = self._entries
        entries.fill(0)
        for of_batch, places in zip(cones, self._own, strict=True):
            entries[places.entries] = summed_hessians(of_batch, *places.rows.shape).ravel()
        for child, complement in upward.items():
            entries[self._remote[child].entries] += complement.ravel()
        for level in self._levels:
            start, size = level.first.entry, level.first.size
            matrices = entries[start : start + len(level.names) * size**2].reshape(-1, size, size)
            level.factor = factors = SmallFactors(matrices, level.first.eliminated)
            if level.parents:
                np.add.at(entries, level.parents.entries, factors.complements.ravel())
        return factors.complements[0]

    def _factor_in_turn(self, cones: list[list[Cone]], upward: Mapping[str, Array]) -> Array:
        from dhinf_ros._solver.large_factor import LargeFactor, one_thread

        complements = dict(upward)
        for level in self._levels:  # or two sets of factors would be held at once
            vars(level).pop("factor", None)
        with one_thread():
            for level in self._levels:
                (name,), front = level.names, level.first
                batch, node = self._seats[name]
                own = self._own[batch].rows[node] - front.row
                summands = [(own[cone.block.used], cone.hessian(slice(node, node + 1))[0]) for cone in cones[batch]]
                summands += [(np.array(places), complements.pop(child)) for child, places in front.children.items()]
                level.factor = factor = LargeFactor(front.size, front.eliminated, summands)
                complements[name] = factor.take_complement()
        return complements[name].T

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
            reduced = level.factor.forward(level.side_head, level.side_tail)
            if level.parents:
                np.add.at(rows.ravel(), level.parents.pairs, reduced.ravel())
        return reduced[0], squared

    def backward(self, second: float, separator: Array) -> tuple[list[Array], dict[str, Array]]:
        """For the first column plus `second` times the other, return each batch's step, and the children's."""
        steps, mix = self._steps, np.array([[1.0], [second]])
        for level in reversed(self._levels):
            level.step_tail[..., 0] = steps[level.parents.rows] if level.parents else separator
            level.step_head[:] = level.factor.backward(mix, level.step_tail)
        own = [steps[places.rows] for places in self._own]
        return own, {child: steps[places.rows][0] for child, places in self._remote.items()}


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
    plan = yield from planned(site, declared, blocks_effort(batches), kept_whole=not large)
    return Fronts(plan, batches, large)
