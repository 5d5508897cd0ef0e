"""One candidate's design for a changed network: a circle of subsystems solves again, and widens until that is enough.

A subsystem of the circle that has a neighbour outside is on its rim. It keeps its Lyapunov block and the scale of
that edge, so the neighbour's inequality does not change.

The circle widens by a hop while it has no solution or gamma grows too much, and after some hops it doubles. If even the
whole network cannot keep gamma, the smallest circle that comes near the best one is taken.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import BOUNDS, Claim, LocalController
from dhinf_ros._controller.record import Attempt
from dhinf_ros._design.change.scope import Previous
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.candidates import Candidate
from dhinf_ros._design.search.room import NO_ROOM
from dhinf_ros._design.search.search import Found, failed_attempt, with_room
from dhinf_ros._design.solve.certifying import Certified, Certifier, with_bounds
from dhinf_ros._design.solve.context import Infeasible, SolverContext
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._distributed.graph import Graph, connected_pieces, offline_tree, with_neighbors
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import SolverFailed
from dhinf_ros._lmi.bordered import Bordered, Normalisation, bordered, largest_held
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._solver.problem import Accuracy

SOLVING = "solving around the change"
CHECKING = "checking every inequality"
_ACCURACY = Accuracy(2e-3)


@dataclass(frozen=True)
class Widening:
    """`growth` is the share by which a bound of the `previous` controller may grow."""

    designer: Designer
    previous: Previous
    growth: float

    def best(self, candidate: Candidate) -> Steps[Found[Certified]]:
        """The smallest circle whose bounds are near the previous ones, or failing that near the best of any circle.

        Shaped gains are not chosen for gamma, so for them the smallest circle that has a proof will do.
        A circle that leaves room for one sample goes before any that does not.
        """
        previous = self.previous
        graph = self.designer.context.site.graph
        candidate = yield from self.designer.tuned(candidate)
        found: list[Found[Certified]] = []
        for members in _circles(graph, self.designer.scope.changed):
            try:
                found.append((yield from self._with_room((yield from self._of_circle(candidate, members)))))
            except (Infeasible, SolverFailed) as error:
                if len(members) == len(graph) and not found:
                    raise
                self._note(members, failed_attempt(candidate, error))
                continue
            loses_room = found[-1].lacks_room and previous.claim.has_room is not False
            if not loses_room and (previous.is_shaped or self._near(found[-1].result.claim, previous.claim)):
                break
        eligible = [one for one in found if not one.lacks_room] or found
        least = min((one.result.claim for one in eligible), key=lambda claim: claim.gamma)
        near = [one for goal in (previous.claim, least) for one in eligible if self._near(one.result.claim, goal)]
        for one in found:
            if one is not near[0]:
                cause = "its bounds grow too much, or a smaller circle is as good"
                cause = NO_ROOM if one.lacks_room > near[0].lacks_room else cause
                self._note(one.result.solved, candidate.attempt("passed over", cause, one.gamma, one.gain))
        return near[0]

    def _with_room(self, plain: Found[Certified]) -> Steps[Found[Certified]]:
        """The same circle with a price on its commands' moves, where it needs one."""
        graph = self.designer.context.site.graph
        members = plain.result.solved
        calmed = partial(self.designer.calmed, held=with_neighbors(graph, set(graph) - set(members)))

        def attempt(candidate: Candidate) -> Steps[Found[Certified] | None]:
            try:
                return (yield from self._of_circle(candidate, members))
            except (Infeasible, SolverFailed) as error:
                self._note(members, failed_attempt(candidate, error))
                return None

        return with_room(plain, calmed, attempt)

    def _of_circle(self, candidate: Candidate, members: list[str]) -> Steps[Found[Certified]]:
        """Shaped gains outside the circle stay, but every proof is then made anew."""
        designer = self.designer
        outside = set(designer.context.site.graph) - set(members)
        if self.previous.is_shaped:
            candidate = yield from designer.shaped(candidate, keeping=outside)
        if self.previous.is_shaped or not outside:
            certified = yield from self._at_least_as_before(candidate, (yield from designer.certified(candidate)))
        else:
            certified = yield from Circle(
                designer.context, self.previous, designer.request, candidate, members
            ).certified()
        return (yield from self._judged(candidate, replace(certified, solved=members)))

    def _note(self, members: list[str], attempt: Attempt) -> None:
        self.designer.context.attempts.append(attempt.model_copy(update={"circle": len(members)}))

    def _near(self, claim: Claim, other: Claim) -> bool:
        allowed = dict.fromkeys(BOUNDS, self.growth) | {"gamma_margin": _thresholds.MARGIN_LENIENCE * self.growth}
        return all(value / other.bounds[bound] - 1 <= allowed[bound] for bound, value in claim.bounds.items())

    def _at_least_as_before(self, candidate: Candidate, certified: Certified) -> Steps[Certified]:
        if not (candidate.has_memory and self.designer.network.estimated):
            return certified
        # The previous bounds may have been raised to cover richer models, whose logs are not here.
        before = self.previous.claim.bounds
        raised = {bound: max(value, before[bound]) for bound, value in certified.claim.bounds.items()}
        return (yield from with_bounds(self.designer.context.site, certified, raised))

    def _judged(self, candidate: Candidate, certified: Certified) -> Steps[Found[Certified]]:
        """On the richer model of each subsystem that has new data, and with the others at the centre of their sets."""
        if not (certified.solved and self.designer.network.estimated):
            return Found(candidate, certified, certified.claim.gamma)
        self.designer.context.announce("testing on a richer model")
        found = yield from self.designer.judged(candidate, certified)
        found = yield from self.designer.with_raised_bounds(found)
        gain = max(claim.richer_gain or 0.0 for claim in (found.result.claim, self.previous.claim))
        certified = replace(found.result, claim=replace(found.result.claim, richer_gain=gain))
        return replace(found, result=certified, loose=False)  # the kept sets allow for no smaller structure


