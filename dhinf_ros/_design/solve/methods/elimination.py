"""The paper's method, with a search over its multiplier alpha."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dhinf_ros._arrays import power_of_two
from dhinf_ros._design.solve.context import Solve, SolverContext
from dhinf_ros._design.solve.methods.base import DesignRequest, Method, Retry, Solves, line_search, solve_one_hop
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import BadInput
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.elimination import Elimination, extended_scale, with_projections
from dhinf_ros._lmi.one_hop import Case
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static
from dhinf_ros._network.model import Network
from dhinf_ros._solver.problem import Accuracy

# Building Theta needs room inside the LMIs; this gap leaves it, at 0.25% of gamma.
_ACCURACY = Accuracy(5e-3)
_REACHES = (1e4, 1e2)


class EliminationMethod(Method):
    name = "elimination"
    covers_margin = False

    def check(self, network: Network, request: DesignRequest) -> None:
        alpha = request.alpha
        if request.lossy:
            raise BadInput("link_loss: any needs the static or the dynamic design, not elimination")
        if request.margin or any(own.reads_neighbors for own in network.structures.values()):
            raise BadInput("a margin, or a filter on a neighbour's state, needs the static or the dynamic design")
        if alpha is not None and alpha != "common" and (isinstance(alpha, str) or not 0 < alpha < np.inf):
            raise BadInput(f"alpha: found {alpha!r}, expected a positive number or 'common'")

    def solves(self, context: SolverContext, plants: list[LocalPlant], request: DesignRequest) -> Steps[Solves]:
        """A number is the paper's alpha. Else search a common one, or a factor on each node's own."""
        alpha = request.alpha
        static = yield from solve_one_hop(context, "multipliers", Static(), plants)
        if not static.solution.points:
            return [static]
        # State feedback tells the units in which P, g and alpha are near 1, which these LMIs need.
        found, projected, own = static.values(), [], {}
        for plant in plants:
            v = found[plant.name]
            z_factor = float(power_of_two(np.sqrt(v["gamma"].item())))
            x_factors = [power_of_two(np.sqrt(v["Y", j].diagonal())) for j in range(len(plant.members))]
            own_alpha = _own_alpha(plant, v) / z_factor**2
            d_factor = float(power_of_two(own_alpha**-0.5))
            rescaled = plant.in_units(x_factors, z_factor)
            projected.append(with_projections(replace(rescaled, blocks=(rescaled.models.in_unit(d_factor),))))
            own[plant.name] = own_alpha * d_factor**2
        base = {plant.name: (plant.models.unit / plant.z_unit) ** 2 for plant in projected}

        def scaled(exponent: float) -> Steps[Solve[Any]]:
            prepared = [plant.with_given({"alpha": base[plant.name] * 2.0**exponent}) for plant in projected]
            return _solve(context, Elimination(), prepared)

        if isinstance(alpha, float):
            return [(yield from scaled(np.log2(alpha)))]
        if alpha is None:
            base, start = own, 0.0
        else:
            (bottleneck, *_) = (yield from context.blamed(static.solution)) or [next(iter(context.site.graph))]
            (start,) = yield from context.site.maximum(
                [np.log2(own[bottleneck] / base[bottleneck]) if bottleneck in own else -np.inf]
            )
        starts = [start + shift for shift in (0, 1, -1, 2, -2, 4, -4, 7, -7, 10)]
        return (yield from line_search(scaled, starts, step=1, refinements=1 if alpha is None else 2))

    def variations(self, context: SolverContext, best: Solve[Any]) -> list[Retry]:
        return [partial(_solve, context, Elimination(reach), best.plants) for reach in _REACHES]

    def completed(self, site: Site, solve: Solve[Any], values: Mapping[str, Values]) -> Steps[Mapping[str, Values]]:
        """With each edge's Xe. Matrix roots may round differently on two processors, so the lower end sends it."""
        edges = [(plant, j, other) for plant in solve.plants for j, other in enumerate(plant.members[1:], 1)]
        outgoing = {}
        for plant, j, other in edges:
            try:
                scale = extended_scale(values[plant.name], j) if plant.lower[j - 1] else np.empty(0)
            except np.linalg.LinAlgError:
                scale = np.full(9 * (plant.n + other.n) ** 2, np.nan)
            outgoing[plant.name, other.name] = scale.ravel()
        scales = outgoing | (yield from site.exchange(outgoing))
        completed = {name: dict(own) for name, own in values.items()}
        for plant, j, other in edges:
            lower, higher = sorted((plant.name, other.name))
            completed[plant.name]["Xe", j] = scales[lower, higher].reshape(3 * (plant.n + other.n), -1)
        return completed


def _solve(context: SolverContext, design: Elimination, plants: list[LocalPlant]) -> Steps[Solve[Any]]:
    unit = plants[0].z_unit / plants[0].w_unit
    return context.solve("elimination", design, plants, _ACCURACY, lambda g: float(np.sqrt(max(g, 0)) * unit))


def _own_alpha(plant: LocalPlant, v: Values) -> float:
    """g / beta. With next to no uncertainty beta is arbitrary, and an alpha of the size of P is best conditioned."""
    if np.abs(plant.models.R).max() * np.abs(plant.models.H).max() < 1e-6:
        return float(v["gamma"].item() / np.linalg.eigvalsh(v["Y", 0])[0])
    return float((v["gamma"] / v["beta", Case("gamma", ()), 0]).item())
