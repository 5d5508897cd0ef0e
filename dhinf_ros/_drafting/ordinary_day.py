"""Guessing which inputs are relays, and which exogenous signals are worth feeding forward."""

from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._identification.effects import learned_effects
from dhinf_ros._identification.statistics.lagged import LinearRegression, lag_count
from dhinf_ros._network.memory import Bank, Memory
from dhinf_ros._network.model import Network

_MOST_STAGES = 4
_FEWEST_SWITCHES = 6
_USUAL_RESPONSE = 10  # samples; there is no controller yet


def switching_of(values: Array, sample_time: float) -> dict[str, object] | None:
    """The keys of an input (samples,) that takes the values 0 and 1, and perhaps a few further stages.

    The least times are the shortest that the log has. Any other two levels may as well be an experiment's.
    """
    known = values[np.isfinite(values)]
    levels = np.unique(known)
    switches = np.flatnonzero(np.diff(known)) + 1
    if not np.array_equal(levels, np.arange(len(levels))) or len(levels) > _MOST_STAGES + 1:
        return None
    if len(switches) < _FEWEST_SWITCHES:
        return None
    spells, is_on = sample_time * np.diff(switches), known[switches[:-1]] > 0
    least = {"min_on": spells[is_on], "min_off": spells[~is_on]}
    return {"levels": levels.tolist()} | {key: float(f"{one.min():.6g}") for key, one in least.items() if len(one)}


def helpful_signals(network: Network, log: Log, name: str) -> list[str]:
    """The subsystem's exogenous signals whose effect predicts unseen data, beside a model on plain lags."""
    exogenous = [(name, signal) for signal in network.subsystems[name].keys.exogenous]
    members = [network.structures[member] for member in (name, *network.graph[name])]
    lags = lag_count(log.values.shape[1] // 2, sum(one.n + one.m for one in members) + len(exogenous))
    memory = Memory(Bank.with_denominator(np.eye(lags + 1)[0]))
    data = transitions(network, log, name, {one.name: replace(one, memory=memory) for one in members}).settled(lags)
    Z = np.vstack([data.Z, data.exogenous])
    if not exogenous or data.count < 2 * len(Z):
        return []
    Z, following = (rows - rows.mean(axis=1, keepdims=True) for rows in (Z, data.following))
    sizes = rms(Z) + 1e-300
    fit = LinearRegression(Z / sizes[:, None])
    left = data.following - (fit.coefficients(following) / sizes)[:, : len(data.Z)] @ data.Z
    whitening = np.diag(1 / (rms(fit.residuals(following)) + 1e-300))
    columns = dict(zip(exogenous, log.of(exogenous), strict=True))
    return [one.signal for one in learned_effects(data, left, whitening, columns, _USUAL_RESPONSE) if one.share]
