"""A whole network's plant as one linear system, true or fitted, and a controller around it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, diagonal, selectors, spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._errors import BadInput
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
    if any(true.curves for true in trues):
        raise BadInput("plant: found `curves`, but only a linear plant has a closed loop as a linear system")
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
    plain = {name: own.plain() for name, own in structures.items()}
    moving = [plain[name] for name in centers]
    sizes = [size for own in moving for size in (own.known_size, own.n)]
    picks = selectors(*sizes, *(own.m for own in moving))
    known, x = (dict(zip(centers, picks[first : len(sizes) : 2], strict=True)) for first in (0, 1))
    u = dict(zip(centers, picks[len(sizes) :], strict=True))
    size, width = sum(sizes), picks[0].shape[1]
    for name in plain.keys() - centers.keys():
        own = plain[name]
        known[name], x[name], u[name] = (np.zeros((count, width)) for count in (own.known_size, own.n, own.m))
    rows = []
    for name, own in zip(centers, moving, strict=True):
        p = Regressor(plain, name).from_known_states(x, known, u)
        rows += [own.known.following(known[name], {name: own.C @ x[name]}, u[name]), centers[name] @ p]
    update, C = np.vstack(rows), np.vstack([x[name] for name in centers])[:, :size]
    return WholeModel(update[:, :size], update[:, size:], C.T, C)


def model_of_parts(parts: Mapping[str, LocalController], rng: np.random.Generator | None = None) -> WholeModel:
    """These subsystems' best fit, or with `rng` a random member of their sets."""
    structures = {name: own for part in parts.values() for name, own in part.structures.items()}
    centers = {name: part.models.sample(rng) if rng else part.models.center for name, part in parts.items()}
    return fitted_model(structures, centers)


def interconnected(parts: Mapping[str, LocalController]) -> tuple[Array, int]:
    """The matrix from (all xi, all y) to (all xi+, all u), with the messages eliminated, and the size of xi.

    A neighbour that is not among the `parts` sends zeros.
    """

    def allot(sizes: Mapping[Any, int], start: int) -> dict[Any, Array]:
        ends = start + np.cumsum([0, *sizes.values()])
        return {key: np.arange(ends[index], ends[index + 1]) for index, key in enumerate(sizes)}

    sent = {
        (name, other): size
        for name, part in parts.items()
        for other, size in zip(part.structure.neighbors, part.sends, strict=True)
    }
    for name, part in parts.items():
        received = zip(part.structure.neighbors, part.receives, strict=True)
        sent |= {(other, name): size for other, size in received if other not in parts}
    loop, order = sum(sent.values()), sum(part.order for part in parts.values())
    messages, xi = allot(sent, 0), allot({name: part.order for name, part in parts.items()}, loop)
    u = allot({name: part.structure.m for name, part in parts.items()}, loop + order)
    y = allot({name: len(part.structure.C) for name, part in parts.items()}, loop + order)
    whole = np.zeros((loop + order + sum(map(len, u.values())), loop + order + sum(map(len, y.values()))))
    for name, part in parts.items():
        rows = np.concatenate([xi[name], *(messages[name, other] for other in part.structure.neighbors), u[name]])
        columns = np.concatenate([xi[name], *(messages[other, name] for other in part.structure.neighbors), y[name]])
        whole[np.ix_(rows, columns)] = part.theta
    settled = np.linalg.solve(np.eye(loop) - whole[:loop, :loop], whole[:loop, loop:])
    return whole[loop:, loop:] + whole[loop:, :loop] @ settled, order


def on_logged_states(parts: Mapping[str, LocalController]) -> Array:
    """The matrix from (all xi, all x) to (all xi+, all u)."""
    gain, order = interconnected(parts)
    return np.asarray(gain @ diagonal(np.eye(order), *(part.structure.C for part in parts.values())))


def loaded_loop(model: WholeModel, controller: Array) -> tuple[Array, int]:
    """The matrix from (state, loads, sensors' offsets) to (next state, u + loads), and the size of the state.

    `controller` takes (its state, all x) to (its next state, all u). Its state follows the model's.
    """
    inputs = model.B.shape[1]
    order = len(controller) - inputs
    state, own, load, offset = selectors(len(model.A), order, inputs, len(model.C))
    own_next, u = np.split(controller @ np.vstack([own, model.C @ state + offset]), [order])
    return np.vstack([model.A @ state + model.B @ (u + load), own_next, u + load]), len(model.A) + order


def around(parts: Mapping[str, LocalController], model: WholeModel, feedback: bool = True) -> tuple[Array, int]:
    """The matrix from (state, w, v) to (next state, z), and the size of the state: the model's, and then all xi.

    Without `feedback` this is the open loop: u = 0, and z has no integrators and no filters.
    """
    owns = [part.structure for part in parts.values()]
    gain, order = interconnected(parts)
    order *= feedback
    state, xi, w, v = selectors(len(model.A), order, model.Bw.shape[1], sum(own.sensor_noises for own in owns))
    x = dict(zip(parts, ((model.C @ state)[span] for span in spans(own.n for own in owns)), strict=True))
    y = diagonal(*(own.C for own in owns)) @ model.C @ state + diagonal(*(own.Dv for own in owns)) @ v
    outputs = gain @ np.vstack([xi, y]) if feedback else np.zeros((model.B.shape[1], y.shape[1]))
    z = []
    places = zip(spans(part.order for part in parts.values()), spans(own.m for own in owns), strict=True)
    for own, (states, inputs) in zip(owns, places, strict=True):
        weighted = np.vstack([x[own.name], *(x[other] for other in own.neighbors), outputs[order:][inputs]])
        known = xi[states.stop - own.known_size : states.stop]
        z.append(own.known.z_direct @ weighted + own.known.z_k @ known if feedback else own.Cz @ weighted)
    following = model.A @ state + model.B @ outputs[order:] + model.Bw @ w
    return np.vstack([following, outputs[:order], *z]), len(model.A) + order


def responses(matrix: Array, order: int, angles: Array) -> Array:
    """The transfer matrix at each angle on the unit circle, as (angles, outputs, inputs)."""
    A, B, C, D = matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:]
    return np.array([C @ np.linalg.solve(np.exp(1j * angle) * np.eye(order) - A, B) + D for angle in angles])


def gains(matrix: Array, order: int, angles: Array) -> Array:
    """The largest singular value at each angle on the unit circle."""
    return np.linalg.norm(responses(matrix, order, angles), 2, axis=(1, 2))
