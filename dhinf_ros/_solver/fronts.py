"""Newton's equations, solved by elimination along the spanning tree.

A variable is eliminated at the lowest tree node whose subtree holds all its users. A node's front is
its own variables and its children's separators: first those it eliminates, then its own separator.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import SolverFailed
from dhinf_ros._solver.problem import MAX_BYTES, Batch, Key
from dhinf_ros._solver.site import Site, Steps

_RAISES = (1e-13, 1e-10, 1e-7)
_Variables = dict[Key, list[int]]  # size, users seen in the subtree, users in all


@dataclass(slots=True)
class _Front:
    name: str
    batch: int
    row: int
    size: int
    eliminated: int
    own: Array
    children: list[tuple[str, Array]]
    cost: Array | None
    squares: list[Array] = field(default_factory=list)
    inverse_root: Array = field(init=False)
    coupling: Array = field(init=False)
    partial: Array = field(init=False)


class Fronts:
    """The fronts of one site. `upward` and `downward` arguments are keyed by children hosted elsewhere."""

    def __init__(self, fronts: list[_Front], largest_separator: int) -> None:
        self._fronts = fronts
        self.largest_separator = largest_separator

    def drop_cost(self) -> None:
        self._fronts[-1].cost = None

    def factor(self, hessians: list[Array], upward: Mapping[str, Array]) -> Array:
        """Return the Schur complement on the site's separator."""
        complements = dict(upward)
        for front in self._fronts:
            e, size = front.eliminated, front.size
            flat = np.zeros(size * size)
            flat[front.squares[0]] = hessians[front.batch][front.row].ravel()
            for (child, _), square in zip(front.children, front.squares[1:], strict=True):
                flat[square] += complements.pop(child).ravel()
            matrix = flat.reshape(size, size)
            front.inverse_root = _inverse_root(matrix[:e, :e], flat[: e * (size + 1) : size + 1])
            front.coupling = coupling = front.inverse_root.dot(matrix[:e, e:])
            complements[front.name] = matrix[e:, e:] - coupling.T.dot(coupling)
        return complements[self._fronts[-1].name]

    def forward(self, sides: list[Array], upward: Mapping[str, Array], sum_last: bool) -> tuple[Array, float]:
        """Eliminate from two columns of right-hand sides; the cost is taken off the first.

        With `sum_last`, the second column is only summed. Its squared norm over the variables that
        are eliminated here is returned too.
        """
        reduced, squared = dict(upward), 0.0
        for front in self._fronts:
            e = front.eliminated
            side = np.zeros((front.size, 2))
            side[front.own] = sides[front.batch][front.row]
            for child, index in front.children:
                side[index] += reduced.pop(child)
            if front.cost is not None:
                side[:, 0] -= front.cost
            if sum_last:
                complete = side[:e, 1]
                squared += complete.dot(complete)
                complete[:] = 0
            front.partial = front.inverse_root.dot(side[:e])
            reduced[front.name] = side[e:] - front.coupling.T.dot(front.partial)
        return reduced[self._fronts[-1].name], squared

    def backward(self, mix: Array, separator: Array, steps: list[Array]) -> dict[str, Array]:
        """Fill `steps` for the columns combined by `mix`. Return the steps for children hosted elsewhere."""
        downward = {self._fronts[-1].name: separator}
        for front in reversed(self._fronts):
            given = downward.pop(front.name)
            own = (front.partial.dot(mix) - front.coupling.dot(given)).dot(front.inverse_root)
            step = np.concatenate((own, given))
            steps[front.batch][front.row] = step[front.own]
            for child, index in front.children:
                downward[child] = step[index]
        return downward


def _inverse_root(matrix: Array, diagonal: Array) -> Array:
    """The inverse Cholesky factor, after raising the diagonal (a view) as little as will do."""
    for rise in _RAISES:
        diagonal *= 1 + rise
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            diagonal += rise * 1e-6 * np.abs(diagonal).max() + 1e-300
    return np.full(matrix.shape, np.nan)  # reaches every node with the sweep, and all stop together


def plan_fronts(site: Site, batches: list[Batch]) -> Steps[Fronts]:
    """Find the separators with one sweep up the tree, and refuse if they cannot fit in memory."""
    separators: dict[str, _Variables] = {}
    worst = np.zeros(2)  # the largest separator, and the most bytes that one site needs
    for child, message in (yield from site.from_children()).items():
        worst = np.maximum(worst, message[:2])
        separators[child] = {(a, b, c): counts for a, b, c, *counts in message[2:].astype(int).reshape(-1, 6).tolist()}
    places = {name: (index, row) for index, batch in enumerate(batches) for row, name in enumerate(batch.names)}
    fronts, entries, largest = [], 0, 0
    for name in site.hosted:
        below = {child: separators.pop(child) for child in site.tree.children[name]}
        front, separators[name] = _plan_front(name, batches[places[name][0]], places[name], below)
        fronts.append(front)
        entries += (front.size - front.eliminated) ** 2 + front.size * front.eliminated
        largest = max(largest, front.size - front.eliminated)
    needed = 8 * (entries + 3 * max(front.size for front in fronts) ** 2)
    rows = [(*key, *counts) for key, counts in separators[site.hosted[-1]].items()]
    worst = (yield from site.ask_parent(np.r_[np.maximum(worst, [largest, needed]), np.ravel(rows)]))[:2]
    yield from site.to_children(lambda _: worst)
    if worst[1] > MAX_BYTES:
        raise SolverFailed(
            f"this graph has separators of up to {worst[0]:.0f} variables, for which message passing needs "
            f"{worst[1] / 2**30:.0f} GiB (the limit is {MAX_BYTES >> 30}); solve it offline with --solver scs"
        )
    for front in fronts:
        indices = [front.own, *(index for _, index in front.children)]
        front.squares = [(index[:, None] * front.size + index).ravel() for index in indices]
    return Fronts(fronts, int(worst[0]))


def _plan_front(
    name: str, batch: Batch, place: tuple[int, int], below: dict[str, _Variables]
) -> tuple[_Front, _Variables]:
    keys = batch.keys[place[1]]
    held = {key: [size, 1, users] for key, size, users in zip(keys, batch.sizes, batch.users[place[1]], strict=True)}
    for separator in below.values():
        for key, (size, seen, users) in separator.items():
            held.setdefault(key, [size, 0, users])[1] += seen
    separator = {key: counts for key, counts in held.items() if counts[1] < counts[2]}
    where, end = {}, 0
    for key in [*(key for key in held if key not in separator), *separator]:
        where[key] = range(end, end := end + held[key][0])

    def indices(variables: list[Key] | _Variables) -> Array:
        return np.array([index for key in variables for index in where[key]], dtype=int)

    own, eliminated, cost = indices(keys), end - sum(counts[0] for counts in separator.values()), None
    if not separator:
        cost = np.zeros(end)
        cost[own] = batch.cost
    children = [(child, indices(variables)) for child, variables in below.items()]
    return _Front(name, *place, end, eliminated, own, children, cost), separator
