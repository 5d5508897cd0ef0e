"""Testing residuals for whiteness, and fitting a model whose noise is not white."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, symmetric

_TESTED_LAGS = (1, 10)
_MOST_LAGS = 12
_MOST_PARAMETERS = 1000


@dataclass(frozen=True)
class Whiteness:
    """The test's verdict. `lag_one` is the lag-1 autocorrelation of largest size among the states."""

    white: bool
    lag_one: float


@dataclass(frozen=True)
class ColouredFit:
    """`covariance` is that of M's entries, row by row."""

    M: Array
    covariance: Array
    freedom: int


def whiteness(residuals: Array, rows: Array) -> Whiteness:
    """Ljung-Box tests on each state, at lag 1 and up to lag 10, with Bonferroni's correction.

    `rows` are the samples' positions in the log; pairs that a gap separates are left out.
    """
    from scipy.special import chdtrc

    count = residuals.shape[1]
    power = np.maximum(np.mean(residuals**2, axis=1), 1e-300)
    statistic = np.zeros(len(residuals))
    p_value = 1.0
    lag_one = 0.0
    tested = 0
    for lag in range(1, min(max(_TESTED_LAGS), count // 4) + 1):
        paired = rows[lag:] - rows[:-lag] == lag
        if not paired.any():
            break
        correlation = np.mean((residuals[:, lag:] * residuals[:, :-lag])[:, paired], axis=1) / power
        statistic = statistic + paired.sum() * correlation**2
        tested = lag
        if lag == 1:
            lag_one = float(max(correlation, key=abs))
            p_value = chdtrc(1, statistic.max())
    if tested:
        p_value = min(p_value, chdtrc(tested, statistic.max()))
    chance = min(1.0, float(p_value) * len(_TESTED_LAGS) * len(residuals))
    return Whiteness(chance >= _thresholds.COLOURED_NOISE, lag_one)


def coloured_fit(Z: Array, X: Array, rows: Array) -> ColouredFit | None:
    """Fit X = M Z + W where W is a vector autoregression, its order chosen by Akaike's criterion.

    Least squares is biased here, since the state remembers past noise. This fit is not, in open or
    closed loop. It expects Z and X scaled to order one, and returns None if the log is too short
    or the model too large.
    """
    n, count = X.shape
    if n * len(Z) > _MOST_PARAMETERS:
        return None
    for most in range(min(_MOST_LAGS, (count - len(Z)) // (5 * n)), 0, -1):
        now = most + np.flatnonzero(rows[most:] - rows[:-most] == most)
        if len(now) >= max(count // 2, len(Z) + 5 * n * most):
            break
    else:
        return None
    signals = np.vstack([X, Z])
    moments = np.zeros(2 * [(most + 1) * (n + len(Z))])
    for chunk in np.array_split(now, 1 + len(now) // 10_000):
        past = np.vstack([signals[:, chunk - lag] for lag in range(most + 1)])
        moments += past @ past.T / len(now)
    M = np.zeros((n, len(Z)))
    fits = []
    for lags in range(1, most + 1):
        size = (lags + 1) * (n + len(Z))
        M, Sigma, information = _gauss_newton(M, lags, moments[:size, :size])
        fits.append((len(now) * np.linalg.slogdet(Sigma)[1] + 2 * lags * n * n, lags, M, information))
    _, lags, M, information = min(fits, key=lambda fit: fit[0])
    freedom = len(now) - len(Z) - n * lags
    return ColouredFit(M, symmetric(np.linalg.inv(information)) / freedom, freedom)


def _gauss_newton(M: Array, lags: int, moments: Array) -> tuple[Array, Array, Array]:
    """Minimise the innovations e = sum_a Phi_a (x+ - M z)(k - a), Phi_0 = I, from second moments alone.

    Return M, the innovations' covariance, and one sample's information on M with Phi unknown.
    """
    n, q = M.shape
    is_z = np.arange(len(moments)) % (n + q) >= n
    with_z = moments[is_z]
    zz = with_z[:, is_z].reshape(lags + 1, q, lags + 1, q)

    def innovations(M: Array) -> tuple[Array, Array, Array, Array]:
        w = np.kron(np.eye(lags + 1), np.hstack([np.eye(n), -M]))
        ww = w @ moments @ w.T
        Phi = np.hstack([np.eye(n), -np.linalg.solve(ww[n:, n:], ww[n:, :n]).T])
        return w, ww, Phi, Phi @ ww @ Phi.T

    for _ in range(50):
        w, ww, Phi, Sigma = innovations(M)
        filters = np.linalg.solve(np.linalg.cholesky(Sigma), Phi)
        weights = (filters.T @ filters).reshape(lags + 1, n, lags + 1, n)
        zw = with_z @ w.T
        explained = (zw[:, n:] @ np.linalg.solve(ww[n:, n:], zw[:, n:].T)).reshape(zz.shape)
        information = np.tensordot(weights, zz - explained, axes=([0, 2], [0, 2]))
        information = information.transpose(0, 2, 1, 3).reshape(n * q, n * q)
        slope = np.einsum("aic,akc->ik", weights.reshape(lags + 1, n, -1), zw.reshape(lags + 1, q, -1))
        step = np.linalg.solve(information, slope.ravel()).reshape(n, q)
        if np.vdot(step, slope) < 1e-9:
            break
        for _ in range(20):
            if np.linalg.slogdet(innovations(M + step)[3])[1] < np.linalg.slogdet(Sigma)[1]:
                break
            step /= 2
        M = M + step
    return M, Sigma, information
