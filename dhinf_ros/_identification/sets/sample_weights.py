"""Weights for the `per_sample` noise model.

Any tau >= 0 gives a sound set, so an inexact answer here costs tightness only. The weights maximise
log det G(tau) subject to Rho(tau) <= I. Few are non-zero, so a primal-dual interior-point method
runs on a small working set, which grows by the samples that would improve it.
"""

import numpy as np

from dhinf_ros._arrays import Array, symmetric

_TOLERANCE = 1e-4
_UNBOUNDED = 1e10


def tightest_weights(whitened: Array, residuals: Array) -> Array:
    """`whitened` holds regressors with Z Z' = I; `residuals` is in units of the noise bound."""
    q, count = whitened.shape
    leverage = np.einsum("ik,ik->k", whitened, whitened) * count
    sizes = np.einsum("ik,ik->k", residuals, residuals)
    samples = np.vstack([residuals, whitened * np.sqrt(count)])
    batch = 4 * len(samples) + 16
    extreme = _largest(leverage / np.maximum(1 - sizes, 0.01), batch)
    working = np.unique(np.r_[extreme, _largest(sizes, batch), _spanning(whitened)])
    tau = np.ones(count)
    for _ in range(30):
        try:
            weights, price = _optimise(samples[:, working], len(residuals))
        except np.linalg.LinAlgError:
            break
        tau = np.zeros(count)
        tau[working] = weights
        if weights.sum() > _UNBOUNDED:
            break
        gain = np.einsum("ik,ik->k", price[0] @ samples, samples) - price[1]
        gain[working] = 0
        if gain.max() * weights.sum() < 10 * _TOLERANCE * q:
            break
        best = _largest(gain, batch)
        useful = working[_largest(weights, max(batch, int(np.sum(weights > 1e-3 * weights.max()))))]
        working = np.r_[useful, best[gain[best] > 0]]
    return tau * (count / tau.sum())


def _largest(scores: Array, count: int) -> Array:
    return np.argpartition(scores, -count)[-count:] if count < len(scores) else np.arange(len(scores))


def _spanning(whitened: Array) -> Array:
    """Samples that span the regressor space."""
    from scipy.linalg import qr

    return qr(whitened, mode="r", pivoting=True)[1][: len(whitened)]


def _optimise(V: Array, n: int) -> tuple[Array, tuple[Array, float]]:
    """Return tau, and (matrix, level): a sample v would help if v' matrix v > level.

    Rho <= I is the LMI Phi(tau) = sum tau_k (v_k v_k' - E) + E > 0 with E = blkdiag(I_n, 0). Its dual is
    Lam, and that of tau > 0 is s.
    """
    size, count = V.shape
    E, Z = np.diag(np.arange(size) < n).astype(float), V[n:]
    tau = np.full(count, 0.5 / count)
    Phi = (V * tau) @ V.T + (1 - tau.sum()) * E
    Lam, s = np.linalg.inv(Phi), 1 / tau
    centring = 0.3
    for _ in range(60):
        G_inverse = np.linalg.inv((Z * tau) @ Z.T)
        leverages = Z.T @ G_inverse @ Z
        Phi_root = np.linalg.inv(np.linalg.cholesky(Phi))
        Phi_inverse = Phi_root.T @ Phi_root
        a, b = Phi_inverse @ V, Lam @ V
        gap = float(tau @ s + np.vdot(Phi, Lam))
        stationarity = leverages.diagonal() + np.einsum("ik,ik->k", V, b) - Lam[:n, :n].trace() + s
        if max(gap, np.abs(stationarity).max() * tau.sum()) < _TOLERANCE * len(Z) or tau.sum() > _UNBOUNDED:
            break
        # A gap that closes ahead of stationarity leaves the iterates jammed at the boundary.
        mu = max(centring * gap, np.abs(stationarity) @ tau) / (count + size)
        cross = np.einsum("ik,ik->k", a[:n], b[:n]) - np.vdot(Phi_inverse[:n, :n], Lam[:n, :n]) / 2
        hessian = leverages**2 + (V.T @ a) * (V.T @ b) - cross - cross[:, None]
        hessian.flat[:: count + 1] += s / tau
        barrier = np.einsum("ik,ik->k", V, a) - Phi_inverse[:n, :n].trace() + 1 / tau
        d_tau = np.linalg.solve(hessian, leverages.diagonal() + mu * barrier)
        d_Phi = (V * d_tau) @ V.T - d_tau.sum() * E
        d_Lam = mu * Phi_inverse - Lam - symmetric(Phi_inverse @ d_Phi @ Lam)
        d_s = (mu - s * d_tau) / tau - s
        Lam_root = np.linalg.inv(np.linalg.cholesky(Lam))
        lowest = np.linalg.eigvalsh(np.array([Phi_root @ d_Phi @ Phi_root.T, Lam_root @ d_Lam @ Lam_root.T]))[:, 0]
        primal = 0.95 / max(0.95, -lowest[0], -(d_tau / tau).min())
        dual = 0.95 / max(0.95, -lowest[1], -(d_s / s).min())
        tau, Phi, Lam, s = tau + primal * d_tau, Phi + primal * d_Phi, Lam + dual * d_Lam, s + dual * d_s
        centring = min(0.5, max(0.05, (1 - min(primal, dual)) ** 2))
    price = Lam.copy()
    price[n:, n:] += G_inverse
    return tau, (price, float(Lam[:n, :n].trace()))


def smallest_peak(whitened: Array, residuals: Array, rounds: int = 300) -> tuple[float, float]:
    """Bracket the least max_k |w(k)| of any model, by Lawson's reweighting on the largest residuals."""
    sizes = np.linalg.norm(residuals, axis=0)
    chosen = _largest(sizes, 100 * len(whitened))
    Z, X = whitened[:, chosen], residuals[:, chosen]
    tau, low, high, best = np.full(len(chosen), 1 / len(chosen)), 0.0, np.inf, np.zeros((len(X), len(Z)))
    for _ in range(rounds):
        weight = np.sqrt(tau)
        M = np.linalg.lstsq((Z * weight).T, (X * weight).T, rcond=None)[0].T
        errors = np.linalg.norm(X - M @ Z, axis=0)
        low = max(low, float(np.sqrt(tau @ errors**2)))
        if errors.max() < high:
            high, best = errors.max(), M
        if high <= 1.002 * low or not tau @ errors:
            break
        tau = tau * errors / (tau @ errors)
    return low, float(min(sizes.max(), np.linalg.norm(residuals - best @ whitened, axis=0).max()))
