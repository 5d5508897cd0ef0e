"""What a node does in a revision, step by step: check, excite, solve, and agree on the switch.

These steps never answer a sample. The former controller does that until the switch, or on a joining node the baseline.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.entries import ClaimEntry
from dhinf_ros._controller.reading import claim_from
from dhinf_ros._controller.regulator import planned_moves
from dhinf_ros._controller.writing import claim_document
from dhinf_ros._design.change import Change, Former, change_of, packed_document, unpacked_document, why_not_incremental
from dhinf_ros._design.incremental import adapted_design
from dhinf_ros._design.incremental_offline import contradicts
from dhinf_ros._design.solving import Workshop
from dhinf_ros._design.synthesis import request_for
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._logs.resampling import JITTER
from dhinf_ros._logs.transitions import Log, pooled, unbroken
from dhinf_ros._network.validation import validated
from dhinf_ros._protocol.controlling import Controlling
from dhinf_ros._protocol.design import Design, check_together
from dhinf_ros._protocol.log_exchange import experiment_lacks
from dhinf_ros._protocol.messages import ENABLE, Order
from dhinf_ros._protocol.phases import Joining, Phase
from dhinf_ros._protocol.probe import Probe, gathered_log
from dhinf_ros._protocol.proposal import needs_restart
from dhinf_ros._protocol.revision import TRACKED_SAMPLES, Revision, Switch
from dhinf_ros._protocol.solve import nearby_models, solve_together
from dhinf_ros._protocol.task import InBackground, Plan, Until
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._solver.site import Site, Steps

_TRIES_TO_AGREE = 4
_MOST_POOLED = 5  # experiments


@dataclass(frozen=True)
class _Scope:
    """Who learns, and who is excited for that. With no `change` the whole network is designed afresh."""

    former: Former
    change: Change | None
    learners: list[str]
    excited: list[str]
    why_whole: str = ""


class Revising:
    """`enter` makes a phase the node's present one, which only a joining node needs."""

    def __init__(self, revision: Revision, enter: Callable[[Phase], None]) -> None:
        self._revision = revision
        self._station = revision.station
        self._network = revision.proposal.network
        self._terms = revision.proposal.terms
        self._site = revision.site
        self._enter = enter
        self._began = self._station.ports.now(), self._station.drive.k

    def steps(self) -> Plan:
        """They end with the node armed. The switch itself comes with its sample."""
        revision, station = self._revision, self._station
        if refusal := self._refusal():
            raise BadInput(refusal)
        order, end = yield from self._checked()
        revision.order = order
        if revision.running is None:
            self._enter(Joining(station, self._excitation))
        else:
            revision.running.excitation = self._excitation
        solve_timeout = self._network.keys.runtime.solve_timeout
        revision.enter("checking", solve_timeout)
        scope = yield InBackground(self._scope(station.design, station.results.counters.void))
        log = yield from self._experiment(scope)
        revision.enter("solving", solve_timeout)
        design, logs = yield InBackground(self._solved(scope, log, order))
        revision.enter("agreeing", solve_timeout)
        yield from self._agree(design, logs, order, end, relearned=station.name in scope.learners)

    def _refusal(self) -> str:
        station, running = self._station, self._revision.running
        if station.settings.paced_by_nodes or not (self._terms.redesign or station.settings.mode == "hardware"):
            return "a lock-step run cannot change under control, and a simulated plant keeps its network"
        if running is None and (self._terms.redesign or station.network.fingerprint != self._network.fingerprint):
            return "it is not under control, so there is nothing to keep; see `dhinf enable` and `dhinf redesign`"
        if running is None and station.peers.order.active:
            return "it was enabled, and is not under control yet"
        if station.settings.method == "elimination":
            return "the elimination method's exchanges cannot be timed under control"
        return needs_restart(station.network, self._network, station.name)

    def _checked(self) -> Plan:
        """Ends once all are ready. Return the order for after the switch, and the sample at which the run ends."""
        revision, station, running = self._revision, self._station, self._revision.running
        while running is None and (obstacle := station.health.obstacle("collecting", joining=True)):
            if obstacle.is_fault:
                raise DhinfError(obstacle.text)
            revision.detail = obstacle.text
            yield Until(lambda: station.health.obstacle("collecting", joining=True) != obstacle)
        revision.detail = ""
        yield Until(lambda: not revision.peers.unheard())
        epoch = station.peers.order.epoch
        of_control = [epoch, -epoch, running.end] if running else [-math.inf] * 3
        highest, negated_lowest, end, newest = yield from self._site.maximum([*of_control, epoch])
        if highest != -negated_lowest:
            raise BadInput("the nodes are not under control as one network, so there is nothing to keep")
        what = "redesigned" if self._terms.redesign else "reconfigured"
        return Order(int(newest)).followed_by(ENABLE, self._terms.number, 0, f"{what} under control"), end

    def _scope(self, design: Design | None, void: bool) -> Steps[_Scope]:
        station, network, site = self._station, self._network, self._site
        design = design if self._revision.running else None
        known = design and {"claim": claim_document(design.claim), "size": len(station.network.names)}
        before = yield from _first_given(site, known)
        former = Former(
            claim_from(validated(ClaimEntry, before["claim"])),
            {station.name: design.part} if design else {},
            before["size"],
        )
        if self._terms.redesign:
            return _Scope(former, None, network.names, network.names)
        request = request_for(network, station.settings.method, station.settings.alpha)
        if obstacle := (yield from _first_given(site, why_not_incremental(network, request, former))):
            return _Scope(former, None, network.names, network.names, obstacle)
        change = yield from change_of(site, network, former, drifted=[station.name] if void else [])
        if len(change.relearned) == len(network.names):
            return _Scope(former, None, network.names, network.names, "every subsystem needs new data")
        return _Scope(former, change, change.relearned, change.logged(network.graph))

    def _experiment(self, scope: _Scope) -> Plan:
        """Return this node's new log, if it is among the learners."""
        revision, station, name = self._revision, self._station, self._station.name
        if not scope.learners:
            return None
        hardware = station.settings.mode == "hardware"
        if hardware and name in scope.excited and (lack := experiment_lacks(self._network, name)):
            raise BadInput(f"a new experiment is needed, but {lack}")
        start = yield from self._common_sample(1)
        revision.enter("exciting")
        probe = None
        if name in scope.excited:
            probe = revision.probe = Probe(
                self._network.subsystems[name],
                seed=station.settings.seed + self._terms.number,
                window=range(start, start + (self._terms.samples or station.settings.samples) + 1),
                share=self._terms.amplitude if revision.running else 1.0,
                latest=JITTER * self._network.sample_time if hardware else math.inf,
            )
            yield Until(probe.is_complete)
            revision.probe = None
        log = yield from gathered_log(self._site, self._network, probe, scope.learners)
        yield from self._site.maximum([0.0])  # so that the solve's time does not start early on a far node
        return log

    def _excitation(self, k: int) -> Array | None:
        probe = self._revision.probe
        return probe.excitation(k) if probe else None

    def _solved(self, scope: _Scope, log: Log | None, order: Order) -> Steps[tuple[Design, list[Log]]]:
        """The design, checked with the neighbours, and the logs that it rests on."""
        station, network, site = self._station, self._network, self._site
        logs = station.logs if log is None else [log]
        if scope.change is None:
            assert log is not None
            keeps_old = self._terms.redesign and not (yield from self._plant_has_changed(scope.former, log))
            logs = [*station.logs, log][-_MOST_POOLED:] if keeps_old else logs
            (fewest,) = -(yield from site.maximum([-len(logs)]))
            design = yield from solve_together(site, network, station.settings, pooled(logs), 0, lambda progress: None)
            assert isinstance(design, Design)
            record = {key: value for key, value in design.solve.items() if key != "experiment"}
            record["experiments"] = int(fewest)
            record |= {"full_design_because": scope.why_whole} if scope.why_whole else {}
        else:
            design = yield from self._adapted(scope.former, scope.change, log or unbroken([], np.zeros((0, 0))))
            record = design.solve
        design = replace(design, solve=record | {"switch": {"epoch": order.epoch, "network": network.fingerprint}})
        planned_moves(network, design.part)  # here, so that it delays no sample later
        yield from check_together(site, network, design)
        return design, logs

    def _plant_has_changed(self, former: Former, log: Log) -> Steps[bool]:
        """Anywhere, since a neighbour's model may hold some of what has changed."""
        station = self._station
        void = station.results.counters.void or contradicts(self._network, log, former.parts[station.name])
        return bool((yield from self._site.maximum([void or self._terms.forget]))[0])

    def _adapted(self, former: Former, change: Change, log: Log) -> Steps[Design]:
        shop = Workshop(self._site, message_passing)
        adapted = yield from adapted_design(shop, self._network, former, change, log, self._terms.growth)
        certified = adapted.certified
        part = certified.parts[self._station.name]
        part = replace(part, nearby=(yield from nearby_models(self._site, self._network, part)))
        (iterations,) = yield from self._site.maximum([len(shop.history)])
        record = {
            "solver": "message_passing",
            "iterations": int(iterations),
            "clearance": float(f"{certified.clearance:.3g}"),
            "bottleneck": certified.bottleneck,
            "history": [],
            "change": adapted.record(former, change),
        }
        return Design(certified.claim, part, record)

    def _agree(self, design: Design, logs: list[Log], order: Order, end: float, relearned: bool) -> Plan:
        """First the sample is named, and then all promise to switch at it, unless one finds it too near."""
        revision, station = self._revision, self._station
        for attempt in range(_TRIES_TO_AGREE):
            start = TRACKED_SAMPLES + (yield from self._common_sample(2**attempt * 2))
            if start >= end:
                raise DhinfError("the run ends before the nodes could switch")
            late = station.drive.k + 1 >= start
            if not late:
                if revision.running:  # the new operating point must not move what is held
                    station.set_point.stated = station.set_point.in_force(station.design)
                successor = station.successor(revision.proposal, order, revision.peers, design, logs)
                controlling = Controlling(successor, design, start, revision.running)
                controlling.end = end
                revision.switch = Switch(start, successor, controlling, relearned)
            (anyone_late,) = yield from self._site.maximum([late])
            if revision.switch and not anyone_late:
                revision.switch.armed = True
                revision.detail = f"gamma = {design.claim.gamma:g} from sample {start}"
                revision.enter("armed")
                return
            revision.switch = None
        raise DhinfError("the nodes' messages are too slow to agree on a sample for the switch")

    def _common_sample(self, caution: float) -> Plan:
        """One that is far enough ahead for the news to reach every node, also on a clock that runs fast."""
        station = self._station
        yield from self._site.maximum([0.0])
        asked = station.ports.now()
        yield from self._site.maximum([0.0])
        now = station.ports.now()
        began, first = self._began
        rate = max((station.drive.k - first) / max(now - began, 1.0), 1 / self._network.sample_time)
        notice = caution * (station.timing.lead + 2 * (now - asked))
        (start,) = yield from self._site.maximum([station.drive.k + 1 + math.ceil(notice * rate)])
        return int(start)


def _first_given(site: Site, document: Any) -> Steps[Any]:
    """One of the sites' documents that are not empty, or None."""
    own = packed_document(document) if document else np.empty(0)
    agreed = yield from site.agree(own, lambda first, second: first if len(first) else second)
    return unpacked_document(agreed) if len(agreed) else None
