"""From a solver's iterates to local controllers whose certificate holds."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import Claim, LocalController, Proof
from dhinf_ros._controller.proof.certificate import check_groups, check_sums, known_state_inputs
from dhinf_ros._controller.proof.checks import count_exchanges
from dhinf_ros._design.solve.context import UNCERTIFIED, Solve, rounded_up
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate, SolverFailed
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.draft import Draft
from dhinf_ros._network.model import Structure

_Scales = dict[str, dict[str, Array]]
"""By bound, and then by neighbour."""


@dataclass(frozen=True)
class Certified:
    """`clearance` is the least over all nodes; `bottleneck` names the subsystems that limit gamma.

    `earlier_iterate` gives a controller with a slightly higher gamma, if that passes the certificate.
    `stopped_early` says that the solver gave up far from the least gamma.
    `solved` names the subsystems with a new Theta, after a change.
    """

    claim: Claim
    parts: dict[str, LocalController]
    clearance: float
    bottleneck: list[str] = field(default_factory=list)
    earlier_iterate: "Callable[[], Steps[Certified | None]] | None" = None
    stopped_early: bool = False
    solved: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Certifier:
    """Builds every hosted Theta and checks it. All sites get a result, or none does.

    Where `site` is a part of a larger network, `held_scales` has each subsystem's scales of the edges that lead out,
    by bound, and the bounds are `at_least` those of the rest.
    """

    site: Site
    structures: Mapping[str, Structure]
    fits: Mapping[str, Fit]
    request: DesignRequest
    held_scales: Mapping[str, _Scales] = field(default_factory=dict)
    at_least: Mapping[str, float] = field(default_factory=dict)

    def first_passing(self, solve: Solve[Any]) -> Steps[Certified | None]:
        """From the best iterate that passes."""
        for values in solve.candidates():
            if certified := (yield from self._certified(solve, values)):
                return certified
        return None

    def earlier_iterate(self, solve: Solve[Any]) -> Steps[Certified | None]:
        """From the first iterate whose gamma is near the last one's."""
        return self._certified(solve, solve.first_within(_thresholds.CONCESSION))

    def _certified(self, solve: Solve[Any], values: Mapping[str, Values]) -> Steps[Certified | None]:
        values = yield from self.request.method.completed(self.site, solve, values)
        try:
            with np.errstate(all="ignore"):
                drafts = {plant.name: solve.design.draft(plant, values[plant.name]) for plant in solve.plants}
        except np.linalg.LinAlgError:
            drafts = {}  # the iterate is too near singular to give a controller
        return (yield from self.of_drafts(drafts))

    def of_drafts(
        self, drafts: Mapping[str, Draft], completed: Callable[[LocalController], LocalController] = lambda part: part
    ) -> Steps[Certified | None]:
        """A site that has no drafts gives an empty mapping. Each part is `completed` before it is checked."""
        site = self.site
        if (yield from site.anywhere(not drafts)) or (claim := (yield from self._claim(drafts))) is None:
            return None
        parts = yield from self._parts(drafts, list(claim.bounds))
        parts = {name: completed(part) for name, part in parts.items()}
        clearance = yield from least_clearance(site, parts, claim)
        if not clearance > 1:
            return None
        exchanges = 1 if claim.messaging.broadcasts else (yield from count_exchanges(site, parts))
        return None if exchanges is None else Certified(replace(claim, exchanges=exchanges), parts, clearance)

    def theta(self, name: str, draft: Draft) -> Array:
        """That of a subsystem's draft, with its known states."""
        return _with_known_states(self._members(name), draft, ())

    def _members(self, name: str) -> dict[str, Structure]:
        return {member: self.structures[member] for member in (name, *self.structures[name].neighbors)}

    def _claim(self, drafts: Mapping[str, Draft]) -> Steps[Claim | None]:
        request = self.request
        gammas = np.array([[proof.gamma for proof in draft.proofs.values()] for draft in drafts.values()])
        if request.objective == "h2":
            agreed = np.sqrt((yield from self.site.agree(np.square(gammas).sum(axis=0), np.add))) * (1 + 1e-9)
        else:
            agreed = yield from self.site.maximum(gammas.max(axis=0))
        if not np.isfinite(agreed).all():
            return None
        named = zip(next(iter(drafts.values())).proofs, agreed, strict=True)
        bounds: dict[str, Any] = {bound: max(rounded_up(value), self.at_least.get(bound, 0)) for bound, value in named}
        return Claim(request.method.name, margin=request.margin, objective=request.objective, **bounds)

    def _parts(self, drafts: Mapping[str, Draft], bounds: list[str]) -> Steps[dict[str, LocalController]]:
        """The lower end of an edge sends its scales, so that both ends hold the same bits."""
        outgoing = {
            (name, other): np.ravel([proof.scales[other] for proof in drafts[name].proofs.values() if name < other])
            for name, other in self.site.edges()
            if other not in drafts[name].group
        }
        scales: dict[str, _Scales] = {
            name: {bound: {} for bound in bounds} | copy.deepcopy(self.held_scales.get(name, {})) for name in drafts
        }
        for (sender, name), entries in (yield from self.site.exchange(outgoing)).items():
            if sender < name:
                size = math.isqrt(len(entries) // len(bounds))
                for bound, scale in zip(bounds, entries.reshape(-1, size, size), strict=True):
                    scales[name][bound][sender] = scale
        parts = {}
        for name in filter(drafts.__contains__, self.structures):
            parts[name] = _local_controller(self._members(name), self.fits[name], drafts[name], scales[name])
        return parts


def least_clearance(site: Site, parts: Mapping[str, LocalController], claim: Claim) -> Steps[float]:
    """The whole network's clearance over rounding error. Above 1, the certificate holds."""
    around = yield from parts_around(site, None, parts, claim)
    try:
        yield from check_sums(site, parts.values(), claim)
        least = check_groups(around, parts, claim)
    except NoCertificate:
        least = 0.0
    return float(-(yield from site.maximum([-least]))[0])


def with_bounds(site: Site, certified: Certified, bounds: Mapping[str, Any]) -> Steps[Certified]:
    """The same Thetas and proofs, checked for these higher bounds. Raises `SolverFailed` if rounding forbids them."""
    claim = replace(certified.claim, **bounds)
    clearance = yield from least_clearance(site, certified.parts, claim)
    if not clearance > 1:
        raise SolverFailed(UNCERTIFIED)
    return replace(certified, claim=claim, clearance=clearance, earlier_iterate=None)


def _local_controller(members: dict[str, Structure], fit: Fit, draft: Draft, received: _Scales) -> LocalController:
    """A draft with its known states and its proofs. `received` has the scales that are not its own to choose."""
    own = next(iter(members.values()))
    outer = [other for other in own.neighbors if other not in draft.group]
    proofs = {}
    for bound, proof in draft.proofs.items():
        scales = proof.scales | received[bound]
        proofs[bound] = Proof(proof.storage, {other: scales[other] for other in outer}, proof.multipliers)
    return LocalController(
        structures=members,
        order=draft.order + own.known_size,
        sends=draft.sends,
        receives=draft.receives,
        thetas={missing: _with_known_states(members, draft, missing) for missing in draft.thetas},
        point=fit.point,
        models=fit.models,
        proofs=proofs,
        premise=fit.premise,
        noise_test=fit.noise_test,
        group=draft.group,
    )


def _with_known_states(members: Mapping[str, Structure], draft: Draft, missing: tuple[str, ...]) -> Array:
    """The design measures the known states. Here they move into xi, and Theta updates them."""
    own, theta = next(iter(members.values())), draft.thetas[missing]
    if not own.known_size:
        return theta
    xi, known, s, y = selectors(draft.order, own.known_size, sum(draft.receives), len(own.C))
    theta = theta @ np.vstack([xi, s, known, y])
    picked, outputs = known_state_inputs(members, draft.order + own.known_size, draft.receives, missing)
    rows = own.known.following(picked, outputs, theta[len(theta) - own.m :])
    return np.vstack([theta[: draft.order], rows, theta[draft.order :]])
