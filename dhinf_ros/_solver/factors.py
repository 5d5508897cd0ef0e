"""Factoring fronts. The variables of a front's `head` are eliminated in it, and those of its `tail` higher up."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array, tr

_RAISES = (1e-13, 1e-10, 1e-7)  # the shares by which a diagonal is raised, in turn


class Factor(Protocol):
    """Of a stack of fronts. Every array is (fronts, rows, columns)."""

    def forward(self, head: Array, tail: Array) -> Array:
        """Eliminate from these right-hand sides, and return what is left on the tail."""

    def backward(self, mix: Array, tail: Array) -> Array:
        """The head's step, for the tail's step and that `mix` of the last right-hand sides."""


class SmallFactors:
    """Fronts [H, C; C', T] of one shape, factored together. `matrices` (fronts, size, size) is overwritten.

    H is on the first `eliminated` variables, and `complements` holds T - C' H^-1 C.
    """

    def __init__(self, matrices: Array, eliminated: int) -> None:
        head, tail = slice(eliminated), slice(eliminated, None)
        self._inverse_root = factored(matrices[:, head, head], _inverse_root)
        self._coupling = self._inverse_root @ matrices[:, head, tail]
        self.complements = matrices[:, tail, tail] - tr(self._coupling) @ self._coupling

    def forward(self, head: Array, tail: Array) -> Array:
        self._partial = self._inverse_root @ head
        return tail - tr(self._coupling) @ self._partial

    def backward(self, mix: Array, tail: Array) -> Array:
        return tr(self._inverse_root) @ (self._partial @ mix - self._coupling @ tail)


def factored(matrices: Array, factor: Callable[[Array], Array]) -> Array:
    """The Cholesky `factor` of `matrices` (..., size, size), whose diagonals are raised as little as will do."""
    diagonals = np.einsum("...ii->...i", matrices)
    for rise in _RAISES:
        diagonals *= 1 + rise
        try:
            return factor(matrices)
        except np.linalg.LinAlgError:
            # Some entries may be too near zero for a share of themselves to help.
            diagonals += rise * 1e-6 * np.abs(diagonals).max(axis=-1, keepdims=True) + 1e-300
    return np.full(matrices.shape, np.nan)  # reaches every node with the sweep, and all stop together


def _inverse_root(matrices: Array) -> Array:
    return _inverse_triangle(np.linalg.cholesky(matrices))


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
