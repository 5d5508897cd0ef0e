"""The static one-hop design: u_i = sum_j K_ij x_j over the node and its neighbours, K_ij = L_ij Y_j^-1."""

import numpy as np

from dhinf_ros._arrays import Array, above, beside, diagonal, mirrored, tr
from dhinf_ros._lmi.affine import Values, Variables, supply
from dhinf_ros._lmi.one_hop import Case, OneHop, Pattern
from dhinf_ros._lmi.plant import LocalPlant


class Static(OneHop):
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
            v.private(("beta", case), 1)

    def inequality(self, plant: LocalPlant, v: Values, case: Case) -> Array:
        sizes = self.signal_sizes(plant)
        Y, beta, g, R, Bw = v["Y", 0], v["beta", case], v[case.bound], plant.R, plant.Bw
        L = beside(*(v.get(("L", case.missing, j), np.zeros((plant.m, n))) for j, n in enumerate(sizes)))
        Pm = above(diagonal(*(v["Y", j] for j in range(len(sizes)))), L)
        return mirrored(
            [
                [diagonal(Y, np.zeros(2 * [sum(sizes[1:])])) - supply(plant, v, case.bound, sizes)],
                [plant.Mhat @ Pm, Y - beta * (R @ tr(R)) - Bw @ tr(Bw)],
                [plant.H @ Pm, None, beta * np.eye(plant.H.shape[-2])],
                [plant.Cz @ Pm, None, None, g * np.eye(plant.Cz.shape[-2])],
            ]
        )

    def gain(self, plant: LocalPlant, v: Values, missing: Pattern, j: int) -> Array:
        return v["L", missing, j] @ np.linalg.inv(plant.members[j].C @ v["Y", j])

    def coordinates(self, plant: LocalPlant, v: Values, j: int) -> Array:
        return np.linalg.inv(v["Y", j]) / plant.members[j].x_unit

    def storage(self, plant: LocalPlant, v: Values) -> Array:
        return v["Y", 0]

    def multiplier(self, plant: LocalPlant, v: Values, case: Case) -> float:
        return float(1 / v["beta", case].item())
