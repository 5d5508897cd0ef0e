"""Units that suit the solution, for a design that fails in the units that suit the log.

The log's units make each signal about 1. Where the weights or the disturbances differ by many orders of magnitude,
gamma and the Lyapunov blocks are then far from 1. A design for state feedback tells how far.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, power_of_two
from dhinf_ros._design.solve.context import Solve, SolverContext
from dhinf_ros._design.solve.methods.base import solve_one_hop
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static

_ROUNDS = 4
_NEAR_ONE = 4.0


def with_even_weights(context: SolverContext, static: Solve[Static]) -> Steps[Solve[Any]]:
    """A design for state feedback again, with a unit disturbance and a unit weight on every state.

    A solution can be scaled up to cover any disturbance and any weight. So if this has none, neither has the first.
    """
    even = [replace(plant, Bw=np.eye(plant.n), Cz=np.eye(plant.n, plant.Cz.shape[1])) for plant in static.plants]
    return solve_one_hop(context, "units", Static(static.design.lossy, static.design.margin), even)


def balanced(context: SolverContext, plants: list[LocalPlant]) -> Steps[list[LocalPlant] | None]:
    """The same plants in units in which gamma is near 1, or None if state feedback has no solution either."""
    found = None
    for _ in range(_ROUNDS):
        static = yield from solve_one_hop(context, "units", Static(), plants)
        if not static.solution.points:
            break
        values = next(static.candidates())
        z_factor = float(power_of_two(np.sqrt(values[plants[0].name]["gamma"].item())))
        found = plants = yield from _rescaled(context.site, plants, values, z_factor)
        if 1 / _NEAR_ONE <= z_factor <= _NEAR_ONE:
            break
    return found


def _rescaled(
    site: Site, plants: list[LocalPlant], values: Mapping[str, Values], z_factor: float
) -> Steps[list[LocalPlant]]:
    factors = yield from site.share({plant.name: _x_factor(plant, values[plant.name], z_factor) for plant in plants})
    return [
        plant.in_units([factors[member.name] for member in plant.members], z_factor).with_even_blocks()
        for plant in plants
    ]


def _x_factor(plant: LocalPlant, v: Values, z_factor: float) -> Array:
    """Y becomes near 1, unless z would then be a small difference of large terms."""
    weights = np.abs(plant.Cz[:, : plant.n]).max(axis=0, initial=0) / z_factor
    return power_of_two(1 / np.maximum(v["Y", 0].diagonal() ** -0.5, weights))
