"""The one test of a running model: what its actuators really do, beside what it says of them.

The prediction's error r is a load, noise, and what the actuators' shares e in the prediction have got wrong:

    r(k) + sum_j e_j(k) = sum_j g_j e_j(k - d) + load(k) + noise(k)

Feedback makes e depend on the load, so least squares cannot tell a load from a changed gain g. A probe depends on no
load, so with the probe as the instrument the estimate is right under any load.
"""

from collections.abc import Sequence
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
        wary_errors: The same, if the probe may be too faint to tell a load from the feedback. A stop rests on these.
        delay: The one of the `DELAYS` by which they act later than in the model.
        unexplained: The share of the residual's variation that is left with these gains.
        roughness: The mean square of what is left beside a trend.
    """

    gains: Array
    errors: Array
    wary_errors: Array
    delay: int
    unexplained: float
    roughness: float

    def is_settled(self, judged: Array) -> bool:
        """Whether all the inputs that are marked as `judged` clearly act, and in the right direction."""
        return bool((self.gains > np.maximum(_thresholds.SURE * self.errors, _thresholds.DEAD))[judged].all())

    def differs(self, other: "Effect | None" = None) -> bool:
        """Whether it clearly differs from the `other`, or else from the model, by more than any fit may."""
        gains, errors, delay = (other.gains, other.errors, other.delay) if other else (1.0, 0.0, 0)
        by_chance = _thresholds.WITHIN_NOISE * np.hypot(self.errors, errors)
        allowed = np.maximum(_thresholds.BORNE_OUT * np.abs(gains), by_chance)
        return self.delay != delay or bool((np.abs(self.gains - gains) > allowed).any())


def measured_effect(signals: Signals) -> Effect:
    """With the delay that the actuators show at. With no probe, the load is taken to be steady.

    Each further delay is one more chance to match the probe by luck, so one must show more clearly than none, and fit
    better too. If it only shows more clearly, nothing is known yet. Nor is it if the gain is then negative, as a
    swing that is half a cycle later looks reversed.
    """
    fits = effects_at(signals, DELAYS)
    clarity = [np.sum((one.gains / one.wary_errors) ** 2) for one in fits]
    best = fits[int(np.argmax(clarity))]
    if max(clarity) < 2 * clarity[0] + _thresholds.SURE**2:
        return fits[0]
    evidence = signals.residuals.size * np.log(fits[0].roughness / best.roughness)
    is_late = evidence > _thresholds.SURE**2 / 2 and best.gains[np.argmax(np.abs(best.gains / best.errors))] > 0
    unknown = np.full(len(best.gains), np.inf)
    return best if is_late else fits[0]._replace(errors=unknown, wary_errors=unknown)


def effects_at(signals: Signals, delays: Sequence[int]) -> list[Effect]:
    """The instrumental-variable estimate for each of the `delays`.

    Any way to take the load out leaves an estimate true, so that with the least error is chosen.
    """
    rows = len(signals.residuals)
    windows = np.arange(rows)[:, None] + max(DELAYS) - np.array(delays)
    effects = signals.effects[windows]  # (rows, delays, states, inputs)
    instruments = effects if signals.probes is None else signals.probes[windows]
    moved = (signals.residuals + signals.effects[-rows:].sum(axis=2))[:, None]
    wrong = moved - effects.sum(axis=3)
    stacked = np.concatenate([wrong[..., None], effects, instruments], axis=3)

    holds = rows / max(signals.hold, 1)
    trends = {1}
    if signals.probes is not None:
        trends = {3 + int(min(holds, rows / _FEWEST_ROWS) / each) for each in _SMOOTHNESS}
    estimates = [_estimates(detrended(stacked, terms), terms, holds) for terms in trends]
    if signals.probes is not None and rows >= _ROWS_FOR_SWINGS:
        white = detrended(_whitened(stacked, signals.residuals), min(trends))
        estimates.append(_estimates(white, min(trends) + _SWING_ORDER, holds))
    best = np.argmin([wary.prod(axis=1) for *_, wary in estimates], axis=0)
    gains, errors, wary = np.array(estimates)[best, :, np.arange(len(delays))].swapaxes(0, 1)

    left = moved - np.einsum("kdij,dj->kdi", effects, gains)
    unexplained = left.var(axis=0).sum(axis=1) / (signals.residuals.var(axis=0).sum() + 1e-300)
    roughness = np.mean(detrended(left, max(trends)) ** 2, axis=(0, 2)) + 1e-300
    return list(map(Effect, gains, errors, wary, delays, unexplained.tolist(), roughness.tolist()))


def _estimates(signals: Array, spent: int, holds: float) -> tuple[Array, Array, Array]:
    """g = 1 + (Z' E)^-1 Z' w, its standard errors and its wary ones, each as (delays, inputs).

    Args:
        signals: As (rows, delays, states, 1 + 2 inputs). The columns are what is wrong if g is 1, w, and then the
            effects E and the instruments Z.
        spent: The degrees of freedom that each state has lost to its load.
        holds: How many of the probe's signs the rows cover.
    """
    rows, count = len(signals), signals.shape[3] // 2
    wrong, E, Z = signals[..., 0], signals[..., 1 : 1 + count], signals[..., 1 + count :]
    weighted = Z / np.maximum(wrong.var(axis=0), 1)[..., None]  # a state that bears a large load tells less
    faint = _FAINT * np.eye(count)
    inverse = np.linalg.pinv(np.einsum("kdij,kdil->djl", weighted, E) + faint)
    influences = np.einsum("djl,kdil->kdij", inverse, weighted)
    change = np.einsum("kdij,kdi->dj", influences, wrong)

    # A faint probe lets the estimate slip towards that of least squares, with a small residual. So the wary error is
    # the largest under three gains, each with what the probe explains taken out, as in Anderson and Rubin's test.
    lefts = np.stack([wrong - np.einsum("kdij,dj->kdi", E, change), wrong, wrong + E.sum(axis=3)], axis=3)
    explained = np.linalg.solve(np.einsum("kdij,kdil->djl", Z, Z) + faint, np.einsum("kdij,kdih->djh", Z, lefts))
    lefts -= np.einsum("kdij,djh->kdih", Z, explained)
    of_lefts = np.abs(np.fft.rfft(lefts, 2 * rows, axis=0)) ** 2 / max(rows - spent - count, 1)
    of_influences = np.abs(np.fft.rfft(influences, 2 * rows, axis=0)) ** 2 / rows
    of_loads = np.einsum("fdih,fdij->hdj", of_lefts, of_influences)  # a load counts where the probe is
    of_noise = np.sum(influences**2, axis=(0, 2)) + _FAINT * np.sum(inverse**2, axis=2)  # as in the log
    # A load may match a probe that has turned only a few times, and a trend leaves even fewer turns to go by.
    errors = np.sqrt(np.maximum(of_loads, of_noise)) * (1 + _FEW / max(holds - spent + 2, 1))
    return 1 + change, errors[0], errors.max(axis=0)


def detrended(values: Array, terms: int) -> Array:
    """`values` (rows, ...) less the polynomial with so many `terms` that fits each column best."""
    trends = _polynomials(len(values), terms)
    columns = values.reshape(len(values), -1)
    return np.asarray(values - (trends @ (trends.T @ columns)).reshape(values.shape))


@lru_cache(maxsize=256)
def _polynomials(rows: int, terms: int) -> Array:
    return np.asarray(np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), terms - 1))[0])


def _whitened(signals: Array, loads: Array) -> Array:
    """`signals` (rows, ., states, .) through each state's filter that makes its `loads` (rows, states) white."""
    rows = len(signals)
    pasts = [slice(_SWING_ORDER - lag, rows - lag) for lag in range(1, _SWING_ORDER + 1)]
    white = signals[_SWING_ORDER:].copy()
    for state, load in enumerate(loads.T):
        before = np.transpose([load[past] for past in pasts])
        weights = np.linalg.lstsq(before - before.mean(axis=0), load[_SWING_ORDER:], rcond=None)[0]
        for past, weight in zip(pasts, weights, strict=True):
            white[:, :, state] -= weight * signals[past, :, state]
    return white
