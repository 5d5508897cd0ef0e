"""From consistency sets to certified local controllers. A ROS node runs these steps for its own subsystem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.local import Claim, LocalController, Proof
from dhinf_ros._controller.proof.certificate import check_local, check_sums, known_state_inputs
from dhinf_ros._controller.proof.exchanges import count_exchanges
from dhinf_ros._design.solve.balancing import balanced, with_even_weights
from dhinf_ros._design.solve.context import Solve, SolverContext, rounded_up
from dhinf_ros._design.solve.methods import METHODS
from dhinf_ros._design.solve.methods.base import Alpha, Request, Solves
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate, SolverFailed
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.draft import Draft
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.validation import unknown

# Building Theta magnifies rounding. A solution that lies further inside its LMIs can bear that, at a higher gamma.
_ROOMS = (1e-8, 1e-6, 1e-4)
_RUNNERS_UP = 3
_CONCESSION = 0.06  # of gamma^2


@dataclass(frozen=True)
class Certified:
    """`clearance` is the least over all nodes; `bottleneck` names the subsystems that limit gamma.

    `earlier_iterate` gives a controller with a slightly higher gamma, if that passes the certificate.
    `stopped_early` says that the solver gave up far from the least gamma.
    """

    claim: Claim
    parts: dict[str, LocalController]
    clearance: float
    bottleneck: list[str]
    earlier_iterate: "Callable[[], Steps[Certified | None]] | None" = None
    stopped_early: bool = False


def request_for(network: Network, method: str | None = None, alpha: Alpha = None) -> Request:
    """Choose the default method, and refuse one that does not fit the network."""
    structures, keys = network.structures.values(), network.keys
    method = method or ("static" if all(own.measures_state for own in structures) else "dynamic")
    if method not in METHODS:
        raise BadInput(f"method: {unknown('method', method, METHODS)}")
    request = Request(METHODS[method], keys.link_loss == "any", alpha, keys.margin, keys.objective)
    request.method.check(network, request)
    if keys.objective == "h2" and method != "static":
        raise BadInput("objective: h2 needs the static design; list the sensors as `outputs`, with no sensor_weight")
    for own in structures:
        if own.D.any():
            raise BadInput(f"subsystems.{own.name}.feedthrough: found a non-zero matrix, which only analysis can take")
        if own.reads_neighbors and (request.lossy or any(network.structures[j].sensor_weight for j in own.neighbors)):
            raise BadInput(
                f"subsystems.{own.name}.filters: a filter on a neighbour's state needs that state exactly and in "
                "every sample, so it rules out link_loss and the neighbour's sensor_weight"
            )
    if not any(own.Cz.any() or own.integrators for own in structures):
        raise BadInput("weights: found only zeros, expected something to keep small")
    return request if alpha is None or alpha == "common" else replace(request, alpha=float(alpha))


def synthesis(
    context: SolverContext, structures: Mapping[str, Structure], fits: Mapping[str, Fit], request: Request
) -> Steps[Certified]:
    """Solve and certify for these structures and sets. Every site gets a result, or all raise the same error."""
    plants = yield from local_plants(context.site, structures, fits, request.margin)
    outcome = yield from _outcome(context, structures, fits, request, plants)
    unsettled = outcome.stopped_early if isinstance(outcome, Certified) else isinstance(outcome, SolverFailed)
    if unsettled and (rescaled := (yield from balanced(context, plants))):
        second = yield from _outcome(context, structures, fits, request, rescaled)
        outcome = min(second, outcome, key=lambda one: one.claim.gamma if isinstance(one, Certified) else np.inf)
    if isinstance(outcome, DhinfError):
        raise outcome
    return outcome


def _outcome(
    context: SolverContext,
    structures: Mapping[str, Structure],
    fits: Mapping[str, Fit],
    request: Request,
    plants: list[LocalPlant],
) -> Steps[Certified | DhinfError]:
    """The design in the units of these plants, or why there is none."""
    method = request.method
    solves = yield from method.solves(context, plants, request)
    solved = sorted((solve for solve in solves if solve.solution.points), key=lambda solve: solve.objective)
    if not solved:
        return (yield from _refusal(context, solves, request))

    def certified_from(solve: Solve[Any]) -> Steps[Certified | None]:
        for values in solve.candidates():
            if certified := (yield from _certify(context.site, structures, fits, request, solve, values)):
                bottleneck = yield from context.blamed(solve.solution)
                certified = replace(certified, bottleneck=bottleneck, stopped_early=solve.solution.stopped_early)
                return replace(certified, earlier_iterate=partial(earlier_iterate, solve, bottleneck))
        return None

    def earlier_iterate(solve: Solve[Any], bottleneck: list[str]) -> Steps[Certified | None]:
        values = next(solve.stopped_within(_CONCESSION).candidates())
        certified = yield from _certify(context.site, structures, fits, request, solve, values)
        return certified and replace(certified, bottleneck=bottleneck)

    if certified := (yield from certified_from(solved[0])):
        return certified
    for retry in method.variations(context, solved[0]):
        if certified := (yield from certified_from((yield from retry()))):
            return certified
    for solve in solved[1 : 1 + _RUNNERS_UP]:
        if certified := (yield from certified_from(solve)):
            return certified
    for room in _ROOMS:
        if certified := (yield from certified_from((yield from solved[0].with_room(room)))):
            return certified
    return SolverFailed("the solver failed: none of its solutions passed the certificate. This does not rule one out")


def _refusal(context: SolverContext, solves: Solves, request: Request) -> Steps[DhinfError]:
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


def least_clearance(site: Site, parts: Mapping[str, LocalController], claim: Claim) -> Steps[float]:
    """The whole network's clearance over rounding error. Above 1, the certificate holds."""
    try:
        yield from check_sums(site, parts.values(), claim)
        least = min(check_local(part, claim) for part in parts.values())
    except NoCertificate:
        least = 0.0
    return float(-(yield from site.maximum([-least]))[0])


