"""The static one-hop design: u_i = sum_j K_ij x_j over the node and its neighbours, K_ij = L_ij Y_j^-1.

Where a node's input acts on a neighbour within the sample, the two share a matrix T and a positive Q. The neighbour
takes the input as T times the pair's states, plus a remainder r. The node pays r' Q^-1 r in its inequality, and the
neighbour gains as much in its own. That is exact if the input depends on the pair alone, and it stays convex.

With no disturbance in the inequality, an impulse leaves at most g Bw' Y^-1 Bw in z. Scaling Y trades g against the
trace of that matrix, so the least sum of the two also has the least product.

With Pm = [blkdiag(Y_j ...); L], g = gamma^2, and a dot for the transpose of the mirrored block, the LMI is

    [ blkdiag(Y_i, 0) - Supply   .                          .        .   ]
    [ Mhat Pm                    Y_i - beta R R' - Bw Bw'   .        .   ]  > 0
    [ H Pm                       0                          beta I   .   ]
    [ Cz Pm                      0                          0        g I ]

A margin adds a second copy with the same Y and L. An actuator's error commutes with the model and its filters, so
that copy has two more blocks like (R, H), each with its own beta. The objective is then gamma^2 + gamma_margin^2 / 4.
"""

from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array, above, beside, diagonal, mirrored, selectors, tr
from dhinf_ros._lmi.affine import Values, Variables, supply
from dhinf_ros._lmi.draft import Draft
from dhinf_ros._lmi.one_hop import Case, OneHop, Pattern
from dhinf_ros._lmi.plant import LocalPlant

_FIRST_INPUT_KIND = 10


class Static(OneHop):
    """The design for the H-infinity norm."""

    def order(self, n: int) -> int:
        return 0

    def signal_sizes(self, plant: LocalPlant) -> list[int]:
        return [member.n for member in plant.members]

    def declare(self, plant: LocalPlant, v: Variables) -> None:
        v.members("Y", kind=4)
        for missing in self.patterns(plant):
            for j, member in enumerate(plant.members):
                if j not in missing:
                    v.private(("L", missing, j), plant.m, member.n)
        for case in self.cases(plant):
            for number, _ in case.blocks(plant):
                v.private(("beta", case, number), 1)
        for index, bound in enumerate(self.bounds):
            for ends in [*((j, 0) for j in plant.hears), *((0, j) for j in plant.tells)]:
                source, target = (plant.members[end] for end in ends)
                kind = _FIRST_INPUT_KIND + 2 * index
                v.directed(("T", bound, ends), kind, ends, source.m, source.n + target.n)
                v.directed(("Q", bound, ends), kind + 1, ends, source.m, None)

    def inequality(self, plant: LocalPlant, v: Values, case: Case) -> Array:
        """The module's LMI. Its first block is on the members' states, and on the remainder of each input it hears."""
        sizes, bound = self.signal_sizes(plant), case.bound
        picks = selectors(*sizes, *(plant.members[j].m for j in plant.hears))
        states, remainders = picks[: len(sizes)], dict(zip(plant.hears, picks[len(sizes) :], strict=True))

        def announced(source: int, target: int) -> Array:
            return v["T", bound, (source, target)] @ above(states[source], states[target])

        gains = [v.get(("L", case.missing, j), np.zeros((plant.m, n))) for j, n in enumerate(sizes)]
        u = beside(*gains, np.zeros((plant.m, sum(map(len, remainders.values())))))
        heard = [announced(j, 0) + v["Q", bound, (j, 0)] @ r for j, r in remainders.items()]
        Pm = above(*(v["Y", j] @ x for j, x in enumerate(states)), u, *heard)
        stored = diagonal(v["Y", 0], np.zeros(2 * [sum(sizes[1:])])) - supply(plant, v, bound, sizes)
        following = v["Y", 0] - self.disturbance(plant)
        paid = []
        for number, block in case.blocks(plant):
            beta = v["beta", case, number]
            following = following - beta * (block.R @ tr(block.R))
            paid.append((block.H @ Pm, beta * np.eye(block.H.shape[-2])))
        paid.append((plant.Cz @ Pm, v[bound] * np.eye(plant.Cz.shape[-2])))
        paid += [(u - announced(0, j), v["Q", bound, (0, j)]) for j in plant.tells]
        rows = [(plant.Mhat @ Pm, following), *paid]
        first = diagonal(stored, *(v["Q", bound, (j, 0)] for j in plant.hears))
        return mirrored([[first], *([signal, *[None] * index, weight] for index, (signal, weight) in enumerate(rows))])

    def disturbance(self, plant: LocalPlant) -> Array:
        """What a disturbance of unit energy takes from Y."""
        return plant.Bw @ tr(plant.Bw)

    def scale(self, plant: LocalPlant, v: Values, bound: str, j: int, pair: Array) -> Array:
        """An input that the other end hears follows its owner's states in the edge's signal."""
        if j not in plant.hears + plant.tells:
            return super().scale(plant, v, bound, j, pair)
        own, other = plant.members[0], plant.members[j]
        x, u, x_j, u_j = selectors(own.n, own.m * (j in plant.tells), other.n, other.m * (j in plant.hears))
        both = pair @ np.vstack([x, x_j])
        states = {0: both[: own.n], j: both[own.n :]}
        scale = both.T @ v[bound, j] @ both
        for (source, target), inputs, sign in (((0, j), u, 1), ((j, 0), u_j, -1)):
            if len(inputs):
                announced = v["T", bound, (source, target)] @ np.vstack([states[source], states[target]])
                remainder = inputs / plant.members[source].u_unit[:, None] - announced
                scale += sign * remainder.T @ np.linalg.solve(v["Q", bound, (source, target)], remainder)
        return scale

    def gain(self, plant: LocalPlant, v: Values, missing: Pattern, j: int) -> Array:
        return v["L", missing, j] @ np.linalg.inv(plant.members[j].C @ v["Y", j])

    def coordinates(self, plant: LocalPlant, v: Values, j: int) -> Array:
        return np.linalg.inv(v["Y", j]) / plant.members[j].x_unit

    def storage(self, plant: LocalPlant, v: Values) -> Array:
        return v["Y", 0]

    def multiplier(self, v: Values, case: Case, block: int) -> float:
        return float(1 / v["beta", case, block].item())


class StaticH2(Static):
    """The design for the H2 norm. It has no Bw Bw' in the LMI, and minimises g + trace W with W > Bw' Y^-1 Bw."""

    def declare(self, plant: LocalPlant, v: Variables) -> None:
        super().declare(plant, v)
        v.private("W", plant.Bw.shape[-1])
        v.private("trace", 1, cost=1.0)

    def disturbance(self, plant: LocalPlant) -> Array:
        return np.zeros((plant.n, plant.n))

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
        trace = np.einsum("...ii->...", v["W"])[..., None, None]
        return [*super().formula(plant, v), mirrored([[v["W"]], [plant.Bw, v["Y", 0]]]), v["trace"] - trace]

    def shown_gamma(self, objective: float) -> float:
        return max(objective, 0) / 2

    def draft(self, plant: LocalPlant, v: Values) -> Draft:
        """Each proof's gamma is this node's share: the network's is the root of their summed squares."""
        draft, logged = super().draft(plant, v), plant.Bw.shape[-1]
        proofs = {
            bound: replace(proof, gamma=float(np.sqrt(proof.storage.diagonal()[-logged:].sum())))
            for bound, proof in draft.proofs.items()
        }
        return replace(draft, proofs=proofs)
