"""Dissipativity of the open loop, for every consistent model. With no neighbours this is the lumped test.

    x+' P x+ - x' P x - p' (fixed + t varied) p + lambda (|H p|^2 - |d|^2) + Supply < 0,   x+ = Mhat p + R d

The least t is sought; `fixed` and `varied` are given.
"""

from collections.abc import Hashable

import numpy as np

from dhinf_ros._arrays import Array, beside, diagonal, selectors, symmetric, tr
from dhinf_ros._lmi.affine import Values, Variable, Variables
from dhinf_ros._lmi.plant import LocalPlant

# Keeps P from zero, where an unstable mode that y does not see would leave no dual ray to find.
_LEAST_STORAGE = 1e-6


class Dissipation:
    def variables(self, plant: LocalPlant) -> dict[Hashable, Variable]:
        v = Variables(plant)
        v.everyones("t", kind=0, cost=1.0)
        own, *neighbors = plant.members
        for j, other in enumerate(neighbors, 1):
            ends = (0, j) if plant.lower[j - 1] else (j, 0)
            v.directed(
                ("S", j), 1, ends, own.n + own.m * (j in plant.tells) + other.n + other.m * (j in plant.hears), None
            )
        v.private("P", plant.n)
        v.private("lambda", 1)
        return v

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
        P, multiplier, d = v["P"], v["lambda"], plant.R.shape[-1]
        p, _ = selectors(plant.Mhat.shape[-1], d)
        x, following = p[: plant.n], beside(plant.Mhat, plant.R)
        rate = plant.given["fixed"] + v["t"] * plant.given["varied"]
        edges = sum(
            (1 if lower else -1) * (edge @ p).T @ v["S", j] @ (edge @ p)
            for j, (lower, edge) in enumerate(zip(plant.lower, edge_signals(plant), strict=True), 1)
        )
        uncertain = diagonal(tr(plant.H) @ plant.H, -np.eye(d))
        change = tr(following) @ P @ following - x.T @ P @ x
        return [
            symmetric(p.T @ rate @ p - change - multiplier * uncertain - edges),
            P - _LEAST_STORAGE * np.eye(plant.n),
        ]


def edge_signals(plant: LocalPlant) -> list[Array]:
    """For each edge, the rows that pick its signal out of p: each end's state, and its input if the other hears it."""
    picks = selectors(*(member.n for member in plant.members), plant.m, *(plant.members[j].m for j in plant.hears))
    states, u = picks[: len(plant.members)], picks[len(plant.members)]
    heard = dict(zip(plant.hears, picks[len(plant.members) + 1 :], strict=True))
    edges = []
    for j, lower in enumerate(plant.lower, 1):
        ours, theirs = [states[0], u] if j in plant.tells else [states[0]], [states[j], heard.get(j, u[:0])]
        edges.append(np.vstack([*ours, *theirs] if lower else [*theirs, *ours]))
    return edges
