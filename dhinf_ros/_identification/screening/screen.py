"""From a log to the data that each subsystem learns from.

A subsystem judges its neighbours' signals on those alone, and its own in the light of theirs. So it needs no more than
its neighbourhood's log, and a node finds the same as a design offline. Only what was done to whole columns, the
actuators' maps and the rough stretches are exchanged, as those show only beside all of a subsystem's neighbours.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dhinf_ros._data.neighborhood import part_of
from dhinf_ros._data.transitions import Log
from dhinf_ros._distributed.site import Site, Steps, finish
from dhinf_ros._errors import NoCertificate, for_each
from dhinf_ros._identification.scheduling.variation import Variation
from dhinf_ros._identification.screening.nonlinearity import Nonlinearity, nonlinearity
from dhinf_ros._identification.screening.record import Flaw, Maps, Screening, acting, checksum, flaws_in_words, without
from dhinf_ros._identification.screening.restoring import Bridges, Processing, recognised, rivals
from dhinf_ros._identification.screening.signals import Span, is_tonal
from dhinf_ros._identification.screening.subsystem import SubsystemScreen
from dhinf_ros._identification.sets.regression import Unexcited
from dhinf_ros._network.actuator_map import ActuatorMap
from dhinf_ros._network.model import Network


@dataclass(frozen=True)
class Screened:
    """A neighbourhood's `log` as it is learned from, and the `record` of how it came about; None under a hard bound.

    `findings` are for the user. `caveats` are findings that leave no confidence level, such as any `variation` or
    other `nonlinearity`, or a `stretch` in which the plant was somewhat different. Where samples were bridged, the
    `rivals` are logs that are as likely.
    """

    log: Log
    record: Screening | None = None
    findings: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    nonlinearity: Nonlinearity | None = None
    stretch: Span | None = None
    rivals: list[Log] = field(default_factory=list)
    variation: Variation | None = None


def screened(
    site: Site,
    network: Network,
    log: Log,
    learners: Collection[str],
    kept: Maps | None = None,
    stored: Mapping[str, Screening | None] | None = None,
) -> Steps[dict[str, Screened]]:
    """The data of each hosted subsystem among the `learners`. Raises `NoCertificate` for a log that cannot be mended.

    Args:
        kept: The maps of hosted subsystems that are to learn none, as others' models rest on those they have.
        stored: What an earlier design left out. It is taken in place of a search if this is the same log.
    """
    learners = set(learners)
    wanted = learners.intersection(site.hosted)
    data = {name: Screened(log) for name in network.names if name in wanted}
    if not network.estimated:
        return data
    alone = len(data) < len(network.names)
    searched = []
    estimated = [name for name in data if network.subsystems[name].noise.estimated]
    done_to = yield from _shared_processing(site, network, log, estimated, alone)
    bridges = Bridges(network)
    neighbor = cache(lambda name: _own_signals(network, log, name, done_to(name)))

    def find_cells(name: str) -> SubsystemScreen:
        logged = part_of(network, log, name)
        earlier = (stored or {}).get(name)
        if earlier and earlier.checksum == checksum(logged):
            screen = SubsystemScreen(network, logged, name, earlier.processing)
            screen.leave_out(earlier.flaws)
        elif not network.keys.log.screen:
            screen = SubsystemScreen(network, logged, name)
        else:
            searched.append(name)
            found = [one for member in (name, *network.graph[name]) for one in done_to(member)]
            screen = SubsystemScreen(network, logged, name, bridges.added(logged, found))
            screen.leave_out([flaw for other in network.graph[name] for flaw in neighbor(other).flaws])
            screen.find_cells()
        _require_rich_inputs(network, screen, name)
        return screen

    screens = for_each(estimated, find_cells, alone)
    maps = yield from _shared_maps(site, network, screens, kept or {}, alone)
    for other in {other for name in searched for other in network.graph[name]}:
        neighbor(other).take_maps(maps)
        neighbor(other).find_idle_stretches()
    for name in searched:
        for other in network.graph[name]:
            screens[name].leave_out([flaw for flaw in neighbor(other).flaws if flaw.reason == "idle"])
    for_each(searched, lambda name: screens[name].find_changes(), alone)
    for screen in (screen for name, screen in screens.items() if name not in searched):
        screen.variation = screen.find_variation()

    documents = dict.fromkeys(site.hosted)
    for name in searched:
        if rough := [flaw for flaw in screens[name].flaws if flaw.reason == "rough"]:
            own = part_of(network, log, name, alone=True)
            documents[name] = Screening(checksum=checksum(own), flaws=rough).model_dump()
    shared = yield from site.share_documents(documents)
    for name in searched:
        for other in filter(shared.get, network.graph[name]):
            theirs = Screening(**shared[other])
            # A node's log may hold other experiments than its neighbour's, and then their rows differ.
            if theirs.checksum == checksum(neighbor(other).logged):
                screens[name].leave_out(theirs.flaws)
    return data | {name: _concluded(network, screens.pop(name), name, learners) for name in list(screens)}


def screened_alone(network: Network, log: Log, name: str) -> Screened:
    """One subsystem's data, as if its neighbours' actuators were straight."""
    return finish(screened(Site({name: ()}), network, log, [name]))[name]


def wrong_cells_of(network: Network, log: Log, name: str) -> list[Flaw]:
    """Those that show in a subsystem's own outputs and inputs."""
    return _own_signals(network, log, name).flaws if network.keys.log.screen else []


def nonlinearity_in(network: Network, log: Log, name: str) -> Nonlinearity | None:
    """In the log as it is, which is how a hard bound takes it."""
    return nonlinearity(SubsystemScreen(network, part_of(network, log, name), name).predictor, len(network.names))


