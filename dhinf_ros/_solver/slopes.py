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


class _Vectors(NamedTuple):
    """The unit vectors and then the others, as (nodes, vectors, size).

    A term's g is the vector numbered `of_term`, times its entry in the node's row of `factors`.
    """

    table: Array
    of_term: Array
    factors: Array


def _distinct_vectors(block: Block, terms: _Terms) -> _Vectors:
    nodes, size = len(block.constant), block.size
    along = block.rows + block.columns - terms.rows[terms.of_entry]
    values = (block.values * np.where(block.rows == block.columns, 0.5, 1.0)).T
    order = np.lexsort((along, terms.of_entry))
    along, values, term_of_entry = along[order], values[order], terms.of_entry[order]
    counts = np.bincount(term_of_entry)
    starts = np.cumsum(counts) - counts
    # A term with one entry is a multiple of a unit vector.
    of_term, factors = along[starts], np.where(counts == 1, values[starts].T, 1.0)
    numbers: dict[tuple[bytes, bytes], int] = {}
    for term in np.flatnonzero(counts > 1):
        entries = slice(starts[term], starts[term] + counts[term])
        of_term[term] = numbers.setdefault((along[entries].tobytes(), values[entries].tobytes()), size + len(numbers))
    table = np.zeros((nodes, size + len(numbers), size))
    table[:, :size] = np.eye(size)
    longer = counts[term_of_entry] > 1
    table[:, of_term[term_of_entry[longer]], along[longer]] = values[longer].T
    return _Vectors(table, of_term, factors)


class _LowRank:
    """F_k is the sum over its terms of e g' + g e', with e a unit vector. J is never formed.

    The terms share few vectors, so every entry of J J' is made of entries of their small Gram matrix.
    """

    def __init__(self, block: Block, terms: _Terms) -> None:
        self._size, self._count = block.size, len(block.used)
        self._variable, self._e = terms.variables, terms.rows
        self._vectors, self._g, self._factors = _distinct_vectors(block, terms)
        nodes, vectors, size = self._vectors.shape
        self._pairs = self._e * vectors + self._g
        self._pairs_of_all = (size * vectors * np.arange(nodes)[:, None] + self._pairs).ravel()
        self._several = np.unique(terms.variables[self._count :])  # the variables with further terms
        self._further = (self._several[:, None] == terms.variables[self._count :]).astype(float)

    def scale(self, R: Array) -> None:
        self._scaled = self._vectors @ np.ascontiguousarray(tr(R))

    def hessian(self, nodes: slice) -> Array:
        scaled, factors = self._scaled[nodes], self._factors[nodes]
        together = max(1, _CACHED_ENTRIES // len(self._e) ** 2)
        some = [slice(first, first + together) for first in range(0, len(scaled), together)]
        parts = [self._hessian(scaled[part], factors[part]) for part in some]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _hessian(self, scaled: Array, factors: Array) -> Array:
        first, further, several = slice(self._count), slice(self._count, None), self._several
        gram = scaled @ tr(scaled)
        with_e, with_g = self._columns(gram, 2 * factors, first)
        hessian = self._products(with_e, with_g, first)
        hessian *= factors[:, first, None]
        if len(several):
            summing = self._further * factors[:, None, further]
            across = summing @ self._products(with_e, with_g, further)
            # Half of the products among the further terms, since `across` is added with its transpose.
            among = self._products(*self._columns(gram, factors, further), further)
            across[..., several] += summing @ among @ self._further.T
            hessian[:, several] += across
            hessian[..., several] += tr(across)
            self._mend(hessian, scaled, factors, np.sqrt(np.einsum("nii->ni", gram)))
        return hessian

    def _mend(self, hessian: Array, scaled: Array, factors: Array, lengths: Array) -> None:
        """Form the row of J of each variable whose terms nearly cancel, as their products lose twice the digits."""
        sizes = 2 * np.abs(factors) * lengths[:, self._e] * lengths[:, self._g]
        sizes = sizes[:, self._several] + sizes[:, self._count :] @ self._further.T
        cancelling = self._several[(sizes**2 > _CANCELLING * hessian[:, self._several, self._several]).any(axis=0)]
        if not len(cancelling):
            return
        owned = cancelling[:, None] == self._variable
        # Each variable's terms come first in its row, and the rest count for nothing.
        terms = np.argsort(~owned, axis=1, kind="stable")[:, : owned.sum(axis=1).max()]
        weights = factors[:, terms] * np.take_along_axis(owned, terms, 1)
        half = tr(scaled[:, self._e[terms]] * weights[..., None]) @ scaled[:, self._g[terms]]
        J = half + tr(half)
        columns = self._projected(scaled, factors, J)
        J = J.reshape(len(J), len(cancelling), -1)
        columns[:, cancelling] = J @ tr(J)
        hessian[..., cancelling], hessian[:, cancelling] = columns, tr(columns)

    def _columns(self, gram: Array, factors: Array, terms: slice) -> tuple[Array, Array]:
        """Each vector's products with the e and with the g of these terms, as (nodes, vectors, terms)."""
        with_g = gram.take(self._g[terms], axis=2)
        with_g *= factors[:, None, terms]
        return gram.take(self._e[terms], axis=2), with_g

    def _products(self, with_e: Array, with_g: Array, terms: slice) -> Array:
        """(e'e)(g'g) + (g'e)(e'g), for a row of these `terms`, before its factor, and each of the given columns."""
        e, g = self._e[terms], self._g[terms]
        products, crossed = with_e.take(e, axis=1), with_e.take(g, axis=1)
        products *= with_g.take(g, axis=1)
        crossed *= with_g.take(e, axis=1)
        products += crossed
        return products

    def combine(self, x: Array) -> Array:
        nodes, vectors, size = self._scaled.shape
        weights = np.bincount(self._pairs_of_all, (self._factors * x[:, self._variable]).ravel(), self._scaled.size)
        half = tr(self._scaled[:, :size]) @ (weights.reshape(nodes, size, vectors) @ self._scaled)
        return half + tr(half)

    def project(self, *matrices: Array) -> Array:
        return self._projected(self._scaled, self._factors, np.stack(matrices, axis=1))

    def _projected(self, scaled: Array, factors: Array, matrices: Array) -> Array:
        """J vec(M) for some nodes, with `matrices` as (nodes, M, rows, columns)."""
        nodes, count = matrices.shape[:2]
        products = (scaled[:, None, : self._size] @ matrices).reshape(nodes, -1, self._size) @ tr(scaled)
        terms = tr(products.reshape(nodes, count, -1).take(self._pairs, axis=2) * (2 * factors[:, None]))
        summed = terms[:, : self._count]
        summed[:, self._several] += self._further @ terms[:, self._count :]
        return summed
