"""A linear MPC on an ARX model from the same log, solved by OSQP."""

import itertools
from collections.abc import Mapping

import numpy as np
import osqp
from scipy import sparse

from benchmarks.processes.catalog import Process
from dhinf_ros._arrays import Array

_LONGEST_LAG = 30
_HORIZON, _IF_UNSTABLE = 80, 35  # with its inputs held after the last move, an unstable plant soon runs away
_MOVES = (0, 1, 2, 4, 7, 11, 18, 30)  # the samples at which the inputs may change
_JITTER = 0.0125  # of the range
_PRICE_OF_BAND = 1e3


class Arx:
    """y = coefficients (past outputs, inputs and `measured` disturbances, the newest first) + bias.

    All are in spreads from the log's means.
    """

    def __init__(self, outputs: Array, inputs: Array, measured: Array | None = None) -> None:
        signals = np.hstack([outputs, inputs] if measured is None else [outputs, inputs, measured])
        self.mean, self.spread = signals.mean(axis=0), signals.std(axis=0)
        self.n, self.m = outputs.shape[1], inputs.shape[1]
        self.d = signals.shape[1] - self.n - self.m
        self.inputs = slice(self.n, self.n + self.m)
        signals = (signals - self.mean) / self.spread
        fits = [self._fitted(signals, lags) for lags in range(1, _LONGEST_LAG + 1)]
        _, self.coefficients, self.noise = min(fits, key=lambda fit: fit[0])

    def _fitted(self, signals: Array, lags: int) -> tuple[float, Array, Array]:
        """Akaike's criterion, the coefficients, and the root of the errors' covariance."""
        past = np.hstack([signals[_LONGEST_LAG - lag : -lag] for lag in range(1, lags + 1)])
        present = signals[_LONGEST_LAG:, : self.n]
        solution = np.linalg.lstsq(np.c_[past, np.ones(len(past))], present, rcond=None)[0][:-1]
        covariance = np.atleast_2d(np.cov((present - past @ solution).T))
        criterion = len(past) * np.linalg.slogdet(covariance)[1] + 2 * solution.size
        return criterion, solution.T, np.linalg.cholesky(covariance)

    def following(self, past: Array, u: Array, y: Array, measured: Array) -> Array:
        """The past, one sample later."""
        return np.concatenate([y, u, measured, past[: -len(self.mean)]])