def _own_signals(network: Network, log: Log, name: str, found: Sequence[Processing] = ()) -> SubsystemScreen:
    """A subsystem as its neighbours see it, with the wrong cells left out. Nothing is bridged for that."""
    screen = SubsystemScreen(network, part_of(network, log, name, alone=True), name, found)
    with suppress(NoCertificate):  # it speaks for itself
        screen.find_cells()
    return screen


def _require_rich_inputs(network: Network, screen: SubsystemScreen, name: str) -> None:
    """A sine tells two numbers of a plant, and the prior would supply the rest."""
    own = network.subsystems[name]
    for signal in own.structure.inputs:
        if own.order is None and is_tonal(screen.values(signal), screen.logged.links):
            raise Unexcited(
                f"{name}: too little excitation: {signal} is no more than one or two sines, which many "
                "plants would answer alike; record again with steps of random length"
            )


def _shared_processing(
    site: Site, network: Network, log: Log, names: Sequence[str], alone: bool
) -> Steps[Callable[[str], list[Processing]]]:
    """Gives what was done to the columns of any of these subsystems, or of a neighbour."""
    names = names if network.keys.log.screen else []
    found = for_each(names, lambda name: recognised(network, part_of(network, log, name), name), alone)
    on_time = [name for name, own in found.items() if all(one.kind != "late" for one in own)]
    if (yield from site.anywhere(len(on_time) < len(found))):
        found |= for_each(on_time, lambda name: recognised(network, part_of(network, log, name), name, True), alone)
    documents = dict.fromkeys(site.hosted)
    for name, own in found.items():
        record = Screening(checksum=checksum(part_of(network, log, name, alone=True)), processing=own)
        documents[name] = record.model_dump(exclude_defaults=True)
    shared = yield from site.share_documents(documents)

    @cache
    def done_to(name: str) -> list[Processing]:
        own = part_of(network, log, name, alone=True)
        if shared.get(name) and (theirs := Screening(**shared[name])).checksum == checksum(own):
            return theirs.processing
        # It learns nothing this time, or from other experiments.
        return recognised(network, own, name) if network.subsystems[name].noise.estimated else []

    return done_to


def _shared_maps(
    site: Site, network: Network, screens: Mapping[str, SubsystemScreen], kept: Maps, alone: bool
) -> Steps[Maps]:
    """Learn the actuators' maps, and give each of the `screens` its own and its neighbours'."""
    maps: Maps = {name: kept.get(name, {}) for name in site.hosted}
    # A hard bound is about the commands as they are logged.
    learning = [
        name
        for name in screens
        if name not in kept and all(network.subsystems[other].noise.estimated for other in network.graph[name])
    ]
    # A neighbour's crooked input is noise to the first fit, so a second one is sharper.
    for _ in range(2):
        maps |= for_each(learning, lambda name: screens[name].learned_maps(), alone)
        documents = {name: {key: one.model_dump() for key, one in maps[name].items()} for name in site.hosted}
        shared = yield from site.share_documents(documents)
        maps = {name: {key: ActuatorMap(**one) for key, one in own.items()} for name, own in shared.items()}
        learning = [name for name in learning if any(maps[other] for other in site.graph[name])]
        for name in learning:
            screens[name].take_maps({other: maps[other] for other in site.graph[name]})
    for screen in screens.values():
        screen.take_maps(maps)
    return maps


def _concluded(network: Network, screen: SubsystemScreen, name: str, learners: Collection[str]) -> Screened:
    """The `learners` tell of their own flaws, and the subsystem of those of its other neighbours."""
    told = [flaw for flaw in screen.flaws if flaw.subsystem == name or flaw.subsystem not in learners]
    findings = flaws_in_words(told, name, network.sample_time)
    # No set allows for what was drawn or guessed in place of a sample.
    caveats = [
        one.in_words(name) for one in screen.processing if one.subsystem == name or one.subsystem not in learners
    ]
    if screen.processing and not caveats:
        caveats.append("its model rests on a neighbour's columns that had to be restored")
    if any(network.subsystems[name].periods.values()):
        caveats.append("gamma is for sensors that give every sample, and a model stands in between the readings")
    stretch = None
    if screen.changed:
        stretch, finding = screen.changed
        caveats.append(finding)
    for signal, curve in screen.maps.get(name, {}).items():
        if curve.backlash:
            caveats.append(f"the actuator of {signal} {curve}, which no command undoes, so the outputs may hunt")
        else:
            findings.append(f"the actuator of {signal} {curve}, so the controller allows for that")
    if network.scheduling_signals(name) and not screen.variation:
        findings.append("its gains are fixed, as the log is too short for a schedule or its signal does not move")
    bend = None if screen.variation else nonlinearity(screen.predictor, len(network.names)) or screen.bend
    if finding_of_a_curve := screen.variation or bend:
        caveats.append(str(finding_of_a_curve))
    inputs = {signal: screen.values(signal) for signal in network.structures[name].inputs}
    two_levels = [signal for signal, values in inputs.items() if len(np.unique(values[np.isfinite(values)])) == 2]
    record = Screening(
        checksum=checksum(screen.logged),
        flaws=screen.flaws,
        maps=screen.maps,
        two_levels=two_levels,
        processing=screen.processing,
    )
    others = [acting(without(log, screen.flaws), screen.maps) for log in rivals(screen.logged, screen.processing)]
    return Screened(screen.log, record, findings, caveats, bend, stretch, others, screen.variation)
