"""A controller around a true plant, as one matrix."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.controller import interconnected
from dhinf_ros._controller.local import LocalController
from dhinf_ros._simulation.plant import Plant, PlantLike, load_plant


def closed_loop(parts: Mapping[str, LocalController], source: PlantLike) -> tuple[Array, int]:
    """The matrix from (state, w, v) to (next state, z), and the size of the state (x, delayed u, xi)."""
    return around(parts, load_plant(source, {name: part.structure for name, part in parts.items()}), feedback=True)


def around(parts: Mapping[str, LocalController], plant: Plant, feedback: bool) -> tuple[Array, int]:
    """Without `feedback` this is the open loop: u = 0, and z has no integrators."""
    owns = [part.structure for part in parts.values()]
    n = [own.n for own in owns]
    sizes = [n, [own.input_delay * own.m for own in owns], [part.order * feedback for part in parts.values()]]
    sizes += [n, [own.sensor_noises for own in owns]]
    picks = iter(selectors(*(size for group in sizes for size in group)))
    x, delayed, xi, w, v = ({name: next(picks) for name in parts} for _ in sizes)
    measured = np.vstack([*xi.values(), *(own.C @ x[own.name] + own.Dv @ v[own.name] for own in owns)])
    if feedback:
        gain, order = interconnected(parts)
        outputs = gain @ measured
    else:
        outputs, order = np.zeros((sum(own.m for own in owns), measured.shape[1])), 0
    u = dict(zip(parts, np.split(outputs[order:], np.cumsum([own.m for own in owns])), strict=False))
    following, z = [], []
    for own in owns:
        name, true = own.name, plant[own.name]
        coupled = sum(block @ x[other] for other, block in true.A.items())
        following.append(coupled + true.B @ (delayed[name] if own.input_delay else u[name]) + w[name])
        z.append(own.Cz @ np.vstack([x[name], *(x[other] for other in own.neighbors), u[name]]))
        if feedback:
            z.append(own.integral_weights @ xi[name][len(xi[name]) - own.known_states :][: len(own.integrators)])
    following += [u[own.name] for own in owns if own.input_delay]
    return np.vstack([*following, outputs[:order], *z]), sum(map(sum, sizes[:3]))


def gains(matrix: Array, order: int, angles: Array) -> Array:
    """The largest singular value at each angle on the unit circle."""
    A, B, C, D = matrix[:order, :order], matrix[:order, order:], matrix[order:, :order], matrix[order:, order:]
    return np.array([np.linalg.norm(C @ np.linalg.solve(np.exp(1j * a) * np.eye(order) - A, B) + D, 2) for a in angles])
