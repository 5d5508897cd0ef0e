"""A regression on increments whose coefficients are straight between knots.

    x(k+1) - x(k) = M(place) (p(k) - p(k-1)) + w(k) - w(k-1)

Increments remove every offset, so M is the plant's slope at each place, and the model needs no points of rest. It is
a linear regression on the products of those increments with cosines over the knots. The prior on each cosine falls with
its frequency, and the evidence chooses its width for each signal. So a signal whose effect does not vary has one M.
"""

import math
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, rms, triangle
from dhinf_ros._identification.statistics.shrinkage import UNSHRUNK, Shrunk, shrunk_fit
from dhinf_ros._network.memory import all_pole
from dhinf_ros._network.schedule import hats

_ROUGHNESS = 1.5  # the power with which the prior falls; 1 is a random walk over the knots, and 2 a smooth curve
_STRETCH = 200  # rows
_PIECES = 16
_POOLED = 30  # samples' worth of the whole log's noise, that go into each knot's


@dataclass(frozen=True)
class Increments:
    """Of the regressors `Z` (terms, rows) and the next states `X` (states, rows), in the user's units.

    Attributes:
        rows: Their places in the log.
        groups: (terms,) Those of one group share a prior. The mean of those that are `UNSHRUNK` has none.
    """

    Z: Array
    X: Array
    rows: Array
    groups: Array

    @classmethod
    def of(cls, Z: Array, following: Array, rows: Array, age: Array, groups: Array, settling: int = 0) -> "Increments":
        """From transitions, of which those with an `age` below `settling` are left out."""
        kept = age[1:] > settling
        return cls(np.diff(Z)[:, kept], np.diff(following)[:, kept], rows[1:][kept], groups)

    def within(self, rows: Array) -> "Increments":
        """Those at these places in the log."""
        return self._chosen(np.isin(self.rows, rows))

    def thinned(self, most: int) -> "Increments":
        """About so many at most, in stretches from all over the log."""
        return self._chosen(np.arange(len(self.rows)) // _STRETCH % math.ceil(max(len(self.rows), 1) / most) == 0)

    def _chosen(self, kept: Array) -> "Increments":
        return Increments(self.Z[:, kept], self.X[:, kept], self.rows[kept], self.groups)


def is_first_half(count: int) -> Array:
    """A mask on so many rows. The halves are interleaved, so that each covers the whole range."""
    return np.arange(count) * _PIECES // count % 2 == 0


@dataclass(frozen=True)
class VaryingFit:
    """`M` is (knots, states, terms). Each row of one has the covariance F'F times the variance of that row's noise.

    Attributes:
        F: As (knots, terms, terms).
        level: A root of the noise's covariance, as (states, states). At each knot it has one of the `scales`.
        effective: How many of each knot's coefficients the data determine, for each state.
        deviance: As in `Shrunk`, in the user's units.
    """

    M: Array
    F: Array
    level: Array
    scales: Array
    effective: float
    deviance: float


def varying_fit(
    data: Increments, places: Array, knots: int, memory: float, cosines: int | None = None, weighs: bool = False
) -> VaryingFit:
    """The posterior of M.

    Args:
        places: That of each sample of the log.
        memory: The pole of a filter that sums the increments up again. Near 1 the noise is white, and at 0 a walk.
        cosines: How many to use, by default one for each knot. With 1, nothing varies.
        weighs: Whether each knot has its own size of the noise, so that a rough place does not sway the others.
    """
    count, terms = len(data.rows), len(data.Z)
    orders = np.arange(cosines or knots)[:, None]
    shapes = np.cos(np.pi * orders * (np.arange(knots) + 0.5) / knots) / np.maximum(orders, 1) ** _ROUGHNESS
    shares = hats(places[data.rows], knots)

    def summed(rows: Array) -> Array:
        return all_pole(np.array([1, -memory]), rows)

    labels, groups = np.unique(data.groups, return_inverse=True)
    sizes = np.sqrt(np.bincount(groups, rms(summed(data.Z)) ** 2) / np.bincount(groups))[groups] + 1e-300
    Z = summed(((shapes @ shares)[:, None] * (data.Z / sizes[:, None])).reshape(-1, count))
    Z = np.vstack([Z, np.ones(count)])  # for a load that is a ramp
    X = summed(data.X)
    unit = rms(X)[:, None] + 1e-300
    priors = np.r_[groups, np.tile(groups + len(labels), len(shapes) - 1), UNSHRUNK]
    priors[:terms][data.groups == UNSHRUNK] = UNSHRUNK

    fit = shrunk_fit(Z, X / unit, priors, count)
    scales = np.ones(knots)
    if weighs:
        squares = np.mean(_whitened(fit, Z, X / unit) ** 2, axis=0)
        scales = np.sqrt((shares @ squares + _POOLED) / (shares.sum(axis=1) + _POOLED))
        fit = shrunk_fit(Z / (scales @ shares), X / unit / (scales @ shares), priors, count, fit)
    weights = scales @ shares
    M = np.einsum("oj,iot->jit", shapes, fit.M[:, :-1].reshape(len(X), -1, terms))
    F = np.einsum("oj,rot->jrt", shapes, fit.F[:, :-1].reshape(len(fit.F), -1, terms))
    return VaryingFit(
        M=unit * M / sizes,
        F=np.array([triangle(one) for one in F]) / sizes,
        level=unit * np.linalg.cholesky(fit.noise),
        scales=scales,
        effective=float(min(fit.effective[:-1].sum(), terms)),
        deviance=fit.deviance + 2 * (count * np.log(unit).sum() + len(X) * np.log(weights).sum()),
    )


def _whitened(fit: Shrunk, Z: Array, X: Array) -> Array:
    return np.asarray(np.linalg.solve(np.linalg.cholesky(fit.noise), X - fit.M @ Z))
