"""The linear part of a block, sum_k x_k F_k, as the interior-point method needs it: J has the rows vec(R F_k R')."""

from typing import NamedTuple, Protocol

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._solver.problem import Block

_TERMS_PER_VARIABLE = 3
_FEW_ENTRIES = 1 << 13  # below this, the number of numpy calls sets the time
_SMALL_BLOCK = 1 << 9  # of a node's variables times its entries
_CACHED_ENTRIES = 1 << 15
_CANCELLING = 1e3  # a variable's terms, squared, over its diagonal entry of J J'


class Slopes(Protocol):
    def scale(self, R: Array) -> None:
        """Fix the scaling."""

    def hessian(self, nodes: slice) -> Array:
        """J J' of these nodes."""

    def combine(self, x: Array) -> Array:
        """The matrix J' x."""

    def project(self, *matrices: Array) -> Array:
        """J vec(M), a column for each symmetric M."""


def slopes_for(block: Block) -> Slopes:
    """The quicker form for this block."""
    entries = len(block.used) * block.size**2
    if entries * len(block.constant) < _FEW_ENTRIES or entries < _SMALL_BLOCK:
        return _Dense(block)
    terms = _covering_terms(block)
    if len(terms.rows) > _TERMS_PER_VARIABLE * len(block.used):
        return _Dense(block)
    return _LowRank(block, terms)


class _Dense:
    def __init__(self, block: Block) -> None:
        self._F = np.zeros((len(block.constant), len(block.used), block.size, block.size))
        self._F[:, block.variables, block.rows, block.columns] = block.values
        self._F[:, block.variables, block.columns, block.rows] = block.values

    def scale(self, R: Array) -> None:
        self._J = (R[:, None] @ self._F @ tr(R)[:, None]).reshape(*self._F.shape[:2], R[0].size)

    def hessian(self, nodes: slice) -> Array:
        return self._J[nodes] @ tr(self._J[nodes])

    def combine(self, x: Array) -> Array:
        return (x[:, None] @ self._J).reshape(len(x), *self._F.shape[2:])

    def project(self, *matrices: Array) -> Array:
        return self._J @ np.array(matrices).reshape(len(matrices), len(self._J), -1).transpose(1, 2, 0)


class _Terms(NamedTuple):
    """A term is a part of one row of one F_k, with its mirror image. Every variable's first term comes first.

    `of_entry` is the term that covers each of the block's entries.
    """

    variables: Array
    rows: Array
    of_entry: Array


def _covering_terms(block: Block) -> _Terms:
    """Cover each F_k by a few rows and their columns, the fullest first."""
    count, size = len(block.used), block.size
    of_entry, left = np.empty(len(block.rows), dtype=int), np.arange(len(block.rows))
    variables, rows, terms = [], [], 0
    while len(left):
        owner, row, column = block.variables[left], block.rows[left], block.columns[left]
        active, owner = np.unique(owner, return_inverse=True)
        places = np.concatenate([owner * size + row, (owner * size + column)[row != column]])
        fullest = np.bincount(places, minlength=count * size).reshape(count, size)[: len(active)].argmax(axis=1)
        covered = (row == fullest[owner]) | (column == fullest[owner])
        of_entry[left[covered]] = terms + owner[covered]
        variables.append(active)
        rows.append(fullest)
        left, terms = left[~covered], terms + len(active)
    return _Terms(np.concatenate(variables), np.concatenate(rows), of_entry)


def _distinct_vectors(block: Block, terms: _Terms) -> tuple[Array, Array]:
    """The unit vectors and then the terms' other vectors g, as (nodes, vectors, size), and each term's g among them."""
    nodes, size = len(block.constant), block.size
    along = block.rows + block.columns - terms.rows[terms.of_entry]
    values = (block.values * np.where(block.rows == block.columns, 0.5, 1.0)).T
    order = np.lexsort((along, terms.of_entry))
    along, values = along[order], values[order]
    ends = np.cumsum(np.bincount(terms.of_entry)).tolist()
    ones = np.ones(nodes).tobytes()
    numbers = {(unit.tobytes(), ones): number for number, unit in enumerate(np.arange(size, dtype=along.dtype))}
    chosen = [
        numbers.setdefault((along[start:end].tobytes(), values[start:end].tobytes()), len(numbers))
        for start, end in zip([0, *ends], ends, strict=False)
    ]
    vector_of_term = np.array(chosen)
    vectors = np.zeros((nodes, len(numbers), size))
    vectors[:, :size] = np.eye(size)
    vectors[:, vector_of_term[terms.of_entry[order]], along] = values.T
    return vectors, vector_of_term


