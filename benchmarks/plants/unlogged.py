"""Families of plants whose logs lack states, and their true gain under a controller, from scipy alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import cont2discrete

import dhinf_ros as dh
from dhinf_ros._arrays import Array


@dataclass
class Case:
    """x+ = A x + B shape(u) + E e + noise, and y = C x + noise. `shape` has the slope 1 at zero, as gamma assumes.

    In the log y is shifted by `offset` and rounded to `quantum`, u has the feedback -`baseline` y, and a share
    `lost` of the samples is unknown.
    """

    subsystems: dict[str, Any]
    A: Array
    B: Array
    C: Array
    process: float
    sensor: float
    hold: int = 3
    quantum: float = 0.0
    shape: Callable[[Array], Array] = lambda u: u
    E: Array | None = None
    offset: float = 0.0
    baseline: float = 0.0
    lost: float = 0.0
    keys: dict[str, Any] = field(default_factory=dict)

    @property
    def network(self) -> dict[str, Any]:
        return {"sample_time": 1, "subsystems": self.subsystems} | self.keys

    def log(self, samples: int, seed: int) -> dh.Log:
        rng, E = np.random.default_rng([seed, 1]), np.zeros((len(self.A), 1)) if self.E is None else self.E
        x, push, weather, rows = np.zeros(len(self.A)), np.zeros(self.B.shape[1]), np.zeros(1), []
        for _ in range(samples + 1):
            y = self.C @ x + self.sensor * rng.standard_normal(len(self.C))
            y = self.quantum * np.round(y / self.quantum) if self.quantum else y
            push = np.where(rng.random(len(push)) * self.hold < 1, rng.uniform(-1, 1, len(push)), push)
            u = push - self.baseline * y if self.baseline else push
            weather = 0.9 * weather + 0.3 * rng.standard_normal(1)
            rows.append((np.where(rng.random() < self.lost, np.nan, y + self.offset), u, weather))
            x = self.A @ x + self.B @ self.shape(u) + E @ weather + self.process * rng.standard_normal(len(x))
        y, u, e = (np.array(column) for column in zip(*rows, strict=True))
        return dh.log_from_arrays(self.network, y, u, np.tile(e, len(self.subsystems)) if self.E is not None else None)

    def response(self, controller: dh.Controller, strength: Any = 1.0) -> tuple[float, Array, Array, Array]:
        """The loop's spectral radius, some angles, and at each the matrices from the innovations to y and to u."""
        A, B, C, K = self.A, self.B * strength, self.C, controller.state_space()
        V = (self.sensor**2 + self.quantum**2 / 12) * np.eye(len(C))
        P = solve_discrete_are(A.T, C.T, self.process**2 * np.eye(len(A)), V)
        kalman = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
        loop = np.block([[A + B @ K.D @ C, B @ K.C], [K.B @ C, K.A]])
        drive, angles = np.vstack([kalman + B @ K.D, K.B]), np.geomspace(1e-5, np.pi, 700)
        states = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(loop)) - loop, drive[None])
        y = C @ states[:, : len(A)] + np.eye(len(C))
        return float(np.abs(np.linalg.eigvals(loop)).max()), angles, y, K.C @ states[:, len(A) :] + K.D @ y

    def gains(self, controller: dh.Controller, strength: Any = 1.0) -> tuple[float, float]:
        """The true H-infinity and H2 norms from the innovations to z. `strength` scales the actuators."""
        radius, angles, y, u = self.response(controller, strength)
        if radius >= 1:
            return np.inf, np.inf

        def weights(key: str, kind: str) -> Array:
            return np.array(
                [[own.get(key, {}).get(name, 0.0)] for own in self.subsystems.values() for name in own[kind]]
            )

        sums = y / (np.exp(1j * angles) - 1)[:, None, None]
        z = np.hstack(
            [weights("weights", "outputs") * y, weights("weights", "inputs") * u, weights("integral", "outputs") * sums]
        )
        power = np.sum(np.abs(z) ** 2, axis=(1, 2))
        return float(np.linalg.norm(z, 2, axis=(1, 2)).max()), float(
            np.sqrt(np.diff(angles) @ (power[1:] + power[:-1]) / (2 * np.pi))
        )


def _held(a: Any, b: Any, step: float) -> tuple[Array, Array]:
    return tuple(cont2discrete((np.array(a, float), np.array(b, float), np.eye(len(a)), 0), step)[:2])


