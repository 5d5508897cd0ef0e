"""Checking what seems to be the cause of a nonlinearity, and its cure, before the user is told of either."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.statistics.lagged import ROWS_PER_TERM, LinearRegression, lagged

_CLEARLY = 3.0  # times what only the rival explains
_INNER = (0.25, 0.75)  # the quantiles of a signal that stand for half the excitation
_KEPT_EFFECT = 0.7  # of the inputs' effect; a dead band takes more from a smaller excitation


def is_the_cause(predictor: Predictor, shapes: Array) -> bool:
    """Whether these `shapes` (terms, fitted rows) explain clearly more than the direction in which the outputs move.

    Friction, and a plant that rises faster than it falls, pass for a bend in almost any signal.
    """
    fit = predictor.fit
    outputs = predictor.values[: predictor.n]
    # The predicted motion, as the logged one holds the very error that is to be explained.
    motion = np.diff(outputs, prepend=outputs[:, :1]) - fit.errors * fit.noise[:, None]
    rival = np.vstack(list(lagged(np.vstack([np.sign(motion), np.abs(motion)]), fit.rows, range(3))))
    rival /= np.maximum(rms(rival), 1e-300)[:, None]
    regression = predictor.regression()
    errors, shapes, rival = map(regression.residuals, (fit.errors[:, fit.rows], shapes, rival))
    by_shapes, by_rival, by_both = (
        np.sum(LinearRegression(terms).residuals(errors) ** 2) for terms in (shapes, rival, np.vstack([shapes, rival]))
    )
    return bool(by_rival - by_both > _CLEARLY * (by_shapes - by_both))


def is_straighter_within(predictor: Predictor, signal: int) -> bool:
    """Whether a linear model fits better where this signal is near its middle, with inputs that still act there."""
    rows = predictor.fit.rows
    values = predictor.values[signal]
    low, high = np.quantile(values[rows], _INNER)
    inner = (low <= values[rows - 1]) & (values[rows - 1] <= high)
    whole = predictor.regression()
    if inner.sum() < ROWS_PER_TERM * len(whole.regressors):
        return False
    outputs = predictor.values[: predictor.n, rows]
    is_input = np.array([one in predictor.inputs for one, lags in predictor.lags.items() for _ in lags] + [False])

    def misfit_and_effect(regression: LinearRegression, targets: Array) -> tuple[Array, float]:
        misfit = np.sum(regression.residuals(targets) ** 2, axis=1) / regression.freedom
        return misfit, float(np.std((regression.coefficients(targets) * is_input) @ whole.regressors, axis=1).sum())

    misfit, effect = misfit_and_effect(whole, outputs)
    misfit_within, effect_within = misfit_and_effect(LinearRegression(whole.regressors[:, inner]), outputs[:, inner])
    fits_better = np.any(misfit_within < (1 - _thresholds.WORTH_TELLING) * misfit)
    return bool(fits_better and effect_within >= _KEPT_EFFECT * effect)
