"""A rough model of how excitations move outputs, which can be fitted to the first few samples of an experiment."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array

WINDOW = 1500
"""The most samples that are fitted."""
LENGTH = WINDOW + 500
_TAPS = 24
_DRIFT = 0.02  # a plant may start out of rest, as if after a step of about this size
_RIDGES = np.geomspace(1e-9, 10, 31)  # times the regressors' largest power


@cache
def shapes() -> Array:
    """The impulse responses that any is a sum of, each at its likely size, as (shapes, `LENGTH`).

    Single taps catch ringing and dead times. Lags catch the rest, and the slowest stands in for an integrator.
    """
    after = np.arange(LENGTH) - 1.0
    taps = [0.9**tap * (after == tap) for tap in range(_TAPS)]
    lags = [np.exp(-after / lag) / lag**0.25 for lag in 2.0 ** np.arange(1, 11)]
    humps = [after / lag * np.exp(1 - after / lag) / lag**0.25 for lag in 2.0 ** np.arange(2, 7)]
    return np.array(taps + lags + humps) * (after >= 0)


class Responses(NamedTuple):
    """Fitted to a window of samples.

    Attributes:
        weights: Those of the `shapes`, as (outputs, inputs, shapes).
        parts: What each input has added to each output, as (outputs, inputs, samples).
        noise: The standard deviation of each output's noise.
        freedom: About how many numbers the data have fixed, for each output and input.
    """

    weights: Array
    parts: Array
    noise: Array
    freedom: Array


def fitted(outputs: Array, excitations: Array) -> Responses:
    """For `outputs` (outputs, samples), which may hold NaN, and `excitations` (inputs, samples)."""
    (inputs, samples), count = excitations.shape, len(shapes())
    spectra = np.fft.rfft(excitations, 2 * samples)[:, None] * np.fft.rfft(shapes()[:, :samples], 2 * samples)
    filtered = np.fft.irfft(spectra)[..., :samples]
    drifts = _DRIFT * shapes()[_TAPS:, :samples].cumsum(axis=1)
    known = np.isfinite(outputs).all(axis=0)
    regressors, readings = np.vstack([*filtered, drifts])[:, known], outputs[:, known]
    regressors, readings = (rows - rows.mean(axis=1, keepdims=True) for rows in (regressors, readings))
    powers, directions = np.linalg.eigh(regressors @ regressors.T)
    powers, ridges = powers.clip(0), _RIDGES[:, None] * powers[-1]
    products = readings @ regressors.T @ directions
    left = np.sum(readings**2, axis=1) - (1 / (powers + ridges)) @ products.T**2
    # The ridge under which the readings are likeliest.
    surprise = known.sum() * np.log(left.clip(1e-300)) + np.log1p(powers / ridges).sum(axis=1)[:, None]
    shrunk = 1 / (powers + ridges[surprise.argmin(axis=0)])
    coefficients = (products * shrunk) @ directions.T
    noise = np.diff(readings - coefficients @ regressors).std(axis=1) / np.sqrt(2)
    weights, freedom = (
        rows[:, : inputs * count].reshape(len(outputs), inputs, count)
        for rows in (coefficients, (powers * shrunk) @ directions.T**2)
    )
    return Responses(weights, np.einsum("ois,isk->oik", weights, filtered), noise, freedom.sum(axis=2))
