"""What the nodes learn from their logs before any LMI is solved: dead times, memories and the richer models."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.neighborhood import NeighborhoodLog, neighborhood_log
from dhinf_ros._data.transitions import Transitions, centred, transitions
from dhinf_ros._distributed.site import Site, Steps, finish
from dhinf_ros._errors import UNSUPPORTED, for_each, listing
from dhinf_ros._identification.scheduling.variation import axis_over, scheduling_values
from dhinf_ros._identification.screening.screen import Screened
from dhinf_ros._identification.sets.fitting import Fit, fit_subsystem
from dhinf_ros._identification.sets.regression import Unexcited
from dhinf_ros._identification.structure.drifting import likeliest_drift, without_drift
from dhinf_ros._identification.structure.inputs import (
    dead_times,
    effect_chances,
    inputs_from_feedback,
    inputs_from_neighbors,
    is_smooth,
    responds,
)
from dhinf_ros._identification.structure.memories import Option, memory_options, own_bank
from dhinf_ros._identification.structure.refutation import Leftover, leftovers
from dhinf_ros._identification.structure.richer import RicherModel, richer_models, richer_over_range
from dhinf_ros._network.memory import Bank, Memory
from dhinf_ros._network.model import Network, Structure

_PARTS = 7  # knots of a range, at each of which a fixed controller must be stable
_SUMMING = 0.95
NO_EFFECT = (
    "no input moves any output in this log. Check that the commands reach the actuators and that the right columns "
    "or topics are named, or else excite more strongly"
)


@dataclass
class Survey:
    """One subsystem's `data`. `stated` is the fit of the structure in the network file, and `hidden` what that leaves.

    Where its residuals are not white, `stated` has a refuted premise, as it is not yet widened. Where the log drifts,
    there is no such fit, and `around` has that drift taken out.
    `options` holds the network's common memory of each order from 0, and is empty where no log gives a reason to
    look for one. `remembers` says that this subsystem, or a neighbour, predicts better with memory, and
    `own_bank` is there if it does better still with poles of its own. `idle` says that no input moves any output.
    A loop must be stable on the `richer` model and on its `rivals`, which the log does not rule out either.
    Gamma must also cover `retimed`, the richer model with another dead time, if the log does not rule that out.
    """

    data: Screened
    around: NeighborhoodLog
    stated: Fit | None
    hidden: Leftover
    options: list[Option] = field(default_factory=list)
    remembers: bool = False
    idle: bool = False
    own_bank: Bank | None = None
    richer: RicherModel | None = None
    rivals: list[RicherModel] = field(default_factory=list)
    retimed: RicherModel | None = None


def require_effect(site: Site, network: Network, surveys: Mapping[str, Survey]) -> Steps[None]:
    """A log in which the inputs do nothing is refused under `estimate`. Under hard bounds the surveys note it."""
    idle = all(
        responds(survey.around, _thresholds.LONGEST_DEAD_TIME + network.structures[name].input_delay) is False
        for name, survey in surveys.items()
    )
    if not (yield from site.anywhere(not idle)) and any(own.m for own in network.structures.values()):
        if network.estimated:
            raise Unexcited(f"{UNSUPPORTED} {NO_EFFECT}")
        for survey in surveys.values():
            survey.idle = True


def first_look(network: Network, screened: Mapping[str, Screened], point_from_log: bool = True) -> dict[str, Survey]:
    """Fit each subsystem as the network file states it, and test that fit against the past."""
    logged: dict[str, tuple[NeighborhoodLog, Transitions]] = {}

    def stated_fit(name: str) -> Fit | None:
        own = network.subsystems[name]
        log = screened[name].log
        data = transitions(network, log, name)
        fit = None
        # A hard bound on a model with memory says nothing of one without.
        if own.noise.estimated or not any(network.subsystems[member].order for member in (name, *network.graph[name])):
            # Widening is slow and a memory makes it needless, so a candidate that has none does it for itself.
            fit = fit_subsystem(network, name, data, point_from_log=point_from_log, widen=False)
        around = neighborhood_log(network, log, name)
        if own.noise.estimated and (copied := inputs_from_feedback(around, name)):
            raise Unexcited(
                f"{name}: too little excitation: {listing(copied)} only follows a feedback law in the log; add an "
                "excitation to the controller's output"
            )
        logged[name] = around, data
        return fit

    fits = for_each(screened, stated_fit, alone=len(screened) < len(network.names))
    hidden = leftovers(logged)
    return {name: Survey(data, logged[name][0], fits[name], hidden[name]) for name, data in screened.items()}


def look_alone(
    network: Network, surveys: Mapping[str, Survey], structures: Mapping[str, Structure], fresh: Collection[str] = ()
) -> None:
    """`look_deeper`, with no poles in common and the delays of `structures`. Only the `fresh` may choose another."""
    delays = {name: own.delay for name, own in structures.items()}
    for name in surveys:
        finish(look_deeper(Site({name: ()}), network, surveys, delays=delays, fixed=name not in fresh))


def look_deeper(
    site: Site,
    network: Network,
    surveys: Mapping[str, Survey],
    announce: Callable[[str], None] = lambda stage: None,
    delays: Mapping[str, int] | None = None,
    fixed: bool = False,
) -> Steps[None]:
    """Fill in the options and the richer model of each hosted subsystem that has a use for them.

    Args:
        announce: Is told of each step.
        delays: Each subsystem's input delay, by default the stated one. A longer one is sought, unless it is `fixed`.
    """
    if not (network.estimated or network.is_tuned):
        return
    announce("looking for memory")
    subsystems = network.subsystems
    estimated = [name for name in site.hosted if subsystems[name].noise.estimated]
    searched = {
        name: surveys[name].around
        for name in estimated
        if surveys[name].hidden.chance < _thresholds.NOTHING_HIDDEN or subsystems[name].order
    }
    stated = sought = dict(delays or {name: own.input_delay for name, own in network.structures.items()})
    options: list[Option] = []
    rival = None
    if (yield from site.anywhere(searched)):
        if not fixed:
            sought = stated | (yield from _delays(site, network, searched))
        options, rival = yield from _pooled_options(site, network, searched, stated, sought, announce)
        drifting = [name for name in searched if _takes_out_drift(network, surveys[name], name, options, sought)]
        if (yield from site.anywhere(drifting)):
            searched = {name: surveys[name].around for name in searched}
            options, rival = yield from _pooled_options(site, network, searched, stated, sought, announce)
    gains = {name: max((option.gains.get(name, 0) for option in options), default=0) for name in site.hosted}
    wanted = yield from site.share(
        {name: np.array([gain > _thresholds.WORTH_A_MEMORY], float) for name, gain in gains.items()}
    )
    remembering = [name for name in estimated if wanted[name][0]]
    for_each(remembering, lambda name: _require_own_inputs(surveys[name], name), alone=len(site.hosted) == 1)
    best = min(options, key=_deviance) if options else Option(Bank(), stated, 0, {})
    for name in site.hosted:
        survey, members = surveys[name], (name, *network.graph[name])
        survey.options, survey.remembers = options, any(wanted[member][0] for member in (name, *site.graph[name]))
        if name in best.gains and gains[name] > _thresholds.WORTH_A_MEMORY:
            settled = survey.around.settled(max(sought[member] for member in members))
            survey.own_bank = own_bank(name, settled, best)
        if subsystems[name].noise.estimated or network.is_tuned:
            bank = survey.own_bank or (best.bank if survey.remembers else Bank())
            _fit_richer_models(network, survey, bank, {member: best.delays[member] for member in members})
            for log in survey.data.rivals:
                around = without_drift(neighborhood_log(network, log, name), survey.around.drift)
                survey.rivals += richer_models(around, bank, {one: best.delays[one] for one in members})
            if rival and any(rival.delays[member] != best.delays[member] for member in members):
                other_delays = {member: rival.delays[member] for member in members}
                (survey.retimed,) = richer_models(survey.around, rival.bank, other_delays)
                survey.rivals.append(survey.retimed)


def _takes_out_drift(
    network: Network, survey: Survey, name: str, options: list[Option], delays: Mapping[str, int]
) -> bool:
    """Do so if the log shows one. A subsystem that may have no memory has its set widened instead."""
    own = network.subsystems[name]
    if own.order == 0 or not own.structure.can_have_memory:
        return False
    settled = survey.around.settled(max(delays[member] for member in (name, *network.graph[name])))
    if not (drift := likeliest_drift(name, settled, min(options, key=_deviance))):
        return False
    survey.around = without_drift(survey.around, drift)
    survey.stated = None
    return True


def _require_own_inputs(survey: Survey, name: str) -> None:
    """A memory takes in the neighbours' inputs too, and only its prior would say which of two alike ones acts."""
    if copied := inputs_from_neighbors(survey.around, name):
        raise Unexcited(
            f"{name}: too little excitation: {listing(copied)} moves together with the neighbours' inputs, so the log "
            "does not tell which of them acts; give each input an excitation of its own"
        )


