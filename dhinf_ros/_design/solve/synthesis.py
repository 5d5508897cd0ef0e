"""One design for given structures and sets. Every numerical retry is behind `synthesis`.

The log's units make each signal about 1. Where the weights or the disturbances differ by many orders of magnitude,
gamma and the Lyapunov blocks are then far from 1. A design for state feedback tells how far.

Three steps follow where double precision does not suffice, and none of them changes the certificate:

- If state feedback ends undecided, it is solved with a unit disturbance and a unit weight on every state. Whether a
  solution exists does not depend on those, so a ray found there refuses the design too.
- Building a dynamic Theta magnifies rounding. If no solution passes the certificate, the LMIs are solved again with
  some room kept inside them.
- If the solver has still failed, or has given up far from the optimum, the design is repeated in units in which gamma
  and the Lyapunov blocks of state feedback are near 1, and the lower gamma is kept.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, power_of_two
from dhinf_ros._design.solve.certifying import Certified, Certifier
from dhinf_ros._design.solve.context import UNCERTIFIED, Solve, SolverContext
from dhinf_ros._design.solve.methods.base import DesignRequest, Retry, Solves, solve_one_hop
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import DhinfError, SolverFailed
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._network.model import Structure

# Building Theta magnifies rounding. A solution that lies further inside its LMIs can bear that, at a higher gamma.
_ROOMS = (1e-8, 1e-6, 1e-4)
_RUNNERS_UP = 3
_ROUNDS = 4
_NEAR_ONE = 4.0


def synthesis(
    context: SolverContext, structures: Mapping[str, Structure], fits: Mapping[str, Fit], request: DesignRequest
) -> Steps[Certified]:
    """Solve and certify for these structures and sets. Every site gets a result, or all raise the same error."""
    plants = yield from local_plants(context.site, structures, fits, request.margin, priced=True)
    certifier = Certifier(context.site, structures, fits, request)
    outcome = yield from _outcome(context, certifier, plants)
    unsettled = outcome.stopped_early if isinstance(outcome, Certified) else isinstance(outcome, SolverFailed)
    if unsettled and (rescaled := (yield from balanced(context, plants))):
        second = yield from _outcome(context, certifier, rescaled)
        outcome = min(second, outcome, key=lambda one: one.claim.gamma if isinstance(one, Certified) else np.inf)
    if isinstance(outcome, DhinfError):
        raise outcome
    return outcome


def _outcome(context: SolverContext, certifier: Certifier, plants: list[LocalPlant]) -> Steps[Certified | DhinfError]:
    """The design in the units of these plants, or why there is none."""
    request = certifier.request
    solves = yield from request.method.solves(context, plants, request)
    feasible = sorted((solve for solve in solves if solve.solution.points), key=lambda solve: solve.objective)
    if not feasible:
        return (yield from _refusal(context, solves, request))
    best = feasible[0]
    in_order: list[Solve[Any] | Retry] = [
        best,
        *request.method.variations(context, best),
        *feasible[1 : 1 + _RUNNERS_UP],
        *(partial(best.with_room, room) for room in _ROOMS),
    ]
    for one in in_order:
        solve = one if isinstance(one, Solve) else (yield from one())
        if certified := (yield from certifier.first_passing(solve)):
            return replace(
                certified,
                bottleneck=(yield from context.blamed(solve.solution)),
                stopped_early=solve.solution.stopped_early,
                earlier_iterate=partial(certifier.earlier_iterate, solve),
            )
    return SolverFailed(UNCERTIFIED)


def _refusal(context: SolverContext, solves: Solves, request: DesignRequest) -> Steps[DhinfError]:
    decided = min(solves, key=lambda solve: solve.solution.status != "infeasible")
    if decided.solution.status == "failed" and isinstance(decided.design, Static):
        even = yield from with_even_weights(context, decided)
        if even.solution.status == "infeasible":
            decided = even
    what = f"no {request.method.name} controller is proven for every model that fits the log"
    if request.margin:
        what += f" and an actuator error of {request.margin:g}"
    if len(solves) > 1 or isinstance(request.alpha, float):
        what += f", with the {len(solves)} choice(s) of multipliers tried"
    return (yield from context.refusal(decided.solution, what))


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
        values = static.values()
        z_factor = float(power_of_two(np.sqrt(values[plants[0].name]["gamma"].item())))
        found = plants = yield from _rescaled(context.site, plants, values, z_factor)
        if 1 / _NEAR_ONE <= z_factor <= _NEAR_ONE:
            break
    return found


def _rescaled(
    site: Site, plants: list[LocalPlant], values: Mapping[str, Values], z_factor: float
) -> Steps[list[LocalPlant]]:
    factors = yield from site.share({plant.name: _x_factor(plant, values[plant.name], z_factor) for plant in plants})
    rescaled = [plant.in_units([factors[member.name] for member in plant.members], z_factor) for plant in plants]
    return [replace(plant, blocks=tuple(block.even() for block in plant.blocks)) for plant in rescaled]


def _x_factor(plant: LocalPlant, v: Values, z_factor: float) -> Array:
    """Y becomes near 1, unless z would then be a small difference of large terms."""
    weights = np.abs(plant.Cz[:, : plant.n]).max(axis=0, initial=0) / z_factor
    return power_of_two(1 / np.maximum(v["Y", 0].diagonal() ** -0.5, weights))
