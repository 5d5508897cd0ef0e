"""Least squares, and completing the square around it. Every noise model ends here."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, triangle
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._errors import BadInput, NoCertificate, listing
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.sample_weights import smallest_peak
from dhinf_ros._network.model import Network

RANK_TOLERANCE = 1e-8
# Logged numbers are taken to be right to ten digits, which lets a noise bound of zero work.
_LOG_PRECISION = 1e-10
# Widens R, so that rounding in the fit cannot leave a consistent model outside.
_INFLATION = 1 + 1e-6


class Unexcited(NoCertificate):
    """The regressors do not have full rank."""


class Contradicted(NoCertificate):
    """No linear model explains the log within the stated noise."""


@dataclass(frozen=True)
class LeastSquares:
    """The fit M of X on Z, with F' F = (Z Z')^-1 and `squares` the residuals' Res Res'."""

    M: Array
    F: Array
    squares: Array


def least_squares(Z: Array, X: Array, labels: list[str]) -> LeastSquares:
    q = len(Z)
    norms = np.sqrt(np.einsum("ik,ik->i", Z, Z))
    norms[norms == 0] = 1
    upper = triangle(np.vstack([Z / norms[:, None], X]).T)
    _, values, directions = np.linalg.svd(upper[:q, :q])
    if len(values) < q or values[-1] <= RANK_TOLERANCE * values[0]:
        unseen = directions[int(np.sum(values > RANK_TOLERANCE * values[0])) :]
        involved = [label for label, share in zip(labels, np.linalg.norm(unseen, axis=0), strict=True) if share > 1e-3]
        raise Unexcited(f"too little excitation: {listing(dict.fromkeys(involved))} move together in the log")
    F = np.linalg.inv(upper[:q, :q]).T / norms
    return LeastSquares(upper[:q, q:].T @ F, F, upper[q:, q:].T @ upper[q:, q:])


@dataclass(frozen=True)
class Regression:
    """X = M Z + W in deviations from `origin`. Z is p, the exogenous signals, and a one for an offset."""

    Z: Array
    X: Array
    origin: Array
    labels: list[str]
    rows: Array
    q: int
    plain: LeastSquares
    floor: Array

    @property
    def count(self) -> int:
        return self.X.shape[1]

    @property
    def residuals(self) -> Array:
        return self.X - self.plain.M @ self.Z

    def smallest_bound(self, model: str) -> float:
        if model == "per_sample":
            return smallest_peak(self.plain.F @ self.Z, self.residuals)[1]
        return float(np.sqrt(np.linalg.eigvalsh(self.plain.squares)[-1] / self.count))


def origin_of(network: Network, data: Transitions, offset: bool) -> Array:
    """What the regressors are deviations from: their means with an offset, and else the stated operating point."""
    if offset:
        return np.concatenate([data.Z.mean(axis=1), data.exogenous.mean(axis=1)])
    point = data.regressor.at_rest(network.origin_of)
    return np.concatenate([point, np.zeros(len(data.exogenous))])


def regression(network: Network, data: Transitions, offset: bool) -> Regression:
    """Centre the data and fit them, or refuse and name the signals that lack excitation."""
    labels = [f"{owner}/{signal}" for owner, signal in data.labels]
    raw = np.vstack([data.Z, data.exogenous])
    needed = len(raw) + offset
    if data.count < needed:
        raise Unexcited(f"too few data: {data.summary()}, and at least {needed} are needed")
    sizes = np.abs(raw).max(axis=1)
    if max(sizes.max(), np.abs(data.following).max()) > 1e100:
        raise BadInput(f"the log holds values over the limit of 1e100 among {listing(labels)}")
    origin = origin_of(network, data, offset)
    Z, X = raw - origin[:, None], data.following - origin[: len(data.following), None]
    still = np.ptp(raw, axis=1) <= _LOG_PRECISION * sizes
    try:
        if offset:
            Z = np.vstack([np.where(still[:, None], 0.0, Z), np.ones(data.count)])
            labels.append("a constant")
        plain = least_squares(Z, X, labels)
    except Unexcited:
        if not still.any():
            raise
        idle = [f"{labels[row]} stays at {raw[row, 0]:g}" for row in np.flatnonzero(still)]
        raise Unexcited(f"too little excitation: {listing(dict.fromkeys(idle))} throughout the log") from None
    floor = _LOG_PRECISION * (sizes[: len(X)] + np.abs(plain.M[:, : len(raw)]) @ sizes)
    return Regression(Z, X, origin, labels, data.rows, len(data.Z), plain, floor)


def bounded_set(fit: LeastSquares, T1: Array, T2: Array | None = None) -> ConsistencySet:
    """All M with (X - M Z)(X - M Z)' <= T1 + M diag(T2) M'."""
    center, F, Rho = fit.M, fit.F, T1 - fit.squares
    if T2 is not None:
        values, vectors = np.linalg.eigh(np.eye(len(F)) - (F * T2) @ F.T)
        if values[0] < 1e-6:
            raise Unexcited("too little excitation: the sensor error alone could explain how the states move")
        F = (vectors / np.sqrt(values)).T @ F
        shift = (fit.M * T2) @ F.T
        center, Rho = fit.M + shift @ F, Rho + (fit.M * T2) @ fit.M.T + shift @ shift.T
    return ConsistencySet(center, factor(Rho, np.sqrt(np.diag(T1))) * _INFLATION, F)


def factor(Rho: Array, scale: Array) -> Array:
    """R with R R' = Rho, accurate in every row though the rows' magnitudes (`scale`) differ."""
    values, vectors = np.linalg.eigh(Rho / np.outer(scale, scale))
    if not values[0] > 0:
        raise Contradicted("the log contradicts the stated noise bound")
    return scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def leading_columns(full: ConsistencySet, q: int) -> ConsistencySet:
    """What the set says of M's first q columns, whatever the others are."""
    H = full.H if len(full.H) == q else triangle(full.H[:, :q])
    return ConsistencySet(full.center[:, :q], full.R, H)
