"""The one test of a running model: what its actuators really do, beside what it says of them.

The prediction's error r is a load, noise, and what the actuators' shares e in the prediction have got wrong:

    r(k) + sum_j e_j(k) = sum_j g_j e_j(k - d) + load(k) + noise(k)

Feedback makes e depend on the load, so least squares cannot tell a load from a changed gain g. A probe depends on no
load, so with the probe as the instrument the estimate is right under any load.
"""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.detuning import DELAYS

_LOAD_ORDER = 3  # of the autoregression that takes a load out; it has room for a drift and a swing
_FAINT = 1e-4  # is added to the information, so that an actuator that shows nothing gets a wide error


class Signals(NamedTuple):
    """A window of samples, in units of the noise. The last two begin `max(DELAYS)` rows before the first.

    Attributes:
        residuals: r, as (rows, states).
        effects: e, as (rows + lead, states, inputs).
        probes: The probe's part in e, or None if there was no probe.
    """

    residuals: Array
    effects: Array
    probes: Array | None


class Effect(NamedTuple):
    """What the actuators were found to do.

    Attributes:
        gains: Each one's effect over that in the model, as (inputs,), and `errors` their standard errors.
        delay: The one of the `DELAYS` by which they act later than in the model.
        unexplained: The share of the residual's variation that is left with these gains.
    """

    gains: Array
    errors: Array
    delay: int
    unexplained: float


def measured_effect(signals: Signals, significance: float) -> Effect:
    """With the delay at which the actuators show most clearly, if that is by so many standard errors, and else none.

    With no probe, the load is taken to be steady.
    """
    fits = [effect_at(signals, delay) for delay in DELAYS]
    clarity = [np.sum((one.gains / one.errors) ** 2) for one in fits]
    best = int(np.argmax(clarity))
    return fits[best if clarity[best] - clarity[0] > significance**2 else 0]


def effect_at(signals: Signals, delay: int) -> Effect:
    """The instrumental-variable estimate for one delay, on signals that the load is taken out of."""
    rows = len(signals.residuals)
    window = slice(max(DELAYS) - delay, max(DELAYS) - delay + rows)
    moved = signals.residuals + signals.effects[-rows:].sum(axis=2)
    effects = signals.effects[window]
    instruments = effects if signals.probes is None else signals.probes[window]
    stacked = np.concatenate([moved[..., None], effects, instruments], axis=2)
    if signals.probes is None:
        gains, errors = _estimate(stacked - stacked.mean(axis=0), spent=1)
    else:
        # The load is first what the model leaves, and then what the estimate does. Either filter gives a true test.
        first = _estimate(_whitened(stacked, moved - effects.sum(axis=2)), spent=1 + _LOAD_ORDER)
        second = _estimate(_whitened(stacked, moved - effects @ first[0]), spent=1 + _LOAD_ORDER)
        gains, errors = min(first, second, key=lambda one: np.prod(one[1]))
    unexplained = np.var(moved - effects @ gains, axis=0).sum() / (np.var(signals.residuals, axis=0).sum() + 1e-300)
    return Effect(gains, errors, delay, float(unexplained))


def _estimate(white: Array, spent: int) -> tuple[Array, Array]:
    """g = (Z' E)^-1 Z' s and its standard errors, each as (inputs,).

    Args:
        white: The columns s, E and Z, as (rows, states, 1 + 2 inputs).
        spent: The degrees of freedom that each state has lost to its load.
    """
    rows, _, columns = white.shape
    count = columns // 2
    s, E, Z = np.split(white.reshape(-1, columns), [1, 1 + count], axis=1)
    faint = _FAINT * np.eye(count)
    inverse = np.linalg.pinv(Z.T @ E + faint)
    gains = 1 + inverse @ Z.T @ (s[:, 0] - E.sum(axis=1))
    left = (s[:, 0] - E @ gains).reshape(rows, -1)
    variances = np.maximum(np.sum(left**2, axis=0) / max(rows - spent - count, 1), 1)  # never below the log's noise
    spread = Z.T @ (Z * np.tile(variances, rows)[:, None]) + faint
    return gains, np.sqrt(np.diag(inverse @ spread @ inverse.T))


def _whitened(signals: Array, loads: Array) -> Array:
    """`signals` (rows, states, columns) through each state's filter that makes its `loads` (rows, states) white.

    They lose their first rows and their means, and each state is scaled to a like noise.
    """
    rows = len(signals)
    order = _LOAD_ORDER
    white = signals[order:].copy()
    for state in range(signals.shape[1]):
        past = np.array([loads[order - lag : rows - lag, state] for lag in range(1, order + 1)]).T
        past -= past.mean(axis=0)
        weights = np.linalg.lstsq(past, loads[order:, state], rcond=None)[0]
        for lag, weight in enumerate(weights, 1):
            white[:, state] -= weight * signals[order - lag : rows - lag, state]
        white[:, state] /= max(np.std(loads[order:, state] - past @ weights), 1)
    return np.asarray(white - white.mean(axis=0))
