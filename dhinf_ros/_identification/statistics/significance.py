"""Whether further regressors explain a residual by more than chance."""

import math

import numpy as np

from dhinf_ros._arrays import Array, tr

_DEPENDENT = 1e-12  # the mean square below which a mixture of rows counts as zero


def beyond(basis: Array, rows: Array) -> Array:
    """What is left of `rows` (..., columns) after a least-squares fit on the rows of `basis`. Both may be stacks."""
    orthonormal = np.linalg.qr(tr(basis))[0]
    return rows - rows @ orthonormal @ tr(orthonormal)


def explained(residuals: Array, extra: Array, freedom: int) -> tuple[Array, Array]:
    """For each group of `extra`, the largest share of a residual that it explains, and the chance of as much.

    Args:
        residuals: As (..., rows, columns). The chance is that under white ones, and a row of zeros does not count.
        extra: As (..., groups, rows, columns), with rows that had unit size at first.
        freedom: What is left of the degrees of freedom by the basis that both arguments are `beyond`.

    Returns:
        The shares and the chances, as (..., groups).
    """
    captured, ranks = _captured(residuals[..., None, :, :], extra)
    energies = np.sum(residuals**2, axis=-1)[..., None, :]
    shares = np.minimum((captured / np.maximum(energies, 1e-300)).max(axis=-1), 1 - 1e-15)
    pairs = zip(shares.ravel().tolist(), ranks.ravel().tolist(), strict=True)
    chances = np.reshape([_chance(share, rank, freedom) for share, rank in pairs], shares.shape)
    tests = np.count_nonzero(energies, axis=-1)
    return shares, np.where(tests, np.minimum(chances * tests, 1), 1)


def _captured(residuals: Array, extra: Array) -> tuple[Array, Array]:
    """The energy of each residual that each group explains, as (..., groups, residuals), and each group's rank."""
    gram, moments = extra @ tr(extra), extra @ tr(residuals)
    least, identity = _DEPENDENT * extra.shape[-1], np.eye(gram.shape[-1])
    # Rows that the basis held are all but zero. If the rest are independent, no eigenvectors are needed.
    filled = np.einsum("...ii->...i", gram) > least
    rest = np.where(filled[..., None] & filled[..., None, :], gram, identity)
    try:
        np.linalg.cholesky(rest - least * identity)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        independent = values > least
        squares = (tr(vectors) @ moments) ** 2 / np.where(independent, values, np.inf)[..., None]
        return squares.sum(axis=-2), independent.sum(axis=-1)
    moments *= filled[..., None]
    return (moments * np.linalg.solve(rest, moments)).sum(axis=-2), filled.sum(axis=-1)


def _chance(share: float, rank: int, freedom: int) -> float:
    """The tail of the F test, by Bartlett's and Wilson and Hilferty's forms: importing scipy would cost more."""
    if not 0 < rank < freedom - 2:
        return 1.0
    chi_square = -(freedom - rank / 2 - 1) * math.log1p(-share)
    variance = 2 / (9 * rank)
    return math.erfc(((chi_square / rank) ** (1 / 3) - 1 + variance) / math.sqrt(2 * variance)) / 2