def _fit_richer_models(network: Network, survey: Survey, bank: Bank, delays: Mapping[str, int]) -> None:
    """The rivals are fits to each half of the log, to each part in which the plant differs, and over its range."""
    around = survey.around
    samples = np.arange(around.values.shape[1])
    middle = around.rows[len(around.rows) // 2] if len(around.rows) else 0
    parts = [samples < middle, samples >= middle]
    if (found := survey.data.nonlinearity) and found.of_change and found.signal in around.signals:
        (level,), _ = centred(survey.data.log.of([found.signal]))
        level = np.abs(np.diff(level, prepend=0))
        low, high = np.quantile(level[around.rows], [1 / 3, 2 / 3])
        parts += [level <= low, level >= high]
    if stretch := survey.data.stretch:
        within = (stretch[0] <= samples) & (samples <= stretch[1])
        parts += [within, ~within]
    survey.richer, *survey.rivals = richer_models(around, bank, delays, parts)
    if variation := survey.data.variation:
        values = scheduling_values(network, survey.data.log, variation.signal)
        places = axis_over(values, variation.signal, _PARTS).places(values)
        survey.rivals += richer_over_range(around, bank, delays, places, _PARTS, _SUMMING, _PARTS)


def _pooled_options(
    site: Site,
    network: Network,
    logs: Mapping[str, NeighborhoodLog],
    stated: Mapping[str, int],
    sought: Mapping[str, int],
    announce: Callable[[str], None],
) -> Steps[tuple[list[Option], Option | None]]:
    """For each order, the better of the options with the stated delays and with the dead times that were found.

    Also the best option with the delays that lose, if the log does not rule it out.
    """
    least_order = max(own.order or 0 for own in network.subsystems.values() if own.noise.estimated)
    settled = {
        name: around.settled(max(sought[member] for member in (name, *network.graph[name])))
        for name, around in logs.items()
    }
    later = [name for name in site.hosted if sought[name] != stated[name]]
    late, guessed = yield from site.maximum(
        [bool(later), any(is_smooth(logs[one], one) for one in later if one in logs)]
    )

    def pool(own: Array) -> Steps[Array]:
        announce("fitting the memory's poles")
        return site.agree(own, np.add)

    chains = []
    for delays in (stated, sought) if late else (stated,):
        chains.append((yield from memory_options(settled, delays, least_order, pool)))
    bests = [min(chain, key=_deviance) for chain in chains if chain]
    is_close = len(bests) > 1 and abs(bests[0].deviance - bests[1].deviance) < _thresholds.WORTH_A_MEMORY
    if guessed:
        chains[1] = [replace(one, deviance=one.deviance + _thresholds.WORTH_A_DEAD_TIME) for one in chains[1]]
    options = [
        min((chain[order] for chain in chains if order < len(chain)), key=_deviance)
        for order in range(max(map(len, chains)))
    ]
    winner = min(options, key=_deviance, default=None)
    return options, next((one for one in bests if is_close and winner and one.delays is not winner.delays), None)


def _deviance(option: Option) -> float:
    return option.deviance


def _delays(site: Site, network: Network, logs: Mapping[str, NeighborhoodLog]) -> Steps[dict[str, int]]:
    """The input delay of each hosted subsystem and neighbour. It must also suit a neighbour on which it acts sooner."""
    found = {name: dead_times(around, [name, *network.graph[name]]) for name, around in logs.items()}

    def allowed(name: str, owner: str) -> Array:
        onset = found[name][owner] if name in found else None
        return np.array([np.inf if onset is None else onset], float)

    heard = yield from site.exchange({(name, other): allowed(name, other) for name, other in site.edges()})
    delays = {}
    for name in site.hosted:
        delay = np.min([allowed(name, name), *(heard[other, name] for other in site.graph[name])])
        sought = network.subsystems[name].seeks_dead_time and name in found and np.isfinite(delay)
        delays[name] = np.array([delay if sought else network.structures[name].input_delay], float)
    return {name: int(delay[0]) for name, delay in (yield from site.share(delays)).items()}


def acting_neighbors(network: Network, survey: Survey, structures: Mapping[str, Structure], name: str) -> list[str]:
    """The neighbours whose present input explains the residual that these structures leave."""
    own, around = network.subsystems[name], survey.around
    others = [other for other in own.structure.neighbors if around.inputs_of(other)]
    if not own.noise.estimated:
        return others if own.order else []
    if not (others and survey.options and survey.hidden.chance < _thresholds.ACTS_AT_ONCE) or own.order == 0:
        return []
    data = transitions(network, survey.data.log, name, structures)
    acting = around.acting({other: structures[other].delay for other in others})[:, data.rows]
    groups = {other: acting[around.inputs_of(other)] for other in others}
    chances = effect_chances(data, groups, around.drift)
    return [other for other, chance in chances if chance < _thresholds.ACTS_AT_ONCE / len(others)]


def shared_memories(site: Site, network: Network, own: Mapping[str, Memory]) -> Steps[dict[str, Structure]]:
    """The network's structures, with these memories and those of their neighbours."""
    packed = {name: memory.packed(network.graph[name]) for name, memory in own.items()}
    structures = dict(network.structures)
    for name, vector in (yield from site.share(packed)).items():
        memory = own[name] if name in own else Memory.unpacked(vector, network.graph[name])
        if memory or memory.move_weights:
            structures[name] = replace(structures[name], memory=memory)
    return structures
