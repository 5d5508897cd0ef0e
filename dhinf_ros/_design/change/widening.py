"""Taking a controller to a changed network: solve around the change, and widen the circle until that is good enough.

The same steps run offline and on the nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhinf_ros._controller.local import Claim
from dhinf_ros._controller.proof.coverage import with_expected_loads
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.circle import Circle, normalisation_of
from dhinf_ros._design.change.relearning import MEMORY_RULES, Relearning
from dhinf_ros._design.change.scope import ChangeScope, Previous, with_neighbors
from dhinf_ros._design.search.candidates import Candidate, allows_approximate
from dhinf_ros._design.search.learning import with_exogenous
from dhinf_ros._design.search.selection import covering_gain, judge_on_log
from dhinf_ros._design.solve.context import Infeasible, SolverContext
from dhinf_ros._design.solve.methods import METHODS
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._design.solve.synthesis import Certified, least_clearance, synthesis
from dhinf_ros._distributed.graph import Graph
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import UNSUPPORTED, DhinfError, NoCertificate, SolverFailed, listing
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._network.model import Network

GROWTH = 0.05
"""The share by which a bound may grow before the circle is widened."""

# After these, each widening doubles the hops, so that a change that concerns everyone costs few solves.
_SINGLE_HOPS = 4
_LENIENCE = {"gamma_margin": 2}  # a design weighs this bound less, too


@dataclass(frozen=True)
class Adapted:
    """A certified controller for the new network, for which the subsystems in `solved` have a new Theta."""

    certified: Certified
    solved: list[str]

    def record(self, former: Previous, change: ChangeScope) -> dict[str, Any]:
        """For the `solve` key of a controller file. It is the same on every site."""
        return {
            "gamma_before": former.claim.gamma,
            "relearned": change.relearned,
            "solved": self.solved,
        }


def adapted_design(
    context: SolverContext, network: Network, former: Previous, change: ChangeScope, log: Log, growth: float = GROWTH
) -> Steps[Adapted]:
    """`log` needs only the hosted subsystems that are relearned, and their neighbours."""
    relearning = Relearning(context.site, network, former, change, log)
    yield from relearning.prepare()
    widening = _Widening(context, relearning, growth)
    refuted = []
    for rule in MEMORY_RULES:
        candidate = yield from relearning.candidate(rule)
        if candidate and candidate.refuted:
            refuted.append(candidate)
        elif candidate and (adapted := (yield from widening.best(candidate))):
            return adapted
    for candidate in refuted if allows_approximate(network) else ():
        if adapted := (yield from widening.best(candidate)):
            return adapted
    if widening.failures:
        raise widening.failures[0]
    if refuted:
        raise Infeasible(f"{UNSUPPORTED} the log refutes the model of one of {listing(change.relearned)}")
    raise relearning.failure or NoCertificate(f"{UNSUPPORTED} no model fits one of {listing(change.relearned)}")


def circles(graph: Graph, changed: list[str]) -> Iterator[list[str]]:
    """From the changed subsystems to the whole network."""
    members, hops = changed, 0
    while len(members) < len(graph):
        yield members
        before = len(members)
        for _ in range(1 if hops < _SINGLE_HOPS else hops):
            members = with_neighbors(graph, members)
            hops += 1
        if len(members) == before:
            break
    yield list(graph)


@dataclass
class _Widening:
    context: SolverContext
    relearning: Relearning
    growth: float
    failures: list[DhinfError] = field(default_factory=list)

    def best(self, candidate: Candidate) -> Steps[Adapted | None]:
        """The smallest circle whose bounds are near the former ones, or failing that near the best of any circle."""
        site, former = self.context.site, self.relearning.former
        plants = yield from local_plants(site, candidate.structures, candidate.fits, former.claim.margin)
        normalisation = yield from normalisation_of(site, former, plants[0].w_unit)
        by_name = {plant.name: plant for plant in plants}
        found: list[Adapted] = []
        for members in circles(site.graph, self.relearning.change.changed):
            if len(members) < len(site.graph):
                certified = yield from Circle(
                    self.context, former, candidate, by_name, normalisation, members
                ).certified()
            else:
                certified = yield from self._whole(candidate)
            if certified and members:
                certified = yield from self._judged(candidate, certified)
            if certified:
                found.append(Adapted(self._labelled(certified), members))
                if self._near(certified.claim, former.claim):
                    return found[-1]
        if not found:
            return None
        least = min((adapted.certified.claim for adapted in found), key=lambda claim: claim.gamma)
        return next(adapted for adapted in found if self._near(adapted.certified.claim, least))

    def _near(self, claim: Claim, other: Claim) -> bool:
        growths = {bound: value / other.bounds[bound] - 1 for bound, value in claim.bounds.items()}
        return all(growth <= self.growth * _LENIENCE.get(bound, 1) for bound, growth in growths.items())

    def _whole(self, candidate: Candidate) -> Steps[Certified | None]:
        """With nothing held fixed but the sets."""
        before = self.relearning.former.claim
        request = Request(METHODS["static"], before.gamma_lossy is not None, margin=before.margin)
        try:
            certified = yield from synthesis(self.context, candidate.structures, candidate.fits, request)
        except (Infeasible, SolverFailed) as error:
            self.failures.append(error)
            return None
        if not (candidate.has_memory and self.relearning.network.estimated):
            return certified
        # The former bounds may have been raised to cover richer models, whose logs are not here.
        raised: dict[str, Any] = {
            bound: max(value, before.bounds[bound]) for bound, value in certified.claim.bounds.items()
        }
        claim = replace(certified.claim, **raised)
        clearance = yield from least_clearance(self.context.site, certified.parts, claim)
        return replace(certified, claim=claim, clearance=clearance) if clearance > 1 else None

    def _judged(self, candidate: Candidate, certified: Certified) -> Steps[Certified | None]:
        """On the richer model of each subsystem that has new data, and with the others at the centre of their sets."""
        site, relearning = self.context.site, self.relearning
        if not relearning.network.estimated:
            return certified
        self.context.announce("testing on a richer model")
        judge = yield from judge_on_log(
            site, relearning.network, certified.claim, certified.parts, candidate.fits, relearning.surveys
        )
        gain = (yield from judge.gain()) if (yield from judge.finds_stable()) else np.inf
        if not np.isfinite(gain):
            unstable = "the fitted models' controller is not stable on a richer model of the log"
            self.failures.append(Infeasible(f"{UNSUPPORTED} {unstable}"))
            return None
        covered = gain if candidate.has_memory else 0.0
        if candidate.has_memory and not candidate.refuted:
            covered = yield from judge.gain(doubting=True)
        gain = max(gain, relearning.former.claim.richer_gain or 0.0)
        certified = yield from covering_gain(site, certified, gain, covered)
        if certified.clearance > 1:
            return certified
        self.failures.append(SolverFailed("the solver failed: its solution did not pass the certificate"))
        return None

    def _labelled(self, certified: Certified) -> Certified:
        """With the keys that were tuned, and the signals that can be fed forward."""
        relearning, parts = self.relearning, {}
        for name, part in certified.parts.items():
            if name in relearning.surveys:
                exogenous = with_exogenous(relearning.network, part).exogenous
            else:
                exogenous = relearning.former.parts[name].exogenous
            parts[name] = replace(
                with_expected_loads(relearning.network, part), exogenous=exogenous, tuned=relearning.tuned.get(name, {})
            )
        return replace(certified, parts=parts)
