"""A log against the model that a controller was designed for."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._network.model import Network


class Residuals(NamedTuple):
    """At each of the log's `rows`, over the noise level: the residual's size, and the least that any model leaves."""

    rows: Array
    size: Array
    excess: Array


def residuals_of(network: Network, part: LocalController, log: Log) -> Residuals | None:
    """Of the transitions at which every memory has forgotten its start. None if there is none to test."""
    data, test = transitions(network, log, part.structure.name, part.structures), part.noise_test
    data = data.settled(max(member.memory.bank.settling(1e-5) for member in part.structures.values()))
    regressors = np.vstack([data.Z, data.exogenous])
    if test is None or not data.count or len(regressors) != len(test.origin):
        return None
    return Residuals(data.rows, *test.residual_and_excess(regressors, data.following))
