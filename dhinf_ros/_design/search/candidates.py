"""What a search can try: structures, best evidence first, each with its weights and its fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.record import Attempt, Outcome
from dhinf_ros._data.transitions import transitions
from dhinf_ros._design.change.scope import ChangeScope
from dhinf_ros._design.solve.methods import shapes_gains
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._distributed.groups import Group
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.fitting import Fit, fit_subsystem
from dhinf_ros._identification.statistics.lagged import LAGS
from dhinf_ros._identification.structure.refutation import leftover
from dhinf_ros._identification.survey import NO_EFFECT, Survey, acting_neighbors, shared_memories
from dhinf_ros._lmi.draft import DraftProof
from dhinf_ros._network.memory import MAX_ORDER, NO_MEMORY, Bank, Memory
from dhinf_ros._network.model import Network, Structure, Subsystem
from dhinf_ros._network.regressor import Regressor

STATED = "stated"
SHAPED = "shaped"
TUNED = "tuned"
WITHOUT_INTEGRATORS = " with no integrators"
NO_INTEGRATORS = TUNED + WITHOUT_INTEGRATORS


@dataclass(frozen=True)
class Rule:
    """How to choose each subsystem's memory.

    Attributes:
        more: What is added to the likeliest order.
        own_poles: A subsystem that has a better bank of filters than the common one takes it.
        neighbors_poles: It takes a neighbour's bank, on which that one's model predicts best.
        widen: Without it, a set is not widened for coloured residuals, where `correlated` allows that.
    """

    name: str
    more: int = 0
    own_poles: bool = False
    neighbors_poles: bool = False
    widen: bool = True

    @property
    def enlarges(self) -> bool:
        """Whether its set may be larger than that of the best evidence."""
        return self.more > 0 or self.own_poles


_FIRST_RULES = [
    Rule("the likeliest memory"),
    Rule("poles of each subsystem's own", own_poles=True),
    Rule("a memory of one order more", more=1),
    Rule("a memory of one order less", more=-1),
    Rule("the simplest model", more=-MAX_ORDER, widen=False),
]
_CHANGE_RULES = [
    Rule("the neighbours' memory", neighbors_poles=True),
    Rule("the likeliest memory"),
]


@dataclass(frozen=True)
class Tuning:
    """What has been chosen for a candidate, and need not be again for a margin. It is empty until then.

    Attributes:
        keys: Those of the hosted subsystems and their neighbours. `groups` are everyone's.
        gains: Each hosted subsystem's on its members' states in normalised units, unless the LMIs are to choose them.
        fallbacks: The gains with no message, where lost ones are to be covered. No group then has a second member.
        proofs: Those of gamma for these gains, which are the same with any margin.
    """

    keys: dict[str, dict[str, Any]] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)
    gains: dict[str, Array] = field(default_factory=dict)
    fallbacks: dict[str, Array] = field(default_factory=dict)
    proofs: dict[str, DraftProof] = field(default_factory=dict)


@dataclass(frozen=True)
class Candidate:
    """All that one attempt is made of.

    Attributes:
        keeps: Whether the subsystems that are not fitted keep the sets of a previous controller.
        structures: The whole network's, and right for the hosted subsystems and their neighbours.
        fits: Those of the hosted subsystems, or none if any subsystem has too few data.
        refuted: Whether the log speaks against any subsystem's model. `has_memory` and `order` are of all, too.
        share: That of the statistical sets' radius.
        room: The strength of the price on the commands' moves, where a design lacked room for one sample without it.
        slowness: The factor on the response times that tuning chooses, where those were too quick for the log.
        tuning: What was chosen for it, once it has been tuned. The `structures` then have those weights.
        loads: For a schedule, as in each hosted subsystem's `Stretch`.
    """

    rule: Rule
    weights: str
    margin: float
    keeps: bool
    structures: dict[str, Structure]
    fits: dict[str, Fit]
    refuted: bool
    has_memory: bool
    order: int
    share: float = 1.0
    room: float = 0.0
    slowness: float = 1.0
    tuning: Tuning = field(default_factory=Tuning)
    loads: dict[str, Array] = field(default_factory=dict)

    @property
    def is_shaped(self) -> bool:
        """Whether its gains are shaped, and not left to the LMIs."""
        return self.weights.startswith(SHAPED)

    @property
    def integrates(self) -> bool:
        """Whether tuning may choose integrators."""
        return not self.weights.endswith(WITHOUT_INTEGRATORS)

    def narrowed(self, share: float) -> "Candidate":
        """With that share of each statistical set's radius, which gives up the confidence level."""
        fits = {name: fit.narrowed(share) for name, fit in self.fits.items()}
        return replace(self, fits=fits, refuted=True, share=share)

    def attempt(
        self, outcome: Outcome, cause: str = "", gamma: float | None = None, gain: float | None = None
    ) -> Attempt:
        """Its record."""
        return Attempt(
            structure=self.rule.name,
            order=self.order,
            weights=self.weights,
            margin=self.margin,
            share=self.share,
            keeps=self.keeps,
            outcome=outcome,
            cause=cause,
            gamma=gamma,
            gain=gain,
        )