class Mpc:
    """A law that least-squares the errors and the inputs' moves, at a `price` for those, within the inputs' limits.

    Each error of the prediction moves the bias by the share `learning` of it, which removes offsets.
    `bands` are soft limits on outputs, by their place.
    """

    def __init__(
        self,
        process: Process,
        model: Arx,
        price: float,
        learning: float,
        bands: Mapping[int, tuple[float, float]] | None = None,
    ) -> None:
        self._model, self._learning, self._bands = model, learning, dict(bands or {})
        n, m, size = model.n, model.m, model.coefficients.shape[1]
        self._past = np.zeros(0)
        self._bias = np.zeros(n)
        self._last = (process.each("rest") - model.mean[model.inputs]) / model.spread[model.inputs]
        self._limits = [
            (process.each(side) - model.mean[model.inputs]) / model.spread[model.inputs] for side in ("low", "high")
        ]

        # Predict on the unit vectors of (past, present y, bias, disturbances ahead, planned inputs).
        self._horizon = _IF_UNSTABLE if process.unstable else _HORIZON
        sizes = [size, n, n, model.d * self._horizon, *[m] * len(_MOVES)]
        past, y, bias, ahead, *planned = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        predictions = []
        for sample, measured in enumerate(ahead.reshape(self._horizon, model.d, sum(sizes))):
            past = model.following(past, planned[np.searchsorted(_MOVES, sample, side="right") - 1], y, measured)
            predictions.append(y := model.coefficients @ past + bias)
        self._free, forced = np.split(np.array(predictions), [sum(sizes[:4])], axis=-1)

        self._weights = model.spread[:m] / process.each("scale")
        self._errors = (forced[:, :m] * self._weights[:, None]).reshape(-1, forced.shape[-1])
        reach = np.linalg.norm(self._errors.reshape(-1, len(_MOVES), m).sum(axis=1), axis=0)
        moves = np.sqrt(price) * np.kron(np.eye(len(_MOVES)) - np.eye(len(_MOVES), k=-1), np.diag(reach))
        self._first_move = moves[:m]
        banded = forced[:, list(self._bands)].reshape(-1, forced.shape[-1])
        slack = np.eye(len(banded))
        cost = [self._errors.T @ self._errors + moves.T @ moves, _PRICE_OF_BAND * self._weights.max() ** 2 * slack]
        rows = np.block([[np.eye(len(moves)), np.zeros((len(moves), len(slack)))], [banded, slack]])
        self._solver = osqp.OSQP()
        self._solver.setup(
            P=sparse.csc_matrix(sparse.block_diag(cost)),
            q=np.zeros(len(rows)),
            A=sparse.csc_matrix(rows),
            l=-np.ones(len(rows)),
            u=np.ones(len(rows)),
            eps_abs=1e-6,
            eps_rel=1e-6,
            verbose=False,
        )

    def __call__(self, y: Array, target: Array, forecast: Array | None = None) -> Array:
        """`forecast` has the measured disturbances from now on, as (samples, signals). Its last row holds."""
        model, n, m = self._model, self._model.n, self._model.m
        ahead = np.zeros((self._horizon, model.d))
        if forecast is not None:
            rows = np.minimum(np.arange(self._horizon), len(forecast) - 1)
            ahead = (forecast[rows] - model.mean[n + m :]) / model.spread[n + m :]
        y = (y - model.mean[:n]) / model.spread[:n]
        if not len(self._past):
            self._past = np.resize(np.r_[y, self._last, ahead[0]], model.coefficients.shape[1])
        self._bias += self._learning * (y - model.coefficients @ self._past - self._bias)
        free = self._free @ np.concatenate([self._past, y, self._bias, ahead.ravel()])
        misses = (free[:, :m] - (target - model.mean[:m]) / model.spread[:m]) * self._weights
        slope = self._errors.T @ misses.ravel() - self._first_move.T @ self._first_move[:, :m] @ self._last
        places = list(self._bands)
        edges = (np.reshape(list(self._bands.values()), (-1, 2)).T - model.mean[places]) / model.spread[places]
        low, high = (
            np.r_[np.tile(limit, len(_MOVES)), (edge - free[:, places]).ravel()]
            for limit, edge in zip(self._limits, edges, strict=True)
        )
        self._solver.update(q=np.pad(slope, (0, len(low) - len(slope))), l=low, u=high)
        self._last = self._solver.solve(raise_error=False).x[:m].clip(*self._limits)
        self._past = model.following(self._past, self._last, y, ahead[0])
        return np.asarray(model.mean[model.inputs] + model.spread[model.inputs] * self._last)


def tuned(process: Process, model: Arx) -> tuple[float, float]:
    """The price and the learning with the least error under loads on the model itself, at a jitter within the cap."""
    trials = {
        pair: _on_model(process, model, Mpc(process, model, *pair))
        for pair in itertools.product(np.geomspace(1e-5, 10, 11), (0.02, 0.07, 0.25))
    }
    return min(trials, key=lambda pair: (max(trials[pair][1], _JITTER), trials[pair][0]))


def _on_model(process: Process, model: Arx, law: Mpc) -> tuple[float, float]:
    """The error and the jitter, with the model's noise, and after a while a load on the inputs."""
    n, m, rng = model.n, model.m, np.random.default_rng(0)
    past, errors, commands = np.zeros(model.coefficients.shape[1]), [], []
    load = 0.5 * np.resize([1, -1], m)
    for sample in range(400):
        errors.append(model.coefficients @ past)
        y = errors[-1] + model.noise @ rng.standard_normal(n)
        commands.append(law(model.mean[:n] + model.spread[:n] * y, model.mean[:m]))
        u = (commands[-1] - model.mean[model.inputs]) / model.spread[model.inputs]
        past = model.following(past, u + load * (sample > 100), y, np.zeros(model.d))
    error = np.abs(np.array(errors)[:, :m] * model.spread[:m] / process.each("scale")).sum()
    moves = np.abs(np.diff(commands[-150:], axis=0)) / (process.each("high") - process.each("low"))
    return float(np.nan_to_num(error, nan=np.inf)), float(np.nan_to_num(moves.mean(), nan=np.inf))
