"""The edges of a subsystem's bands, and what the fitted model says of the outputs near them."""

import math
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, diagonal
from dhinf_ros._controller.compiled.moves import output_weights
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import WholeModel, fitted_model
from dhinf_ros._network.model import Subsystem

_LOOKS = (0.4, 0.7, 1.0)  # shares of the horizon; the nearer ones keep a plant with inertia from overshooting
_SEARCHED = 10  # response times, within which an inverse response must have passed
_GIVING_WAY = 4  # horizons; the references must move more slowly than the loop
_LEAK = 1e-7  # gives an integrating plant a steady gain


@dataclass(frozen=True)
class Edges:
    """The outputs are within their bands while `rows` s <= `limits`, where s is the state of the `model`.

    Attributes:
        names: The state of each edge.
        looks: Each row's value at a few samples ahead, from (s, the held inputs, a steady load), as (edges, looks, .).
        effects: What a whole range of each input adds to those, as (edges, looks, inputs).
        rates: The share by which the references give way in a sample, as (edges,).
        of_errors: How each row follows the members' errors once they are steady, as (edges, outputs).
        ways: The cheapest change of the references that moves each row by one, as (edges, outputs).
    """

    model: WholeModel
    names: list[str]
    rows: Array
    limits: Array
    looks: Array
    effects: Array
    rates: Array
    of_errors: Array
    ways: Array


def edges_of(subsystem: Subsystem, part: LocalController, scales: Scales) -> Edges:
    """For a part that has its neighbours' models."""
    assert part.nearby is not None
    members = list(part.structures.values())
    model = fitted_model(part.nearby.structures, {name: part.nearby.centers[name] for name in part.structures})
    bands = np.array(subsystem.bands)
    sides, places = np.nonzero(np.isfinite(bands))
    signs = 2.0 * sides - 1
    rows = signs[:, None] * model.C[places]
    inputs = slice(len(model.A), len(model.A) + len(scales.ranges))
    looks, horizons = _looks_ahead(model, rows, inputs, scales, max(member.delay for member in members))

    steady = np.linalg.solve((1 + _LEAK) * np.eye(len(model.A)) - model.A, model.B * scales.ranges)
    weights = np.concatenate([output_weights(member) for member in members])
    held = weights[:, None] * diagonal(*(member.C for member in members)) @ model.C @ steady
    following = rows @ steady @ np.linalg.pinv(held, rcond=1e-6)
    squares = np.sum(following**2, axis=1, keepdims=True) + 1e-300
    return Edges(
        model=model,
        names=[part.structure.states[place] for place in places],
        rows=rows,
        limits=signs * bands[sides, places],
        looks=looks,
        effects=looks[:, :, inputs] * scales.ranges,
        rates=1 / (_GIVING_WAY * horizons),
        of_errors=following * weights,
        ways=following / squares / np.where(weights, weights, np.inf),
    )


def _looks_ahead(model: WholeModel, rows: Array, inputs: slice, scales: Scales, delay: int) -> tuple[Array, Array]:
    """`Edges.looks`, and each edge's horizon in samples.

    After k samples, r s is r A^k s + r (I + A + ... + A^(k-1)) (B u + C' load).
    """
    summed = np.zeros(rows.shape)
    ahead = []
    for _ in range(delay + math.ceil(_SEARCHED * scales.response)):
        summed = summed + rows
        rows = rows @ model.A
        ahead.append(np.hstack([rows, summed @ model.B, summed @ model.C.T]))
        if np.abs(rows).max() > 1e6:
            break
    looks, horizons = [], []
    for predictions in np.swapaxes(ahead, 0, 1):
        steps = predictions[:, inputs] * scales.ranges
        strongest = steps[:, np.abs(steps[-1]).argmax()]
        rises = strongest * np.sign(strongest[-1])
        # A nearer look would hold the output by its inverse response, which is not stable.
        first = int(np.flatnonzero(rises <= -2 * rises.min(initial=0)).max(initial=0))
        horizons.append(min(first + scales.response, len(steps) - 1))
        looks.append(predictions[[round(first + share * (horizons[-1] - first)) for share in _LOOKS]])
    return np.array(looks), np.array(horizons)
