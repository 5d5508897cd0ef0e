"""Solving again for a circle of subsystems, while all others keep their Theta and their proofs.

A subsystem of the circle that has a neighbour outside is on its rim. It keeps its Lyapunov block and the scale of
that edge, so the neighbour's inequality does not change.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.proof.certificate import check_local
from dhinf_ros._design.change.scope import Previous
from dhinf_ros._design.search.candidates import Candidate
from dhinf_ros._design.solve.context import Solve, SolverContext, rounded_up
from dhinf_ros._design.solve.synthesis import Certified, drafts_of, least_clearance, local_controller
from dhinf_ros._distributed.graph import Graph, offline_tree
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.bordered import Bordered, Normalisation, bordered, largest_held
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._solver.problem import Accuracy

SOLVING = "solving around the change"
CHECKING = "checking every inequality"

_ACCURACY = Accuracy(2e-3)
_Solved = tuple[Claim, dict[str, LocalController]]


def normalisation_of(site: Site, former: Previous, w_unit: float) -> Steps[Normalisation]:
    """The bounds' proofs share one Y, so their Lyapunov blocks differ by factors that are the same on every node."""
    bounds = former.claim.bounds
    ratios = np.zeros(len(bounds))
    if part := next((former.parts[name] for name in site.hosted if name in former.parts), None):
        ratios = np.array([part.proofs[bound].storage.trace() for bound in bounds])
        ratios /= ratios[0]
    weights = (former.claim.gamma * w_unit) ** 2 * (yield from site.maximum(ratios))
    return Normalisation(dict(zip(bounds, weights.tolist(), strict=True)), bounds)


def kept_part(part: LocalController, candidate: Candidate) -> LocalController:
    """The same Theta and proofs, among its neighbours as they are now."""
    return replace(part, structures={member: candidate.structures[member] for member in part.structures})


