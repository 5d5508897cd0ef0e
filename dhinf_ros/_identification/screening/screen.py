"""From a log to the data that each subsystem learns from.

A subsystem judges its neighbours' signals on those alone, and its own in the light of theirs. So it needs no more than
its neighbourhood's log, and a node finds the same as a design offline. Only the actuators' maps and the rough stretches
are exchanged, as those show only beside all of a subsystem's neighbours.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.neighborhood import part_of
from dhinf_ros._data.transitions import LINKED, Log
from dhinf_ros._distributed.site import Site, Steps, finish
from dhinf_ros._errors import NoCertificate, for_each
from dhinf_ros._identification.screening import signals
from dhinf_ros._identification.screening.actuators import NoInverse, learned_map
from dhinf_ros._identification.screening.cells import stale, unanswered, unchecked, wrong_cells
from dhinf_ros._identification.screening.nonlinearity import Nonlinearity, nonlinearity
from dhinf_ros._identification.screening.predictor import Predictor
from dhinf_ros._identification.screening.record import (
    Flaw,
    Maps,
    Reason,
    Screening,
    acting,
    checksum,
    flaws_in_words,
    rows_in_words,
    without,
)
from dhinf_ros._identification.screening.roughness import rough_stretch
from dhinf_ros._identification.screening.stretches import Stretch, other_stretch, turning_point
from dhinf_ros._identification.screening.trailing import learned_trailing
from dhinf_ros._identification.sets.regression import Unexcited
from dhinf_ros._network.actuator_map import ActuatorMap
from dhinf_ros._network.angles import TURN, turn_jumps
from dhinf_ros._network.model import Network

_ROUNDS = 5  # one flaw can hide a smaller one
_RECOVERED = 20  # samples after a rough stretch; fewer may be quiet by chance


@dataclass(frozen=True)
class Screened:
    """A neighbourhood's `log` as it is learned from, and the `record` of how it came about; None under a hard bound.

    `findings` are for the user. `doubts` are findings that leave no confidence level, such as any `nonlinearity`,
    or a `stretch` in which the plant was somewhat different.
    """

    log: Log
    record: Screening | None = None
    findings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    nonlinearity: Nonlinearity | None = None
    stretch: signals.Span | None = None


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
    names = [name for name in network.names if name in wanted]
    if not network.estimated:
        return {name: Screened(log) for name in names}
    kept = kept or {}
    alone = len(names) < len(network.names)
    screen = _Screen(network, log, stored or {})
    views = for_each(names, screen.view, alone)
    maps: Maps = {name: kept.get(name, {}) for name in site.hosted}
    learning = [name for name in names if name not in kept and screen.may_learn_maps(name)]
    # A neighbour's crooked input is noise to the first fit, so a second one is sharper.
    for _ in range(2):
        maps |= for_each(learning, lambda name: views[name].learned_maps(), alone)
        documents = {name: {key: one.model_dump() for key, one in maps[name].items()} for name in site.hosted}
        shared = yield from site.share_documents(documents)
        maps = {name: {key: ActuatorMap(**one) for key, one in own.items()} for name, own in shared.items()}
        learning = [name for name in learning if any(maps[other] for other in site.graph[name])]
        for name in learning:
            views[name].take_maps({other: maps[other] for other in site.graph[name]})
    rough = for_each(names, lambda name: screen.compare_stretches(name, maps), alone)
    rough = yield from site.share_documents({name: rough.get(name) for name in site.hosted})
    return for_each(names, lambda name: screen.concluded(name, maps, rough, learners), alone)


def screened_alone(network: Network, log: Log, name: str) -> Screened:
    """One subsystem's data, as if its neighbours' actuators were straight."""
    return finish(screened(Site({name: ()}), network, log, [name]))[name]


def wrong_cells_of(network: Network, log: Log, name: str) -> list[Flaw]:
    """Those that show in a subsystem's own outputs and inputs."""
    return _Screen(network, log, {}).neighbor(name).flaws if network.keys.log.screen else []


