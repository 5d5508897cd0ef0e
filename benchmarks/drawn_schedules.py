"""Random networks whose dynamics vary with a measured signal, and a search for a loop that breaks their certificate.

The search uses none of the certificate's code. It closes the loop with members of the sets, and with the true plant.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

import dhinf_ros as dh
from benchmarks.drawn_networks import Model
from benchmarks.independent_loop import Faults, Loop, closed_loop
from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import around, fitted_model

_SAMPLES = 900
_TRIES = 4
_HORIZON = 150  # samples of a loop whose places move


@dataclass(frozen=True)
class Varying:
    """A line of subsystems: x+ = pole(r) x + gain(r) h + coupling (the neighbours' x), with h a lag on u.

    Each has its own signal r from 0 to 1. `poles` and `gains` are those at the two ends, as (2, subsystems), and x is
    logged in `units`.
    """

    poles: Array
    gains: Array
    lags: Array
    coupling: float
    units: Array
    noise: float

    @classmethod
    def drawn(cls, seed: int, size: int = 0) -> "Varying":
        """Of one to three subsystems, unless the `size` is given."""
        rng = np.random.default_rng(seed)
        size = size or int(rng.choice([1, 2, 3], p=[0.78, 0.18, 0.04]))
        gains = rng.choice([-1, 1], size) * rng.uniform(0.05, 0.2, size) * np.outer([1, 1], np.ones(size))
        gains[1] *= rng.uniform(2, 6, size) ** rng.choice([-1, 1], size)
        return cls(
            poles=rng.uniform(0.6, 0.93, (2, size)),
            gains=gains,
            lags=rng.uniform(0, 0.7, size),
            coupling=rng.uniform(0, 0.03),
            units=10 ** rng.uniform(-3, 3, size),
            noise=10 ** rng.uniform(-3, -1.8),
        )

    @property
    def names(self) -> list[str]:
        return [f"s{place}" for place in range(len(self.lags))]

    def network(self, **keys: Any) -> dict[str, Any]:
        """With these further `keys` for each subsystem."""
        own = {"states": ["x"], "inputs": ["u"], "exogenous": ["r"], "limits": {"u": [-10, 10]}, **keys}
        subsystems = {name: own | {"neighbors": self.names[:place][-1:]} for place, name in enumerate(self.names)}
        return {"sample_time": 1.0, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}

    def at(self, r: Array) -> tuple[Array, Array]:
        """The matrix on x, and each one's gain on h."""
        size = len(r)
        pole, gain = (ends[0] + r * (ends[1] - ends[0]) for ends in (self.poles, self.gains))
        return np.diag(pole) + self.coupling * (np.eye(size, k=1) + np.eye(size, k=-1)), gain

    def log(self, seed: int, samples: int = _SAMPLES) -> dh.Log:
        """Steps of random size, while each signal sweeps its range at its own pace."""
        rng, size = np.random.default_rng(seed), len(self.lags)
        signals = (1 - np.cos(np.outer(np.linspace(0, 2 * np.pi, samples), rng.uniform(1, 2, size)))) / 2
        held = np.cumsum(rng.random((samples, size)) < 0.25, axis=0)
        inputs = np.take_along_axis(rng.uniform(-1, 1, (samples + 1, size)), held, axis=0)
        x, h, states = np.zeros(size), np.zeros(size), []
        for r, u in zip(signals, inputs, strict=True):
            states.append(x)
            (A, gain), h = self.at(r), self.lags * h + (1 - self.lags) * u
            x = A @ x + gain * h + self.noise * rng.standard_normal(size)
        return dh.log_from_arrays(self.network(), np.array(states) * self.units, inputs, signals)

    def frozen(self, r: Array) -> tuple[Model, Model]:
        """The logged and the hidden states at these signals, as `closed_loop` takes them."""
        A, gains = self.at(r)
        A = A * self.units[:, None] / self.units
        logged, hidden = {}, {}
        for i, (name, lag) in enumerate(zip(self.names, self.lags, strict=True)):
            hidden[name] = {(name, "h", 0): np.array([[lag]]), (name, "u", 0): np.array([[1 - lag]])}
            logged[name] = {term: gains[i] * self.units[i] * one for term, one in hidden[name].items()}
            logged[name] |= {(self.names[j], "x", 0): A[[i]][:, [j]] for j in np.flatnonzero(A[i])}
        return logged, hidden


def _fixed_at(part: LocalController, place: float) -> LocalController:
    return replace(part, thetas={(): part.schedule.theta_at(place)}) if part.schedule else part


def is_stable_on(plant: Varying, controller: dh.Controller, rng: np.random.Generator) -> bool:
    """On the true plant, with each signal held at an end or anywhere between."""
    parts = controller._record.parts
    for _ in range(_TRIES):
        r = rng.uniform(-0.3, 1.3, len(parts)).clip(0, 1)
        there = {}
        for (name, part), value in zip(parts.items(), r, strict=True):
            axis = part.schedule.axis if part.schedule else None
            there[name] = _fixed_at(part, float(axis.places(value * (axis.signal == "r"))) if axis else 0.0)
        logged, hidden = plant.frozen(r)
        if np.abs(closed_loop(plant.network(), logged, there, Faults(), hidden).poles).max() >= 1:
            return False
    return True


def _loop_at(parts: dict[str, LocalController], members: dict[str, Array], places: dict[str, float]) -> Array:
    """The matrix from (state, w) to (next state, z), for the `members` (knots, states, terms) of each one's sets."""
    centers = {}
    for name, own in members.items():
        first = min(int(places[name]), len(own) - 2)
        centers[name] = own[first] + (places[name] - first) * (own[first + 1] - own[first])
    model = fitted_model({name: part.structure for name, part in parts.items()}, centers)
    return around({name: _fixed_at(part, places[name]) for name, part in parts.items()}, model)[0]


def _has_gain_below(loops: list[Array], order: int, gamma: float) -> bool:
    """Over these samples from rest, for the worst w. It is so if and only if Riccati's recursion goes through."""
    value = np.zeros((order, order))
    for loop in reversed(loops):
        form = loop[:order].T @ value @ loop[:order] + loop[order:].T @ loop[order:] / gamma**2
        room = np.eye(len(form) - order) - form[order:, order:]
        if np.linalg.eigvalsh(room)[0] <= 0:
            return False
        value = form[:order, :order] + form[:order, order:] @ np.linalg.solve(room, form[order:, :order])
    return True


def share_of_gamma(controller: dh.Controller, rng: np.random.Generator, gamma: float | None = None) -> float:
    """The largest gain that is found at a fixed place, over gamma. It is infinite if a moving loop passes gamma.

    Each try draws members on the sets' boundaries and a place for each group, which then moves at its stated rate.
    """
    parts, gamma = controller._record.parts, gamma or controller.gamma
    schedules = {name: part.schedule for name, part in parts.items() if part.schedule}
    noises, largest = sum(part.structure.n for part in parts.values()), 0.0
    for _ in range(_TRIES):
        members = {
            name: np.array([knot.models.sample(rng, boundary=True) for knot in own.knots])
            for name, own in schedules.items()
        }
        paths = {}
        for group in dict.fromkeys(part.proven_with for part in parts.values()):
            schedule = schedules[group[0]]
            last = len(schedule.knots) - 1
            steps = schedule.proof.rate * _HORIZON / 2 * rng.choice([-1, 1], 2)
            paths |= dict.fromkeys(group, np.clip(rng.uniform(0, last) + np.cumsum([0, *steps]), 0, last))
        corners = [_loop_at(parts, members, {name: paths[name][k] for name in parts}) for k in range(3)]
        order = corners[0].shape[1] - noises
        _, (units, _) = matrix_balance(corners[0][:order, :order], permute=False, separate=True)
        rows, columns = (np.r_[units, np.ones(size - order)] for size in corners[0].shape)
        first, middle, last = (corner * columns / rows[:, None] for corner in corners)
        (A, B), (C, D) = (np.hsplit(half, [order]) for half in np.vsplit(first, [order]))
        largest = max(largest, Loop(A, B, C, D, np.linalg.eigvals(A)).norm("hinf") / gamma)
        moving = [*np.linspace(first, middle, _HORIZON // 2), *np.linspace(middle, last, _HORIZON // 2)]
        if not _has_gain_below(moving, order, gamma):
            return np.inf
    return largest
