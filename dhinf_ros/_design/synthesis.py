"""From consistency sets to certified local controllers. A ROS node runs these steps for its own subsystem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.certificate import check_local, known_state_rows, signal_size
from dhinf_ros._controller.local import METHODS, Claim, LocalController, Method, Proof
from dhinf_ros._controller.loop import count_exchanges
from dhinf_ros._design.searches import Alpha, bounded_attempt, dynamic_attempts, elimination_attempts, static_attempts
from dhinf_ros._design.solving import Attempt, Workshop, rounded_up
from dhinf_ros._errors import BadInput, NoCertificate, SolverFailed
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.draft import Draft
from dhinf_ros._lmi.elimination import Elimination
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.validation import unknown
from dhinf_ros._solver.site import Site, Steps
from dhinf_ros._uncertainty.fitting import Fit


@dataclass(frozen=True)
class Request:
    method: Method
    lossy: bool
    alpha: Alpha = None


@dataclass(frozen=True)
class Certified:
    """`clearance` is the least over all nodes; `bottleneck` names the subsystems that limit gamma."""

    claim: Claim
    parts: dict[str, LocalController]
    clearance: float
    bottleneck: list[str]


def request_for(network: Network, method: str | None = None, alpha: Alpha = None) -> Request:
    """Choose the default method, and refuse one that does not fit the network."""
    partial = [name for name, structure in network.structures.items() if not structure.measures_state]
    method = method or ("dynamic" if partial else "static")
    lossy = network.keys.link_loss == "any"
    if method not in METHODS:
        raise BadInput(f"method: {unknown('method', method, METHODS)}")
    if method == "static" and partial:
        raise BadInput(
            f"the static design needs every state measured with no sensor weight, unlike in {partial[0]}; use dynamic"
        )
    if method == "elimination" and lossy:
        raise BadInput("link_loss: any needs the static or the dynamic design, not elimination")
    if alpha is not None and method != "elimination":
        raise BadInput(f"alpha is for the elimination method, but the method is {method}")
    if alpha is not None and alpha != "common" and (isinstance(alpha, str) or not 0 < alpha < np.inf):
        raise BadInput(f"alpha: found {alpha!r}, expected a positive number or 'common'")
    for name, structure in network.structures.items():
        if structure.D.any():
            raise BadInput(f"subsystems.{name}.feedthrough: found a non-zero matrix, which only analysis can take")
    if not any(structure.Cz.any() or structure.integrators for structure in network.structures.values()):
        raise BadInput("weights: found only zeros, expected something to keep small")
    return Request(cast(Method, method), lossy, alpha if alpha is None or alpha == "common" else float(alpha))


def synthesis(
    shop: Workshop, structures: Mapping[str, Structure], fits: Mapping[str, Fit], request: Request
) -> Steps[Certified]:
    plants = yield from local_plants(shop.site, structures, fits)
    if request.method == "static":
        attempts = yield from static_attempts(shop, plants, request.lossy)
    elif request.method == "dynamic":
        attempts = yield from dynamic_attempts(shop, plants, request.lossy)
    else:
        attempts = yield from elimination_attempts(shop, plants, request.alpha)
    solved = sorted((attempt for attempt in attempts if attempt.solution.points), key=lambda attempt: attempt.objective)
    if not solved:
        decided = min(attempts, key=lambda attempt: attempt.solution.status != "infeasible")
        what = f"no {request.method} controller is proven for every model that fits the log"
        if len(attempts) > 1 or isinstance(request.alpha, float):
            what += f", with the {len(attempts)} choice(s) of multipliers tried"
        raise (yield from shop.refusal(decided.solution, what))
    second_chances = (1e4, 1e2) if request.method == "elimination" else solved[1:3]
    for choice in (solved[0], *second_chances):
        attempt = choice if isinstance(choice, Attempt) else (yield from bounded_attempt(shop, solved[0], choice))
        for values in attempt.candidates():
            certified = yield from _certify(shop.site, structures, fits, request, attempt, values)
            if certified:
                return replace(certified, bottleneck=(yield from shop.blamed(attempt.solution)))
    raise SolverFailed("the solver failed: none of its solutions passed the certificate. This does not rule one out")


def _certify(
    site: Site,
    structures: Mapping[str, Structure],
    fits: Mapping[str, Fit],
    request: Request,
    attempt: Attempt[Any],
    values: Mapping[str, Values],
) -> Steps[Certified | None]:
    """Build every hosted Theta and check it. All sites return a result, or none does."""
    drafts = yield from _drafts(site, attempt, values)
    (failed,) = yield from site.maximum([drafts is None])
    if failed or drafts is None:
        return None
    proofs = next(iter(drafts.values())).proofs
    gammas = yield from site.maximum([proof.gamma for proof in proofs.values()])
    if not np.isfinite(gammas).all():
        return None
    claim = Claim(request.method, rounded_up(gammas[0]), rounded_up(gammas[1]) if request.lossy else None)

    # The lower end of an edge sends its scales, so that both ends hold the same bits.
    incoming = yield from site.exchange(
        {
            (name, other): np.ravel([proof.scales[other] for proof in drafts[name].proofs.values() if name < other])
            for name, other in site.edges()
        }
    )
    parts, least = {}, np.inf
    for name, draft in drafts.items():
        own, received = structures[name], {}
        for other, sent, taken in zip(own.neighbors, draft.sends, draft.receives, strict=True):
            if other < name:
                size = signal_size(own, sent, claim) + signal_size(structures[other], taken, claim)
                received[other] = incoming[other, name].reshape(len(proofs), size, size)
        parts[name] = _local_controller(own, fits[name], draft, received)
        try:
            least = min(least, check_local(parts[name], claim, structures))
        except NoCertificate:
            least = 0.0
            break
    least = -(yield from site.maximum([-least]))[0]
    if not least > 1:
        return None
    if request.method == "elimination":
        exchanges = yield from count_exchanges(site, parts)
        if exchanges is None:
            return None
        claim = replace(claim, exchanges=exchanges)
    return Certified(claim, {name: parts[name] for name in structures if name in parts}, float(least), [])


def _drafts(site: Site, attempt: Attempt[Any], values: Mapping[str, Values]) -> Steps[dict[str, Draft] | None]:
    design = attempt.design
    more: dict[str, list[Any]] = {plant.name: [] for plant in attempt.plants}
    if isinstance(design, Elimination):
        extended = yield from _extended_scales(site, design, attempt.plants, values)
        more = {name: [scales] for name, scales in extended.items()}
    try:
        with np.errstate(all="ignore"):
            return {plant.name: design.draft(plant, values[plant.name], *more[plant.name]) for plant in attempt.plants}
    except np.linalg.LinAlgError:
        return None


def _extended_scales(
    site: Site, design: Elimination, plants: list[LocalPlant], values: Mapping[str, Values]
) -> Steps[dict[str, dict[int, Array]]]:
    """Matrix roots may round differently on two processors, so the lower end computes them for both."""
    outgoing = {}
    for plant in plants:
        for j, other in enumerate(plant.members[1:], 1):
            try:
                scale = design.extended_scale(values[plant.name], j) if plant.lower[j - 1] else np.empty(0)
            except np.linalg.LinAlgError:
                scale = np.full(9 * (plant.n + other.n) ** 2, np.nan)
            outgoing[plant.name, other.name] = scale.ravel()
    scales = outgoing | (yield from site.exchange(outgoing))
    return {
        plant.name: {
            j: scales[min(plant.name, other.name), max(plant.name, other.name)].reshape(2 * [3 * (plant.n + other.n)])
            for j, other in enumerate(plant.members[1:], 1)
        }
        for plant in plants
    }


def _local_controller(own: Structure, fit: Fit, draft: Draft, received: Mapping[str, Array]) -> LocalController:
    proofs = {
        bound: Proof(
            proof.storage,
            {other: received[other][index] if other in received else proof.scales[other] for other in own.neighbors},
            proof.multipliers,
        )
        for index, (bound, proof) in enumerate(draft.proofs.items())
    }
    return LocalController(
        structure=own,
        order=draft.order + own.known_states,
        sends=draft.sends,
        receives=draft.receives,
        thetas={missing: _with_known_states(own, draft, theta) for missing, theta in draft.thetas.items()},
        point=fit.point,
        models=fit.models,
        proofs=proofs,
        premise=fit.premise,
        noise_test=fit.noise_test,
    )


def _with_known_states(own: Structure, draft: Draft, theta: Array) -> Array:
    """The design measures the known states. Here they move into xi, and Theta updates them."""
    if not own.known_states:
        return theta
    xi, known, s, y = selectors(draft.order, own.known_states, sum(draft.receives), len(own.C))
    theta = theta @ np.vstack([xi, s, known, y])
    rows = known_state_rows(own, known, y, theta[len(theta) - own.m :])
    return np.vstack([theta[: draft.order], rows, theta[draft.order :]])