@dataclass
class Candidates:
    """Gives a candidate for each of the `weightings` and each of the `rules`.

    Attributes:
        scope: Who is fitted, and what the others keep. In a first design all are fitted.
        surveys: Those of the hosted subsystems that are fitted.
        request: What the design is asked for, or None for an analysis, which needs no weights.
        point_from_log: As for `fit_subsystem`.
        kept: In a change, the structures with the memories that stay.
        failure: Why a hosted subsystem first had no fit.
    """

    site: Site
    network: Network
    scope: ChangeScope
    surveys: Mapping[str, Survey]
    request: DesignRequest | None
    point_from_log: bool = True
    kept: Mapping[str, Structure] = field(default_factory=dict)
    failure: NoCertificate | None = None
    _tried: list[object] = field(default_factory=list)

    @property
    def weightings(self) -> list[str]:
        """Weights hardly decide whether a design exists, but integrators may."""
        network = self.network
        previous = self.scope.previous
        if self.request is None or not network.is_tuned:
            return [STATED]
        shapes = previous.is_shaped if previous else shapes_gains(network, self.request)
        if network.keys.tuning != "auto":
            return [SHAPED if shapes else STATED]
        if (previous and shapes) or any(own.keys.gains == "shaped" for own in network.subsystems.values()):
            return [SHAPED]
        weightings = [SHAPED, TUNED] if shapes else [TUNED]
        if any("integral" not in network.subsystems[name].keys.model_fields_set for name in self.scope.relearned):
            weightings.append(NO_INTEGRATORS)
        return weightings

    @property
    def rules(self) -> list[Rule]:
        """A hard bound is about one structure, which the network file states."""
        if not self.network.estimated:
            return [Rule("the stated structure")]
        return _CHANGE_RULES if self.scope.previous else _FIRST_RULES

    @property
    def idle(self) -> bool:
        """Whether no input moves any output."""
        return any(survey.idle for survey in self.surveys.values())

    def of_rule(self, rule: Rule, weights: str) -> Steps[Candidate | None]:
        """None if an earlier rule gave the same under these `weights`."""
        site = self.site
        memories = {name: self._memory(name, rule) for name in site.hosted}
        relaxed = [name for name in self.surveys if not rule.widen and self._may_relax(name)]
        choice = weights, [(memory.bank.A.tobytes(), memory.dead_time) for memory in memories.values()], relaxed
        if not (yield from site.maximum([choice != tried for tried in self._tried])).all():
            return None
        self._tried.append(choice)
        structures = yield from shared_memories(site, self.network, memories)
        if self.request is None or self.request.method.hears_inputs:
            for name in self.surveys:
                memories[name] = replace(memories[name], coupled=self._coupled(structures, name))
            structures = yield from shared_memories(site, self.network, memories)
        fits = self._fits(structures, relaxed)
        flags = [not fits, any(fit.premise.refuted for fit in fits.values()), any(memories.values())]
        orders = [memory.bank.order for memory in memories.values()]
        failed, refuted, has_memory, order = yield from site.maximum([*flags, max(orders)])
        return Candidate(
            rule,
            weights,
            margin=self.request.margin if self.request else 0.0,
            keeps=self.scope.previous is not None,
            structures=structures,
            fits={} if failed else fits,
            refuted=bool(refuted),
            has_memory=bool(has_memory),
            order=int(order),
        )

    def _memory(self, name: str, rule: Rule) -> Memory:
        if name in self.scope.staying:
            return self.kept[name].memory
        subsystem = self.network.subsystems[name]
        memory = _memory_under(subsystem, self.surveys[name], rule)
        if rule.neighbors_poles and subsystem.noise.estimated and subsystem.structure.can_have_memory:
            banks = [self.kept[other].memory.bank for other in self.network.graph[name]]
            fitting = [bank for bank in banks if bank.order and subsystem.order in (None, bank.order)]
            return replace(memory, bank=[*fitting, memory.bank][0])
        return memory

    def _may_relax(self, name: str) -> bool:
        fit = self.surveys[name].stated
        return bool(fit and fit.premise.refuted) and self.network.subsystems[name].noise.correlated == "prefer_widen"

    def _coupled(self, structures: Mapping[str, Structure], name: str) -> tuple[str, ...]:
        """An edge that stays keeps its signals, since its scale may have to stay too."""
        coupled = set(acting_neighbors(self.network, self.surveys[name], structures, name))
        if part := self.scope.staying.get(name):
            staying = set(part.structure.neighbors) - set(self.scope.fresh)
            coupled = (coupled - staying) | (staying & set(part.structure.memory.coupled))
        return tuple(other for other in self.network.graph[name] if other in coupled)

    def _fits(self, structures: Mapping[str, Structure], relaxed: list[str]) -> dict[str, Fit]:
        try:
            fits = {name: self._fit(structures, name, widen=name not in relaxed) for name in self.surveys}
        except NoCertificate as error:
            if all(own.order is not None for own in self.network.subsystems.values()):
                raise  # there is no other structure to turn to
            self.failure = self.failure or error
            return {}
        return {name: fits.get(name) or self.scope.staying[name].stored_fit() for name in self.site.hosted}

    def _fit(self, structures: Mapping[str, Structure], name: str, widen: bool) -> Fit:
        """The set for these structures, with a premise that says whether the log refutes them."""
        network = self.network
        survey = self.surveys[name]
        members = (name, *network.graph[name])
        as_stated = not structures[name].memory and not any(structures[member].memory_size for member in members)
        share = self.scope.shares.get(name)
        fit = survey.stated
        found = survey.hidden
        if not (fit and as_stated and widen and not fit.premise.refuted and share is None):
            data = transitions(network, survey.data.log, name, structures)
            fit = fit_subsystem(
                network,
                name,
                data,
                point_from_log=self.point_from_log,
                widen=widen,
                share=share,
                drift=survey.around.drift,
            )
            found = leftover(survey.around, data, fit.coloured)
        premise = replace(fit.premise, screening=survey.data.record, findings=tuple(survey.data.findings))
        for caveat in survey.data.caveats:
            premise = premise.refuted_by(caveat)
        own = structures[name]
        if own.memory_size and premise.statistical and np.median(survey.around.age) < own.delay + LAGS:
            premise = premise.refuted_by("the log's unbroken stretches are too short to test a model with memory")
        if not widen:
            premise = premise.warning_of("the widened sets support no certificate")
        if found.refutes(len(network.names)) and premise.statistical:
            premise = premise.refuted_by(f"the log refutes the model's structure: {found}")
        elif found.refutes(len(network.names)):
            premise = premise.warning_of(
                f"the log shows hidden dynamics: {found}. Gamma holds only if that is noise, and not feedback; "
                "under `noise: {model: estimate}` the design learns a memory for it"
            )
        fit = fit.covering(Regressor(structures, name), premise.screening)
        return replace(fit, premise=premise.warning_of(NO_EFFECT) if survey.idle else premise)


def _memory_under(own: Subsystem, survey: Survey, rule: Rule) -> Memory:
    """The memory and the dead time that the rule gives this subsystem."""
    if not own.noise.estimated:
        # A hard bound is about one model that the user can state, so its memory is plain lags.
        return Memory(Bank.with_denominator(np.eye((own.order or 0) + 1)[0])) if own.order else NO_MEMORY
    options = survey.options
    name = own.structure.name
    if own.order and own.order >= len(options):
        raise NoCertificate(f"{name}: too few data for a memory of order {own.order}")
    if not options:
        return NO_MEMORY
    best = int(np.argmin([option.deviance for option in options]))
    order = int(np.clip(best + rule.more, 0, len(options) - 1)) if best else 0
    dead_time = options[own.order or order].delays[name] - own.structure.input_delay
    if own.order is not None:
        return Memory(options[own.order].bank, dead_time)
    if not (survey.remembers and own.structure.can_have_memory):
        return Memory(dead_time=dead_time)
    return Memory(survey.own_bank if rule.own_poles and survey.own_bank else options[order].bank, dead_time)
