"""The regression on lagged signals (an ARX model) by which a log is screened, diagnosed and drafted from."""

from collections.abc import Iterable, Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._identification.statistics.regressors import explained

LAGS = 8
ROWS_PER_TERM = 5  # with fewer, a fit follows the noise
MOST_ROWS = 8000  # more take longer, and seldom change a finding
RIDGE = 1e-12  # of the largest regressor's energy, so that dependent regressors still have a solution


class LinearRegression:
    """Fits X = M Z + W, for `regressors` Z as (terms, rows) that are of about one size."""

    def __init__(self, regressors: Array) -> None:
        self.regressors = regressors
        self.freedom = regressors.shape[1] - len(regressors)
        gram = regressors @ regressors.T
        self.gram = gram + RIDGE * (gram.max(initial=0) or 1) * np.eye(len(gram))

    def coefficients(self, targets: Array) -> Array:
        """M = X Z' (Z Z')^-1 as (..., terms), for `targets` X as (..., rows)."""
        moments = targets @ self.regressors.T
        columns = moments.reshape(int(np.prod(moments.shape[:-1])), len(self.gram)).T
        return np.linalg.solve(self.gram, columns).T.reshape(moments.shape)

    def residuals(self, targets: Array) -> Array:
        """W, in the shape of the `targets`."""
        return np.asarray(targets - self.coefficients(targets) @ self.regressors)

    def f_test(self, targets: Array, groups: Array) -> tuple[Array, Array]:
        """For each group of further regressors, the largest share of a residual that it explains, and the p-value.

        Args:
            targets: As (outputs, rows).
            groups: As (groups, terms, rows), of about unit size.
        """
        return explained(self.residuals(targets), self.residuals(groups), self.freedom)


def lagged_regression(values: Array, rows: Array, lags: Mapping[int, Iterable[int]]) -> LinearRegression:
    """The regression x(k) = sum over s and l of M[s, l] values[s, k - l], plus a constant, which comes last.

    Args:
        values: As (signals, samples).
        rows: The samples k.
        lags: The lags l of each signal s that takes part.
    """
    blocks = [lagged(values[signal], rows, own) for signal, own in lags.items()]
    return LinearRegression(np.vstack([*blocks, np.ones(len(rows))]))


def lagged(values: Array, rows: Array, lags: Iterable[int]) -> Array:
    """`values` (..., samples) at these lags before each of the `rows`, as (..., lags, rows)."""
    return values.take(rows - np.fromiter(lags, int)[:, None], axis=-1)


def lag_count(rows: int, signals: int) -> int:
    """As many lags of each signal as so many rows can bear."""
    return int(np.clip(rows // (ROWS_PER_TERM * signals), 1, LAGS))


def whole_rows(values: Array, linked: Array, outputs: Array, lags: int) -> Array:
    """The samples k at which `lags` values up to k and the `outputs` at k + 1 are known, with no gap between.

    Args:
        values: As (signals, samples), and NaN where unknown. So are the `outputs`.
        linked: Whether each sample but the last is followed by the next with no gap.
    """
    usable = np.isfinite(values[:, :-1]).all(axis=0) & linked
    rows = np.arange(lags - 1, len(usable))
    return rows[lagged(usable, rows, range(lags)).all(axis=0) & np.isfinite(outputs[:, rows + 1]).all(axis=0)]
