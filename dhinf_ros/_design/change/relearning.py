"""Fitting only the subsystems that a change concerns. The others keep their memories and their sets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhinf_ros._controller.local import LocalController
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.scope import ChangeScope, Previous, keeps_tuning, packed_document, unpacked_document
from dhinf_ros._design.search.candidates import Candidate, Candidates, Rule, memory_under, shared_memories
from dhinf_ros._design.search.tuning import keys_of_choice, tuning_choice
from dhinf_ros._distributed.site import Site, Steps, finish
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.structure.dead_time import dead_times
from dhinf_ros._identification.structure.richer import richer_model
from dhinf_ros._identification.survey import NOTHING_HIDDEN, WORTH_A_MEMORY, Survey, first_look, pooled_options
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.memory import NO_MEMORY, Bank, Memory
from dhinf_ros._network.model import Network, Structure

# A new subsystem first tries its neighbours' bank, on which their models predict best. None stands for that.
MEMORY_RULES = (None, Rule(), Rule(at_most=2), Rule(at_most=1), Rule(at_most=0))


def stored_fit(part: LocalController) -> Fit:
    """The fit that a part holds. The signals' sizes only choose units, and come back from the shape of its set."""
    name, regressor = part.structure.name, part.regressor
    own = np.r_[regressor.x[name], regressor.u[name]]
    magnitudes = np.ones(len(own))
    if part.noise_test and part.models.H.any():
        magnitudes = np.linalg.norm(np.linalg.inv(part.models.H)[own], axis=1) / np.sqrt(part.noise_test.count)
    return Fit(part.models, magnitudes, part.point, part.premise, part.noise_test)


def surveys_of(
    network: Network, log: Log, names: list[str], structures: Mapping[str, Structure], fresh: list[str]
) -> dict[str, Survey]:
    """Each of these subsystems looks at its log alone. Only a `fresh` one may still choose its dead time."""
    surveys = first_look(network, log, names, point_from_log=True)
    for name, survey in surveys.items():
        subsystem = network.subsystems[name]
        delays = {member: structures[member].delay for member in (name, *network.graph[name])}
        bank = Bank()
        if subsystem.noise.model == "estimate" and (survey.hidden.chance < NOTHING_HIDDEN or subsystem.order):
            sought = dict(delays)
            if name in fresh and subsystem.seeks_dead_time:
                sought[name] = dead_times(survey.around, [name])[name] or delays[name]
            alone = pooled_options(Site({name: ()}), network, {name: survey.around}, delays, sought, lambda stage: None)
            survey.options = finish(alone)
            survey.remembers = max(option.gains[name] for option in survey.options) > WORTH_A_MEMORY
            best = min(survey.options, key=lambda option: option.deviance)
            bank = best.bank if survey.remembers else bank
            delays = dict(best.delays)
        if subsystem.noise.model == "estimate" or network.keys.tuning == "auto":
            survey.richer = richer_model(survey.around, bank, delays)
    return surveys


@dataclass
class Relearning:
    """Call `prepare`, and then `candidate` for each of the `MEMORY_RULES`.

    From then on `network` has the keys that `tuning: auto` chose, which `tuned` holds by subsystem. `failure` is
    why a hosted subsystem first had no fit.
    """

    site: Site
    network: Network
    former: Previous
    change: ChangeScope
    log: Log
    surveys: dict[str, Survey] = field(default_factory=dict)
    tuned: dict[str, dict[str, Any]] = field(default_factory=dict)
    failure: NoCertificate | None = None

    def prepare(self) -> Steps[None]:
        """Survey the log, and settle the weights."""
        site, network, change = self.site, self.network, self.change
        hosted = set(site.hosted)
        self._names = [name for name in change.relearned if name in hosted]
        self._tried: list[object] = []
        self._kept = {name: self._kept_memory(name) for name in site.hosted}
        self._before = yield from shared_memories(site, network, self._kept)
        self.surveys = surveys_of(network, self.log, self._names, self._before, change.fresh)
        if network.keys.tuning == "auto":
            own = {name: packed_document(self._tuning(name)) for name in site.hosted}
            self.tuned = {name: unpacked_document(keys) for name, keys in (yield from site.share(own)).items()}
            self.network = with_keys(network, self.tuned)

    def candidate(self, rule: Rule | None) -> Steps[Candidate | None]:
        """None if an earlier rule gave the same, or if some subsystem has no fit for it."""
        site, network = self.site, self.network
        fresh = {name: self._fresh_memory(name, rule) for name in self._names if name in self.change.fresh}
        choice = [(memory.bank.A.tobytes(), memory.dead_time) for memory in fresh.values()]
        if not (yield from site.maximum([choice != tried for tried in self._tried])).all():
            return None
        self._tried.append(choice)
        fitter = Candidates(site, network, self.log, self.surveys, hears_inputs=True, point_from_log=True)
        memories = self._kept | fresh
        structures = yield from shared_memories(site, network, memories)
        for name in self._names:
            memories[name] = replace(memories[name], coupled=self._coupled(name, fitter._coupled(structures, name)))
        structures = yield from shared_memories(site, network, memories)
        try:
            fits = {name: fitter.fit(structures, name, True, self.change.risks.get(name)) for name in self._names}
        except NoCertificate as error:
            self.failure = self.failure or error
            fits = {}
        failed, refuted, has_memory, order = yield from site.maximum(
            [
                len(fits) < len(self._names),
                any(fit.premise.refuted for fit in fits.values()),
                any(memories.values()),
                max(memory.bank.order for memory in memories.values()),
            ]
        )
        if failed:
            return None
        fits = {name: fits.get(name) or stored_fit(self.former.parts[name]) for name in site.hosted}
        return Candidate(structures, fits, bool(refuted), bool(has_memory), int(order))

    def _kept_memory(self, name: str) -> Memory:
        if name in self.change.fresh:
            return NO_MEMORY
        memory = self.former.parts[name].structure.memory
        return replace(memory, coupled=tuple(other for other in self.network.graph[name] if other in memory.coupled))

    def _fresh_memory(self, name: str, rule: Rule | None) -> Memory:
        subsystem = self.network.subsystems[name]
        memory = memory_under(subsystem, self.surveys[name], rule or Rule())
        if rule is None and subsystem.noise.model == "estimate" and subsystem.structure.can_have_memory:
            return replace(memory, bank=next(self._neighbors_banks(name), memory.bank))
        return memory

    def _neighbors_banks(self, name: str) -> Iterator[Bank]:
        stated = self.network.subsystems[name].order
        for other in self.network.graph[name]:
            bank = self._before[other].memory.bank
            if bank.order and stated in (None, bank.order):
                yield bank

    def _coupled(self, name: str, found: tuple[str, ...]) -> tuple[str, ...]:
        """An edge that stays keeps its signals, since its scale may have to stay too."""
        if name in self.change.fresh:
            return found
        staying = set(self.former.parts[name].structure.neighbors) - set(self.change.fresh)
        kept = self._kept[name].coupled
        return tuple(other for other in self.network.graph[name] if other in (kept if other in staying else found))

    def _tuning(self, name: str) -> dict[str, Any]:
        if name not in self.change.fresh and keeps_tuning(self.network, self.former.parts[name]):
            return self.former.parts[name].tuned
        subsystem = self.network.subsystems[name]
        return keys_of_choice(subsystem, tuning_choice(subsystem, self.surveys[name]), integrates=True)