def _row(count: int, outputs: int = 1, inputs: int = 1, effort: float = 0.4, **more: Any) -> dict[str, Any]:
    y, u = [f"y{i}" for i in range(outputs)], [f"u{i}" for i in range(inputs)]
    keys = {"outputs": y, "inputs": u, "weights": dict.fromkeys(y, 1.0) | dict.fromkeys(u, effort)} | more
    return {f"n{i}": keys | {"neighbors": [f"n{i - 1}"] if i else []} for i in range(count)}


def _links(count: int) -> Array:
    adjacent = np.eye(count, k=1) + np.eye(count, k=-1)
    return adjacent - np.diag(adjacent.sum(axis=1))


def _lags(rng: np.random.Generator, count: int, links: Array) -> tuple[Array, Array, Array]:
    """Coupled first-order stages, each behind an unlogged actuator lag."""
    slow, fast = np.diag(rng.uniform(0.06, 0.1, count)), np.diag(rng.uniform(0.3, 0.5, count))
    zero = np.zeros((count, count))
    A, B = _held(np.block([[links - slow, 3 * slow], [zero, -fast]]), np.vstack([zero, fast]), 1.0)
    return A, B, np.eye(count, 2 * count)


def two_by_two(rng: np.random.Generator) -> Case:
    """Two sensors and two actuators in each of two subsystems."""
    return Case(_row(2, outputs=2, inputs=2), *_lags(rng, 4, 0.03 * _links(4)), process=0.01, sensor=0.02)


def quantised(rng: np.random.Generator) -> Case:
    """The sensors' step is four times their noise."""
    return Case(_row(3, integral={"y0": 0.03}), *_lags(rng, 3, 0.02 * _links(3)), 0.01, 0.02, hold=6, quantum=0.08)


def saturating(rng: np.random.Generator) -> Case:
    """The actuators are 8% weaker at the ends of their range, and stronger upwards than downwards."""
    return Case(_row(2), *_lags(rng, 2, 0.02 * _links(2)), 0.01, 0.02, shape=lambda u: 2 * np.tanh(u / 2) + 0.05 * u**2)


def unalike(rng: np.random.Generator) -> Case:
    """A resonator, a plain lag and a slow double lag in a row."""
    spring = rng.uniform(0.2, 0.3)
    a = block_diag([[0, 1], [-spring, -0.2]], [[-0.5]], [[-0.05, 0.05], [0, -0.15]])
    a[1, 2], a[2, 0], a[2, 3], a[3, 2] = 0.03, 0.05, 0.05, 0.01
    A, B = _held(a, block_diag([[0], [spring]], [[0.5]], [[0], [0.45]]), 1.0)
    return Case(_row(3), A, B, np.eye(5)[[0, 2, 3]], process=0.005, sensor=0.01)


def weather(rng: np.random.Generator) -> Case:
    """A logged disturbance acts through the lags. The log is in closed loop, with an offset and gaps."""
    A, B, C = _lags(rng, 2, 0.02 * _links(2))
    more = {"E": B.sum(axis=1, keepdims=True) / 2, "offset": 20.0, "baseline": 0.5, "lost": 0.01}
    return Case(_row(2, exogenous=["outdoor"]), A, B, C, 0.01, 0.02, **more)


def conveyor(rng: np.random.Generator) -> Case:
    """Two lags behind a dead time of five to nine samples."""
    (A, B, C), delay = _lags(rng, 1, np.zeros((1, 1))), int(rng.integers(5, 10))
    whole = block_diag(A, np.eye(delay, k=1))
    whole[:2, 2:3] = B
    return Case(_row(1), whole, np.eye(2 + delay)[:, -1:], np.pad(C, [(0, 0), (0, delay)]), 0.002, 0.005)


def shared_shaft(rng: np.random.Generator) -> Case:
    """Each motor moves its neighbour at once, with a third of its own effect."""
    mixing = np.diag(rng.uniform(0.8, 1.2, 3)) + (np.eye(3, k=1) + np.eye(3, k=-1)) / 3
    A, B = _held(0.05 * _links(3) - 0.2 * np.eye(3), 0.5 * mixing, 1.0)
    return Case(_row(3), A, B, np.eye(3), process=0.02, sensor=0.01, hold=1)


FAMILIES = {
    family.__name__: family for family in (two_by_two, quantised, saturating, unalike, weather, conveyor, shared_shaft)
}


def case(family: str, seed: int) -> Case:
    return FAMILIES[family](np.random.default_rng(seed))
