"""Finding a slow mode that a regression lacks: a sine, or a decay."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array

_FASTEST_CYCLE = 0.3  # radians a sample; a day of 24 samples is within it
_FASTEST_DECAY = 0.02  # a sample; a quicker one passes for the unknown start of a memory
_PADDING = 4  # trial frequencies between two that the log tells apart
_ZOOMS = 2
_POINTS = 13  # of each zoom


class Mode(NamedTuple):
    """exp((i `angle` - `decay`) k), with about the `evidence` that it belongs in the regression."""

    evidence: float
    angle: float = 0.0
    decay: float = 0.0


def strongest_mode(regressors: Array, targets: Array, rows: Array) -> Mode:
    """The one that would add most to a regression.

    Args:
        regressors: As (terms, rows).
        targets: As (outputs, rows).
        rows: The sample of each column, in ascending order.
    """
    basis = np.linalg.qr(regressors.T)[0].T
    residuals = targets - targets @ basis.T @ basis
    known = np.vstack([basis, residuals / np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-300)])
    rows = rows - rows[0]

    def evidence(sums: Array) -> Array:
        """From the sums of each known row times each mode of unit size. What the regressors hold of it is not new."""
        held, explained = (part.sum(axis=0) for part in np.split(np.abs(sums) ** 2, [len(basis)]))
        return np.asarray(explained / np.maximum(1 - held / len(rows), 1e-9))

    def of_sines(angles: Array) -> Array:
        return 2 * evidence(known @ np.exp(1j * np.outer(rows, angles)))

    def of_decays(logarithms: Array) -> Array:
        modes = np.exp(-np.outer(rows, np.exp(logarithms)))
        return evidence(known @ modes / np.sqrt(np.mean(modes**2, axis=0)))

    on_grid = np.zeros((len(known), rows[-1] + 1))
    on_grid[:, rows] = known
    length = 1 << (_PADDING * on_grid.shape[1]).bit_length()
    angles = 2 * np.pi / length * np.arange(1, int(_FASTEST_CYCLE * length / (2 * np.pi)) + 3)
    of_sine, angle = _zoomed(of_sines, angles, evidence(np.fft.rfft(on_grid, length)[:, 1 : len(angles) + 1]))
    logarithms = np.linspace(-np.log(length), np.log(_FASTEST_DECAY), _POINTS)
    of_decay, logarithm = _zoomed(of_decays, logarithms, of_decays(logarithms))
    # Part of a sine can mimic a decay, with one number more.
    if of_sine > of_decay + np.log(len(rows)):
        return Mode(of_sine, angle=angle)
    return Mode(of_decay, decay=float(np.exp(logarithm)))


def _zoomed(score: Callable[[Array], Array], points: Array, scores: Array) -> tuple[float, float]:
    """The greatest score and its place, near the best of these evenly spaced `points`."""
    for _ in range(_ZOOMS):
        points = points[np.argmax(scores)] + (points[1] - points[0]) / 2 * np.linspace(-1, 1, _POINTS)
        scores = score(points)
    return float(scores.max()), float(points[np.argmax(scores)])
