"""What a node does in a change, step by step: check, excite, solve, and agree on the switch.

These steps never answer a sample. The former controller does that until the switch, or on a joining node the baseline.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.file.entries import ClaimEntry
from dhinf_ros._controller.file.reading import claim_from
from dhinf_ros._controller.file.writing import claim_document
from dhinf_ros._controller.runtime.regulator import planned_moves
from dhinf_ros._data.transitions import Log, pooled, unbroken
from dhinf_ros._design.change.offline import contradicts
from dhinf_ros._design.change.scope import (
    ChangeScope,
    Previous,
    change_of,
    packed_document,
    unpacked_document,
    why_not_incremental,
)
from dhinf_ros._design.change.widening import adapted_design
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.synthesis import request_for
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._logs.time.resampling import JITTER
from dhinf_ros._network.validation import validated
from dhinf_ros._protocol.change.node_change import TRACKED_SAMPLES, NodeChange, Switch
from dhinf_ros._protocol.change.request import needs_restart
from dhinf_ros._protocol.design import NodeDesign, check_together
from dhinf_ros._protocol.phases.before_control import Joining, Phase
from dhinf_ros._protocol.phases.controlling import Controlling
from dhinf_ros._protocol.phases.experiment_log import Probe, experiment_lacks, gathered_log
from dhinf_ros._protocol.phases.solve import nearby_models, solve_together
from dhinf_ros._protocol.transport.messages import ENABLE, Order
from dhinf_ros._protocol.transport.task import InBackground, NodeSteps, Until
from dhinf_ros._solver.interior_point import message_passing

_TRIES_TO_AGREE = 4
_MOST_POOLED = 5  # experiments


@dataclass(frozen=True)
class _Scope:
    """Who learns, and who is excited for that. With no `change` the whole network is designed afresh."""

    former: Previous
    change: ChangeScope | None
    learners: list[str]
    excited: list[str]
    why_whole: str = ""


class ChangeSteps:
    """`enter` makes a phase the node's present one, which only a joining node needs."""

    def __init__(self, change: NodeChange, enter: Callable[[Phase], None]) -> None:
        self._change = change
        self._core = change.core
        self._network = change.request.network
        self._terms = change.request.terms
        self._site = change.site
        self._enter = enter
        self._began = self._core.ports.now(), self._core.drive.k

    def steps(self) -> NodeSteps:
        """They end with the node armed. The switch itself comes with its sample."""
        change, core = self._change, self._core
        if refusal := self._refusal():
            raise BadInput(refusal)
        order, end = yield from self._checked()
        change.order = order
        if change.running is None:
            self._enter(Joining(core, self._excitation))
        else:
            change.running.excitation = self._excitation
        solve_timeout = self._network.keys.runtime.solve_timeout
        change.enter("checking", solve_timeout)
        scope = yield InBackground(self._scope(core.design, core.results.counters.void))
        log = yield from self._experiment(scope)
        change.enter("solving", solve_timeout)
        design, logs = yield InBackground(self._solved(scope, log, order))
        change.enter("agreeing", solve_timeout)
        yield from self._agree(design, logs, order, end, relearned=core.name in scope.learners)

    def _refusal(self) -> str:
        core, running = self._core, self._change.running
        if core.settings.paced_by_nodes or not (self._terms.redesign or core.settings.mode == "hardware"):
            return "a lock-step run cannot change under control, and a simulated plant keeps its network"
        if running is None and (self._terms.redesign or core.network.fingerprint != self._network.fingerprint):
            return "it is not under control, so there is nothing to keep; see `dhinf enable` and `dhinf redesign`"
        if running is None and core.peers.order.active:
            return "it was enabled, and is not under control yet"
        if core.settings.method == "elimination":
            return "the elimination method's exchanges cannot be timed under control"
        return needs_restart(core.network, self._network, core.name)

    def _checked(self) -> NodeSteps:
        """Ends once all are ready. Return the order for after the switch, and the sample at which the run ends."""
        change, core, running = self._change, self._core, self._change.running
        while running is None and (obstacle := core.health.obstacle("collecting", joining=True)):
            if obstacle.is_fault:
                raise DhinfError(obstacle.text)
            change.detail = obstacle.text
            yield Until(lambda: core.health.obstacle("collecting", joining=True) != obstacle)
        change.detail = ""
        yield Until(lambda: not change.peers.unheard())
        epoch = core.peers.order.epoch
        of_control = [epoch, -epoch, running.end] if running else [-math.inf] * 3
        highest, negated_lowest, end, newest = yield from self._site.maximum([*of_control, epoch])
        if highest != -negated_lowest:
            raise BadInput("the nodes are not under control as one network, so there is nothing to keep")
        what = "redesigned" if self._terms.redesign else "reconfigured"
        return Order(int(newest)).followed_by(ENABLE, self._terms.number, 0, f"{what} under control"), end

    def _scope(self, design: NodeDesign | None, void: bool) -> Steps[_Scope]:
        core, network, site = self._core, self._network, self._site
        design = design if self._change.running else None
        known = design and {"claim": claim_document(design.claim), "size": len(core.network.names)}
        before = yield from _first_given(site, known)
        former = Previous(
            claim_from(validated(ClaimEntry, before["claim"])),
            {core.name: design.part} if design else {},
            before["size"],
        )
        if self._terms.redesign:
            return _Scope(former, None, network.names, network.names)
        request = request_for(network, core.settings.method, core.settings.alpha)
        if obstacle := (yield from _first_given(site, why_not_incremental(network, request, former))):
            return _Scope(former, None, network.names, network.names, obstacle)
        change = yield from change_of(site, network, former, drifted=[core.name] if void else [])
        if len(change.relearned) == len(network.names):
            return _Scope(former, None, network.names, network.names, "every subsystem needs new data")
        return _Scope(former, change, change.relearned, change.logged(network.graph))

    def _experiment(self, scope: _Scope) -> NodeSteps:
        """Return this node's new log, if it is among the learners."""
        change, core, name = self._change, self._core, self._core.name
        if not scope.learners:
            return None
        hardware = core.settings.mode == "hardware"
        if hardware and name in scope.excited and (lack := experiment_lacks(self._network, name)):
            raise BadInput(f"a new experiment is needed, but {lack}")
        start = yield from self._common_sample(1)
        change.enter("exciting")
        probe = None
        if name in scope.excited:
            probe = change.probe = Probe(
                self._network.subsystems[name],
                seed=core.settings.seed + self._terms.number,
                window=range(start, start + (self._terms.samples or core.settings.samples) + 1),
                share=self._terms.amplitude if change.running else 1.0,
                latest=JITTER * self._network.sample_time if hardware else math.inf,
            )
            yield Until(probe.is_complete)
            change.probe = None
        log = yield from gathered_log(self._site, self._network, probe, scope.learners)
        yield from self._site.maximum([0.0])  # so that the solve's time does not start early on a far node
        return log

    def _excitation(self, k: int) -> Array | None:
        probe = self._change.probe
        return probe.excitation(k) if probe else None

    def _solved(self, scope: _Scope, log: Log | None, order: Order) -> Steps[tuple[NodeDesign, list[Log]]]:
        """The design, checked with the neighbours, and the logs that it rests on."""
        core, network, site = self._core, self._network, self._site
        logs = core.logs if log is None else [log]
        if scope.change is None:
            assert log is not None
            keeps_old = self._terms.redesign and not (yield from self._plant_has_changed(scope.former, log))
            logs = [*core.logs, log][-_MOST_POOLED:] if keeps_old else logs
            (fewest,) = -(yield from site.maximum([-len(logs)]))
            design = yield from solve_together(site, network, core.settings, pooled(logs), 0, lambda progress: None)
            assert isinstance(design, NodeDesign)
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

    def _plant_has_changed(self, former: Previous, log: Log) -> Steps[bool]:
        """Anywhere, since a neighbour's model may hold some of what has changed."""
        core = self._core
        void = core.results.counters.void or contradicts(self._network, log, former.parts[core.name])
        return bool((yield from self._site.maximum([void or self._terms.forget]))[0])

    def _adapted(self, former: Previous, change: ChangeScope, log: Log) -> Steps[NodeDesign]:
        context = SolverContext(self._site, message_passing)
        adapted = yield from adapted_design(context, self._network, former, change, log, self._terms.growth)
        certified = adapted.certified
        part = certified.parts[self._core.name]
        part = replace(part, nearby=(yield from nearby_models(self._site, self._network, part)))
        (iterations,) = yield from self._site.maximum([len(context.history)])
        record = {
            "solver": "message_passing",
            "iterations": int(iterations),
            "clearance": float(f"{certified.clearance:.3g}"),
            "bottleneck": certified.bottleneck,
            "history": [],
            "change": adapted.record(former, change),
        }
        return NodeDesign(certified.claim, part, record)

    def _agree(self, design: NodeDesign, logs: list[Log], order: Order, end: float, relearned: bool) -> NodeSteps:
        """First the sample is named, and then all promise to switch at it, unless one finds it too near."""
        change, core = self._change, self._core
        for attempt in range(_TRIES_TO_AGREE):
            start = TRACKED_SAMPLES + (yield from self._common_sample(2**attempt * 2))
            if start >= end:
                raise DhinfError("the run ends before the nodes could switch")
            late = core.drive.k + 1 >= start
            if not late:
                if change.running:  # the new operating point must not move what is held
                    core.set_point.stated = core.set_point.in_force(core.design)
                successor = core.successor(change.request, order, change.peers, design, logs)
                controlling = Controlling(successor, design, start, change.running)
                controlling.end = end
                change.switch = Switch(start, successor, controlling, relearned)
            (anyone_late,) = yield from self._site.maximum([late])
            if change.switch and not anyone_late:
                change.switch.armed = True
                change.detail = f"gamma = {design.claim.gamma:g} from sample {start}"
                change.enter("armed")
                return
            change.switch = None
        raise DhinfError("the nodes' messages are too slow to agree on a sample for the switch")

    def _common_sample(self, caution: float) -> NodeSteps:
        """One that is far enough ahead for the news to reach every node, also on a clock that runs fast."""
        core = self._core
        yield from self._site.maximum([0.0])
        asked = core.ports.now()
        yield from self._site.maximum([0.0])
        now = core.ports.now()
        began, first = self._began
        rate = max((core.drive.k - first) / max(now - began, 1.0), 1 / self._network.sample_time)
        notice = caution * (core.timing.lead + 2 * (now - asked))
        (start,) = yield from self._site.maximum([core.drive.k + 1 + math.ceil(notice * rate)])
        return int(start)


def _first_given(site: Site, document: Any) -> Steps[Any]:
    """One of the sites' documents that are not empty, or None."""
    own = packed_document(document) if document else np.empty(0)
    agreed = yield from site.agree(own, lambda first, second: first if len(first) else second)
    return unpacked_document(agreed) if len(agreed) else None
