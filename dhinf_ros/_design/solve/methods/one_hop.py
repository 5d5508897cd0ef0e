"""The methods with one broadcast a sample: state feedback in one convex solve, and output feedback built on it."""

from typing import Any

from dhinf_ros._design.solve.context import Solve, SolverContext
from dhinf_ros._design.solve.methods.base import DesignRequest, Method, Solves, line_search, solve_one_hop
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import BadInput
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.dynamic import Dynamic
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static, StaticH2
from dhinf_ros._network.model import Network


class StaticMethod(Method):
    name = "static"
    hears_inputs = True

    def check(self, network: Network, request: DesignRequest) -> None:
        for name, structure in network.structures.items():
            if not structure.measures_state:
                raise BadInput(
                    f"the static design needs every state measured with no sensor weight, unlike in {name}; use dynamic"
                )
        super().check(network, request)

    def solves(self, context: SolverContext, plants: list[LocalPlant], request: DesignRequest) -> Steps[Solves]:
        design = {"hinf": Static, "h2": StaticH2}[request.objective](request.lossy, request.margin > 0)
        return [(yield from solve_one_hop(context, "static", design, plants))]


class DynamicMethod(Method):
    name = "dynamic"

    def solves(self, context: SolverContext, plants: list[LocalPlant], request: DesignRequest) -> Steps[Solves]:
        """Take lambda = 1/beta from state feedback, which must be feasible if output feedback is."""
        lossy, margin = request.lossy, request.margin > 0
        static = yield from solve_one_hop(context, "multipliers", Static(lossy, margin), plants)
        if not static.solution.points:
            return [static]
        design, found = Dynamic(lossy, margin), static.values()

        def scaled(exponent: float) -> Steps[Solve[Any]]:
            factor, prepared = 2.0**exponent, []
            for plant in plants:
                v = found[plant.name]
                given: dict[object, Any] = {
                    ("lambda", case, block): 1 / (factor * v["beta", case, block])
                    for case in design.cases(plant)
                    for block, _ in case.blocks(plant)
                }
                if lossy:
                    given |= {("X", j): factor * v["Y", j] for j in range(len(plant.members))}
                prepared.append(plant.with_given(given))
            return solve_one_hop(context, "dynamic", design, prepared)

        if not lossy:
            first = yield from scaled(0)
            if first.solution.points:
                return [first]
            return [first, *(yield from line_search(scaled, [2, -2, 4, -4, 7, -7, 10, 14], step=1, refinements=0))]
        solves = yield from line_search(scaled, [1.1, 3.1, 6.1, 9.1, 13.1], step=1, refinements=2, lowest=0)
        for turn, held in enumerate("YX" * 4):
            best = min(solves, key=lambda solve: solve.objective)
            if not best.solution.points or (turn > 2 and best.objective > 0.995 * solves[-3].objective):
                break
            values = best.values()
            prepared = [plant.with_given(_held(values[plant.name], held)) for plant in plants]
            solves.append((yield from solve_one_hop(context, "dynamic", design, prepared)))
        return solves


def _held(v: Values, held: str) -> dict[object, Any]:
    return {key: value for key, value in v.items() if (key[0] if isinstance(key, tuple) else key) in ("lambda", held)}
