"""Judging a controller on a fit to samples that its design has not seen. The fit uses none of the product's code."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.drawn_networks import Model, Term
from benchmarks.independent_loop import Faults, Loop, closed_loop
from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.transitions import Log
from dhinf_ros._network.model import Network

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_RIDGES = np.geomspace(1e-9, 1e-1, 9)
_ROWS_PER_TERM = 3
_ANGLES = np.geomspace(1e-5, np.pi, 120)


class Judgement(NamedTuple):
    """The loop's largest pole `radius`, and the `offset` that a steady load leaves, over the largest gain from it."""

    radius: float
    offset: float


def judged(network: Network, controller: NetworkController, log: Log) -> Judgement:
    """The loop of `controller` around autoregressions on `log`, one for each subsystem."""
    model = {name: _fitted(network, controller, log, name) for name in network.names}
    subsystems = {
        name: {"states": own.keys.states, "inputs": own.keys.inputs, "weights": dict.fromkeys(own.controlled, 1.0)}
        for name, own in network.subsystems.items()
    }
    parts = {name: replace(part, tuned={}) for name, part in controller.parts.items()}
    loop = closed_loop({"sample_time": network.sample_time, "subsystems": subsystems}, model, parts, Faults())
    peaks = np.max([_gains(loop, angle) for angle in _ANGLES], axis=0)
    return Judgement(float(np.abs(loop.poles).max()), float(np.max(_gains(loop, 0.0) / peaks)))


def _gains(loop: Loop, angle: float) -> Array:
    """(outputs,) From the errors of all equations to each controlled output."""
    states = np.linalg.solve(np.exp(1j * angle) * np.eye(len(loop.A)) - loop.A, loop.B)
    return np.linalg.norm(loop.C @ states + loop.D, axis=1)


def _fitted(network: Network, controller: NetworkController, log: Log, name: str) -> dict[Term, Array]:
    """With the number of lags and the ridge that have the least generalised cross-validation error."""
    signals: dict[tuple[str, str], Array] = {}
    for member in (name, *network.graph[name]):
        keys = network.subsystems[member].keys
        signals[member, "x"] = log.of([(member, state) for state in keys.states])
        signals[member, "u"] = controller.parts[member].acting(log.of([(member, one) for one in keys.inputs]).T).T
    signals[name, "d"] = log.of([(name, one) for one in network.subsystems[name].keys.exogenous])
    values = np.vstack(list(signals.values()))
    spreads = np.nanstd(values, axis=1) + 1e-300
    values = (values - np.nanmean(values, axis=1, keepdims=True)) / spreads[:, None]
    outputs = len(signals[name, "x"])
    orders = [lags for lags in _LAGS if lags == 1 or _ROWS_PER_TERM * lags * len(values) < values.shape[1]]
    windows = np.lib.stride_tricks.sliding_window_view(values, orders[-1] + 1, axis=1)
    windows = windows[:, np.isfinite(windows).all(axis=(0, 2)), ::-1].transpose(1, 2, 0)  # (rows, age, signals)
    _, fit = min((_ridge_fit(windows[:, 1 : lags + 1], windows[:, 0, :outputs]) for lags in orders), key=lambda f: f[0])
    fit = fit * spreads[:outputs] / spreads[:, None]
    edges = np.cumsum([len(rows) for rows in signals.values()])[:-1]
    model: Model = {name: {}}
    for lag, coefficients in enumerate(fit):
        for (member, kind), block in zip(signals, np.split(coefficients, edges), strict=True):
            if kind != "d":
                model[name][member, kind, lag] = block.T
    return model[name]


def _ridge_fit(past: Array, following: Array) -> tuple[float, Array]:
    """The score, and the coefficients (lags, signals, outputs) that give `following` from `past`."""
    rows = len(past)
    regressors = past.reshape(rows, -1) - past.reshape(rows, -1).mean(axis=0)
    following = following - following.mean(axis=0)
    U, sigma, Vt = np.linalg.svd(regressors, full_matrices=False)
    fits = []
    for ridge in _RIDGES:
        shrunk = sigma / (sigma**2 + rows * ridge)
        coefficients = Vt.T @ (shrunk[:, None] * (U.T @ following))
        errors = np.mean((following - regressors @ coefficients) ** 2, axis=0)
        score = np.mean(np.log(errors + 1e-300)) - 2 * np.log(1 - (1 + shrunk @ sigma) / rows)
        fits.append((float(score), coefficients.reshape(*past.shape[1:], -1)))
    return min(fits, key=lambda fit: fit[0])