class _LowRank:
    """F_k is the sum over its terms of e g' + g e', with e a unit vector. J is never formed.

    The terms share few vectors, so every entry of J J' is made of entries of their small Gram matrix.
    """

    def __init__(self, block: Block, terms: _Terms) -> None:
        self._size, self._count = block.size, len(block.used)
        self._variable, self._e = terms.variables, terms.rows
        self._vectors, self._g = _distinct_vectors(block, terms)
        self._pairs = self._e * self._vectors.shape[1] + self._g
        self._several = np.unique(terms.variables[self._count :])  # the variables with further terms
        self._further = (self._several[:, None] == terms.variables[self._count :]).astype(float)

    def scale(self, R: Array) -> None:
        self._scaled = self._vectors @ tr(R)

    def hessian(self, nodes: slice) -> Array:
        scaled = self._scaled[nodes]
        together = max(1, _CACHED_ENTRIES // len(self._e) ** 2)
        parts = [self._hessian(scaled[first : first + together]) for first in range(0, len(scaled), together)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _hessian(self, scaled: Array) -> Array:
        first, further = slice(self._count), slice(self._count, None)
        gram = scaled @ tr(scaled)
        with_e, with_g = gram.take(self._e[first], axis=2), gram.take(self._g[first], axis=2)
        with_g *= 2
        hessian = self._products(with_e, with_g, first)
        if len(self._several):
            across = self._products(with_e, with_g, further)
            # Half of the products among the further terms, since `across` is added with its transpose.
            among = self._products(gram.take(self._e[further], axis=2), gram.take(self._g[further], axis=2), further)
            across = self._further @ across
            across[..., self._several] += self._further @ among @ self._further.T
            hessian[:, self._several] += across
            hessian[..., self._several] += tr(across)
            self._mend(hessian, scaled, np.sqrt(np.einsum("nii->ni", gram)))
        return hessian

    def _mend(self, hessian: Array, scaled: Array, lengths: Array) -> None:
        """Form the row of J of each variable whose terms nearly cancel, as their products lose twice the digits."""
        sizes = 2 * lengths[:, self._e] * lengths[:, self._g]
        sizes = sizes[:, self._several] + sizes[:, self._count :] @ self._further.T
        cancelling = self._several[(sizes**2 > _CANCELLING * hessian[:, self._several, self._several]).any(axis=0)]
        if not len(cancelling):
            return
        owned = cancelling[:, None] == self._variable
        # Each variable's terms come first in its row, and the rest count for nothing.
        terms = np.argsort(~owned, axis=1, kind="stable")[:, : owned.sum(axis=1).max()]
        half = (
            tr(scaled[:, self._e[terms]] * np.take_along_axis(owned, terms, 1)[..., None]) @ scaled[:, self._g[terms]]
        )
        J = half + tr(half)
        columns = self._projected(scaled, J)
        J = J.reshape(len(J), len(cancelling), -1)
        columns[:, cancelling] = J @ tr(J)
        hessian[..., cancelling], hessian[:, cancelling] = columns, tr(columns)

    def _products(self, with_e: Array, with_g: Array, terms: slice) -> Array:
        """(e'e)(g'g) + (g'e)(e'g), for a row of these `terms` and a column of those whose Gram columns are given."""
        e, g = self._e[terms], self._g[terms]
        products, crossed = with_e.take(e, axis=1), with_e.take(g, axis=1)
        products *= with_g.take(g, axis=1)
        crossed *= with_g.take(e, axis=1)
        products += crossed
        return products

    def combine(self, x: Array) -> Array:
        nodes, vectors, size = self._scaled.shape
        places = (size * vectors * np.arange(nodes)[:, None] + self._pairs).ravel()
        weights = np.bincount(places, x[:, self._variable].ravel(), nodes * size * vectors)
        half = tr(self._scaled[:, :size]) @ (weights.reshape(nodes, size, vectors) @ self._scaled)
        return half + tr(half)

    def project(self, *matrices: Array) -> Array:
        return self._projected(self._scaled, np.stack(matrices, axis=1))

    def _projected(self, scaled: Array, matrices: Array) -> Array:
        """J vec(M) for some nodes, with `matrices` as (nodes, M, rows, columns)."""
        nodes, count = matrices.shape[:2]
        products = (scaled[:, None, : self._size] @ matrices).reshape(nodes, -1, self._size) @ tr(scaled)
        terms = 2 * tr(products.reshape(nodes, count, -1).take(self._pairs, axis=2))
        summed = terms[:, : self._count]
        summed[:, self._several] += self._further @ terms[:, self._count :]
        return summed