@dataclass
class Circle:
    """`plants` are those of the hosted subsystems, and `members` the subsystems that solve again."""

    context: SolverContext
    former: Previous
    candidate: Candidate
    plants: Mapping[str, LocalPlant]
    normalisation: Normalisation
    members: list[str]

    def certified(self) -> Steps[Certified | None]:
        """The whole network's new controller. All sites return one, or none does."""
        site, former = self.context.site, self.former
        self.context.announce(SOLVING)
        storages = yield from self._held_storages()
        bounds = np.array(list(former.claim.bounds.values()))
        parts: dict[str, LocalController] = {}
        for piece in self._pieces():
            solved = yield from self._solved(piece, storages)
            bounds = np.maximum(bounds, list(solved[0].bounds.values()) if solved else np.inf)
            parts |= solved[1] if solved else {}
        bounds = yield from site.maximum(bounds)
        if not np.isfinite(bounds).all():
            return None
        self.context.announce(CHECKING)
        claim = self._claim(bounds)
        parts = {name: parts.get(name) or kept_part(former.parts[name], self.candidate) for name in site.hosted}
        clearance = yield from least_clearance(site, parts, claim)
        return Certified(claim, parts, clearance, []) if clearance > 1 else None

    def _claim(self, bounds: Array) -> Claim:
        named: dict[str, Any] = dict(zip(self.former.claim.bounds, bounds.tolist(), strict=True))
        return replace(self.former.claim, **named)

    def _held_storages(self) -> Steps[dict[str, Array]]:
        """The Lyapunov blocks that stay, of those in the circle and next to it."""
        site, inside = self.context.site, set(self.members)
        near = {member for name in self.members for member in (name, *site.graph[name])}
        storages = {
            name: self.former.parts[name].proofs["gamma"].storage
            for name in near
            if name in self.plants and not inside.issuperset((name, *site.graph[name]))
        }
        outgoing = {
            (name, other): np.ravel(storages.get(name, ()))
            for name in sorted(near & self.plants.keys())
            for other in site.graph[name]
            if name in inside or other in inside
        }
        for (sender, _), entries in (yield from site.exchange(outgoing)).items():
            if len(entries):
                storages[sender] = entries.reshape(2 * [round(np.sqrt(len(entries)))])
        return storages

    def _pieces(self) -> Iterator[Site]:
        """The connected pieces of the circle that are hosted here. They share no variable, so each is solved alone."""
        site = self.context.site
        for graph in _components(site.graph, self.members):
            if site.whole:
                yield Site(graph, tree=offline_tree(graph))
            elif site.hosted[0] in graph:
                yield Site(graph, site.hosted[0])

    def _solved(self, piece: Site, storages: Mapping[str, Array]) -> Steps[_Solved | None]:
        claim = self.former.claim
        plants = [
            bordered(self.plants[name], len(piece.graph), self.normalisation, storages, self._held_scales(piece, name))
            for name in piece.hosted
        ]
        (largest,) = yield from piece.maximum([max(map(largest_held, plants))])
        design = Bordered(claim.gamma_lossy is not None, claim.gamma_margin is not None, float(largest))

        def about_gamma(objective: float) -> float:
            return float(claim.gamma / np.sqrt(max(2 - design.shown_gamma(objective) ** 2, 1e-12)))

        solve = yield from replace(self.context, site=piece).solve("static", design, plants, _ACCURACY, about_gamma)
        for values in solve.candidates():
            if solved := (yield from self._checked(piece, solve, values)):
                return solved
        return None

    def _held_scales(self, piece: Site, name: str) -> dict[str, dict[str, Array]]:
        outside = [other for other in self.context.site.graph[name] if other not in piece.graph]
        return {
            bound: {other: self.former.parts[name].proofs[bound].scales[other] for other in outside}
            for bound in self.former.claim.bounds
        }

    def _checked(self, piece: Site, solve: Solve[Any], values: Mapping[str, Values]) -> Steps[_Solved | None]:
        """The parts of one iterate, if every inequality of the piece holds."""
        drafts = drafts_of(solve, values, dict.fromkeys(piece.hosted, ()))
        gammas = np.array([[proof.gamma for proof in draft.proofs.values()] for draft in drafts.values()])
        before = self.former.claim.bounds
        proven = yield from piece.maximum(gammas.max(axis=0) if drafts else np.full(len(before), np.inf))
        if not np.isfinite(proven).all():
            return None
        claim = self._claim(np.maximum(list(map(rounded_up, proven)), list(before.values())))
        # The lower end of an edge sends its scales, so that both ends hold the same bits.
        incoming = yield from piece.exchange(
            {
                (name, other): np.ravel([proof.scales[other] for proof in drafts[name].proofs.values() if name < other])
                for name, other in piece.edges()
            }
        )
        structures, parts = self.candidate.structures, {}
        for name, draft in drafts.items():
            held = self._held_scales(piece, name)
            scales = {other: np.array([held[bound][other] for bound in before]) for other in held["gamma"]}
            for other in piece.graph[name]:
                if other < name:
                    size = round(np.sqrt(len(incoming[other, name]) / len(before)))
                    scales[other] = incoming[other, name].reshape(len(before), size, size)
            members = {member: structures[member] for member in (name, *structures[name].neighbors)}
            parts[name] = local_controller(members, self.candidate.fits[name], draft, scales)
        (failed,) = yield from piece.maximum([not all(_holds(part, claim) for part in parts.values())])
        return None if failed else (claim, parts)


def _holds(part: LocalController, claim: Claim) -> bool:
    try:
        return check_local(part, claim) > 1
    except NoCertificate:
        return False


def _components(graph: Graph, names: list[str]) -> Iterator[dict[str, list[str]]]:
    inside, left = set(names), set(names)
    for start in names:
        if start not in left:
            continue
        left.remove(start)
        found = [start]
        for name in found:
            reached = [other for other in graph[name] if other in left]
            left.difference_update(reached)
            found += reached
        yield {name: [other for other in graph[name] if other in inside] for name in found}
