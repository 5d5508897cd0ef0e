"""Deciding that a quadratic form is negative definite, in spite of rounding."""

from collections.abc import Callable, Sequence

import numpy as np

from dhinf_ros._arrays import Array

Terms = list[tuple[Array, Array | float]]
"""The form sum T' W T. A number W stands for that multiple of the identity."""

Entries = Callable[[Array], Array]


def clearance(build: Callable[[Entries], Terms], depth: int) -> float:
    """How many times the largest possible rounding error the form's eigenvalues lie below zero.

    Over 1 proves the form negative definite. `build` may only add and multiply, in sums of at most
    `depth` terms in all, and passes every matrix that goes into a T through its argument. Running it on
    absolute values then bounds the error of each entry (Higham's bound for inner products).
    """
    with np.errstate(all="ignore"):
        terms = build(lambda matrix: matrix)
        form = _total(terms)
        magnitude = _total([(T, np.abs(W) if isinstance(W, np.ndarray) else abs(W)) for T, W in build(np.abs)])
        unit = 1 / np.sqrt(magnitude.diagonal())
        scaled = (form + form.T) / 2 * unit * unit[:, None]
        operations = 2 * depth + 2 * sum(len(T) for T, _ in terms) + 4 * len(form) + 8
        error = operations * np.finfo(float).eps * ((magnitude + magnitude.T) / 2 @ unit * unit).max()
    if not (np.isfinite(scaled).all() and np.isfinite(error) and magnitude.diagonal().min() > 1e-280):
        return -np.inf
    return float(-np.linalg.eigvalsh(scaled)[-1] / error)


def positive_clearance(matrix: Array) -> float:
    return clearance(lambda _: [(np.eye(len(matrix)), -matrix)], 0)


def _total(terms: Sequence[tuple[Array, Array | float]]) -> Array:
    weighted = np.concatenate([W.dot(T) if isinstance(W, np.ndarray) else W * T for T, W in terms])
    return np.concatenate([T for T, _ in terms]).T.dot(weighted)
