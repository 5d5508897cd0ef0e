"""Fitting the poles of a memory's filters."""

import numpy as np
import pytest
from scipy.signal import lfilter

from dhinf_ros._data.neighborhood import NeighborhoodLog
from dhinf_ros._data.transitions import ages
from dhinf_ros._identification.structure import memories
from dhinf_ros._network.memory import Bank


def quiet_log(gap):
    """A plant with one plain lag and hardly any noise, far from rest at the start. Its noise has no colour."""
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 2, 500)
    x = lfilter([1], [1, -0.5, 0.15], lfilter([0, 1, 0.3], [1], u) + 1e-3 * rng.standard_normal(500))
    values, rows = np.array([x, u])[:, 100:], np.arange(399)
    values[:, gap], rows = 0, rows[~np.isin(rows, gap) & ~np.isin(rows + 1, gap)]
    return NeighborhoodLog(
        [("a", "x"), ("a", "u")], ["state", "input"], 1, values, np.ones(2), rows, ages(rows)
    ), values


@pytest.mark.parametrize("gap", [[], [150, 151, 152]])
@pytest.mark.parametrize("roots", [[0.4], [0.7, -0.2]])
def test_the_slope_is_that_of_the_cost(roots, gap):
    def terms(denominator):
        return memories._terms(*quiet_log(gap), memories._FilteredData(denominator, Bank.with_denominator(denominator)))

    denominator, order = np.poly(roots), len(roots)
    steps = 1e-4 * np.eye(order + 1)[1:]
    differences = np.array([terms(denominator + step)[1] - terms(denominator - step)[1] for step in steps])
    assert 2 * terms(denominator)[2 : 2 + order] == pytest.approx(differences / 2e-4, rel=0.01)


@pytest.mark.parametrize("gap", [[], [150, 151, 152]])
def test_the_pole_of_a_quiet_log_is_that_of_its_noise(gap):
    def alone(own):
        yield from ()
        return own

    with pytest.raises(StopIteration) as stop:
        next(memories.fitted_poles([quiet_log(gap)], np.ones(1), alone))
    assert abs(stop.value.value[1]) < 3 / np.sqrt(400)
