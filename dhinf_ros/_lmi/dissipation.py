"""The least g for which a given system is dissipative. No gain is sought, so each inequality is linear as it stands.

    s+' P s+ - s' P s + |z|^2 - g |w|^2 + sum_k lambda_k (|H_k p|^2 - |d_k|^2) + Supply < 0

That is for a loop under given gains. In an analysis, the supply rate takes the place of g |w|^2 - |z|^2. For a group
with no edge to others, P drops out: the rest must be negative at every frequency.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from dhinf_ros._arrays import Array, tr
from dhinf_ros._lmi.affine import Values, Variable

_G, _STORAGE, _MULTIPLIERS, _SCALE = range(4)
_LEAST_STORAGE = 1e-6  # keeps P from zero, where an unstable loop would leave no dual ray to find


@dataclass(frozen=True)
class OuterEdge:
    """`ends` are the subsystems' numbers, the lower first. `sign` is that of its scale, and `signal` its rows.

    Those are only the entries of the edge's whole signal that the other end uses. `unused` has a sign for each of
    the others: that of a scale under which their owner pays for them.
    """

    ends: tuple[int, int]
    sign: int
    signal: Array
    unused: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class GroupLoop:
    """A group's loop, as quadratic forms and rows on (s, w, each d, the signals of its outer neighbours).

    A node that leads no group takes part with a loop of no states.

    Attributes:
        number: That of the node, which is one of `nodes`.
        next_state: The rows of s+.
        performance: The form |z|^2, and `disturbance` the form |w|^2.
        uncertainties: The form |H p|^2 - |d|^2 of each uncertainty.
        unheard: The form of the squares of its own entries that are `unused`, summed over the edges.
        fallback: The same loop while its messages are lost, if that must be covered too.
        elsewhere: The same group at other places of its range. Each has its own P and multipliers, but the same scales.
    """

    name: str
    number: int
    nodes: int
    next_state: Array
    performance: Array
    disturbance: Array
    uncertainties: tuple[Array, ...] = ()
    edges: tuple[OuterEdge, ...] = ()
    unheard: Array | float = 0.0
    fallback: "GroupLoop | None" = None
    elsewhere: tuple["GroupLoop", ...] = ()

    @property
    def places(self) -> list["GroupLoop"]:
        return [self, *self.elsewhere]

    @property
    def cases(self) -> list["GroupLoop"]:
        return [self, self.fallback] if self.fallback else [self]

    @property
    def given(self) -> dict[object, Array]:
        """It has no matrices beside these."""
        return {}

    @property
    def shape(self) -> Hashable:
        """As `Data.shape`."""
        edges = tuple((edge.sign, edge.signal.shape) for edge in self.edges)
        return self.next_state.shape, len(self.uncertainties), edges, len(self.cases), len(self.elsewhere)


def _supplied(loop: GroupLoop, v: Values, place: int = 0) -> Array:
    """What the disturbance and the uncertainties bring, less z."""
    uncertainties = sum(
        v["lambda", k] * form for k, form in enumerate(loop.uncertainties, place * len(loop.uncertainties))
    )
    return np.asarray(v["g"] * loop.disturbance - loop.performance - uncertainties)


class WithStorage:
    """Each group has its own P and multipliers, and shares a scale with each outer neighbour's group."""

    def variables(self, plant: GroupLoop) -> dict[Hashable, Variable]:
        places = range(len(plant.places))
        multipliers = range(len(plant.uncertainties) * len(places))
        return {
            "g": Variable(_G, (-1, -1), plant.nodes, 1, cost=1 / plant.nodes),
            **{("P", k): Variable(_STORAGE, (plant.number, -1 - k), 1, len(plant.next_state)) for k in places},
            **{("lambda", k): Variable(_MULTIPLIERS, (plant.number, k), 1, 1) for k in multipliers},
            **{("S", j): Variable(_SCALE, edge.ends, 2, len(edge.signal)) for j, edge in enumerate(plant.edges)},
        }

    def formula(self, plant: GroupLoop, v: Values) -> list[Array]:
        states = plant.next_state.shape[-2]
        if not states:
            return [v["g"]]
        present = np.eye(states, plant.next_state.shape[-1])
        inequalities = []
        for place, loop in enumerate(plant.places):
            P = v["P", place]
            for case in loop.cases:
                change = tr(case.next_state) @ P @ case.next_state - present.T @ P @ present
                supply = sum(one.sign * tr(one.signal) @ v["S", j] @ one.signal for j, one in enumerate(case.edges))
                inequalities.append(_supplied(case, v, place) - change - supply)
            inequalities.append(P - _LEAST_STORAGE * np.eye(states))
        return inequalities


class AtFrequencies:
    """Each node is one frequency, with the forms on the real and imaginary parts of (w, each d). All share all."""

    def variables(self, plant: GroupLoop) -> dict[Hashable, Variable]:
        multipliers: dict[Hashable, Variable] = {
            ("lambda", k): Variable(_MULTIPLIERS, (-1, k), plant.nodes, 1) for k in range(len(plant.uncertainties))
        }
        return {"g": Variable(_G, (-1, -1), plant.nodes, 1, cost=1 / plant.nodes), **multipliers}

    def formula(self, plant: GroupLoop, v: Values) -> list[Array]:
        return [_supplied(plant, v)]
