"""Filters on the rows of the performance output z."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._network.schema import FilterKeys


@dataclass(frozen=True, eq=False)
class Weighting:
    """Replaces the value r of one `row` of z by C f + D r, where f+ = A f + B r.

    The controller runs the filter, so it computes r from what it knows: `from_outputs` holds the coefficients
    of the measured outputs by subsystem, and `from_inputs` those of its own inputs. `B` and `C` are vectors.
    """

    row: int
    A: Array
    B: Array
    C: Array
    D: float
    from_outputs: dict[str, Array]
    from_inputs: Array


Realisation = tuple[Array, Array, Array, float]
"""A, B, C and D of a discrete-time filter with one input and one output."""


def rate_filter(sample_time: float) -> Realisation:
    """The change since the sample before, in units per second."""
    return np.zeros((1, 1)), np.ones(1), np.array([-1 / sample_time]), 1 / sample_time


def sampled_filter(keys: FilterKeys, sample_time: float) -> Realisation:
    """The filter of a network file by Tustin's rule, with states of the size of its input."""
    from scipy.linalg import solve_discrete_lyapunov
    from scipy.signal import bilinear, tf2ss

    numerator, denominator = (np.trim_zeros(np.array(side), "f") for side in keys.polynomials)
    if not 0 < len(numerator) <= len(denominator) or len(denominator) < 2:
        raise BadInput("expected a denominator of degree 1 or more, and a non-zero numerator of at most that degree")
    if np.roots(denominator).real.max() >= 0:
        raise BadInput("found a pole that is not stable, expected a stable filter; use `integral` for an integrator")
    A, B, C, D = tf2ss(*bilinear(numerator, denominator, 1 / sample_time))
    try:
        change = np.linalg.cholesky(solve_discrete_lyapunov(A, B @ B.T))
    except np.linalg.LinAlgError:
        raise BadInput("found poles too slow for this sample time; use a lower order") from None
    return np.linalg.solve(change, A @ change), np.linalg.solve(change, B)[:, 0], (C @ change)[0], float(D.item())
