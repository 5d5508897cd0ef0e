"""The one test of a running model: what its actuators really do, beside what it says of them.

The prediction's error r is a load, noise, and what the actuators' shares e in the prediction have got wrong:

    r(k) + sum_j e_j(k) = sum_j g_j e_j(k - d) + load(k) + noise(k)

Feedback makes e depend on the load, so least squares cannot tell a load from a changed gain g. A probe depends on no
load, so with the probe as the instrument the estimate is right under any load.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.detuning import DELAYS

_SMOOTHNESS = (4, 2)  # holds of the probe for each further term of the trend that stands for a load; both are tried
_FEWEST_ROWS = 3  # that count as a hold there
_SWING_ORDER = 3  # of the autoregression that is tried for a load that swings quickly
_ROWS_FOR_SWINGS = 30  # with fewer, that fit follows the noise
_FEW = 4  # holds of the probe at which a standard error is doubled
_FAINT = 1e-4  # is added to the information, so that an actuator that shows nothing gets a wide error


class Signals(NamedTuple):
    """A window of samples, in units of the noise. The last two begin `max(DELAYS)` rows before the first.

    Attributes:
        residuals: r, as (rows, states).
        effects: e, as (rows + lead, states, inputs).
        probes: The probe's part in e, or None if there was no probe.
        hold: The rows for which each of the probe's signs lasts.
    """

    residuals: Array
    effects: Array
    probes: Array | None
    hold: float = 1


class Effect(NamedTuple):
    """What the actuators were found to do.

    Attributes:
        gains: Each one's effect over that in the model, as (inputs,), and `errors` their standard errors.
        delay: The one of the `DELAYS` by which they act later than in the model.
        unexplained: The share of the residual's variation that is left with these gains.
        roughness: The mean square of what is left beside a trend.
    """

    gains: Array
    errors: Array
    delay: int
    unexplained: float
    roughness: float


def measured_effect(signals: Signals) -> Effect:
    """With the delay that the actuators show at. With no probe, the load is taken to be steady.

    Each further delay is one more chance to match the probe by luck, so one must show more clearly than none, and fit
    better too. If it only shows more clearly, nothing is known yet.
    """
    fits = [effect_at(signals, delay) for delay in DELAYS]
    clarity = [np.sum((one.gains / one.errors) ** 2) for one in fits]
    best = fits[int(np.argmax(clarity))]
    if max(clarity) < 2 * clarity[0] + _thresholds.SURE**2:
        return fits[0]
    evidence = signals.residuals.size * np.log(fits[0].roughness / best.roughness)
    return best if evidence > _thresholds.SURE**2 / 2 else fits[0]._replace(errors=fits[0].errors + np.inf)


def effect_at(signals: Signals, delay: int) -> Effect:
    """The instrumental-variable estimate for one delay.

    Any way to take the load out leaves the estimate true, so that with the least error is chosen.
    """
    rows = len(signals.residuals)
    window = slice(max(DELAYS) - delay, max(DELAYS) - delay + rows)
    moved = signals.residuals + signals.effects[-rows:].sum(axis=2)
    effects = signals.effects[window]
    instruments = effects if signals.probes is None else signals.probes[window]
    stacked = np.concatenate([moved[..., None], effects, instruments], axis=2)
    holds = rows / max(signals.hold, 1)
    trends = (
        {1} if signals.probes is None else {3 + int(min(holds, rows / _FEWEST_ROWS) / each) for each in _SMOOTHNESS}
    )
    estimates = [_estimate(detrended(stacked, terms), terms, holds) for terms in trends]
    if signals.probes is not None and rows >= _ROWS_FOR_SWINGS:
        white = _whitened(stacked, moved - effects.sum(axis=2))
        estimates.append(_estimate(detrended(white, min(trends)), min(trends) + _SWING_ORDER, holds))
    gains, errors = min(estimates, key=lambda one: np.prod(one[1]))
    left = moved - effects @ gains
    unexplained = np.var(left, axis=0).sum() / (np.var(signals.residuals, axis=0).sum() + 1e-300)
    return Effect(gains, errors, delay, float(unexplained), float(np.mean(detrended(left, max(trends)) ** 2) + 1e-300))


def _estimate(signals: Array, spent: int, holds: float) -> tuple[Array, Array]:
    """g = (Z' E)^-1 Z' s and its standard errors, each as (inputs,).

    Args:
        signals: The columns s, E and Z, as (rows, states, 1 + 2 inputs).
        spent: The degrees of freedom that each state has lost to its load.
        holds: How many of the probe's signs the rows cover.
    """
    rows, _, columns = signals.shape
    count = columns // 2
    s, E, Z = np.split(signals, [1, 1 + count], axis=2)
    wrong = s[..., 0] - E.sum(axis=2)
    weighted = Z / np.maximum(wrong.var(axis=0), 1)[:, None]  # a state that bears a large load tells less
    faint = _FAINT * np.eye(count)
    inverse = np.linalg.pinv(np.einsum("kij,kil->jl", weighted, E) + faint)
    change = inverse @ np.einsum("kij,ki->j", weighted, wrong)
    influences = weighted @ inverse.T

    # A faint probe lets the estimate slip towards that of least squares, with a small residual. So the error is the
    # largest under three hypotheses, each less what the probe explains, as in Anderson and Rubin's test.
    lefts = np.array([wrong - E @ change, wrong, s[..., 0]])
    probes = Z.reshape(-1, count)
    explained = probes @ np.linalg.lstsq(probes, lefts.reshape(len(lefts), -1).T, rcond=None)[0]
    lefts -= explained.T.reshape(lefts.shape)
    of_noise = np.sum(influences**2, axis=(0, 1)) + _FAINT * np.sum(inverse**2, axis=1)
    of_lefts = np.abs(np.fft.rfft(lefts, 2 * rows, axis=1)) ** 2 / max(rows - spent - count, 1)
    of_influences = np.abs(np.fft.rfft(influences, 2 * rows, axis=0)) ** 2 / rows
    of_loads = np.einsum("hfi,fij->hj", of_lefts, of_influences).max(axis=0)  # a load counts where the probe is
    errors = np.sqrt(np.maximum(of_loads, of_noise))
    # A load may match a probe that has turned only a few times, and a trend leaves even fewer turns to go by.
    return 1 + change, errors * (1 + _FEW / max(holds - spent + 2, 1))


def detrended(values: Array, terms: int) -> Array:
    """`values` (rows, ...) less the polynomial with so many `terms` that fits each column best."""
    trends = _polynomials(len(values), terms)
    return np.asarray(values - np.tensordot(trends, np.tensordot(trends, values, (0, 0)), 1))


@lru_cache(maxsize=256)
def _polynomials(rows: int, terms: int) -> Array:
    return np.asarray(np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), terms - 1))[0])


def _whitened(signals: Array, loads: Array) -> Array:
    """`signals` (rows, states, columns) through each state's filter that makes its `loads` (rows, states) white."""
    rows = len(signals)
    lags = range(1, _SWING_ORDER + 1)
    white = signals[_SWING_ORDER:].copy()
    for state in range(signals.shape[1]):
        past = np.transpose([loads[_SWING_ORDER - lag : rows - lag, state] for lag in lags])
        weights = np.linalg.lstsq(past - past.mean(axis=0), loads[_SWING_ORDER:, state], rcond=None)[0]
        for lag, weight in zip(lags, weights, strict=True):
            white[:, state] -= weight * signals[_SWING_ORDER - lag : rows - lag, state]
    return white
