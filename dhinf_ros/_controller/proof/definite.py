"""Deciding that a quadratic form is negative definite, in spite of rounding."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dhinf_ros._arrays import Array

Terms = list[tuple[Array, Array | float]]
"""The form sum T' W T. A number W stands for that multiple of the identity."""

_EPSILON = float(np.finfo(float).eps)
Entries = Callable[[Array], Array]


def clearance(build: Callable[[Entries], Terms], depth: int) -> float:
    """How many times the largest possible rounding error the form's eigenvalues lie below zero.

    Over 1 proves the form negative definite. `build` may only add and multiply, in sums of at most
    `depth` terms in all, and passes every matrix that goes into a T through its argument. Running it on
    absolute values then bounds the error of each entry (Higham's bound for inner products).
    """
    with np.errstate(all="ignore"):
        terms = build(np.asarray)
        form, magnitude = _total(terms), _total([(T, np.abs(W)) for T, W in build(np.abs)])
        return _clearance(form, magnitude, 2 * depth + 2 * sum(len(T) for T, _ in terms))


def _clearance(form: Array, magnitude: Array, operations: int) -> float:
    """Each entry of `form` is off by at most `operations` roundings of that entry of `magnitude`."""
    unit = 1 / np.sqrt(magnitude.diagonal())
    scaled = (form + form.T) * (unit / 2) * unit[:, None]
    # The further terms cover the scaling and the eigenvalue routine.
    error = (operations + 4 * len(form) + 8) * _EPSILON * float(((magnitude + magnitude.T).dot(unit / 2) * unit).max())
    if not (math.isfinite(scaled.sum() + error) and unit.max() < 1e140):
        return -math.inf
    return float(-np.linalg.eigvalsh(scaled)[-1] / error)


def positive_clearance(matrix: Array) -> float:
    with np.errstate(all="ignore"):
        return _clearance(-matrix, np.abs(matrix), 2 * len(matrix))


def _total(terms: Sequence[tuple[Array, Array | float]]) -> Array:
    weighted = np.concatenate([W.dot(T) if isinstance(W, np.ndarray) else W * T for T, W in terms])
    return np.concatenate([T for T, _ in terms]).T.dot(weighted)
