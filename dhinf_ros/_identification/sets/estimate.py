"""The `estimate` noise model: a confidence region, widened where the residuals are not white.

With memory, the set is the ellipsoid of a Gaussian posterior, and its radius is an F quantile at the effective number
of parameters. Without the prior, directions that the log does not excite would make the LMIs infeasible.
"""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, diagonal, rms, triangle
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.premise import Basis, Premise
from dhinf_ros._identification.sets.regression import Regression, Unexcited, factor, leading_columns, origin_of
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK, shrunk_fit
from dhinf_ros._identification.statistics.whiteness import coloured_fit, whiteness
from dhinf_ros._network.drift import Drift, steadied
from dhinf_ros._network.model import Network

_SPARE_TRANSITIONS = 3
_SPARE_FOR_MEMORY = 10  # transitions; more, as the widths of the priors are estimated too


def confidence_set(problem: Regression, basis: Basis, widen: bool) -> tuple[ConsistencySet, Premise]:
    """The models that hold the truth but for `basis.risk`. Without `widen`, coloured residuals refute the premise."""
    from scipy.special import fdtri

    n, plain, freedom = len(problem.X), problem.plain, problem.count - len(problem.Z)
    if freedom < n + _SPARE_TRANSITIONS:
        needed = len(problem.Z) + n + _SPARE_TRANSITIONS
        raise Unexcited(
            f"too few data to estimate the noise: {problem.count} transitions, and at least {needed} are needed"
        )

    def radius(freedom: int) -> float:
        return float(np.sqrt(n * problem.q * fdtri(n * problem.q, freedom, 1 - basis.risk)))

    Sigma = plain.squares / freedom + np.diag(problem.floor**2) * problem.count
    spread = factor(Sigma, np.sqrt(np.diag(Sigma)))
    white_set = ConsistencySet(plain.M, spread * radius(freedom), plain.F)
    level = f"with about {100 * basis.confidence:g}% confidence"
    residuals = problem.residuals
    test = whiteness(residuals, problem.rows)
    if test.white or np.all(np.abs(residuals).max(axis=1) <= problem.floor):
        return white_set, Premise(f"the noise is white; the set then holds the true network {level}", basis)

    finding = f"the residuals are not white (lag-1 autocorrelation {test.lag_one:+.2f})"
    if not widen:
        warning = f"{finding}, and the set was not widened"
        return white_set, Premise("the true system is near its least-squares fit", basis, warning, refuted=True)

    F = plain.F * np.sqrt(problem.count)
    try:
        coloured = coloured_fit(F @ problem.Z, np.linalg.solve(spread, residuals), problem.rows)
    except np.linalg.LinAlgError:
        coloured = None
    if coloured is None:
        # No bias can be estimated, so this allows for the larger variance only.
        size = min(abs(test.lag_one), 0.99)
        growth = max(2.0, float(np.sqrt((1 + size) / (1 - size))))
        warning = f"{finding}; no coloured-noise model could be fitted, so the set was widened {growth:.1f} times"
        premise = Premise("the true system is near its least-squares fit", basis, warning, refuted=True)
        return ConsistencySet(plain.M, white_set.R * growth, plain.F), premise

    # One ellipsoid around both regions: its shape bounds the coloured fit's covariance and the white one's.
    regressors = len(F)
    values, vectors = np.linalg.eigh(
        np.einsum("ikil->kl", coloured.covariance.reshape(n, regressors, n, regressors)) / n
    )
    widths = np.sqrt(np.maximum(values, 1 / problem.count))
    whiten = np.kron(np.eye(n), (vectors / widths).T)
    stretch = np.sqrt(max(1.0, np.linalg.eigvalsh(whiten @ coloured.covariance @ whiten.T)[-1]))
    region, shift = stretch * radius(coloured.freedom) * (vectors * widths).T, coloured.M / 2
    # (A + t B)'(A + t B) <= (1 + k) A'A + (1 + 1/k) B'B, so it grows only in the directions in which the fits differ.
    k = min(
        (0.02, 0.1, 0.3, 1.0, 3.0),
        key=lambda k: np.linalg.slogdet((1 + k) * region.T @ region + (1 + 1 / k) * shift.T @ shift)[1],
    )
    H = triangle(np.vstack([np.sqrt(1 + k) * region, np.sqrt(1 + 1 / k) * shift]))
    both = ConsistencySet(plain.M + spread @ shift @ F, spread, H @ F)
    return both, Premise(
        f"the noise is a stationary process; the set then holds the true network {level}",
        basis,
        warning=f"{finding}, so the set was widened to hold a fit with coloured noise too",
    )


@dataclass(frozen=True)
class MemorySet:
    """`models` is over p, the exogenous signals and any constant, as deviations from `origin`.

    `level` is a root of the innovations' covariance.
    """

    models: ConsistencySet
    origin: Array
    level: Array


def memory_set(network: Network, data: Transitions, risk: float, drift: Drift = ()) -> MemorySet:
    """The posterior's ellipsoid. The entries that one signal drives share a prior, and the own states have none.

    A `drift` is filtered out first. The constant that is then fitted is no longer the offset.
    """
    from scipy.special import fdtri

    own = data.regressor.own
    offset = network.subsystems[own.name].offset
    banks = [member.memory.bank for member in data.regressor.members]
    transients = Transients(data.age, banks, drift)
    needed = len(data.labels) + own.n + _SPARE_FOR_MEMORY + transients.spent
    if data.count < needed:
        raise Unexcited(f"too few data for this memory: {data.summary()}, and at least {needed} are needed")
    origin = origin_of(network, data, offset)
    Z = np.vstack([data.Z, data.exogenous]) - origin[:, None]
    groups = np.array([data.labels.index(label) for label in data.labels])
    spread = rms(Z)[groups]
    spread[spread == 0] = 1
    groups[: own.n] = UNSHRUNK
    unit = spread[: own.n, None]
    following = data.following - origin[: own.n, None]
    unfiltered = Z
    Z = steadied(Z, drift)
    X = steadied(following, drift) / unit
    if offset or drift:
        Z, groups, spread = np.vstack([Z, np.ones(data.count)]), np.r_[groups, UNSHRUNK], np.r_[spread, 1]
    count = data.count - transients.spent
    fit = shrunk_fit(transients.removed(Z / spread[:, None]), transients.removed(X), groups, count)

    parameters = own.n * max(fit.effective[: len(data.Z)].sum(), 1)
    freedom = count - np.sum(groups == UNSHRUNK)
    radius = np.sqrt(parameters * fdtri(parameters, freedom, 1 - risk))
    level = unit * np.linalg.cholesky(fit.noise * count / freedom)
    models = ConsistencySet(unit * fit.M / spread, level * radius, fit.F / spread)
    if drift:
        models = leading_columns(models, len(origin))
    if drift and offset:  # the constant under the mean load
        (weights,) = Transients(data.age, banks).removed(np.ones((1, data.count)))
        loads = following - models.center @ unfiltered
        center = np.column_stack([models.center, loads @ weights / weights.sum()])
        models = ConsistencySet(center, models.R, diagonal(models.H, np.full((1, 1), count**-0.5)))
    return MemorySet(models, origin, level)
