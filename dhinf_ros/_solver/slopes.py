"""The linear part of a block, sum_k x_k F_k, as the interior-point method needs it: J has the rows vec(R F_k R')."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, symmetric, tr
from dhinf_ros._solver.problem import Block

_TERMS_PER_VARIABLE = 3
_FEW_ENTRIES = 1 << 13  # below this, the number of numpy calls sets the time
_SMALL_BLOCK = 1 << 9  # of a node's variables times its entries
_CACHED_ENTRIES = 1 << 15
_CANCELLING = 1e3  # a variable's terms, squared, over its diagonal entry of J J'


def slopes_for(block: Block) -> "_Dense | _LowRank":
    """The quicker of the two forms for this block. Both have the same methods."""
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
        """Fix the scaling R (nodes, size, size)."""
        self._J = (R[:, None] @ self._F @ tr(R)[:, None]).reshape(*self._F.shape[:2], R[0].size)

    def hessian(self, nodes: slice) -> Array:
        """J J' of these nodes, as (nodes, variables, variables)."""
        return self._J[nodes] @ tr(self._J[nodes])

    def combine(self, x: Array) -> Array:
        """The matrix J' x for x (nodes, variables), exactly symmetric."""
        return symmetric((x[:, None] @ self._J).reshape(len(x), *self._F.shape[2:]))

    def project(self, *matrices: Array) -> Array:
        """J vec(M) as (nodes, variables, matrices), with a column for each symmetric M."""
        return self._J @ np.array(matrices).reshape(len(matrices), len(self._J), -1).transpose(1, 2, 0)


class _SparseTerms(NamedTuple):
    """A term is a part of one row of one F_k, with its mirror image. All first terms come first, then all second ones.

    `of_entry` is the term that covers each of the block's entries.
    """

    variables: Array
    rows: Array
    of_entry: Array


def _covering_terms(block: Block) -> _SparseTerms:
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
    return _SparseTerms(np.concatenate(variables), np.concatenate(rows), of_entry)


class _Vectors(NamedTuple):
    """The unit vectors and then the others, as (nodes, vectors, size).

    A term's g is the vector numbered `of_term`, times its entry of `factors`.
    """

    table: Array
    of_term: Array
    factors: Array


def _distinct_vectors(block: Block, terms: _SparseTerms) -> _Vectors:
    nodes, size = len(block.constant), block.size
    along = block.rows + block.columns - terms.rows[terms.of_entry]
    values = (block.values * np.where(block.rows == block.columns, 0.5, 1.0)).T
    order = np.lexsort((along, terms.of_entry))
    along, values, term_of_entry = along[order], values[order], terms.of_entry[order]
    counts = np.bincount(term_of_entry)
    starts = np.cumsum(counts) - counts
    # Most terms have one entry that is the same at every node, and so are multiples of a unit vector.
    plain = (counts == 1) & (values[starts] == values[starts, :1]).all(axis=1)
    of_term, factors = along[starts], np.where(plain, values[starts, 0], 1.0)
    numbers: dict[tuple[bytes, bytes], int] = {}
    for term in np.flatnonzero(~plain):
        entries = slice(starts[term], starts[term] + counts[term])
        of_term[term] = numbers.setdefault((along[entries].tobytes(), values[entries].tobytes()), size + len(numbers))
    table = np.zeros((nodes, size + len(numbers), size))
    table[:, :size] = np.eye(size)
    listed = ~plain[term_of_entry]
    table[:, of_term[term_of_entry[listed]], along[listed]] = values[listed].T
    return _Vectors(table, of_term, factors)


