"""A controller around a plant, as one matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, diagonal, selectors, spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.whole_model import WholeModel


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
