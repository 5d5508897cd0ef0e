"""Tools for any regression: what further regressors explain, and taking a filter's unknown start out."""

from collections.abc import Iterable

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, tr
from dhinf_ros._network.drift import Drift, with_own_starts
from dhinf_ros._network.memory import Bank

_DEPENDENT = 1e-12  # the mean square below which a mixture of rows counts as zero
_LONGEST = 300  # samples, after which the slowest allowed pole has decayed to 1e-4
_DISTINCT = 1e-4
_SLOW = 30  # samples; about the integral time of a loop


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
    from scipy.special import betainc

    captured, ranks = _captured(residuals[..., None, :, :], extra)
    energies = np.sum(residuals**2, axis=-1)[..., None, :]
    shares = np.minimum((captured / np.maximum(energies, 1e-300)).max(axis=-1), 1 - 1e-15)
    testable = (ranks > 0) & (ranks < freedom - 2)
    # The tail of the F test, written on the share.
    chances = np.where(testable, betainc(np.maximum(freedom - ranks, 1) / 2, np.maximum(ranks, 1) / 2, 1 - shares), 1.0)
    tests = np.count_nonzero(energies, axis=-1)
    return shares, np.where(tests, np.minimum(chances * tests, 1), 1)


def slow_share(part: Array, left: Array) -> Array:
    """The share of a `part` of some errors (..., columns) once they are summed as an integrator would.

    A slow coupling is far larger there than in one step. `left` is the rest of the errors.
    """
    starts = np.arange(0, part.shape[-1], _SLOW)
    of_part, of_rest = (np.sum(np.add.reduceat(one, starts, axis=-1) ** 2, axis=-1) for one in (part, left))
    return np.asarray(of_part / np.maximum(of_part + of_rest, 1e-300))


def _captured(residuals: Array, extra: Array) -> tuple[Array, Array]:
    """The energy of each residual that each group explains, as (..., groups, residuals), and each group's rank."""
    gram = extra @ tr(extra)
    moments = extra @ tr(residuals)
    least = _DEPENDENT * extra.shape[-1]
    identity = np.eye(gram.shape[-1])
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


class Transients:
    """Projects regressors and targets off the banks' free responses, in each unbroken stretch.

    `age` is each column's place in its stretch. `spent` counts the degrees of freedom that this costs.
    Where the columns have passed the filters of a `drift`, their start is unknown too.
    """

    def __init__(self, age: Array, banks: Iterable[Bank], drift: Drift = ()) -> None:
        self.spent = 0
        slowest = max([_thresholds.SLOWEST_POLE, *(notch.radius for notch in drift)])
        length = min(round(_LONGEST * (1 - _thresholds.SLOWEST_POLE) / (1 - slowest)), int(age.max(initial=0)) + 1)
        responses = [bank.free_responses(length) for bank in {id(bank): bank for bank in banks}.values() if bank.order]
        if drift:
            responses = [with_own_starts(np.vstack([np.empty((0, length)), *responses]), drift)]
        self._columns = np.flatnonzero(age < length) if responses else np.empty(0, dtype=int)
        if not len(self._columns):
            return
        stretch = np.cumsum(np.diff(age[self._columns], prepend=length) <= 0) - 1
        self._places = stretch, age[self._columns]
        modes = np.zeros((stretch[-1] + 1, length, sum(map(len, responses))))
        modes[self._places] = np.vstack(responses).T[age[self._columns]]
        basis, values, _ = np.linalg.svd(modes, full_matrices=False)
        self._basis = basis * (values > _DISTINCT)[:, None, :]
        self.spent = int(np.sum(values > _DISTINCT))

    def removed(self, rows: Array) -> Array:
        """`rows` has a column for each entry of `age`, and may be a stack. It is changed in place, and returned."""
        if self.spent:
            early = rows[..., self._columns]
            padded = np.zeros((*self._basis.shape[:2], early.size // len(self._columns)))
            padded[self._places] = early.reshape(-1, len(self._columns)).T
            responses = (self._basis @ (tr(self._basis) @ padded))[self._places]
            rows[..., self._columns] = early - responses.T.reshape(early.shape)
        return rows
