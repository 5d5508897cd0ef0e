"""Cross-validation of a model that varies."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._identification.halves import SLOW, Halves, own_response
from dhinf_ros._identification.scheduling.range_model import KNOTS, increments_of, loads_left, settling_of
from dhinf_ros._identification.scheduling.varying import is_first_half, varying_fit
from dhinf_ros._network.schedule import hats


@dataclass(frozen=True)
class VaryingHalves(Halves):
    """Each of the `models` is (knots, states, terms). `shares` are those of the knots, as (knots, transitions)."""

    shares: Array

    def errors_ahead(self, horizon: int) -> Array:
        """As in `Halves`, with each error carried on by the model of its place."""
        from scipy.ndimage import uniform_filter1d

        data = self.data
        regressors = np.vstack([data.Z, data.exogenous])
        errors = np.zeros(data.following.shape)
        for unseen, M in zip((~self.first, self.first), self.models, strict=True):
            residuals = loads_left(data, regressors, M, self.shares)
            residuals -= uniform_filter1d(residuals, SLOW * horizon, mode="reflect")
            for share, at_knot in zip(self.shares, M, strict=True):
                for lag, response in enumerate(own_response(data, at_knot, horizon)):
                    errors[:, lag:] += (unseen * share)[lag:] * (response @ residuals[:, : data.count - lag])
        return np.where(data.age >= horizon + settling_of(data), errors, np.nan)


def varying_halves(data: Transitions, places: Array, summing: float) -> VaryingHalves:
    """For the `places` of all the log's samples, and with `summing` as in `RangeModel`."""
    first = is_first_half(data.count)
    increments = increments_of(data, settling_of(data))
    one, other = (varying_fit(increments.within(data.rows[half]), places, KNOTS, summing).M for half in (first, ~first))
    return VaryingHalves(data, first, (one, other), hats(places[data.rows], KNOTS))
