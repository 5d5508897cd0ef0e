"""Factoring fronts. The variables of a front's `head` are eliminated in it, and those of its `tail` higher up."""

from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array, tr

RAISES = (1e-13, 1e-10, 1e-7)
"""The shares by which a diagonal is raised, in turn, until its matrix has a Cholesky factor."""


class Factor(Protocol):
    """Of a stack of fronts. Every array is (fronts, rows, columns)."""

    def forward(self, head: Array, tail: Array) -> Array:
        """Eliminate from these right-hand sides, and return what is left on the tail."""

    def backward(self, mix: Array, tail: Array) -> Array:
        """The head's step, for the tail's step and that `mix` of the last right-hand sides."""


class SmallFactors:
    """Fronts of one shape, factored together. `matrices` is overwritten, and `complements` is on the tails."""

    def __init__(self, matrices: Array, eliminated: int) -> None:
        head, tail = slice(eliminated), slice(eliminated, None)
        self._inverse_root = _inverse_root(matrices[:, head, head])
        self._coupling = self._inverse_root @ matrices[:, head, tail]
        self._inverse_root_t, self._coupling_t = tr(self._inverse_root), tr(self._coupling)
        self.complements = matrices[:, tail, tail] - self._coupling_t @ self._coupling

    def forward(self, head: Array, tail: Array) -> Array:
        self._partial = self._inverse_root @ head
        return tail - self._coupling_t @ self._partial

    def backward(self, mix: Array, tail: Array) -> Array:
        return self._inverse_root_t @ (self._partial @ mix - self._coupling @ tail)


def lift(diagonals: Array, rise: float) -> None:
    """After a failed factorisation, raise the entries that are too near zero for a share of themselves to help."""
    diagonals += rise * 1e-6 * np.abs(diagonals).max(axis=-1, keepdims=True) + 1e-300


def _inverse_root(matrices: Array) -> Array:
    """The inverse Cholesky factors, after raising the diagonals as little as will do."""
    diagonals = np.einsum("kii->ki", matrices)
    for rise in RAISES:
        diagonals *= 1 + rise
        try:
            return _inverse_triangle(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            lift(diagonals, rise)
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
