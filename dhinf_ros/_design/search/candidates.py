"""The structures that a design tries, best evidence first, each with its fits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Log, Transitions, transitions
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.fitting import Fit, fit_subsystem
from dhinf_ros._identification.statistics.significance import beyond, explained
from dhinf_ros._identification.statistics.transients import Transients
from dhinf_ros._identification.structure.refutation import leftover
from dhinf_ros._identification.survey import NO_EFFECT, Survey
from dhinf_ros._network.memory import MAX_ORDER, NO_MEMORY, Bank, Memory
from dhinf_ros._network.model import Network, Structure, Subsystem

_ACTS_AT_ONCE = 0.01  # significance level for a neighbour's input


@dataclass(frozen=True)
class Rule:
    """The memory's order is that of the best evidence, plus `more`, and `at_most` this.

    With `own_poles`, a subsystem that has a better bank than the common one takes it. Without `widen`, a model with
    no memory keeps its white-noise set whatever the residuals say.
    """

    more: int = 0
    at_most: int = MAX_ORDER
    own_poles: bool = False
    widen: bool = True


RULES = (
    Rule(),
    Rule(own_poles=True),
    Rule(more=1),
    Rule(more=-1),
    Rule(at_most=2),
    Rule(at_most=1),
    Rule(at_most=0),
    Rule(at_most=0, widen=False),
)


@dataclass(frozen=True)
class Candidate:
    """`structures` covers the whole network, and is right for the hosted subsystems and their neighbours."""

    structures: dict[str, Structure]
    fits: dict[str, Fit]
    refuted: bool
    has_memory: bool
    order: int

    def narrowed(self, share: float) -> "Candidate":
        """With that share of each statistical set's radius, which gives up the confidence level."""
        fits = {name: narrowed(fit, share) if fit.premise.statistical else fit for name, fit in self.fits.items()}
        return replace(self, fits=fits, refuted=True)


def narrowed(fit: Fit, share: float) -> Fit:
    premise = replace(fit.premise.refuted_by(f"the set was narrowed to {share:g} of its radius"), narrowed=share)
    return replace(fit, models=replace(fit.models, R=share * fit.models.R), premise=premise)


@dataclass
class Candidates:
    """Makes the candidate of each rule once. `hears_inputs` is whether the method covers a neighbour's input."""

    site: Site
    network: Network
    log: Log
    surveys: Mapping[str, Survey]
    hears_inputs: bool
    point_from_log: bool

    def __post_init__(self) -> None:
        self._tried: list[object] = []

    def of_rule(self, rule: Rule) -> Steps[Candidate | None]:
        """None if an earlier rule gave the same, or if some subsystem has too few data for it."""
        site, network = self.site, self.network
        own = {name: memory_under(network.subsystems[name], self.surveys[name], rule) for name in site.hosted}
        relaxed = [name for name in site.hosted if not rule.widen and self._may_relax(name)]
        choice = [(memory.bank.A.tobytes(), memory.dead_time) for memory in own.values()], relaxed
        earlier = yield from site.maximum([choice != tried for tried in self._tried])
        if not earlier.all():
            return None
        self._tried.append(choice)
        structures = yield from shared_memories(site, network, own)
        if self.hears_inputs:
            own = {name: replace(memory, coupled=self._coupled(structures, name)) for name, memory in own.items()}
            structures = yield from shared_memories(site, network, own)
        try:
            fits = {name: self.fit(structures, name, widen=name not in relaxed) for name in site.hosted}
        except NoCertificate:
            if all(own.order is not None for own in network.subsystems.values()):
                raise  # there is no other structure to turn to
            fits = {}
        flags = [not fits, any(fit.premise.refuted for fit in fits.values()), any(own.values())]
        orders = [memory.bank.order for memory in own.values()]
        failed, refuted, has_memory, order = yield from site.maximum([*flags, max(orders)])
        return None if failed else Candidate(structures, fits, bool(refuted), bool(has_memory), int(order))

    def fit(self, structures: Mapping[str, Structure], name: str, widen: bool, share: float | None = None) -> Fit:
        """The set for these structures, with a premise that says whether the log refutes them."""
        network, survey = self.network, self.surveys[name]
        members = (name, *network.graph[name])
        as_stated = not structures[name].memory and not any(structures[member].memory_size for member in members)
        fit, found = survey.stated, survey.hidden
        if not (fit and as_stated and widen and not fit.premise.refuted and share is None):
            data = transitions(network, self.log, name, structures)
            fit = fit_subsystem(network, name, data, point_from_log=self.point_from_log, widen=widen, share=share)
            found = leftover(survey.around, data, fit.coloured)
        premise = fit.premise
        if not widen:
            premise = replace(premise, warning=f"{premise.warning}, as the widened sets support no certificate")
        if found.refutes(len(network.names)) and premise.statistical:
            premise = premise.refuted_by(f"the log refutes the model's structure: {found}")
        elif found.refutes(len(network.names)):
            finding = (
                f"the log shows hidden dynamics: {found}. Gamma holds only if that is noise, and not feedback; "
                "under `noise: {model: estimate}` the design learns a memory for it"
            )
            premise = premise.warning_of(finding)
        if survey.idle:
            premise = premise.warning_of(NO_EFFECT)
        return fit if premise is fit.premise else replace(fit, premise=premise)

    def _may_relax(self, name: str) -> bool:
        fit = self.surveys[name].stated
        return bool(fit and fit.premise.warning) and self.network.subsystems[name].noise.correlated == "prefer_widen"

    def _coupled(self, structures: Mapping[str, Structure], name: str) -> tuple[str, ...]:
        """The neighbours whose present input explains the residual."""
        network, survey = self.network, self.surveys[name]
        own, around = network.subsystems[name], survey.around
        others = [other for other in own.structure.neighbors if around.inputs_of(other)]
        if own.noise.model != "estimate":
            return tuple(others) if own.order else ()
        if not (others and survey.options and survey.hidden.chance < _ACTS_AT_ONCE) or own.order == 0:
            return ()
        data = transitions(network, self.log, name, structures)
        acting = around.acting({other: structures[other].delay for other in others})[:, data.rows]
        groups = {other: acting[around.inputs_of(other)] for other in others}
        return tuple(other for other, chance in _chances(data, groups) if chance < _ACTS_AT_ONCE / len(others))


