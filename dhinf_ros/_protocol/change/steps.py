"""What a node does in a change, step by step: check, excite, solve, and agree on the switch.

These steps never answer a sample. The former controller does that until the switch, or on a joining node the baseline.

Each node checks its new inequality and its neighbours' scales. The nodes then name a sample, each promises to switch at
it, and a node is armed only once all have promised. So no two neighbours ever run different certificates.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from dhinf_ros._arrays import Array
from dhinf_ros._controller.file.entries import ClaimEntry
from dhinf_ros._controller.file.reading import claim_from
from dhinf_ros._controller.file.writing import claim_document
from dhinf_ros._controller.record import SwitchRecord
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._data.transitions import NO_LOG, Log, pooled, with_angles_unwrapped
from dhinf_ros._design.change.scope import ChangeScope, Previous, scope_of
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.validation.comparison import worse_than
from dhinf_ros._design.validation.on_log import contradicts
from dhinf_ros._distributed.graph import with_neighbors
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate
from dhinf_ros._identification.levelling import pooled_level
from dhinf_ros._network.validation import validated
from dhinf_ros._protocol.change.node_change import TRACKED_SAMPLES, NodeChange, Switch
from dhinf_ros._protocol.change.request import needs_restart
from dhinf_ros._protocol.control.health import obstacle_to
from dhinf_ros._protocol.design import NodeDesign, check_together, unaccepted
from dhinf_ros._protocol.phases.before_control import Exciting, Phase
from dhinf_ros._protocol.phases.controlling import Controlling
from dhinf_ros._protocol.phases.experiment import Experiment, Probe, experiment_lacks, gathered_log
from dhinf_ros._protocol.phases.mission import Starter, design_together
from dhinf_ros._protocol.phases.pacing import explores, most_samples, reviews
from dhinf_ros._protocol.transport.messages import ENABLE, Order
from dhinf_ros._protocol.transport.task import InBackground, NodeSteps, Until
from dhinf_ros._solver.interior_point import message_passing

_TRIES_TO_AGREE = 4
_MOST_POOLED = 5  # experiments


class ChangeSteps:
    """`enter` makes a phase the node's present one, which only a joining node needs."""

    def __init__(self, change: NodeChange, enter: Callable[[Phase], None]) -> None:
        self._change = change
        self._core = change.core
        self._network = change.request.network
        self._terms = change.request.terms
        self._site = change.site
        self._enter = enter

    def steps(self) -> NodeSteps:
        """They end with the node armed. The switch itself comes with its sample."""
        change, core = self._change, self._core
        if refusal := self._refusal():
            raise BadInput(refusal)
        order, end = yield from self._checked()
        change.order = order
        self._starter = Starter(core, self._site)
        if change.running is None:
            self._enter(Exciting(core, self._excitation))
        else:
            change.running.excitation = self._excitation
        solve_timeout = self._network.keys.runtime.solve_timeout
        change.enter("checking", solve_timeout)
        scope = yield InBackground(self._scope(core.design))
        log = yield from self._experiment(scope)
        change.enter("solving", solve_timeout)
        design, logs = yield InBackground(self._solved(scope, log, order))
        change.enter("agreeing", solve_timeout)
        yield from self._agree(design, logs, order, end, relearned=core.name in scope.relearned)

    def _refusal(self) -> str:
        core, running = self._core, self._change.running
        if core.settings.paced_by_nodes or not (self._terms.redesign or core.settings.on_hardware):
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
        while running is None and (obstacle := obstacle_to(core, "collecting", joining=True)):
            if obstacle.is_fault:
                raise DhinfError(obstacle.text)
            change.detail = obstacle.text
            yield Until(lambda: obstacle_to(core, "collecting", joining=True) != obstacle)
        change.detail = ""
        yield Until(lambda: not change.peers.unheard())
        epoch = core.peers.order.epoch
        of_control = [epoch, -epoch, running.end] if running else [-math.inf] * 3
        highest, negated_lowest, end, newest = yield from self._site.maximum([*of_control, epoch])
        if highest != -negated_lowest:
            raise BadInput("the nodes are not under control as one network, so there is nothing to keep")
        what = "redesigned" if self._terms.redesign else "reconfigured"
        return Order(int(newest)).followed_by(ENABLE, self._terms.number, 0, f"{what} under control"), end

    def _scope(self, design: NodeDesign | None) -> Steps[ChangeScope]:
        core, network = self._core, self._network
        if self._terms.redesign:
            return ChangeScope.everything(network)
        design = design if self._change.running else None
        known = design and {
            "claim": claim_document(design.claim),
            "size": len(core.network.names),
            "shaped": bool(design.part.group),
        }
        before = yield from self._site.first_given(known)
        claim = claim_from(validated(ClaimEntry, before["claim"]))
        previous = Previous(claim, {core.name: design.part} if design else {}, before["size"], before["shaped"])
        request = request_for(network, core.settings.method, core.settings.alpha)
        return (
            yield from scope_of(
                self._site, network, request, previous, drifted=[core.name] if design and design.void else []
            )
        )

    def _experiment(self, scope: ChangeScope) -> NodeSteps:
        """Return this node's new log, which is empty unless it is relearned."""
        change, core, name = self._change, self._core, self._core.name
        if not scope.relearned:
            return NO_LOG
        is_excited = name in with_neighbors(self._network.graph, scope.relearned)
        if core.settings.on_hardware and is_excited and (lack := experiment_lacks(self._network, name)):
            raise BadInput(f"a new experiment is needed, but {lack}")
        start = yield from self._starter.common_sample()
        change.enter("exciting")
        probe, samples = None, most_samples(core, self._terms.samples)
        if is_excited:
            subsystem, share = self._network.subsystems[name], self._terms.amplitude if change.running else 1.0
            experiment = Experiment(subsystem, core.settings.seed + self._terms.number, share)
            window = range(start, start + samples + 1)
            probe = change.probe = Probe(subsystem, experiment, window, core.timing.latest_command)
        if explores(self._network):
            ending = self._starter.common_sample if core.settings.open_ended and not self._terms.samples else None
            yield from reviews(core, self._site, self._network, probe, samples, ending, is_free=False)
        if probe:
            yield Until(probe.is_complete)
            change.probe = None
        log = yield from gathered_log(self._site, self._network, probe, scope.relearned)
        yield from self._site.barrier()  # so that the solve's time does not start early on a far node
        return log

    def _excitation(self, sample: Sample) -> Array | None:
        probe = self._change.probe
        return probe.excitation(sample) if probe else None

    def _solved(self, scope: ChangeScope, log: Log, order: Order) -> Steps[tuple[NodeDesign, list[Log]]]:
        """The design, checked with the neighbours, and the logs that it rests on."""
        core, network, site = self._core, self._network, self._site
        logs = core.logs if log is NO_LOG else [log]
        if self._terms.redesign and not (yield from self._plant_has_changed(log)):
            logs = [*core.logs, log][-_MOST_POOLED:]
            unwrapped, own = [with_angles_unwrapped(network, one) for one in logs], core.subsystem
            # Where an offset is fitted, each experiment may have met another load.
            # A schedule is fitted on increments, and needs each log where it was taken.
            levels = own.offset and len(logs) > 1 and not (core.design and core.design.part.schedule)
            states = [signal for signal in log.signals if network.kind_of(signal) == "state"]
            log = pooled_level(unwrapped, states) if levels else pooled(unwrapped)
        context = SolverContext(site, message_passing)
        design = yield from design_together(context, network, core.settings, log, scope, self._terms.growth)
        record = design.solve.with_keys(switch=SwitchRecord(epoch=order.epoch, network=network.fingerprint))
        if not scope.previous:
            (fewest,) = -(yield from site.maximum([-len(logs)]))
            record = record.with_keys(experiments=int(fewest))
        former = core.design if self._change.running else None
        design = replace(design, solve=record, accepted=bool((yield from site.anywhere(former and former.accepted))))
        yield from check_together(site, network, design, plans=True)
        if reason := (yield from unaccepted(site, network, design)):
            raise NoCertificate(f"{reason}; a change takes such a controller only with `accept: approximate`")
        if former and self._terms.redesign and not self._terms.accept_worse:
            new, old = (({core.name: one.part}, one.claim) for one in (design, former))
            if reason := (yield from worse_than(site, network, *new, *old)):
                raise NoCertificate(f"the running controller stays, as {reason}; --accept-worse switches all the same")
        return design, logs

    def _plant_has_changed(self, log: Log) -> Steps[bool]:
        """Anywhere, since a neighbour's model may hold some of what has changed."""
        core = self._core
        assert core.design is not None
        void = core.design.void or contradicts(self._network, core.design.part, log)
        # A map is on the commands as they were, so data with one cannot be levelled.
        return self._site.anywhere(void or self._terms.forget or any(core.design.part.premise.maps.values()))

    def _agree(self, design: NodeDesign, logs: list[Log], order: Order, end: float, relearned: bool) -> NodeSteps:
        """First the sample is named, and then all promise to switch at it, unless one finds it too near."""
        change, core = self._change, self._core
        for attempt in range(_TRIES_TO_AGREE):
            start = TRACKED_SAMPLES + (yield from self._starter.common_sample(2**attempt * 2))
            if start >= end:
                raise DhinfError("the run ends before the nodes could switch")
            late = core.drive.k + 1 >= start
            if not late:
                if change.running:  # the new operating point must not move what is held
                    core.goal.stated = core.goal.in_force(core.regime)
                successor = core.successor(change.request, order, change.peers, design, logs)
                controlling = Controlling(successor, design, start, change.running)
                controlling.end = end
                change.switch = Switch(start, successor, controlling, relearned)
            anyone_late = yield from self._site.anywhere(late)
            if change.switch and not anyone_late:
                change.switch.armed = True
                change.detail = f"gamma = {design.claim.gamma:g} from sample {start}"
                change.enter("armed")
                return
            change.switch = None
        raise DhinfError("the nodes' messages are too slow to agree on a sample for the switch")
