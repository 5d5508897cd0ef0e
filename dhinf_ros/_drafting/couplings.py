"""The couplings that a log supports, by stepwise regression.

Each output is first predicted from the recent past of its own subsystem. Another subsystem is a neighbour if one of
its outputs or inputs improves that prediction by more than chance would, and by enough to matter in one step or in the
long run.
"""

import numpy as np
from scipy.special import stdtrit

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, Log, centred
from dhinf_ros._identification.statistics.lagged import (
    LAGS,
    ROWS_PER_TERM,
    LinearRegression,
    lagged,
    lagged_regression,
    whole_rows,
)
from dhinf_ros._identification.statistics.regressors import slow_share
from dhinf_ros._network.model import Network

_FALSE_EDGE = 0.02
"""The chance that white noise gives an output a neighbour. A needless edge costs less than a missed one."""
_LEAST_SHARE = 0.01
_NEIGHBORS_LAGS = 3  # with fewer, the subsystem beyond a neighbour would stand in for that one's hidden states
_MOST_TERMS = 12
_MOST_SAMPLES = 20_000
_ROUNDING = 1e-6  # of a signal's peak; the regression resolves no less


def couplings(network: Network, log: Log) -> dict[str, dict[str, float]]:
    """For each subsystem its neighbours, each with the share of an output's prediction error that it explains."""
    signals = [(name, signal) for name, own in network.structures.items() for signal in own.states + own.inputs]
    all_values = np.nan_to_num(_standardised(log.of(signals)))
    found: dict[str, dict[str, float]] = {name: {} for name in network.names}
    for name, subsystem in network.subsystems.items():
        own = _standardised(log.of([(name, signal) for signal in subsystem.signals]))
        outputs = own[: len(subsystem.keys.states)]
        # A long past averages the sensor's noise away, under which a slow coupling hides.
        lags = int(np.clip(len(log.links) // (3 * ROWS_PER_TERM * len(own)), 1, LAGS + LAGS // 2))
        rows = whole_rows(own, log.links == LINKED, outputs, lags)[:_MOST_SAMPLES]
        regression = lagged_regression(own, rows, dict.fromkeys(range(len(own)), range(lags)))
        others = [index for index, (owner, _) in enumerate(signals) if owner != name]
        if not others or regression.freedom < 4:
            continue
        candidates = regression.residuals(lagged(all_values[others], rows, range(min(lags, _NEIGHBORS_LAGS))))
        chance = _FALSE_EDGE / len(others)
        for error in regression.residuals(outputs[:, rows + 1]):
            for place, share in _terms(error, candidates, regression.freedom, chance).items():
                owner = signals[others[place]][0]
                found[name][owner] = max(share, found[name].get(owner, 0.0))
    return found


def _standardised(values: Array) -> Array:
    """Rows with a mean of 0 and a peak of 1, and NaN where unknown."""
    known = np.isfinite(values)
    size = np.abs(values).max(axis=1, keepdims=True, initial=1e-300, where=known)
    deviations, _ = centred(values / size)
    peak = np.abs(deviations).max(axis=1, keepdims=True, initial=_ROUNDING)
    return np.where(known, deviations / peak, np.nan)


def _terms(error: Array, candidates: Array, freedom: int, chance: float) -> dict[int, float]:
    """The signals of `candidates` (signals, lags, samples) that explain `error` (samples,), each with its share."""
    floor = len(error) * _ROUNDING**2
    lags = candidates.shape[1]
    chosen = _likeliest(error, candidates[:, 0], min(_MOST_TERMS, freedom // (2 + lags)), floor)
    while chosen:
        shares, felt = np.zeros((2, len(chosen)))
        for place, signal in enumerate(chosen):
            rest = candidates[[other for other in chosen if other != signal]].reshape(-1, len(error))
            without, own = LinearRegression(rest).residuals(np.array([error, candidates[signal, 0]]))
            part = own * (own @ without) / (own @ own + floor)
            shares[place] = part @ part / (without @ without + floor)
            felt[place] = max(shares[place], float(slow_share(part, without - part)))
        spare = freedom - 1 - lags * (len(chosen) - 1)
        critical = stdtrit(spare, chance / 2) ** 2
        weak = (shares <= critical / (critical + spare)) | (felt <= _LEAST_SHARE)
        if not weak.any():
            return dict(zip(chosen, felt.tolist(), strict=True))
        del chosen[int(np.argmin(np.where(weak, shares, np.inf)))]
    return {}


def _likeliest(error: Array, candidates: Array, most: int, floor: float) -> list[int]:
    """Take the best signal again and again, generously: one neighbour may show only once another is accounted for."""
    chosen: list[int] = []
    while len(chosen) < most and error @ error > floor:
        sizes = np.einsum("jk,jk->j", candidates, candidates)
        gains = np.where(sizes > floor, (candidates @ error) ** 2 / np.maximum(sizes, floor), 0.0)
        best = int(np.argmax(gains))
        if gains[best] < 2 * (error @ error) / len(error):
            break
        chosen.append(best)
        direction = candidates[best] / np.sqrt(sizes[best])
        error = error - direction * (direction @ error)
        candidates = candidates - np.outer(candidates @ direction, direction)
    return chosen