def nonlinearity_in(network: Network, log: Log, name: str) -> Nonlinearity | None:
    """In the log as it is, which is how a hard bound takes it."""
    predictor = _View(network, part_of(network, log, name), name).predictor
    return nonlinearity(predictor, len(network.names)) if predictor.usable else None


class _View:
    """One subsystem's signals in `log`, which may hold its neighbours' too, with what has been found in them."""

    def __init__(self, network: Network, log: Log, name: str) -> None:
        self._network = network
        self._own = network.subsystems[name]
        self._name = name
        self._logged = log
        self._maps: Maps = {}
        self._predictor: Predictor | None = None
        self.flaws: list[Flaw] = []
        self.bend: Nonlinearity | None = None

    @property
    def log(self) -> Log:
        return acting(without(self._logged, self.flaws), self._maps)

    @property
    def predictor(self) -> Predictor:
        if self._predictor is None:
            own = self._own.structure
            outputs, inputs = ([(self._name, one) for one in some] for some in (own.states, own.inputs))
            others = [signal for signal in self._logged.signals if signal not in (*outputs, *inputs)]
            self._predictor = Predictor(self.log, outputs, inputs, others)
        return self._predictor

    def leave_out(self, flaws: list[Flaw]) -> bool:
        """Return whether there are any."""
        if flaws:
            self.flaws += flaws
            self._predictor = None
        return bool(flaws)

    def take_maps(self, maps: Maps) -> None:
        maps = {name: own for name, own in maps.items() if own and self._logged.holds((name, next(iter(own))))}
        if maps != self._maps:
            self._maps = maps
            self._predictor = None

    def find_cells(self) -> None:
        own = self._own.structure
        for signal in self._own.signals:
            if self._logged.holds((self._name, signal)):
                self._mark(signal, signals.sentinels(self._values(signal)), "sentinel")
        for signal, low, high in zip(own.states + own.inputs, *self._own.limits(own.states + own.inputs), strict=True):
            self._mark(signal, signals.beyond_limits(self._values(signal), low, high), "limits")
        for state in own.states:
            self._mark(state, signals.clipped(self._values(state)), "clipped")
            inputs = self.log.of([(self._name, one) for one in own.inputs])
            runs = signals.stuck(self._values(state), inputs)
            self._mark(state, runs, "stuck")
            for signal, values in zip(own.inputs, inputs, strict=True):
                self._mark(signal, signals.frozen_too(values, runs), "stuck")
            self._require_no_turns(state)
        driving = range(own.n, sum(owner == self._name for owner, _ in self._logged.signals))
        for _ in range(_ROUNDS):
            predictor = self.predictor
            if not predictor.usable:
                break
            flaws = unanswered(predictor, driving) or unchecked(predictor) + stale(predictor) or wrong_cells(predictor)
            if not self.leave_out(flaws):
                break

    def find_stretches(self) -> Stretch | None:
        """Leave out those in which an input did next to nothing. Return any other that is left."""
        for _ in range(_ROUNDS):
            found = other_stretch(self.predictor) if self.predictor.usable else None
            if found is None or abs(found.strength) > _thresholds.IDLE:
                return found
            span = max(found.first - self.predictor.span, 0), found.last
            self._mark(self.predictor.signals[found.signal][1], [span], "idle")
        return None

    def find_rough_stretches(self) -> signals.Span | None:
        """Leave them out. Return instead one that lasts to the end, as the plant may be like that now."""
        structures = self._network.structures
        for _ in range(_ROUNDS):
            predictor = self.predictor
            driving = [
                place for place, (owner, one) in enumerate(predictor.signals) if one not in structures[owner].states
            ]
            found = rough_stretch(predictor, driving) if predictor.usable else None
            if found is None or np.count_nonzero(predictor.valid[found[1] :]) < _RECOVERED:
                return found
            for state in self._own.structure.states:
                self._mark(state, [(max(found[0] - predictor.span, 0), found[1])], "rough")
        return None

    def learned_maps(self) -> dict[str, ActuatorMap]:
        own = self._own.structure
        maps = {}
        self.bend = None
        for place, signal in enumerate(own.inputs if self.predictor.usable else (), own.n):
            commands = self._values(signal)
            anchor = self._network.stated_value((self._name, signal))
            try:
                found = learned_trailing(self.predictor, place, commands) or learned_map(
                    self.predictor, place, commands, anchor
                )
            except NoInverse as error:
                raise NoCertificate(f"{self._name}: {signal} {error}") from None
            if isinstance(found, ActuatorMap):
                maps[signal] = found
            else:
                self.bend = found or self.bend
        self.predictor.release()
        return maps

    def two_levels(self) -> list[str]:
        inputs = {signal: self._values(signal) for signal in self._own.structure.inputs}
        return [signal for signal, values in inputs.items() if len(np.unique(values[np.isfinite(values)])) == 2]

    def require_rich_inputs(self) -> None:
        """A sine tells two numbers of a plant, and the prior would supply the rest."""
        stretch = np.r_[0, np.cumsum(self._logged.links != LINKED)]
        for signal in self._own.structure.inputs if self._own.order is None else ():
            if signals.is_tonal(self._values(signal), stretch):
                raise Unexcited(
                    f"{self._name}: too little excitation: {signal} is no more than one or two sines, which many "
                    "plants would answer alike; record again with steps of random length"
                )

    def _require_no_turns(self, state: str) -> None:
        values = self._values(state)
        for turn, cure in ((TURN, "list it"), (360.0, "log it in radians and list it")):
            if len(jumps := turn_jumps(values, turn)):
                rows = rows_in_words(zip(jumps.tolist(), jumps.tolist(), strict=True), self._network.sample_time)
                raise NoCertificate(
                    f"{self._name}: {state} jumps by a whole turn ({rows}); if it is an angle, {cure} under `angles`"
                )

    def _values(self, signal: str) -> Array:
        return without(self._logged, self.flaws).of([(self._name, signal)])[0]

    def _mark(self, signal: str, spans: list[signals.Span], reason: Reason) -> None:
        self.leave_out([Flaw(subsystem=self._name, signal=signal, first=a, last=b, reason=reason) for a, b in spans])


