"""Choosing among the candidate structures: each is solved, and its controller judged on the richer model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._design.search.candidates import RULES, Candidate, Candidates, allows_approximate
from dhinf_ros._design.solve.context import Infeasible, SolverContext, rounded_up
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._design.solve.synthesis import Certified, least_clearance, synthesis
from dhinf_ros._design.validation.judge import Judge, judge_of
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import UNSUPPORTED, DhinfError, NoCertificate, SolverFailed
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.survey import NO_EFFECT, Survey
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._network.model import Network

# A bound this far above the gain that was found is mostly the set's doing, and a smaller set may do better.
_LOOSE = 2.0
_AS_GOOD = 1.03
_MOST_APPROXIMATE = 2
_NARROWED = (0.5, 0.25)


class Refused(Infeasible):
    """No structure gave a controller. `candidate` is the best one, if it was its LMIs that had no solution."""

    def __init__(self, message: str, blocking: Sequence[str] = (), candidate: Candidate | None = None) -> None:
        super().__init__(message, blocking)
        self.candidate = candidate


class _Unstable(Refused):
    """A controller has a certificate, but fails on the richer model of the log."""


def _solved(context: SolverContext, candidate: Candidate, request: Request) -> Steps[Certified]:
    try:
        return (yield from synthesis(context, candidate.structures, candidate.fits, request))
    except Infeasible as error:
        raise Refused(str(error), error.blocking, candidate) from None


@dataclass(frozen=True)
class Judged:
    """A certified controller whose loop tests stable on the richer model, with the `gain` there."""

    candidate: Candidate
    certified: Certified
    gain: float
    loose: bool

    @property
    def expected_gain(self) -> float:
        """Under hard bounds there is no richer model, and gamma stands in."""
        return self.gain or self.certified.claim.gamma


@dataclass
class Selection:
    """A structure that the log does not refute always wins. Among the others, the gain on the richer model decides."""

    context: SolverContext
    network: Network
    request: Request
    surveys: Mapping[str, Survey]
    failures: list[DhinfError] = field(default_factory=list)

    def best(self, candidates: Candidates) -> Steps[Judged]:
        if not self.network.estimated:
            stated = yield from candidates.of_rule(RULES[0])
            assert stated is not None
            try:
                return Judged(stated, (yield from _solved(self.context, stated, self.request)), gain=0.0, loose=False)
            except Refused as error:
                if any(survey.idle for survey in self.surveys.values()):
                    raise Refused(f"{UNSUPPORTED} {NO_EFFECT}", error.blocking) from None
                raise
        found: list[Judged] = []
        made: list[Candidate] = []
        for rule in RULES:
            if found and (rule.more > 0 or rule.own_poles):
                continue
            if (candidate := (yield from candidates.of_rule(rule))) is None:
                continue
            made.append(candidate)
            if candidate.refuted and found:
                break  # what follows is smaller still
            if not candidate.refuted and (judged := (yield from self.judged(candidate))):
                found.append(judged)
                if not judged.loose:
                    break
        if found:
            return min(found, key=lambda judged: judged.certified.claim.gamma)
        if allows_approximate(self.network):
            found = yield from self._approximate(made)
        if not found:
            raise self._refusal(made)
        return min(found, key=lambda judged: judged.gain)

    def _approximate(self, made: list[Candidate]) -> Steps[list[Judged]]:
        """With no confidence level to keep, a narrower set may serve where the whole one is infeasible or loose."""
        found: list[Judged] = []
        successes = 0
        for candidate in made:
            if candidate.order > made[0].order > 0 and candidate.refuted:
                continue  # its set is larger, and the evidence for it less
            before = len(found)
            for share in _NARROWED if candidate.order else [1.0] * candidate.refuted:
                judged = yield from self.judged(candidate.narrowed(share) if share < 1 else candidate)
                found += [judged] if judged else []
                if (judged and not judged.loose) or (not judged and isinstance(self.failures[-1], _Unstable)):
                    break
            successes += len(found) > before
            if successes == _MOST_APPROXIMATE:
                break
        return found

    def judged(self, candidate: Candidate) -> Steps[Judged | None]:
        """None after any failure, so that the next candidate is tried."""
        site = self.context.site
        self.context.announce(f"designing with a memory of order {candidate.order}")
        try:
            certified = yield from _solved(self.context, candidate, self.request)
        except (Infeasible, SolverFailed) as error:
            self.failures.append(error)
            return None
        if not self.network.estimated:
            return Judged(candidate, certified, gain=0.0, loose=False)
        judge, gain = yield from self._tested(candidate, certified)
        if not np.isfinite(gain):
            self.failures.append(
                _Unstable(f"{UNSUPPORTED} the fitted models' controller is not stable on a richer model of the log")
            )
            return None
        loose = certified.claim.gamma > _LOOSE * gain
        # The last per cent of a loose bound is won on unlikely models, and paid for with peaks on the likely ones.
        if (
            loose
            and candidate.has_memory
            and certified.earlier_iterate
            and (earlier_iterate := (yield from certified.earlier_iterate()))
        ):
            calmer_judge, calmer_gain = yield from self._tested(candidate, earlier_iterate)
            if calmer_gain < _AS_GOOD * gain:
                certified, judge, gain = earlier_iterate, calmer_judge, calmer_gain
        covered = gain if candidate.has_memory else 0.0
        if candidate.has_memory and not candidate.refuted:
            covered = yield from judge.gain(doubting=True)
        certified = yield from covering_gain(site, certified, gain, covered)
        if certified.clearance > 1:
            return Judged(candidate, certified, gain, loose)
        self.failures.append(SolverFailed("the solver failed: its solution did not pass the certificate"))
        return None

    def _tested(self, candidate: Candidate, certified: Certified) -> Steps[tuple[Judge, float]]:
        """The judge of this controller, and its gain on the richer model, which is infinite for an unstable loop."""
        judge = yield from judge_on_log(
            self.context.site, self.network, certified.claim, certified.parts, candidate.fits, self.surveys
        )
        return judge, (yield from judge.gain()) if (yield from judge.finds_stable()) else np.inf

    def _refusal(self, made: list[Candidate]) -> DhinfError:
        """The failure of the best structure, unless that was undecided and a later one was not."""
        if not self.failures:
            cause = "the log refutes every structure, and `correlated: widen` accepts no approximate result"
            return Refused(f"{UNSUPPORTED} {cause if made else 'there are too few data for the stated memory'}")
        return next((error for error in self.failures if isinstance(error, NoCertificate)), self.failures[0])


def judge_on_log(
    site: Site,
    network: Network,
    claim: Claim,
    parts: Mapping[str, LocalController],
    fits: Mapping[str, Fit],
    surveys: Mapping[str, Survey],
) -> Steps[Judge]:
    structures = network.structures | {name: own for part in parts.values() for name, own in part.structures.items()}
    plants = yield from local_plants(site, structures, fits)
    richer = {
        name: survey.richer
        for name, survey in surveys.items()
        if survey.richer and network.subsystems[name].noise.model == "estimate"
    }
    confidence = max(own.noise.confidence for own in network.subsystems.values() if own.noise.model == "estimate")
    return (yield from judge_of(site, parts, claim, plants, richer, confidence))


def covering_gain(site: Site, certified: Certified, gain: float, covered: float) -> Steps[Certified]:
    """Note the richer model's gain, and raise every bound by as much as gamma must rise to reach `covered`."""
    claim = replace(certified.claim, richer_gain=float(f"{gain:.4g}"))
    if not np.isfinite(covered):
        return replace(certified, clearance=0.0)
    if covered <= claim.gamma:
        return replace(certified, claim=claim)
    raised: dict[str, Any] = {bound: rounded_up(value * covered / claim.gamma) for bound, value in claim.bounds.items()}
    claim = replace(claim, **raised)
    return replace(certified, claim=claim, clearance=(yield from least_clearance(site, certified.parts, claim)))
