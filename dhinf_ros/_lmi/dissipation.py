"""Dissipativity of the open loop, for every consistent model. With no neighbours this is the lumped test.

    x+' P x+ - x' P x - p' (fixed + t varied) p + lambda (|H p|^2 - |d|^2) + Supply < 0,   x+ = Mhat p + R d

The least t is sought; `fixed` and `varied` are given.
"""

from collections.abc import Hashable

import numpy as np

from dhinf_ros._arrays import Array, beside, diagonal, selectors, symmetric, tr
from dhinf_ros._lmi.affine import Values, Variable, Variables, supply
from dhinf_ros._lmi.plant import LocalPlant

# Keeps P from zero, where an unstable mode that y does not see would leave no dual ray to find.
_LEAST_STORAGE = 1e-6


class Dissipation:
    def variables(self, plant: LocalPlant) -> dict[Hashable, Variable]:
        v = Variables(plant)
        v.everyones("t", kind=0, cost=1.0)
        v.edges("S", kind=1, sizes=[member.n for member in plant.members])
        v.private("P", plant.n)
        v.private("lambda", 1)
        return v

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
        P, multiplier, d = v["P"], v["lambda"], plant.R.shape[-1]
        p, _ = selectors(plant.Mhat.shape[-1], d)
        x, following = p[: plant.n], beside(plant.Mhat, plant.R)
        rate = plant.given["fixed"] + v["t"] * plant.given["varied"]
        edges = diagonal(supply(plant, v, "S", [member.n for member in plant.members]), np.zeros(2 * [plant.m + d]))
        uncertain = diagonal(tr(plant.H) @ plant.H, -np.eye(d))
        change = tr(following) @ P @ following - x.T @ P @ x
        return [
            symmetric(p.T @ rate @ p - change - multiplier * uncertain - edges),
            P - _LEAST_STORAGE * np.eye(plant.n),
        ]
