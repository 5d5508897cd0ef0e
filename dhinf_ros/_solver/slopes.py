"""The linear part of a block, sum_k x_k F_k, as the interior-point method needs it: J has the rows vec(R F_k R')."""

from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array, tr

_TERMS_PER_VARIABLE = 3
_FEW_ENTRIES = 1 << 13  # below this, the number of numpy calls sets the time


class Slopes(Protocol):
    def scale(self, R: Array) -> Array:
        """Fix the scaling, and return J J'."""

    def combine(self, x: Array) -> Array:
        """The matrix J' x."""

    def project(self, *matrices: Array) -> Array:
        """J vec(M), a column for each symmetric M."""


def slopes_for(F: Array) -> Slopes:
    """`F` is indexed by node, variable, row and column."""
    if F.size < _FEW_ENTRIES:
        return _Dense(F)
    left = np.asarray(F.any(axis=0))
    variables, rows, halves = [], [], []
    # Cover each F_k by a few rows and their columns, the fullest first.
    while len(active := np.flatnonzero(left.any(axis=(1, 2)))):
        row = left[active].sum(axis=2).argmax(axis=1)
        variables.append(active)
        rows.append(row)
        halves.append(left[active, row] * np.where(np.arange(F.shape[-1]) == row[:, None], 0.5, 1.0))
        left[active, row], left[active, :, row] = False, False
    if not variables or sum(map(len, variables)) > _TERMS_PER_VARIABLE * F.shape[1]:
        return _Dense(F)
    variable, row = np.concatenate(variables), np.concatenate(rows)
    return _LowRank(variables, row, F[:, variable, row] * np.concatenate(halves))


class _Dense:
    def __init__(self, F: Array) -> None:
        self._F = F

    def scale(self, R: Array) -> Array:
        self._J = (R[:, None] @ self._F @ tr(R)[:, None]).reshape(*self._F.shape[:2], R[0].size)
        return self._J @ tr(self._J)

    def combine(self, x: Array) -> Array:
        return (x[:, None] @ self._J).reshape(len(x), *self._F.shape[2:])

    def project(self, *matrices: Array) -> Array:
        return self._J @ np.array(matrices).reshape(len(matrices), len(self._J), -1).transpose(1, 2, 0)


class _LowRank:
    """F_k is the sum over its terms t of e_t g_t' + g_t e_t', with e_t a unit vector. J is never formed.

    `layers` lists the variables with a first term (all of them), a second, and so on; the terms are in that order.
    """

    def __init__(self, layers: list[Array], rows: Array, g: Array) -> None:
        self._variable, self._rows, self._g = np.concatenate(layers), rows, g
        self._first = len(layers[0])
        self._further = (self._variable[self._first :, None] == layers[0]).astype(float)

    def _summed(self, terms: Array) -> Array:
        """Add up each variable's terms along the last axis."""
        return terms[..., : self._first] + terms[..., self._first :] @ self._further

    def scale(self, R: Array) -> Array:
        self._u, self._v = tr(R)[:, self._rows], self._g @ tr(R)
        count, terms, _ = self._u.shape
        hessian, chunk = np.empty((count, self._first, self._first)), max(1, (1 << 15) // terms**2)
        for start in range(0, count, chunk):  # a chunk's products stay in the cache
            u, v = self._u[start : start + chunk], self._v[start : start + chunk]
            ut, vt = np.ascontiguousarray(tr(u)), np.ascontiguousarray(tr(v))
            products = u @ ut
            products *= v @ vt
            crossed = u @ vt
            products += crossed * tr(crossed)
            hessian[start : start + chunk] = self._summed(tr(self._summed(products)))
        hessian *= 2
        return hessian

    def combine(self, x: Array) -> Array:
        half = tr(self._u * x[:, self._variable, None]) @ self._v
        return half + tr(half)

    def project(self, *matrices: Array) -> Array:
        halves = [self._summed(np.einsum("ntm,ntm->nt", self._u @ matrix, self._v)) for matrix in matrices]
        return 2 * np.stack(halves, axis=-1)
