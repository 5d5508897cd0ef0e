"""The couplings that a log supports, by stepwise regression.

Each output is first predicted from the recent past of its own subsystem. Another subsystem is a neighbour if one of
its outputs improves that prediction by more than chance would, and by enough to matter.
"""

import numpy as np
from scipy.special import stdtrit

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, Log
from dhinf_ros._network.model import Network

_FALSE_EDGE = 0.02
"""The chance that white noise gives an output a neighbour. A needless edge costs less than a missed one."""
_LEAST_SHARE = 0.01
_MOST_LAGS = 3
_MOST_TERMS = 12
_MOST_SAMPLES = 20_000
_ROUNDING = 1e-9


def couplings(network: Network, log: Log) -> dict[str, dict[str, float]]:
    """For each subsystem its neighbours, each with the share of an output's prediction error that it explains."""
    outputs = [(name, output) for name, own in network.subsystems.items() for output in own.keys.states]
    all_values = _standardised(log.of(outputs))
    found: dict[str, dict[str, float]] = {name: {} for name in network.names}
    for name, subsystem in network.subsystems.items():
        own = _standardised(log.of([(name, signal) for signal in subsystem.signals]))
        lags = int(np.clip(len(log.links) // (20 * len(own)), 1, _MOST_LAGS))
        rows = _whole_rows(log, own, len(subsystem.keys.states), lags)
        past = np.vstack([np.ones(len(rows)), *(own[:, rows - lag] for lag in range(lags))]).T
        others = [index for index, (owner, _) in enumerate(outputs) if owner != name]
        freedom = len(rows) - past.shape[1]
        if not others or freedom < 4:
            continue
        candidates = _unexplained(np.nan_to_num(all_values[others][:, rows].T), past)
        chance = _FALSE_EDGE / len(others)
        for error in _unexplained(own[: len(subsystem.keys.states), rows + 1].T, past).T:
            for column, share in _terms(error, candidates, freedom, chance).items():
                owner = outputs[others[column]][0]
                found[name][owner] = max(share, found[name].get(owner, 0.0))
    return found


def _standardised(values: Array) -> Array:
    """Rows with a mean of 0 and a peak of 1, and NaN where unknown."""
    known = np.isfinite(values)
    filled = np.where(known, values, 0.0)
    filled /= np.maximum(np.abs(filled).max(axis=1, keepdims=True, initial=0.0), 1e-300)
    mean = filled.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    centred = np.where(known, filled - mean, 0.0)
    peak = np.maximum(np.abs(centred).max(axis=1, keepdims=True, initial=0.0), _ROUNDING)
    return np.where(known, centred / peak, np.nan)


def _whole_rows(log: Log, own: Array, outputs: int, lags: int) -> Array:
    """The samples whose `lags` latest values and whose next outputs are all known, with no gap between them."""
    usable = np.isfinite(own[:, :-1]).all(axis=0) & (log.links == LINKED)
    rows = np.arange(lags - 1, len(usable))
    whole = np.isfinite(own[:outputs, rows + 1]).all(axis=0)
    for lag in range(lags):
        whole &= usable[rows - lag]
    return rows[whole][:_MOST_SAMPLES]


def _unexplained(columns: Array, regressors: Array) -> Array:
    return columns - regressors @ np.linalg.lstsq(regressors, columns, rcond=_ROUNDING)[0]


def _terms(error: Array, candidates: Array, freedom: int, chance: float) -> dict[int, float]:
    """The columns of `candidates` (samples, columns) that explain `error` (samples,), each with its share."""
    floor = len(error) * _ROUNDING**2
    chosen = _likeliest(error, candidates, min(_MOST_TERMS, freedom // 3), floor)
    while chosen:
        left = _squares(error, candidates[:, chosen]) + floor
        without = [_squares(error, candidates[:, [j for j in chosen if j != i]]) + floor for i in chosen]
        shares = 1 - left / np.array(without)
        spare = freedom - len(chosen)
        critical = stdtrit(spare, chance / 2) ** 2
        if shares.min() > max(_LEAST_SHARE, critical / (critical + spare)):
            return dict(zip(chosen, shares.tolist(), strict=True))
        del chosen[int(np.argmin(shares))]
    return {}


def _likeliest(error: Array, candidates: Array, most: int, floor: float) -> list[int]:
    """Take the best column again and again, generously: one neighbour may show only once another is accounted for."""
    chosen: list[int] = []
    while len(chosen) < most and error @ error > floor:
        sizes = np.einsum("kj,kj->j", candidates, candidates)
        gains = np.where(sizes > floor, (error @ candidates) ** 2 / np.maximum(sizes, floor), 0.0)
        best = int(np.argmax(gains))
        if gains[best] < 2 * (error @ error) / len(error):
            break
        chosen.append(best)
        direction = candidates[:, best] / np.sqrt(sizes[best])
        error = error - direction * (direction @ error)
        candidates = candidates - np.outer(direction, direction @ candidates)
    return chosen


def _squares(error: Array, regressors: Array) -> float:
    left = _unexplained(error, regressors) if regressors.shape[1] else error
    return float(left @ left)
