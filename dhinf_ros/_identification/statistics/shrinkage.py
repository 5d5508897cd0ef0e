"""Regression under a Gaussian prior whose widths the data choose."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, triangle

UNSHRUNK = -1
# The prior's precision, in samples' worth of a regressor of unit size. The upper end leaves some uncertainty on
# a signal that seems to have no effect.
_WEAKEST = 1e-11
_STRONGEST = 10.0
_ROUNDS = 30


@dataclass(frozen=True)
class Shrunk:
    """The posterior of M in X = M Z + W: the mean `M`, and each row's covariance F' F times its noise variance.

    `noise` is the covariance of W, and `effective` the share of each regressor's coefficient that the data, and not
    the prior, determine. `deviance` is minus twice the log of the marginal likelihood, up to a constant.
    `precisions` are those of the groups' priors.
    """

    M: Array
    F: Array
    noise: Array
    effective: Array
    deviance: float
    precisions: Array


def shrunk_fit(Z: Array, X: Array, groups: Array, count: int, start: Shrunk | None = None) -> Shrunk:
    """Fit X (outputs, columns) on Z (regressors, columns), all of about unit size, with `count` degrees of freedom.

    The regressors of one of the `groups` share a prior width, which MacKay's iteration takes to the maximum of the
    marginal likelihood. Those of the group `UNSHRUNK` have a flat prior. A fit to like data is a quicker `start`.
    """
    size = len(Z)
    outputs = len(X)
    upper = triangle(np.vstack([Z, X]).T)
    root = upper[:, :size]
    target = upper[:, size:]
    gram = root.T @ root
    moments = root.T @ target
    members = (groups[:, None] == np.unique(groups[groups != UNSHRUNK])).astype(float)
    weakest = _WEAKEST * count
    strongest = _STRONGEST * count
    precisions = start.precisions if start else np.full(members.shape[1], 1e-5 * count)
    for _ in range(_ROUNDS):
        prior = np.maximum(members @ precisions, weakest)
        covariance = np.linalg.inv(gram + np.diag(prior))
        M = covariance @ moments
        misfit = target - root @ M
        noise = (misfit.T @ misfit + (M.T * prior) @ M) / count + 1e-24 * np.eye(outputs)
        effective = np.clip(1 - prior * covariance.diagonal(), 0, 1)
        sizes = np.einsum("ki,ik->k", M, np.linalg.solve(noise, M.T)) / outputs
        updated = np.clip((effective @ members + 1e-9) / (sizes @ members + 1e-300), weakest, strongest)
        if np.abs(np.log(updated / precisions)).max(initial=0) < 0.1:
            break
        precisions = updated
    factor = triangle(np.vstack([root, np.diag(np.sqrt(prior))]))
    complexity = 2 * np.log(np.abs(factor.diagonal())).sum() - np.log(prior[groups != UNSHRUNK]).sum()
    deviance = X.shape[1] * np.linalg.slogdet(noise)[1] + outputs * complexity
    return Shrunk(M.T, np.linalg.inv(factor).T, noise, effective, float(deviance), precisions)
