"""Whether further regressors explain a residual by more than chance."""

import math

import numpy as np

from dhinf_ros._arrays import Array, tr

_DEPENDENT = 1e-12  # the mean square below which a mixture of rows counts as zero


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
    captured, ranks = _captured(residuals, extra)
    shares = np.minimum((captured / np.maximum(np.sum(residuals**2, axis=1), 1e-300)).max(axis=1), 1 - 1e-15)
    chances = [_chance(share, rank, freedom) for share, rank in zip(shares.tolist(), ranks, strict=True)]
    return shares, np.minimum(np.array(chances) * len(residuals), 1)


def _captured(residuals: Array, extra: Array) -> tuple[Array, list[int]]:
    """The energy of each residual that each group explains, as (groups, residuals), and each group's rank."""
    gram, moments, least = extra @ tr(extra), extra @ residuals.T, _DEPENDENT * extra.shape[-1]
    # Rows that the basis held are all but zero. If the rest are independent, no eigenvectors are needed.
    filled = np.einsum("gii->gi", gram) > least
    rest = np.where(filled[:, :, None] & filled[:, None, :], gram, np.eye(gram.shape[-1]))
    try:
        np.linalg.cholesky(rest - least * np.eye(gram.shape[-1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        independent = values > least
        squares = (tr(vectors) @ moments) ** 2 / np.where(independent, values, np.inf)[..., None]
        return squares.sum(axis=1), independent.sum(axis=1).tolist()
    moments *= filled[..., None]
    return (moments * np.linalg.solve(rest, moments)).sum(axis=1), filled.sum(axis=1).tolist()


def _chance(share: float, rank: int, freedom: int) -> float:
    """The tail of the F test, by Bartlett's and Wilson and Hilferty's forms: importing scipy would cost more."""
    if not 0 < rank < freedom - 2:
        return 1.0
    chi_square = -(freedom - rank / 2 - 1) * math.log1p(-share)
    variance = 2 / (9 * rank)
    return math.erfc(((chi_square / rank) ** (1 / 3) - 1 + variance) / math.sqrt(2 * variance)) / 2
