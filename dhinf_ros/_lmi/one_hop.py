"""What the static and the dynamic design share: one broadcast a sample, and patterns of lost messages."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from dhinf_ros._arrays import Array, diagonal, spans, symmetric
from dhinf_ros._lmi.affine import Values, Variable, Variables
from dhinf_ros._lmi.draft import Draft, DraftProof
from dhinf_ros._lmi.plant import LocalPlant, Uncertainty

Pattern = tuple[int, ...]
"""The members whose message is missing."""

_EVERY_PATTERN_UP_TO = 2
_COSTS = {"gamma": 1.0, "gamma_lossy": 1.0, "gamma_margin": 0.25}
_KINDS = {"gamma": (0, 2), "gamma_lossy": (1, 3), "gamma_margin": (5, 6)}  # of a bound's g, and of its scales


@dataclass(frozen=True)
class Case:
    """One copy of a node's inequality: for a pattern, with the scales and the g of one bound."""

    bound: str
    missing: Pattern

    def blocks(self, plant: LocalPlant) -> list[tuple[int, Uncertainty]]:
        """The uncertainties that it covers, with their numbers."""
        return list(enumerate(plant.blocks if self.bound == "gamma_margin" else plant.blocks[:1]))


@dataclass(frozen=True)
class OneHop(ABC):
    """With `lossy` the gain also proves `gamma_lossy`, and with `margin` it proves `gamma_margin`."""

    lossy: bool = False
    margin: bool = False

    def patterns(self, plant: LocalPlant) -> list[Pattern]:
        neighbors = tuple(range(1, len(plant.members)))
        if not self.lossy or not neighbors:
            return [()]
        if len(neighbors) > _EVERY_PATTERN_UP_TO:
            return [(), neighbors]
        return [pattern for size in range(len(neighbors) + 1) for pattern in combinations(neighbors, size)]

    @property
    def bounds(self) -> list[str]:
        wanted = {"gamma": True, "gamma_lossy": self.lossy, "gamma_margin": self.margin}
        return [bound for bound in wanted if wanted[bound]]

    def shown_gamma(self, objective: float) -> float:
        """About the gamma, in normalised units, of an iterate with this objective."""
        return float(np.sqrt(max(objective, 0) / sum(_COSTS[bound] for bound in self.bounds)))

    def cases(self, plant: LocalPlant) -> list[Case]:
        return [
            Case(bound, pattern)
            for bound in self.bounds
            for pattern in (self.patterns(plant) if bound == "gamma_lossy" else [()])
        ]

    def variables(self, plant: LocalPlant) -> dict[Hashable, Variable]:
        v = Variables(plant)
        for bound in self.bounds:
            v.everyones(bound, kind=_KINDS[bound][0], cost=_COSTS[bound])
            v.edges(bound, kind=_KINDS[bound][1], sizes=self.signal_sizes(plant))
        self.declare(plant, v)
        return v

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
        return [self.inequality(plant, v, case) for case in self.cases(plant)]

    def draft(self, plant: LocalPlant, v: Values) -> Draft:
        """Theta and its proofs. The LMIs weigh w by 1 and z by 1/g, so the proofs are multiplied by g."""
        maps = [self.coordinates(plant, v, j) for j in range(len(plant.members))]
        storage = self.storage(plant, v)
        state = maps[0][: len(storage), : len(storage)]
        proofs = {}
        for bound in self.bounds:
            weight = v[bound].item() * plant.z_unit**2
            scales = {
                plant.members[j].name: symmetric(weight * self.scale(plant, v, bound, j, diagonal(maps[0], maps[j])))
                for j, lower in enumerate(plant.lower, 1)
                if lower
            }
            proofs[bound] = DraftProof(
                gamma=float(np.sqrt(weight)) / plant.w_unit,
                storage=symmetric(weight * state.T @ storage @ state),
                scales=scales,
                multipliers=[
                    weight * self.multiplier(v, case, number) / block.unit**2
                    for case in self.cases(plant)
                    for number, block in case.blocks(plant)
                    if case.bound == bound
                ],
            )
        return replace(self.unproven_draft(plant, v), proofs=proofs)

    def unproven_draft(self, plant: LocalPlant, v: Values) -> Draft:
        """The Thetas alone."""
        thetas = {
            tuple(plant.members[j].name for j in pattern): self._theta(plant, v, pattern)
            for pattern in self.patterns(plant)
        }
        sizes = [self.order(member.n) + len(member.C) for member in plant.members]
        return Draft(self.order(plant.n), [sizes[0]] * len(plant.lower), sizes[1:], thetas, {})

    def scale(self, plant: LocalPlant, v: Values, bound: str, j: int, pair: Array) -> Array:
        """The scale of the edge to member j, on the signals that `pair` takes to those of the LMI."""
        return pair.T @ v[bound, j] @ pair

    def _theta(self, plant: LocalPlant, v: Values, missing: Pattern) -> Array:
        """From (xi, s, y) to (xi+, o, u) in the user's units, where every o is (xi, y)."""
        order, own = self.order(plant.n), plant.members[0]
        units = [np.concatenate([member.x_unit[: self.order(member.n)], member.y_unit]) for member in plant.members]
        columns = spans([order, *map(len, units[1:]), len(own.y_unit)])
        broadcast = [*range(order), *range(columns[-1].start, columns[-1].stop)]
        gains = np.zeros((order + plant.m, columns[-1].stop))
        for j, unit in enumerate(units):
            if j not in missing:
                gains[:, columns[j] if j else broadcast] = self.gain(plant, v, missing, j) / unit
        gains *= np.concatenate([own.x_unit[:order], plant.u_unit])[:, None]
        return np.vstack([gains[:order], *[np.eye(gains.shape[1])[broadcast]] * len(plant.lower), gains[order:]])

    @abstractmethod
    def order(self, n: int) -> int:
        """The size of xi for a plant of n states."""

    @abstractmethod
    def signal_sizes(self, plant: LocalPlant) -> list[int]:
        """The size of what each member puts on an edge's scale."""

    @abstractmethod
    def declare(self, plant: LocalPlant, v: Variables) -> None:
        """Add the variables beside each bound's g and scales."""

    @abstractmethod
    def inequality(self, plant: LocalPlant, v: Values, case: Case) -> Array:
        """The matrix that must be positive definite, as (nodes, probes, size, size)."""

    @abstractmethod
    def gain(self, plant: LocalPlant, v: Values, missing: Pattern, j: int) -> Array:
        """From member j's (xi, y) to this node's (xi+, u), in normalised units."""

    @abstractmethod
    def coordinates(self, plant: LocalPlant, v: Values, j: int) -> Array:
        """From member j's (xi, x, v) in the user's units to its signal in the LMI."""

    @abstractmethod
    def storage(self, plant: LocalPlant, v: Values) -> Array:
        """The Lyapunov block, on the node's own `coordinates`."""

    @abstractmethod
    def multiplier(self, v: Values, case: Case, block: int) -> float:
        """The weight lambda of |H p|^2 - |d|^2 for the uncertainty of that number."""