def _certify(
    site: Site,
    structures: Mapping[str, Structure],
    fits: Mapping[str, Fit],
    request: Request,
    solve: Solve[Any],
    values: Mapping[str, Values],
) -> Steps[Certified | None]:
    """Build every hosted Theta and check it. All sites return a result, or none does."""
    drafts = drafts_of(solve, values, (yield from request.method.draft_arguments(site, solve, values)))
    (failed,) = yield from site.maximum([not drafts])
    if failed:
        return None
    claim = yield from _claim(site, drafts, request)
    if claim is None:
        return None

    # The lower end of an edge sends its scales, so that both ends hold the same bits.
    incoming = yield from site.exchange(
        {
            (name, other): np.ravel([proof.scales[other] for proof in drafts[name].proofs.values() if name < other])
            for name, other in site.edges()
        }
    )
    parts = {}
    for name, draft in drafts.items():
        members = {member: structures[member] for member in (name, *structures[name].neighbors)}
        received = {}
        for other, sent, taken in zip(structures[name].neighbors, draft.sends, draft.receives, strict=True):
            if other < name:
                size = claim.edge_size(members[name], members[other], sent, taken)
                received[other] = incoming[other, name].reshape(len(claim.bounds), size, size)
        parts[name] = local_controller(members, fits[name], draft, received)
    least = yield from least_clearance(site, parts, claim)
    if not least > 1:
        return None
    if not claim.messaging.broadcasts:
        exchanges = yield from count_exchanges(site, parts)
        if exchanges is None:
            return None
        claim = replace(claim, exchanges=exchanges)
    return Certified(claim, {name: parts[name] for name in structures if name in parts}, least, [])


def drafts_of(
    solve: Solve[Any], values: Mapping[str, Values], arguments: Mapping[str, tuple[Any, ...]]
) -> dict[str, Draft]:
    """Empty if the iterate is too near singular to give a controller."""
    try:
        with np.errstate(all="ignore"):
            return {p.name: solve.design.draft(p, values[p.name], *arguments[p.name]) for p in solve.plants}
    except np.linalg.LinAlgError:
        return {}


def _claim(site: Site, drafts: Mapping[str, Draft], request: Request) -> Steps[Claim | None]:
    gammas = np.array([[proof.gamma for proof in draft.proofs.values()] for draft in drafts.values()])
    if request.objective == "h2":
        agreed = np.sqrt((yield from site.agree(np.square(gammas).sum(axis=0), np.add))) * (1 + 1e-9)
    else:
        agreed = yield from site.maximum(gammas.max(axis=0))
    if not np.isfinite(agreed).all():
        return None
    bounds: dict[str, Any] = dict(zip(next(iter(drafts.values())).proofs, map(rounded_up, agreed), strict=True))
    return Claim(request.method.name, margin=request.margin, objective=request.objective, **bounds)


def local_controller(
    members: dict[str, Structure], fit: Fit, draft: Draft, received: Mapping[str, Array]
) -> LocalController:
    """A draft with its known states and its proofs. `received` has the scales of the edges whose upper end it is."""
    own = next(iter(members.values()))
    proofs = {
        bound: Proof(
            proof.storage,
            {other: received[other][index] if other in received else proof.scales[other] for other in own.neighbors},
            proof.multipliers,
        )
        for index, (bound, proof) in enumerate(draft.proofs.items())
    }
    return LocalController(
        structures=members,
        order=draft.order + own.known_size,
        sends=draft.sends,
        receives=draft.receives,
        thetas={missing: _with_known_states(members, draft, theta) for missing, theta in draft.thetas.items()},
        point=fit.point,
        models=fit.models,
        proofs=proofs,
        premise=fit.premise,
        noise_test=fit.noise_test,
    )


def _with_known_states(members: Mapping[str, Structure], draft: Draft, theta: Array) -> Array:
    """The design measures the known states. Here they move into xi, and Theta updates them."""
    own = next(iter(members.values()))
    if not own.known_size:
        return theta
    xi, known, s, y = selectors(draft.order, own.known_size, sum(draft.receives), len(own.C))
    theta = theta @ np.vstack([xi, s, known, y])
    picked, outputs = known_state_inputs(members, draft.order + own.known_size, draft.receives)
    rows = own.known.following(picked, outputs, theta[len(theta) - own.m :])
    return np.vstack([theta[: draft.order], rows, theta[draft.order :]])
