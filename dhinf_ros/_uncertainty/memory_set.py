"""The confidence set of a model with memory, under the `estimate` noise model."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, rms
from dhinf_ros._logs.transitions import Transitions
from dhinf_ros._network.model import Network
from dhinf_ros._uncertainty.regression import Unexcited, origin_of
from dhinf_ros._uncertainty.sets import ConsistencySet
from dhinf_ros._uncertainty.shrinkage import UNSHRUNK, shrunk_fit
from dhinf_ros._uncertainty.transients import Transients

_SPARE_TRANSITIONS = 10


@dataclass(frozen=True)
class MemorySet:
    """`models` is over p, the exogenous signals and any constant, as deviations from `origin`.

    `level` is a root of the innovations' covariance.
    """

    models: ConsistencySet
    origin: Array
    level: Array


def memory_set(network: Network, data: Transitions, risk: float) -> MemorySet:
    """The posterior's ellipsoid. The entries that one signal drives share a prior, and the own states have none."""
    from scipy.special import fdtri

    own = data.regressor.own
    offset = network.subsystems[own.name].offset
    transients = Transients(data.age, [member.memory.bank for member in data.regressor.members])
    needed = len(data.labels) + own.n + _SPARE_TRANSITIONS + transients.spent
    if data.count < needed:
        raise Unexcited(f"too few data for this memory: {data.summary()}, and at least {needed} are needed")
    origin = origin_of(network, data, offset)
    Z = np.vstack([data.Z, data.exogenous]) - origin[:, None]
    groups = np.array([data.labels.index(label) for label in data.labels])
    spread = rms(Z)[groups]
    spread[spread == 0] = 1
    groups[: own.n] = UNSHRUNK
    if offset:
        Z, groups, spread = np.vstack([Z, np.ones(data.count)]), np.r_[groups, UNSHRUNK], np.r_[spread, 1]
    unit = spread[: own.n, None]
    X = (data.following - origin[: own.n, None]) / unit
    count = data.count - transients.spent
    fit = shrunk_fit(transients.removed(Z / spread[:, None]), transients.removed(X), groups, count)

    parameters = own.n * max(fit.effective[: len(data.Z)].sum(), 1)
    freedom = count - np.sum(groups == UNSHRUNK)
    radius = np.sqrt(parameters * fdtri(parameters, freedom, 1 - risk))
    level = unit * np.linalg.cholesky(fit.noise * count / freedom)
    models = ConsistencySet(unit * fit.M / spread, level * radius, fit.F / spread)
    return MemorySet(models, origin, level)