def _circles(graph: Graph, changed: list[str]) -> Iterator[list[str]]:
    """From the changed subsystems to the whole network."""
    members = changed
    hops = 0
    while len(members) < len(graph):
        yield members
        before = len(members)
        for _ in range(1 if hops < _thresholds.SINGLE_HOPS else hops):
            members = with_neighbors(graph, members)
            hops += 1
        if len(members) == before:
            break
    yield list(graph)


def normalisation_of(site: Site, previous: Previous, w_unit: float) -> Steps[Normalisation]:
    """The bounds' proofs share one Y, so their Lyapunov blocks differ by factors that are the same on every node."""
    bounds = previous.claim.bounds
    ratios = np.zeros(len(bounds))
    if part := next((previous.parts[name] for name in site.hosted if name in previous.parts), None):
        ratios = np.array([part.proofs[bound].storage.trace() for bound in bounds])
        ratios /= ratios[0]
    weights = (previous.claim.gamma * w_unit) ** 2 * (yield from site.maximum(ratios))
    return Normalisation(dict(zip(bounds, weights.tolist(), strict=True)), bounds)


@dataclass
class Circle:
    """The `members` solve again for the least gamma, against the proofs that the others hold."""

    context: SolverContext
    previous: Previous
    request: DesignRequest
    candidate: Candidate
    members: list[str]

    def certified(self) -> Steps[Certified]:
        """The whole network's new controller. All sites return one, or all raise `Infeasible` or `SolverFailed`."""
        site = self.context.site
        claim = self.previous.claim
        plants = yield from local_plants(
            site, self.candidate.structures, self.candidate.fits, claim.margin, priced=True
        )
        self._plants = {plant.name: plant for plant in plants}
        self._normalisation = yield from normalisation_of(site, self.previous, plants[0].w_unit)
        self.context.announce(SOLVING)
        storages = yield from self._held_storages()
        bounds = np.array(list(claim.bounds.values()))
        parts: dict[str, LocalController] = {}
        for piece in self._pieces():
            solved = yield from self._solved(piece, storages)
            bounds = np.maximum(bounds, list(solved.claim.bounds.values()) if solved else np.inf)
            parts |= solved.parts if solved else {}
        bounds = yield from site.maximum(bounds)
        if not np.isfinite(bounds).all():
            raise Infeasible("no controller was found that fits the proofs of the others")
        self.context.announce(CHECKING)
        parts = {name: parts.get(name) or self._kept(name) for name in site.hosted}
        named = dict(zip(claim.bounds, bounds.tolist(), strict=True))
        return (yield from with_bounds(site, Certified(claim, parts, clearance=0.0), named))

    def _kept(self, name: str) -> LocalController:
        """The same Theta and proofs, among its neighbours as they are now."""
        part = self.previous.parts[name]
        return replace(part, structures={member: self.candidate.structures[member] for member in part.structures})

    def _held_storages(self) -> Steps[dict[str, Array]]:
        """The Lyapunov blocks that stay, of those in the circle and next to it."""
        site = self.context.site
        inside = set(self.members)
        near = {member for name in self.members for member in (name, *site.graph[name])}
        storages = {
            name: self.previous.parts[name].proofs["gamma"].storage
            for name in near
            if name in self._plants and not inside.issuperset((name, *site.graph[name]))
        }
        outgoing = {
            (name, other): np.ravel(storages.get(name, ()))
            for name in sorted(near & self._plants.keys())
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
        for graph in connected_pieces(site.graph, self.members):
            if site.whole:
                yield Site(graph, tree=offline_tree(graph))
            elif site.hosted[0] in graph:
                yield Site(graph, site.hosted[0])

    def _solved(self, piece: Site, storages: Mapping[str, Array]) -> Steps[Certified | None]:
        claim = self.previous.claim
        held = {name: self._held_scales(piece, name) for name in piece.hosted}
        plants = [
            bordered(self._plants[name], len(piece.graph), self._normalisation, storages, held[name])
            for name in piece.hosted
        ]
        (largest,) = yield from piece.maximum([max(map(largest_held, plants))])
        design = Bordered(claim.gamma_lossy is not None, claim.gamma_margin is not None, float(largest))

        def about_gamma(objective: float) -> float:
            return float(claim.gamma / np.sqrt(max(2 - design.shown_gamma(objective) ** 2, 1e-12)))

        solve = yield from replace(self.context, site=piece).solve("static", design, plants, _ACCURACY, about_gamma)
        certifier = Certifier(piece, self.candidate.structures, self.candidate.fits, self.request, held, claim.bounds)
        return (yield from certifier.first_passing(solve))

    def _held_scales(self, piece: Site, name: str) -> dict[str, dict[str, Array]]:
        outside = [other for other in self.context.site.graph[name] if other not in piece.graph]
        return {
            bound: {other: self.previous.parts[name].proofs[bound].scales[other] for other in outside}
            for bound in self.previous.claim.bounds
        }