class _LowRank:
    """F_k is the sum over its terms of e g' + g e', with e a unit vector. J is never formed.

    The terms share few vectors, so every entry of J J' is made of entries of their small Gram matrix.
    """

    def __init__(self, block: Block, terms: _SparseTerms) -> None:
        self._size, self._count = block.size, len(block.used)
        self._variable, self._e = terms.variables, terms.rows
        self._vectors, self._g, self._factors = _distinct_vectors(block, terms)
        nodes, vectors, size = self._vectors.shape
        self._pairs = self._e * vectors + self._g
        self._pairs_of_all = (size * vectors * np.arange(nodes)[:, None] + self._pairs).ravel()
        first, further = slice(self._count), slice(self._count, None)
        self._several = np.unique(terms.variables[further])  # the variables that have a second term
        later = terms.variables[self._count + len(self._several) :]
        self._many = np.flatnonzero(np.isin(self._several, later))  # those among them that have a third
        self._summing = (self._several[self._many, None] == later).astype(float)
        self._weights = 2 * np.outer(self._factors, self._factors[first])
        # Half of the products among the further terms, since they are added with their transpose.
        self._further_weights = np.outer(self._factors[further], self._factors[further])

    def scale(self, R: Array) -> None:
        self._scaled = self._vectors @ np.ascontiguousarray(tr(R))

    def hessian(self, nodes: slice) -> Array:
        scaled = self._scaled[nodes]
        together = max(1, _CACHED_ENTRIES // len(self._e) ** 2)
        parts = [self._hessian(scaled[first : first + together]) for first in range(0, len(scaled), together)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _hessian(self, scaled: Array) -> Array:
        first, further, several = slice(self._count), slice(self._count, None), self._several
        gram = scaled @ tr(scaled)
        products = self._products(gram, slice(None), first, self._weights)
        hessian = products[:, first]
        if len(several):
            across = self._summed(products[:, further])
            among = self._summed(self._products(gram, further, further, self._further_weights))
            across[..., several] += tr(self._summed(tr(among)))
            hessian[:, several] += across
            hessian[..., several] += tr(across)
            self._mend(hessian, scaled, np.sqrt(np.einsum("nii->ni", gram)))
        return hessian

    def _products(self, gram: Array, rows: slice, columns: slice, weights: Array) -> Array:
        """The `weights` times (e'e)(g'g) + (g'e)(e'g), for the terms of these rows and columns."""
        with_e, with_g = gram.take(self._e[columns], axis=2), gram.take(self._g[columns], axis=2)
        e, g = self._e[rows], self._g[rows]
        products = with_e.take(e, axis=1)
        products *= with_g.take(g, axis=1)
        crossed = with_e.take(g, axis=1)
        crossed *= with_g.take(e, axis=1)
        products += crossed
        products *= weights
        return products

    def _summed(self, further: Array) -> Array:
        """From a row for each further term to one for each of their variables. The argument is overwritten."""
        second, later = further[:, : len(self._several)], further[:, len(self._several) :]
        second[:, self._many] += self._summing @ later
        return second

    def _mend(self, hessian: Array, scaled: Array, lengths: Array) -> None:
        """Form the row of J of each variable whose terms nearly cancel, as their products lose twice the digits."""
        sizes = 2 * np.abs(self._factors) * lengths[:, self._e] * lengths[:, self._g]
        sizes = sizes[:, self._several] + self._summed(sizes[:, self._count :, None])[..., 0]
        cancelling = self._several[(sizes**2 > _CANCELLING * hessian[:, self._several, self._several]).any(axis=0)]
        if not len(cancelling):
            return
        owned = cancelling[:, None] == self._variable
        # Each variable's terms come first in its row, and the rest count for nothing.
        terms = np.argsort(~owned, axis=1, kind="stable")[:, : owned.sum(axis=1).max()]
        weights = self._factors[terms] * np.take_along_axis(owned, terms, 1)
        half = tr(scaled[:, self._e[terms]] * weights[..., None]) @ scaled[:, self._g[terms]]
        J = half + tr(half)
        columns = self._projected(scaled, J)
        J = J.reshape(len(J), len(cancelling), -1)
        columns[:, cancelling] = J @ tr(J)
        hessian[..., cancelling], hessian[:, cancelling] = columns, tr(columns)

    def combine(self, x: Array) -> Array:
        nodes, vectors, size = self._scaled.shape
        weights = np.bincount(self._pairs_of_all, (self._factors * x[:, self._variable]).ravel(), self._scaled.size)
        half = tr(self._scaled[:, :size]) @ (weights.reshape(nodes, size, vectors) @ self._scaled)
        return half + tr(half)

    def project(self, *matrices: Array) -> Array:
        return self._projected(self._scaled, np.stack(matrices, axis=1))

    def _projected(self, scaled: Array, matrices: Array) -> Array:
        """J vec(M) for some nodes, with `matrices` as (nodes, M, rows, columns)."""
        nodes, count = matrices.shape[:2]
        products = (scaled[:, None, : self._size] @ matrices).reshape(nodes, -1, self._size) @ tr(scaled)
        terms = tr(products.reshape(nodes, count, -1).take(self._pairs, axis=2) * (2 * self._factors))
        summed = terms[:, : self._count]
        summed[:, self._several] += self._summed(terms[:, self._count :])
        return summed
