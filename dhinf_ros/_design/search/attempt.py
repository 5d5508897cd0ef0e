"""One attempt of the search: tune a candidate where that is asked for, design for it, and judge the result."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._design.change.scope import ChangeScope, keeps_tuning
from dhinf_ros._design.search.candidates import STATED, Candidate, Tuning
from dhinf_ros._design.search.search import Found, Unstable
from dhinf_ros._design.solve.certifying import Certified, Certifier, with_bounds
from dhinf_ros._design.solve.context import UNCERTIFIED, SolverContext, rounded_up
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._design.solve.proving import Prover
from dhinf_ros._design.solve.synthesis import synthesis
from dhinf_ros._design.tuning.tuner import Tuner
from dhinf_ros._design.validation.judge import Judge, judge_of
from dhinf_ros._design.validation.timing import has_room
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import UNSUPPORTED, SolverFailed
from dhinf_ros._identification.survey import Survey
from dhinf_ros._network.model import Network

_FAST = np.exp(1j * np.geomspace(0.1, np.pi, 24))  # at lower frequencies, one sample is a small angle


@dataclass(frozen=True)
class Designer:
    """Every site gets the result of a step, or all raise `Infeasible` or `SolverFailed`.

    `surveys` are those of the hosted subsystems that `scope` relearns.
    """

    context: SolverContext
    network: Network
    request: DesignRequest
    scope: ChangeScope
    surveys: Mapping[str, Survey]

    def afresh(self, candidate: Candidate) -> Steps[Found[Certified]]:
        """With no Theta kept."""
        candidate = yield from self.tuned(candidate)
        if candidate.is_shaped:
            candidate = yield from self.shaped(candidate)
        found = yield from self.judged(candidate, (yield from self.certified(candidate)))
        if found.loose and candidate.has_memory:
            found = yield from self._with_earlier_iterate(found)
        return (yield from self.with_raised_bounds(found))

    def tuned(self, candidate: Candidate) -> Steps[Candidate]:
        """With its groups and its weights."""
        if candidate.weights == STATED or candidate.tuning.groups:
            return candidate
        tuner = self._tuner(candidate)
        groups = yield from tuner.groups()
        keys = {}
        if self.network.keys.tuning == "auto":
            gains = "shaped" if candidate.is_shaped else "least_gamma"
            keys = yield from tuner.keys(groups, gains, candidate.integrates, candidate.slowness)
        return replace(candidate, structures=tuner.weighted(keys), tuning=Tuning(keys, groups))

    def shaped(self, candidate: Candidate, keeping: Collection[str] = ()) -> Steps[Candidate]:
        """A tuned candidate with its gains, which for the subsystems of `keeping` are the previous ones."""
        tuning = candidate.tuning
        if tuning.gains:
            return candidate
        kept = {name: part for name, part in self.scope.staying.items() if name in keeping}
        tuner = self._tuner(candidate)
        gains = yield from tuner.gains(tuning.groups, tuning.keys, self.network.keys.margin, kept, candidate.room)
        return replace(candidate, tuning=replace(tuning, gains=gains, proofs={}))

    def certified(self, candidate: Candidate) -> Steps[Certified]:
        """For its gains if it has any, and else for those of the least gamma."""
        request = replace(self.request, margin=candidate.margin)
        if not candidate.tuning.gains:
            return synthesis(self.context, candidate.structures, candidate.fits, request)
        certifier = Certifier(self.context.site, candidate.structures, candidate.fits, request)
        return Prover(self.context, self.network, certifier, candidate.tuning).certified()

    def judged(self, candidate: Candidate, certified: Certified) -> Steps[Found[Certified]]:
        """The controller with its gain on the richer model, or `Unstable`. Under hard bounds there is no such model."""
        gamma = certified.claim.gamma
        if not self.network.estimated:
            return Found(candidate, certified, gamma)
        judge = yield from self._judge(candidate, certified, self.surveys)
        if not (yield from judge.finds_stable()) or not np.isfinite(gain := (yield from judge.gain())):
            raise Unstable(f"{UNSUPPORTED} the fitted models' controller is not stable on a richer model of the log")
        # Shaped gains are not chosen for gamma, so a loose one says nothing against them.
        loose = gamma > _thresholds.LOOSE_BOUND * gain and not candidate.is_shaped
        room = yield from has_room(judge, self.network, certified.parts)
        claim = replace(certified.claim, richer_gain=float(f"{gain:.4g}"), has_room=room)
        return Found(candidate, replace(certified, claim=claim), gamma, gain, loose, lacks_room=room is False)

    def calmed(self, found: Found[Certified], strength: float, held: Collection[str] = ()) -> Steps[Candidate]:
        """Its candidate, with a price on the moves of the commands whose timing is open.

        A command that is a sample off is wrong by its move. A `strength` of 1 aims at a gain below 1 from that error to
        the next moves. The subsystems whose Lyapunov block is `held` in a change keep their price and their states.
        """
        site = self.context.site
        candidate = replace(found.candidate, room=strength, tuning=replace(found.candidate.tuning, gains={}))
        judge = yield from self._judge(candidate, found.result, {})
        unit = found.gamma / np.sqrt(len(site.graph) if self.request.objective == "h2" else 1)
        if candidate.is_shaped:  # their cost holds the price, and they need only the last commands as states
            unit = 0.0
        weights = {}
        for name in site.hosted:
            own = candidate.structures[name]
            weights[name] = np.array(own.memory.move_weights)
            if name not in held and self.network.subsystems[name].needs_room:
                added = strength * unit * judge.loops[name].effects(_FAST)
                weights[name] = np.maximum(added, own.memory.move_weights or 0)
        structures = dict(candidate.structures)
        for name, own_weights in (yield from site.share(weights)).items():
            memory = replace(structures[name].memory, move_weights=tuple(own_weights.tolist()))
            structures[name] = replace(structures[name], memory=memory)
        return replace(candidate, structures=structures)

    def _with_earlier_iterate(self, last: Found[Certified]) -> Steps[Found[Certified]]:
        """The last per cent of a loose bound is won on unlikely models, and paid for with peaks on the likely ones."""
        if last.result.earlier_iterate and (certified := (yield from last.result.earlier_iterate())):
            with suppress(Unstable):
                earlier = yield from self.judged(last.candidate, replace(certified, bottleneck=last.result.bottleneck))
                is_as_good = earlier.expected_gain < _thresholds.AS_GOOD * last.expected_gain
                if is_as_good and earlier.lacks_room <= last.lacks_room:
                    return replace(earlier, loose=True)
        return last

    def with_raised_bounds(self, found: Found[Certified]) -> Steps[Found[Certified]]:
        """No set covers the error of a memory's poles or of the log's timing, so gamma must cover the richer models."""
        if found.gain is None:
            return found
        site = self.context.site
        candidate = found.candidate
        needed = found.gain if candidate.has_memory else 0.0
        if candidate.has_memory and not candidate.refuted:
            needed = yield from self._upper_gain(found, self.surveys)
        if not candidate.refuted and (yield from site.anywhere(any(one.retimed for one in self.surveys.values()))):
            retimed = {name: replace(one, richer=one.retimed or one.richer) for name, one in self.surveys.items()}
            needed = max(needed, (yield from self._upper_gain(found, retimed)))
        if not np.isfinite(needed):
            raise SolverFailed(UNCERTIFIED)
        if needed <= found.gamma:
            return found
        raised = {name: rounded_up(bound * needed / found.gamma) for name, bound in found.result.claim.bounds.items()}
        certified = yield from with_bounds(site, found.result, raised)
        return replace(found, result=certified, gamma=certified.claim.gamma)

    def _upper_gain(self, found: Found[Certified], surveys: Mapping[str, Survey]) -> Steps[float]:
        judge = yield from self._judge(found.candidate, found.result, surveys)
        return (yield from judge.gain(upper_limit=True))

    def _judge(self, candidate: Candidate, certified: Certified, surveys: Mapping[str, Survey]) -> Steps[Judge]:
        return judge_of(self.context.site, self.network, certified.claim, certified.parts, candidate.fits, surveys)

    def _tuner(self, candidate: Candidate) -> Tuner:
        settled = {name: part.tuned for name, part in self.scope.staying.items() if keeps_tuning(self.network, part)}
        return Tuner(self.context, self.network, candidate.structures, candidate.fits, self.surveys, settled)
