"""Finding a slow sine that a regression lacks."""

import numpy as np

from dhinf_ros._arrays import Array

_FASTEST_CYCLE = 0.3  # radians a sample; a day of 24 samples is within it
_PADDING = 4  # trial frequencies between two that the log tells apart
_ZOOMS = 2
_POINTS = 13  # of each zoom


def strongest_cycle(regressors: Array, targets: Array, rows: Array) -> tuple[float, float]:
    """The angle of the slow sine that would add most to a regression, and about the evidence for it.

    Args:
        regressors: As (terms, rows).
        targets: As (outputs, rows).
        rows: The sample of each column.
    """
    basis = np.linalg.qr(regressors.T)[0].T
    residuals = targets - targets @ basis.T @ basis
    known = np.vstack([basis, residuals / np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-300)])

    def evidence(sums: Array) -> Array:
        """From the sums of each known row times each complex sine. What the regressors hold of a sine is not new."""
        held, explained = (part.sum(axis=0) for part in np.split(np.abs(sums) ** 2, [len(basis)]))
        return np.asarray(2 * explained / np.maximum(1 - held / len(rows), 1e-9))

    on_grid = np.zeros((len(known), rows[-1] + 1 - rows[0]))
    on_grid[:, rows - rows[0]] = known
    length = 1 << (_PADDING * on_grid.shape[1]).bit_length()
    step = 2 * np.pi / length
    angles = step * np.arange(1, int(_FASTEST_CYCLE / step) + 2)
    found = evidence(np.fft.rfft(on_grid, length)[:, 1 : len(angles) + 1])
    for _ in range(_ZOOMS):
        angles = angles[np.argmax(found)] + step / 2 * np.linspace(-1, 1, _POINTS)
        found = evidence(known @ np.exp(1j * np.outer(rows, angles)))
        step = angles[1] - angles[0]
    return float(angles[np.argmax(found)]), float(found.max())
