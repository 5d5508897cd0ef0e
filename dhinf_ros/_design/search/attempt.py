"""One attempt of the search: tune a candidate where that is asked for, design for it, and judge the result."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from dhinf_ros._design.change.scope import ChangeScope, keeps_tuning
from dhinf_ros._design.search.candidates import NO_INTEGRATORS, SHAPED, STATED, Candidate, Tuning
from dhinf_ros._design.search.search import Found, judged
from dhinf_ros._design.solve.certifying import Certified, Certifier
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._design.solve.proving import Prover
from dhinf_ros._design.solve.synthesis import synthesis
from dhinf_ros._design.tuning.tuner import Tuner
from dhinf_ros._distributed.site import Steps
from dhinf_ros._identification.survey import Survey
from dhinf_ros._network.model import Network


@dataclass(frozen=True)
class Designer:
    """`surveys` are those of the hosted subsystems that `scope` relearns."""

    context: SolverContext
    network: Network
    request: Request
    scope: ChangeScope
    surveys: Mapping[str, Survey]

    def afresh(self, candidate: Candidate) -> Steps[Found[Certified]]:
        """With no Theta kept."""
        candidate = yield from self.tuned(candidate)
        if candidate.weights == SHAPED:
            candidate = yield from self.shaped(candidate)
        certified = yield from self.certified(candidate)
        found = yield from judged(self.context.site, self.network, self.surveys, candidate, certified)
        # Shaped gains are not chosen for gamma, so a loose one says nothing against them.
        return replace(found, loose=False) if candidate.weights == SHAPED else found

    def tuned(self, candidate: Candidate) -> Steps[Candidate]:
        """With its groups and its weights."""
        if candidate.weights == STATED or candidate.tuning:
            return candidate
        tuner = self._tuner(candidate)
        groups = yield from tuner.groups()
        keys = {}
        if self.network.keys.tuning == "auto":
            gains = "shaped" if candidate.weights == SHAPED else "least_gamma"
            keys = yield from tuner.keys(groups, gains, integrates=candidate.weights != NO_INTEGRATORS)
        return replace(candidate, structures=tuner.weighted(keys), tuning=Tuning(keys, groups))

    def shaped(self, candidate: Candidate, keeping: Collection[str] = ()) -> Steps[Candidate]:
        """A tuned candidate with its gains, which for the subsystems of `keeping` are the previous ones."""
        assert candidate.tuning is not None
        if candidate.tuning.gains:
            return candidate
        kept = {name: part for name, part in self.scope.staying.items() if name in keeping}
        tuning = candidate.tuning
        gains = yield from self._tuner(candidate).gains(tuning.groups, tuning.keys, self.network.keys.margin, kept)
        return replace(candidate, tuning=replace(tuning, gains=gains, proofs={}))

    def certified(self, candidate: Candidate) -> Steps[Certified]:
        """For its gains if it has any, and else for those of the least gamma."""
        request = replace(self.request, margin=candidate.margin)
        if not (candidate.tuning and candidate.tuning.gains):
            return synthesis(self.context, candidate.structures, candidate.fits, request)
        certifier = Certifier(self.context.site, candidate.structures, candidate.fits, request)
        tuning = candidate.tuning
        return Prover(self.context, self.network, certifier, tuning.groups, tuning.gains, tuning.proofs).certified()

    def _tuner(self, candidate: Candidate) -> Tuner:
        settled = {name: part.tuned for name, part in self.scope.staying.items() if keeps_tuning(self.network, part)}
        return Tuner(self.context, self.network, candidate.structures, candidate.fits, self.surveys, settled)
