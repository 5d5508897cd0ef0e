"""The edges of a subsystem's bands, and what the fitted model says of the outputs near them."""

import math
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import WholeModel, fitted_model
from dhinf_ros._network.model import Subsystem

_NEAREST = 0.4  # of a response time; holding an output on an edge any sooner would pass its noise on to the inputs
_SPARE = 0.25  # of an input's range, which it usually has to spare
_SEARCHED = 10  # response times, within which an inverse response must have passed


@dataclass(frozen=True)
class Edges:
    """The outputs are within their bands while `rows` s <= `limits`, where s is the state of the `model`.

    Attributes:
        places: The logged state of each edge. Its sign in `signs` is 1 for an upper edge, and -1 for a lower one.
        is_aimed: Marks the edges of outputs that the plan takes to an aim.
        first: For each edge, the fewest samples ahead at which a plan can hold it.
        nearest: The samples in which an output may come up to it, or must be back at it.
        looks: Each row's value after 0, 1, ... samples, as (samples, edges, .), from s, the held inputs and a steady
            load. From about a response time on it stays, since the feedback acts by then.
        travel: How far a fair share of the strongest input takes each row in 0, 1, ... samples, as (samples, edges).
    """

    model: WholeModel
    places: Array
    signs: Array
    rows: Array
    limits: Array
    is_aimed: Array
    first: Array
    nearest: Array
    looks: Array
    travel: Array


def edges_of(subsystem: Subsystem, part: LocalController, scales: Scales, tracked: Array) -> Edges:
    """For a part that has its neighbours' models. `tracked` is as in `PlanModel`."""
    assert part.nearby is not None
    model = fitted_model(part.nearby.structures, {name: part.nearby.centers[name] for name in part.structures})
    bands = np.array(subsystem.bands)
    sides, places = np.nonzero(np.isfinite(bands))
    signs = 2.0 * sides - 1
    rows = signs[:, None] * model.C[places]
    delay = max(member.delay for member in part.structures.values())
    looks = _looks_ahead(model, rows, delay + math.ceil(_SEARCHED * scales.response))
    steps = looks[:, :, len(model.A) : len(model.A) + len(scales.ranges)] * scales.ranges
    first = np.array([_end_of_inverse_response(steps[:, edge]) for edge in range(len(rows))])
    travel = _SPARE * np.maximum.accumulate(np.abs(steps).max(axis=2, initial=0))
    furthest = np.minimum(first + round(scales.response), len(looks) - 1)
    samples = np.minimum(np.arange(furthest.max() + 1)[:, None], furthest)
    nearest = np.minimum(first + round(_NEAREST * scales.response), furthest)
    looks = looks[samples, np.arange(len(rows))]
    is_aimed = (tracked @ part.structure.C != 0)[places] & bool(part.structure.m)
    return Edges(model, places, signs, rows, signs * bands[sides, places], is_aimed, first, nearest, looks, travel)


def _looks_ahead(model: WholeModel, rows: Array, samples: int) -> Array:
    """After k samples, r s is r A^k s + r (I + A + ... + A^(k-1)) (B u + C' load)."""
    summed = np.zeros(rows.shape)
    looks = []
    for _ in range(samples + 1):
        looks.append(np.hstack([rows, summed @ model.B, summed @ model.C.T]))
        summed = summed + rows
        rows = rows @ model.A
        if np.abs(rows).max() > 1e6:
            break
    return np.array(looks)


def _end_of_inverse_response(steps: Array) -> int:
    """For `steps` (samples, inputs). A nearer look would hold the output by that, which is not stable."""
    strongest = steps[:, np.abs(steps[-1]).argmax()]
    rises = strongest * np.sign(strongest[-1])
    return 1 + int(np.flatnonzero(rises <= -2 * rises.min(initial=0)).max(initial=0))
