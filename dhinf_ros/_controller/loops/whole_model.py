"""A whole network's plant as one linear system, from the true plant or from the fitted models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array, selectors
from dhinf_ros._network.model import Structure
from dhinf_ros._network.plant import DEFAULT_NOISE, Plant
from dhinf_ros._network.regressor import Regressor


@dataclass(frozen=True)
class WholeModel:
    """s+ = A s + B u + Bw w, where u holds all commands. C s holds all logged states, in the subsystems' order."""

    A: Array
    B: Array
    Bw: Array
    C: Array


def true_model(plant: Plant, structures: Mapping[str, Structure]) -> WholeModel:
    """The state is all x, then the delayed inputs. With unlogged states or noisy sensors, w is the innovation."""
    owns, trues = list(structures.values()), [plant[name] for name in structures]
    lines = [true.delay * own.m for true, own in zip(trues, owns, strict=True)]
    picks = iter(selectors(*(true.size for true in trues), *lines, *(own.m for own in owns)))
    x, delayed, u = ({name: next(picks) for name in structures} for _ in range(3))
    shifted = {name: np.vstack([u[name], delayed[name]]) for name in structures}
    acting = {name: shifted[name][len(delayed[name]) :] for name in structures}
    following = [
        sum(block @ x[other] for other, block in true.A.items())
        + sum(block @ acting[other] for other, block in true.B.items())
        for true in trues
    ]
    update = np.vstack([*following, *(shifted[name][: len(delayed[name])] for name in structures)])
    size = len(update)
    C = np.vstack([plant[name].logged @ x[name] for name in structures])[:, :size]
    model = WholeModel(update[:, :size], update[:, size:], np.eye(size, size - sum(lines)), C)
    if all(true.C is None and not true.noise.sensor for true in trues):
        return model
    return _on_innovations(model, plant, structures)


def _on_innovations(model: WholeModel, plant: Plant, structures: Mapping[str, Structure]) -> WholeModel:
    """The Kalman predictor's state and its innovation, for noise that is white."""
    from scipy.linalg import solve_discrete_are

    process, sensor = [], []
    for name, own in structures.items():
        noise, size = plant[name].noise, plant[name].size
        bound = DEFAULT_NOISE if noise.bound is None else noise.bound
        process += [bound**2 / (size + 2 if noise.kind == "ball" else 1)] * size
        sensor += [noise.sensor**2 + noise.quantum**2 / 12 + noise.sensor_error**2 / (own.n + 2)] * own.n
    scale = max(*process, *sensor) or 1.0
    Q, R = (model.Bw * (np.array(process) / scale + 1e-12)) @ model.Bw.T, np.diag(np.array(sensor) / scale + 1e-12)
    P = solve_discrete_are(model.A.T, model.C.T, Q, R)
    K = model.A @ P @ model.C.T @ np.linalg.inv(model.C @ P @ model.C.T + R)
    prediction, innovation = selectors(len(P), len(R))
    A = prediction.T @ (model.A @ prediction + K @ innovation)
    return WholeModel(A, prediction.T @ model.B, innovation.T, model.C @ prediction + innovation)


def fitted_model(structures: Mapping[str, Structure], centers: Mapping[str, Array]) -> WholeModel:
    """The subsystems of `centers`, each with its M. Any other of the `structures` stays at its operating point."""
    plain = {name: replace(structures[name], integrators=(), weightings=()) for name in centers}
    sizes = [size for own in plain.values() for size in (own.known_size, own.n)]
    picks = selectors(*sizes, *(own.m for own in plain.values()))
    known, x = (dict(zip(plain, picks[first : len(sizes) : 2], strict=True)) for first in (0, 1))
    u, size = dict(zip(plain, picks[len(sizes) :], strict=True)), sum(sizes)
    width, rows = picks[0].shape[1], []
    for name, own in plain.items():
        p = Regressor(structures, name).stack(
            lambda member: x.get(member.name, np.zeros((member.n, width))),
            lambda member: (
                known[member.name][plain[member.name].known.memory]
                if member.name in plain
                else np.zeros((member.memory_size, width))
            ),
            lambda driver: (
                plain[driver.name].known.acting(known[driver.name], u[driver.name])
                if driver.name in plain
                else np.zeros((driver.m, width))
            ),
        )
        rows += [own.known.following(known[name], {name: own.C @ x[name]}, u[name]), centers[name] @ p]
    update, C = np.vstack(rows), np.vstack(list(x.values()))[:, :size]
    return WholeModel(update[:, :size], update[:, size:], C.T, C)
