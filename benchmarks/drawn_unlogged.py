"""Small random networks as most users have them: unlogged states, noisy sensors, estimated noise and `tuning: auto`."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_are

import dhinf_ros as dh
from benchmarks.drawn_networks import SAMPLE_TIME, Drawn, Model
from dhinf_ros._arrays import Array

_FIRST_STATE = np.array([[1.0, 0.0]])
_SECOND_STATE = np.array([[0.0], [1.0]])


def drawn_unlogged(seed: int) -> Drawn:
    """One to three subsystems of one or two channels. A channel has an input, two states, and a sensor on the first."""
    rng = np.random.default_rng(seed)
    names = [f"n{index}" for index in range(rng.integers(1, 4))]
    owners = np.repeat(names, rng.choice([1, 2], len(names), p=[0.8, 0.2]))
    edges = [{a, b} for index, a in enumerate(names) for b in names[:index] if rng.random() < 0.7]
    linked = np.array([[a == b or {a, b} in edges for b in owners] for a in owners])
    A, B = _sampled_plant(rng, linked)
    C = np.kron(np.eye(len(owners)), _FIRST_STATE)
    dead_time = int(rng.integers(1, 6)) if rng.random() < 0.2 else 0
    process, sensor = 10 ** rng.uniform(-3, -1.5, 2)

    u = _held_commands(rng, len(owners))
    y = np.zeros_like(u)
    state = np.zeros(len(A))
    for now, acting in enumerate(np.pad(u, [(dead_time, 0), (0, 0)])[: len(u)]):
        y[now] = C @ state + sensor * rng.standard_normal(len(C))
        state = A @ state + B @ acting + process * rng.standard_normal(len(A))

    # Units that lie far apart leave gamma to one channel alone, so half of the draws have similar ones.
    decades = rng.choice([0.3, 6])
    y_units, u_units = 10 ** rng.uniform(-decades, decades, (2, len(owners)))
    subsystems = {
        name: _keys(u_units[owners == name], [other for other in names if {name, other} in edges]) for name in names
    }
    network = {"sample_time": SAMPLE_TIME, "noise": {"model": "estimate"}, "tuning": "auto", "subsystems": subsystems}
    P = solve_discrete_are(A.T, C.T, process**2 * np.eye(len(A)), sensor**2 * np.eye(len(C)))
    K = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + sensor**2 * np.eye(len(C)))
    model, hidden = _predictor(A, B / u_units, y_units[:, None] * C, K / y_units, owners, dead_time)
    return Drawn(seed, "static", network, model, dh.log_from_arrays(network, y * y_units, u * u_units), hidden)


def _channel(rng: np.random.Generator) -> tuple[Array, Array]:
    """In continuous time, counted in samples: two lags, a resonance, a drift behind a lag, or an inverse response."""
    slow = 10 ** rng.uniform(-1.5, -0.7)
    fast = rng.uniform(0.25, 1)
    frequency = rng.uniform(0.2, 0.8)
    damping = rng.uniform(0.05, 0.5)
    kinds = [
        ([[-slow, slow], [0, -fast]], fast * _SECOND_STATE),
        ([[0, frequency], [-frequency, -2 * damping * frequency]], frequency * _SECOND_STATE),
        ([[-slow / 10, slow], [0, -fast]], fast * _SECOND_STATE),
        ([[-slow, 2 * slow], [0, -fast]], [[-slow], [fast]]),
    ]
    a, b = kinds[rng.integers(len(kinds))]
    return np.array(a), rng.choice([-1, 1]) * np.array(b)


def _sampled_plant(rng: np.random.Generator, linked: Array) -> tuple[Array, Array]:
    """A and B under a zero-order hold. The first states of `linked` channels exchange heat, as it were."""
    dynamics, drives = zip(*(_channel(rng) for _ in linked), strict=True)
    conductances = np.triu(linked * rng.uniform(0, 0.04, linked.shape), 1)
    conductances += conductances.T
    exchange = conductances - np.diag(conductances.sum(axis=1))
    a = block_diag(*dynamics) + np.kron(exchange, _FIRST_STATE.T @ _FIRST_STATE)
    sampled = expm(np.pad(np.hstack([a, block_diag(*drives)]), [(0, len(linked)), (0, 0)]))
    return sampled[: len(a), : len(a)], sampled[: len(a), len(a) :]


def _held_commands(rng: np.random.Generator, count: int) -> Array:
    """200 to 2,000 samples of `count` commands, each of which changes once in one to five samples on average."""
    samples = round(200 * 10 ** rng.random())
    changes = rng.random((samples, count)) < 1 / rng.integers(1, 6)
    return np.take_along_axis(rng.uniform(-1, 1, (samples + 1, count)), changes.cumsum(axis=0), axis=0)


def _keys(u_units: Array, neighbors: list[str]) -> dict[str, Any]:
    limits = {f"u{index}": [-2 * unit, 2 * unit] for index, unit in enumerate(u_units.tolist())}
    states = [f"y{index}" for index in range(len(limits))]
    return {"states": states, "inputs": list(limits), "neighbors": neighbors, "limits": limits}


def _predictor(A: Array, B: Array, C: Array, K: Array, owners: Array, dead_time: int) -> tuple[Model, Model]:
    """The plant in the form whose w is the innovation, with the Kalman predictor's state h as the hidden one.

        h+ = (A - K C) h + K y + B u(k - dead_time),    y+ = C h+ + w

    Args:
        A: The plant's dynamics, as (2 channels, 2 channels).
        B: Its input matrix, as (2 channels, channels).
        C: Its output matrix, as (channels, 2 channels).
        K: The Kalman gain, as (2 channels, channels).
        owners: The subsystem of each channel.
        dead_time: In samples.

    Returns:
        The model of y, and that of h.
    """
    state_owners = np.repeat(owners, 2)
    names = list(dict.fromkeys(owners.tolist()))
    terms = {}
    for name in names:
        terms[name, "h", 0] = (A - K @ C)[:, state_owners == name]
        terms[name, "x", 0] = K[:, owners == name]
        terms[name, "u", dead_time] = B[:, owners == name]
    model = {name: {term: C[owners == name] @ matrix for term, matrix in terms.items()} for name in names}
    hidden = {name: {term: matrix[state_owners == name] for term, matrix in terms.items()} for name in names}
    return model, hidden