def _chances(data: Transitions, groups: Mapping[str, Array]) -> Iterator[tuple[str, float]]:
    """For each group of further regressors, the chance of its effect beside all the others."""
    transients = Transients(data.age, [member.memory.bank for member in data.regressor.members])
    for name, group in groups.items():
        rest = [rows for other, rows in groups.items() if other != name]
        basis = transients.removed(np.vstack([np.ones(data.count), data.Z, data.exogenous, *rest]))
        if len(basis) + transients.spent < data.count:
            left = beyond(basis, transients.removed(np.vstack([group, data.following])))
            freedom = data.count - len(basis) - transients.spent
            yield name, float(explained(left[len(group) :], left[None, : len(group)], freedom)[1][0])


def memory_under(own: Subsystem, survey: Survey, rule: Rule) -> Memory:
    """The memory and the dead time that the rule gives this subsystem."""
    if own.noise.model != "estimate":
        # A hard bound is about one model that the user can state, so its memory is plain lags.
        return Memory(Bank.with_denominator(np.eye((own.order or 0) + 1)[0])) if own.order else NO_MEMORY
    options, name = survey.options, own.structure.name
    if own.order and own.order >= len(options):
        raise NoCertificate(f"{name}: too few data for a memory of order {own.order}")
    if not options:
        return NO_MEMORY
    best = int(np.argmin([option.deviance for option in options]))
    order = max(0, min(best + rule.more * (best > 0), rule.at_most, len(options) - 1))
    dead_time = options[own.order or order].delays[name] - own.structure.input_delay
    if own.order is not None:
        return Memory(options[own.order].bank, dead_time)
    if not (survey.remembers and own.structure.can_have_memory):
        return Memory(dead_time=dead_time)
    return Memory(survey.own_bank if rule.own_poles and survey.own_bank else options[order].bank, dead_time)


def shared_memories(site: Site, network: Network, own: Mapping[str, Memory]) -> Steps[dict[str, Structure]]:
    """The network's structures, with these memories and those of their neighbours."""
    packed = {name: memory.packed(network.graph[name]) for name, memory in own.items()}
    structures = dict(network.structures)
    for name, vector in (yield from site.share(packed)).items():
        memory = own[name] if name in own else Memory.unpacked(vector, network.graph[name])
        if memory:
            structures[name] = replace(structures[name], memory=memory)
    return structures


def allows_approximate(network: Network) -> bool:
    return all(own.noise.correlated != "widen" for own in network.subsystems.values())
