"""The fitted model as a predictor of the next states, on the signals themselves and not on their deviations.

All of it acts on one vector v. That holds the state in the order of `fitted_model`, the members' inputs, the exogenous
signals, the memory of those, and a 1.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.local import LocalController
from dhinf_ros._network.model import Structure
from dhinf_ros._network.regressor import Regressor

_FADED = 1e-3  # of a pulse; what is left then changes too smoothly to be taken for a probe


@dataclass(frozen=True)
class Filters:
    """The members' delays and memories: v[filtered] becomes `update` v in each sample.

    Attributes:
        regressors: The rows that give p and the exogenous regressors from v.
        state: Where the model's state lies in v. `x`, `u`, `exogenous` and `filtered` are the places of those.
        start: v before any sample.
        settling: The samples in which the filters forget their start.
    """

    update: Array
    regressors: Array
    state: slice
    x: Array
    u: Array
    exogenous: Array
    filtered: Array
    start: Array
    settling: int


def filters_of(part: LocalController) -> Filters:
    """Those of a subsystem and its neighbours."""
    own, test = part.structure, part.noise_test
    members = {name: one.plain() for name, one in part.structures.items()}
    bank = own.memory.bank
    count = (len(test.origin) - part.regressor.size) // (1 + bank.order) if test else 0
    sizes = [size for one in members.values() for size in (one.known_size, one.n)]
    inputs = [one.m for one in members.values()]
    *picks, exogenous, remembered, constant = selectors(*sizes, *inputs, count, count * bank.order, 1)
    known = dict(zip(members, picks[0 : len(sizes) : 2], strict=True))
    x = dict(zip(members, picks[1 : len(sizes) : 2], strict=True))
    u = dict(zip(members, picks[len(sizes) :], strict=True))

    updates = [one.known.following(known[name], {name: one.C @ x[name]}, u[name]) for name, one in members.items()]
    updates.append(np.kron(np.eye(count), bank.A) @ remembered + np.kron(np.eye(count), bank.B[:, None]) @ exogenous)
    means = test.origin[part.regressor.size :][:count] if test else np.zeros(0)

    def places(*rows: Array) -> Array:
        return np.asarray(np.vstack(rows).argmax(axis=1))

    return Filters(
        update=np.vstack(updates),
        regressors=np.vstack([Regressor(members, own.name).from_known_states(x, known, u), exogenous, remembered]),
        state=slice(sum(sizes)),
        x=places(*x.values()),
        u=places(*u.values()),
        exogenous=places(exogenous),
        filtered=places(*known.values(), remembered),
        start=constant[0] + means @ exogenous,
        settling=1 + max(one.delay + one.memory.bank.settling(_thresholds.FORGOTTEN) for one in members.values()),
    )


@dataclass(frozen=True)
class OneStep:
    """The subsystem's next states are `prediction` v.

    Attributes:
        prediction: As (states, v).
        of_neighbors: How far a unit of each neighbour's input moves them, as (states, neighbours' inputs).
        whitening: Turns an error of the prediction into units of the noise, as (states, states).
        pulse: What a pulse in each of its own inputs adds to the whitened prediction, as (samples, states, inputs).
    """

    prediction: Array
    of_neighbors: Array
    whitening: Array
    pulse: Array


def one_step_of(part: LocalController, filters: Filters, travels: bool) -> OneStep:
    """For a part with a noise test. A plant that `travels` rests anywhere, as a vehicle does."""
    own, test, regressor = part.structure, part.noise_test, part.regressor
    assert test is not None
    one = np.eye(len(filters.start))[-1]
    deviations = np.vstack([filters.regressors - np.outer(test.origin, one), one])[: len(test.models.H)]
    prediction = np.outer(test.origin[: own.n], one) + test.models.center @ deviations
    if travels:  # its model's slight pull towards the log's place would grow with the distance
        held = regressor.held([(own.name, state) for state in own.states])
        pull = np.eye(own.n) - test.models.center[:, : regressor.size] @ held
        prediction += pull @ deviations[: own.n]

    whitening = np.linalg.inv(test.level)
    return OneStep(
        prediction=prediction,
        of_neighbors=np.abs(prediction[:, filters.u[own.m :]]),
        whitening=whitening,
        pulse=whitening @ prediction @ _after_pulse(own, filters),
    )


def _after_pulse(own: Structure, filters: Filters) -> Array:
    """v from a unit pulse in each input until the filters have forgotten it, as (samples, v, inputs)."""
    vectors = np.zeros((1 + own.delay + own.memory.bank.settling(_FADED), len(filters.start), own.m))
    vectors[0, filters.u[: own.m]] = np.eye(own.m)
    for before, after in pairwise(vectors):
        after[filters.filtered] = filters.update @ before
    return vectors
