"""Whether further regressors explain a residual by more than chance."""

import math

import numpy as np

from dhinf_ros._arrays import Array, tr


def beyond(basis: Array, rows: Array) -> Array:
    """What is left of `rows` (..., columns) after a least-squares fit on the rows of `basis`."""
    orthonormal = np.linalg.qr(basis.T)[0]
    return rows - rows @ orthonormal @ orthonormal.T


def explained(residuals: Array, extra: Array, freedom: int) -> tuple[Array, Array]:
    """For each group of `extra`, the largest share of a residual that it explains, and the chance of as much.

    `extra` is (groups, rows, columns), and the chance is that under white residuals.
    Both arguments must be `beyond` the same basis, which leaves `freedom` degrees of freedom. The rows of `extra` had
    unit size before that.
    """
    values, vectors = np.linalg.eigh(extra @ tr(extra))
    independent = values > 1e-12 * extra.shape[-1]
    moments = tr(vectors) @ (extra @ residuals.T)
    captured = (moments**2 / np.where(independent, values, np.inf)[..., None]).sum(axis=1)
    shares = np.minimum((captured / np.maximum(np.sum(residuals**2, axis=1), 1e-300)).max(axis=1), 1 - 1e-15)
    ranks = independent.sum(axis=1).tolist()
    chances = [_chance(share, rank, freedom) for share, rank in zip(shares.tolist(), ranks, strict=True)]
    return shares, np.minimum(np.array(chances) * len(residuals), 1)


def _chance(share: float, rank: int, freedom: int) -> float:
    """The tail of the F test, by Bartlett's and Wilson and Hilferty's forms: importing scipy would cost more."""
    if not 0 < rank < freedom - 2:
        return 1.0
    chi_square = -(freedom - rank / 2 - 1) * math.log1p(-share)
    variance = 2 / (9 * rank)
    return math.erfc(((chi_square / rank) ** (1 / 3) - 1 + variance) / math.sqrt(2 * variance)) / 2
