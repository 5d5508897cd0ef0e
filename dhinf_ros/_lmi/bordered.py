"""The static design for a part of a network, against what the subsystems outside it already hold.

A stored proof weighs z by 1, so its scales cannot follow a variable g. Here g is given, and the weight of w moves
instead: a disturbance takes t Bw Bw' from Y, which proves gamma^2 = g / t and is as convex.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array, diagonal, spans, symmetric, tr
from dhinf_ros._lmi.affine import Values, Variable
from dhinf_ros._lmi.draft import Draft
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static

# The variable of a bound is its `shortfall`, 2 - t / t_before, so that the objective stays near 1.
_LEAST_SHORTFALL = 0.75
_MOST_SHORTFALL = 2.0
_LARGEST_ENTRY = 20.0


@dataclass(frozen=True)
class Normalisation:
    """For each bound: the factor from the LMI to the proof, and the bound that was proven before."""

    weights: Mapping[str, float]
    before: Mapping[str, float]


@dataclass(frozen=True)
class Bordered(Static):
    """Its plants come from `bordered`, and have a variable among their given matrices wherever it is held fixed.

    `largest` is the `largest_held` entry of any plant. A solver starts badly if that is far beyond its first slack.
    """

    largest: float = 1.0

    def variables(self, plant: LocalPlant) -> dict[Hashable, Variable]:
        return {label: variable for label, variable in super().variables(plant).items() if label not in plant.given}

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
        leading = np.broadcast_shapes(v["gamma"].shape[:-2], plant.given["g", "gamma"].shape[:-2])
        values = self._completed(plant, v)
        for bound in self.bounds:
            for j in range(1, len(plant.members)):
                values[bound, j] = np.broadcast_to(values[bound, j], (*leading, *values[bound, j].shape[-2:]))
        matrices = []
        for case in self.cases(plant):
            taken = _t(plant, v, case.bound) * (plant.Bw @ tr(plant.Bw))
            matrix = self.inequality(replace(plant, given={"taken": taken}), values, case)
            matrices.append(matrix * min(1.0, _LARGEST_ENTRY / self.largest))
        for bound in self.bounds:
            matrices.append(diagonal(v[bound] - _LEAST_SHORTFALL, _MOST_SHORTFALL - v[bound]))
        return matrices

    def disturbance(self, plant: LocalPlant) -> Array:
        return plant.given["taken"]

    def draft(self, plant: LocalPlant, v: Values) -> Draft:
        draft = super().draft(plant, self._completed(plant, v))
        proofs = {
            bound: replace(proof, gamma=float(proof.gamma / np.sqrt(_t(plant, v, bound).item())))
            for bound, proof in draft.proofs.items()
        }
        return replace(draft, proofs=proofs)

    def _completed(self, plant: LocalPlant, v: Values) -> dict[Hashable, Array]:
        """The variables of the static design."""
        return {**v, **plant.given, **{bound: plant.given["g", bound] for bound in self.bounds}}


def bordered(
    plant: LocalPlant,
    size: int,
    normalisation: Normalisation,
    storages: Mapping[str, Array],
    scales: Mapping[str, Mapping[str, Array]],
) -> LocalPlant:
    """The plant as one of `size` that are solved together.

    Args:
        storages: The Lyapunov block of `gamma`, for each member that keeps its own.
        scales: By bound, for each neighbour outside, the scale of the edge to it.
    """
    given: dict[Hashable, Array] = {}
    for bound, weight in normalisation.weights.items():
        given["g", bound] = np.array([[weight / plant.z_unit**2]])
        given["t", bound] = np.array([[weight / (normalisation.before[bound] * plant.w_unit) ** 2]])
    for j, member in enumerate(plant.members):
        if member.name in storages:
            normalised = storages[member.name] * np.outer(member.x_unit, member.x_unit)
            given["Y", j] = symmetric(normalisation.weights["gamma"] * np.linalg.inv(normalised))
        for bound, weight in normalisation.weights.items():
            if member.name in scales[bound]:
                given |= _edge_variables(plant, bound, j, given, scales[bound][member.name] / weight)
    return replace(plant, network_size=size, given=given)


def largest_held(plant: LocalPlant) -> float:
    """The largest entry of what is held fixed, and 1 at least."""
    held = (value for key, value in plant.given.items() if key[0] not in ("g", "t"))
    return float(max([1.0, *(np.abs(value).max() for value in held)]))


def _edge_variables(plant: LocalPlant, bound: str, j: int, held: Values, scale: Array) -> dict[Hashable, Array]:
    """Undo `Static.scale`: split the form into one on the states, and a square for each input that is heard."""
    ends = (0, j) if plant.lower[j - 1] else (j, 0)
    heard = {0: j in plant.tells, j: j in plant.hears}
    maps = []
    for end in ends:
        member = plant.members[end]
        maps += [member.x_unit[:, None] * held["Y", end], np.diag(member.u_unit if heard[end] else [])]
    to_signals = diagonal(*maps)
    form = to_signals.T @ scale @ to_signals
    places = spans(map(len, maps))
    x = dict(zip(ends, places[::2], strict=True))
    u = dict(zip(ends, places[1::2], strict=True))
    states = np.r_[x[ends[0]], x[ends[1]]]
    on_states = form[np.ix_(states, states)]
    found: dict[Hashable, Array] = {}
    for (source, target), sign in ((ends, 1), (ends[::-1], -1)):
        if heard[source]:
            rows = form[u[source]]
            inverse = np.linalg.inv(rows[:, u[source]])
            found["Q", bound, (source, target)] = symmetric(sign * inverse)
            found["T", bound, (source, target)] = -inverse @ rows[:, np.r_[x[source], x[target]]]
            on_states = on_states - rows[:, states].T @ inverse @ rows[:, states]
    return found | {(bound, j): symmetric(on_states)}


def _t(plant: LocalPlant, v: Values, bound: str) -> Array:
    return plant.given["t", bound] * (_MOST_SHORTFALL - v[bound])