class _Screen:
    """Keeps what several subsystems need to know of one neighbour."""

    def __init__(self, network: Network, log: Log, stored: Mapping[str, Screening | None]) -> None:
        self._network = network
        self._log = log
        self._stored = stored
        self._alone: dict[str, _View] = {}
        self._scanned: set[str] = set()
        self._views: dict[str, _View] = {}
        self._checksums: dict[str, int] = {}
        self._searching: set[str] = set()
        self._differing: dict[str, tuple[signals.Span | None, list[str]]] = {}

    def may_learn_maps(self, name: str) -> bool:
        """A hard bound is about the commands as they are logged."""
        return all(self._network.subsystems[one].noise.estimated for one in (name, *self._network.graph[name]))

    def view(self, name: str) -> _View:
        """With the wrong cells left out."""
        network = self._network
        around = part_of(network, self._log, name)
        view = self._views[name] = _View(network, around, name)
        self._checksums[name] = checksum(around)
        if not network.subsystems[name].noise.estimated:
            return view
        if (stored := self._stored.get(name)) and stored.checksum == self._checksums[name]:
            view.leave_out(stored.flaws)
        elif network.keys.log.screen:
            self._searching.add(name)
            view.leave_out([flaw for other in network.graph[name] for flaw in self.neighbor(other).flaws])
            view.find_cells()
            view.predictor.release()
        view.require_rich_inputs()
        return view

    def compare_stretches(self, name: str, maps: Maps) -> dict[str, Any] | None:
        """Leave out those that can be. Return the rough ones, if any, as a document for the neighbours."""
        view = self._views[name]
        if not self._network.subsystems[name].noise.estimated:
            return None
        view.take_maps({member: maps.get(member, {}) for member in (name, *self._network.graph[name])})
        if name not in self._searching:
            return None
        self._differing[name] = self._other_plant(name, view, maps)
        view.predictor.release()
        rough = [flaw for flaw in view.flaws if flaw.reason == "rough"]
        return Screening(checksum=self._own_checksum(name), flaws=rough).model_dump() if rough else None

    def concluded(self, name: str, maps: Maps, rough: Mapping[str, Any], learners: Collection[str]) -> Screened:
        """`rough` holds what `compare_stretches` gave for each neighbour."""
        network = self._network
        view = self._views.pop(name)
        if not network.subsystems[name].noise.estimated:
            return Screened(self._log)
        maps = {member: maps[member] for member in (name, *network.graph[name]) if maps.get(member)}
        for other in network.graph[name] if name in self._searching else ():
            # A node's log may hold other experiments than its neighbour's, and then their rows differ.
            if rough.get(other) and (theirs := Screening(**rough[other])).checksum == self._own_checksum(other):
                view.leave_out(theirs.flaws)
        stretch, doubts = self._differing.get(name, (None, []))
        found = nonlinearity(view.predictor, len(network.names)) if view.predictor.usable else None
        found = found or view.bend
        told = [flaw for flaw in view.flaws if flaw.subsystem == name or flaw.subsystem not in learners]
        findings = flaws_in_words(told, name, network.sample_time)
        for signal, curve in maps.get(name, {}).items():
            if curve.backlash:
                doubts.append(f"the actuator of {signal} {curve}, which no command undoes, so the outputs may hunt")
            else:
                findings.append(f"the actuator of {signal} {curve}, so the controller allows for that")
        record = Screening(checksum=self._checksums[name], flaws=view.flaws, maps=maps, two_levels=view.two_levels())
        return Screened(view.log, record, findings, doubts + [str(found)] * bool(found), found, stretch)

    def neighbor(self, name: str) -> _View:
        """A subsystem's own signals alone, with the wrong cells left out."""
        if name not in self._alone:
            view = self._alone[name] = _View(self._network, part_of(self._network, self._log, name, alone=True), name)
            with suppress(NoCertificate):  # it speaks for itself
                view.find_cells()
            view.predictor.release()
        return self._alone[name]

    def _own_checksum(self, name: str) -> int:
        return checksum(part_of(self._network, self._log, name, alone=True))

    def _idle_stretches(self, name: str, maps: Maps) -> list[Flaw]:
        view = self.neighbor(name)
        if name not in self._scanned:
            self._scanned.add(name)
            view.take_maps(maps)
            view.find_stretches()
            view.predictor.release()
        return [flaw for flaw in view.flaws if flaw.reason == "idle"]

    def _other_plant(self, name: str, view: _View, maps: Maps) -> tuple[signals.Span | None, list[str]]:
        """Leave out the stretches that can be. Return any that stays although it differs, with that finding."""
        for other in self._network.graph[name]:
            view.leave_out(self._idle_stretches(other, maps))
        stretch = view.find_stretches()
        if stretch and not 1 / _thresholds.DRIFTED < stretch.strength < _thresholds.DRIFTED:
            return (stretch.first, stretch.last), [self._judged(name, view, stretch)]
        last = view.find_rough_stretches()
        if last is None and view.predictor.usable and (first := turning_point(view.predictor)):
            last = first, len(view.predictor.valid) - 1
        if last is None:
            return None, []
        rows = rows_in_words([last], self._network.sample_time)
        return last, [f"the plant or its sensors were others at the end of the log, in about {rows}"]

    def _judged(self, name: str, view: _View, stretch: Stretch) -> str:
        """Nothing tells which of two plants the controller will meet, so a large difference is refused."""
        signal = view.predictor.signals[stretch.signal][1]
        rows = rows_in_words([(stretch.first, stretch.last)], self._network.sample_time)
        finding = f"the plant was another in {rows}: {signal} had {stretch.strength:.2g} times its effect elsewhere"
        if not _thresholds.IDLE < stretch.strength < 1 / _thresholds.IDLE:
            raise NoCertificate(f"{name}: {finding}; keep only the part of the log in which it was as it is now")
        return finding
