"""What a measured disturbance does to a subsystem, and how far that predicts data which the fit has not seen.

The effect is a load on the model, x+ = M p + load + w. Its answer to a step in the disturbance is straight between
lags that lie ever further apart. Each piece has a prior of its own, so a dead time and a lag need no search.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._identification.statistics.lagged import LAGS, ROWS_PER_TERM, lagged_regression
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.statistics.shrinkage import shrunk_fit
from dhinf_ros._network.memory import all_pole
from dhinf_ros._network.model import Signal
from dhinf_ros._network.validation import Stored

_GROWTH = 1.4  # from one lag to the next
_LONGEST = 400  # samples
_SLOW = 4  # response times; the feedback takes out what is slower, so that must not sway the fit
_FOLDS = 4
_BLOCKS = 20  # of the log, whose scatter gives a share's error
_SURE = 3.0  # standard errors
_RARELY = 0.995  # a disturbance that seldom comes is worth answering too
_ALIKE = 0.999  # the correlation of two columns that hold the same signal
_MEDIAN_STEP = 0.954  # of white noise, in deviations


class Effect(Stored):
    """That of the exogenous `signal` of a `subsystem`, which is this one or a neighbour.

    Attributes:
        mean: The signal's in the log, where it had this `spread` and white `noise` of this deviation.
        steps: The load on each logged state after a unit step in the signal, as (samples, states). The last holds.
        share: How much of that load predicts unseen data. With 0, the signal is not used.
        power: The mean square of the load's `harm` in the log.
    """

    subsystem: str
    signal: str
    mean: float
    spread: float = 1.0
    noise: float = 0.0
    steps: Annotated[list[list[float]], Field(min_length=1)]
    share: Annotated[float, Field(ge=0, le=1)] = 1.0
    power: Annotated[float, Field(ge=0)] = 0.0


def harm_pole(response: float) -> float:
    """p of the filter (1 - 1/z) (1 - p) / (1 - p/z)^2, which stands for what a load does to a loop: its *harm*.

    The plant smooths what is quicker than the `response` time, in samples, and the feedback takes out what is slower.
    """
    return float(np.exp(-1 / response))


def learned_effects(
    data: Transitions, left: Array, whitening: Array, columns: Mapping[Signal, Array], response: float
) -> list[Effect]:
    """The effect of each disturbance that moves. One that is logged twice counts under its first name.

    Args:
        left: What the model leaves of each transition, as (states, transitions).
        whitening: Turns a load into units of the noise, as (states, states).
        columns: Each disturbance's values (samples,), NaN where unknown.
        response: The loop's response time in samples.
    """
    moving = _distinct(columns)
    lags = _lags(min(_LONGEST, data.count // 10), data.count // (2 * ROWS_PER_TERM * max(len(moving), 1)))
    if not moving or len(lags) < 2:
        return []
    pieces = np.array([np.interp(np.arange(lags[-1]) + 1, ends, [0, 1]) for ends in pairwise(lags)])
    transients = Transients(data.age, [member.memory.bank for member in data.regressor.members])

    def prepared(rows: Array) -> Array:
        rows = transients.removed(rows - rows.mean(axis=1, keepdims=True))
        return all_pole(np.array([1, -harm_pole(_SLOW * response)]), np.diff(rows, prepend=0))

    Z = prepared(np.vstack([_answers(values, pieces)[:, data.rows] for values in moving.values()]))
    loads = prepared(whitening @ left)
    sizes = rms(Z) + 1e-300
    Z /= sizes[:, None]
    size = float(rms(loads.ravel())) + 1e-300

    def fitted(kept: Array) -> Array:
        M = size * shrunk_fit(Z[:, kept], loads[:, kept] / size, np.arange(len(Z)), int(kept.sum())).M
        return M.reshape(len(loads), len(moving), -1)

    by_signal = Z.reshape(len(moving), len(pieces), -1)
    unseen = np.zeros((len(moving), *loads.shape))
    for fold in np.arange(data.count) * _FOLDS // data.count == np.arange(_FOLDS)[:, None]:
        unseen[..., fold] = np.einsum("isp,spk->sik", fitted(~fold), by_signal[..., fold])
    harms = [_harm(one, response) for one in (loads, *unseen)]
    shares = _shares(harms[0], np.array(harms[1:]))
    weights = fitted(np.ones(data.count, dtype=bool))
    is_main_cause = np.sum((harms[0] - np.tensordot(shares, harms[1:], 1)) ** 2) < np.sum(harms[0] ** 2) / 2
    if not is_main_cause and _is_misfit(loads - weights.reshape(len(loads), -1) @ Z):
        shares = [0.0] * len(shares)
    weights /= sizes.reshape(len(moving), -1)
    steps = np.einsum("ji,isp,pk->skj", np.linalg.inv(whitening), weights, pieces)
    return [
        Effect(
            subsystem=name,
            signal=signal,
            mean=float(values.mean()),
            spread=float(values.std()),
            noise=float(np.median(np.abs(np.diff(values))) / _MEDIAN_STEP),
            steps=[[float(f"{value:.4g}") for value in row] for row in (own if share else own[-1:])],
            share=round(share, 2),
            power=float(np.sum(harm**2) / data.count),
        )
        for ((name, signal), values), own, share, harm in zip(moving.items(), steps, shares, harms[1:], strict=True)
    ]


def _distinct(columns: Mapping[Signal, Array]) -> dict[Signal, Array]:
    """Those that move and repeat no earlier one. An unknown value is the last known one, as under control."""
    kept: dict[Signal, Array] = {}
    for signal, values in columns.items():
        known = np.isfinite(values)
        if not known.any() or not np.ptp(values[known]):
            continue
        held = values[known][np.maximum(np.cumsum(known) - 1, 0)]
        if all(abs(np.corrcoef(held, other)[0, 1]) < _ALIKE for other in kept.values()):
            kept[signal] = held
    return kept


def _lags(longest: int, most: int) -> list[int]:
    """The ends of at `most` so many pieces."""
    lags = [0]
    while lags[-1] < longest and len(lags) <= most:
        lags.append(max(lags[-1] + 1, round(_GROWTH * lags[-1])))
    return lags


def _answers(values: Array, pieces: Array) -> Array:
    """The `values` through each of the step responses `pieces` (pieces, samples), from rest at the first."""
    return np.array([np.convolve(values - values[0], one)[: len(values)] for one in np.diff(pieces, prepend=0)])


def _harm(loads: Array, response: float) -> Array:
    """Of `loads` (states, samples) that lack their slowest part already."""
    pole = harm_pole(response)
    changes = loads - harm_pole(_SLOW * response) * np.pad(loads, [(0, 0), (1, 0)])[:, :-1]
    return (1 - pole) * all_pole(np.poly([pole, pole]), changes)


def _is_misfit(left: Array) -> bool:
    """Whether what is `left` (states, samples) is far from white. A plan could then do more harm than good."""
    rows = np.arange(LAGS, left.shape[1])
    unforeseen = lagged_regression(left, rows - 1, dict.fromkeys(range(len(left)), range(LAGS))).residuals(
        left[:, rows]
    )
    return bool(np.sum(unforeseen**2) < (1 - _thresholds.WORTH_TELLING) * np.sum(left[:, rows] ** 2))


def _shares(harm: Array, predicted: Array) -> list[float]:
    """The multiples of each `predicted` (signals, states, samples) that make up the `harm` best, from 0 to 1.

    One is 0 unless it clearly differs from that, and its peaks stand out of what is left.
    """
    flat = predicted.reshape(len(predicted), -1)
    inverse = np.linalg.pinv(flat @ flat.T, hermitian=True)
    shares = inverse @ flat @ harm.ravel()
    pulls = np.sum(predicted * (harm - np.tensordot(shares, predicted, 1)), axis=1)
    scatter = np.transpose([block.sum(axis=1) for block in np.array_split(pulls, _BLOCKS, axis=1)])
    is_sure = shares > _SURE * np.linalg.norm(inverse @ scatter, axis=1)
    shares = shares.clip(0, 1)
    peaks = shares * np.quantile(np.linalg.norm(predicted, axis=1), _RARELY, axis=1)
    is_of_use = peaks > rms((harm - np.tensordot(shares, predicted, 1)).ravel())
    return list(map(float, shares * is_sure * is_of_use))
