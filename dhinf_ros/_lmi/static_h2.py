"""The static design for the H2 norm: the root of the energy in z, summed over a unit impulse in each entry of w.

With no disturbance in the inequality, an impulse leaves at most g Bw' Y^-1 Bw in z. Scaling Y trades g against the
trace of that matrix, so the least sum of the two also has the least product.
"""

from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array, mirrored
from dhinf_ros._lmi.affine import Values, Variables
from dhinf_ros._lmi.draft import Draft
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static


class StaticH2(Static):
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
