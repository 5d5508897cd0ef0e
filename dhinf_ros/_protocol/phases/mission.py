"""What a node does from `enable` on, step by step: check, collect, solve, arm, control.

The mission agrees with the other nodes and chooses the phase. It never answers a sample: the present phase does
that, also while the mission waits or computes.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import LocalController, Nearby
from dhinf_ros._controller.runtime.locator import Locator
from dhinf_ros._controller.runtime.messages import Signals
from dhinf_ros._controller.runtime.reference.guide import Guide
from dhinf_ros._controller.runtime.reference.planner import Planner
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.analysis.dissipativity import learned_analysis, named_rate
from dhinf_ros._design.change.scope import ChangeScope
from dhinf_ros._design.learning import learned_design
from dhinf_ros._design.solve.context import Progress, SolverContext
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate
from dhinf_ros._identification.diagnosis import all_findings
from dhinf_ros._network.loading import without_following
from dhinf_ros._network.memory import Memory
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.design import NodeDesign, check_together
from dhinf_ros._protocol.phases.before_control import Checking, Collecting, Holding, Phase, Solving
from dhinf_ros._protocol.phases.controlling import Armed, Controlling
from dhinf_ros._protocol.phases.experiment import Probe, experiment_lacks, gathered_log
from dhinf_ros._protocol.phases.pacing import explores, most_samples, reviews
from dhinf_ros._protocol.phases.resuming import design_to_resume, require_acceptance, with_consent
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._protocol.transport.task import InBackground, NodeSteps, Until, Worker
from dhinf_ros._solver.interior_point import message_passing
from dhinf_ros._thresholds import GROWTH

_REHEARSALS = 5


class Mission:
    """One for each enable or redesign. `enter` makes a phase the node's present one."""

    def __init__(self, core: NodeCore, enter: Callable[[Phase], None], worker: Worker | None) -> None:
        self._core = core
        self._enter = enter
        self._worker = worker
        self._way_home: dict[str, float] = {}

    def steps(self, checking: Checking) -> NodeSteps:
        """The whole mission. It returns, with its outcome in words, only if the run has an end."""
        core = self._core
        design = yield from self._check(checking)
        core.peers.network_has_run = True
        self._starter = Starter(core, core.site)
        if design:
            # The user's own controller, where there is one, holds the plant wherever it is.
            baseline = core.subsystem.keys.baseline
            idle = core.settings.on_hardware and not (baseline and baseline.topics)
            self._enter(Solving(core, idle))
            return (yield from self._control(design, idle))
        log = yield from self._experiment()
        context = SolverContext(core.site, message_passing, self._note_progress)
        if core.settings.analyze:
            analysis = learned_analysis(context, core.network, log, partial(named_rate, "hinf"), gain=True)
            core.results.analysis_gamma = (yield from self._solve(analysis))[0]
            yield from core.site.barrier()
            return "completed the analysis"
        scope = ChangeScope.everything(core.network)
        design = yield from self._solve(design_together(context, core.network, core.settings, log, scope))
        design = replace(design, solve=design.solve.with_keys(experiment=core.peers.order.epoch))
        return (yield from self._control((yield from with_consent(core, design))))

    def rest_of_run(self, controlling: Controlling) -> NodeSteps:
        """The steps from the start of control, or from a switch to another controller."""
        yield Until(controlling.is_complete)
        yield from self._core.site.barrier()
        return f"completed {self._core.settings.steps} control samples"

    def _check(self, checking: Checking) -> NodeSteps:
        """Ends once every node is healthy. Return the design that all of them hold, or None if they must learn one."""
        core = self._core
        yield from self._await_health(checking)
        if design := (yield from design_to_resume(core)):
            return design
        if core.settings.on_hardware and (lack := experiment_lacks(core.network, core.name)):
            raise BadInput(f"a new experiment is needed, but {lack}")
        checking.purpose = Collecting.name
        yield from self._await_health(checking)
        yield from self._core.site.barrier()
        return None

    @staticmethod
    def _await_health(checking: Checking) -> NodeSteps:
        while checking.still_waits():
            yield Until(checking.is_decided)

    def _experiment(self) -> NodeSteps:
        """Return the log of this subsystem and its neighbours."""
        core = self._core
        core.results.experiment, core.results.advice = None, []
        self._enter(Holding(core, core.network.keys.runtime.start_timeout))
        core.experiment.begin()
        start = core.drive.k if core.settings.paced_by_nodes else (yield from self._starter.common_sample())
        probe = Probe(core.subsystem, core.experiment, range(start, start + most_samples(core) + 1))
        collecting = Collecting(core, probe)
        if explores(core.network) and core.settings.actuates:
            ending = self._starter.common_sample if core.settings.open_ended else None
            yield from reviews(
                core, core.site, core.network, probe, most_samples(core), ending, partial(self._enter, collecting)
            )
        else:
            self._enter(collecting)
        yield Until(probe.is_complete)
        core.drive.journal.flush()
        self._way_home = {} if core.goal.stated or not core.settings.actuates else core.experiment.way_home
        log = yield from gathered_log(core.site, core.network, probe, core.network.names)
        core.logs = [log]
        return log

    def _solve(self, steps: Steps[Any]) -> NodeSteps:
        core = self._core
        core.results.progress = None
        self._enter(Solving(core))
        began = core.ports.now()
        result = yield InBackground(steps)
        core.results.solve_time = core.ports.now() - began
        return result

    def _control(self, design: NodeDesign, idle: bool = False) -> NodeSteps:
        """Check the design with the neighbours, agree on its first sample, and run it."""
        core = self._core
        yield InBackground(check_together(core.site, core.network, design, not core.settings.starts_at_rest))
        if design.claim.exchanges > 1:
            yield from self._rehearse(design)
        if core.settings.on_hardware:  # where an operator can still accept it
            core.keep(design)
        yield from require_acceptance(core, design)
        if not core.settings.on_hardware:
            core.keep(design)
        heard, resting = (None, None) if core.settings.starts_at_rest else (yield from self._starting_point(design))
        start = yield from self._starter.common_sample()
        controlling = Controlling(core, design, start, heard=heard)
        if self._way_home:
            controlling.begin_with(self._way_home)
        core.results.control_start = start
        core.results.counters = controlling.counters
        self._enter(Armed(core, controlling, idle, resting))
        return (yield from self.rest_of_run(controlling))

    def _starting_point(self, design: NodeDesign) -> NodeSteps:
        """For a start from where the plants are: the neighbours' feedforward, and the command that holds this one."""
        core, drive = self._core, self._core.drive
        if core.settings.paced_by_nodes:
            yield Until(lambda: drive.k > drive.answered)
        assert drive.sample is not None
        model = ActiveModel(core.network, design.part)
        x, exogenous = drive.sample.x, drive.sample.exogenous
        y = model.now.structure.measure(np.where(np.isfinite(x), x, model.now.point.x))
        planner = Planner(model)
        if not core.subsystem.vehicle:
            Guide(model, planner).aim(core.goal.stated)
        ours = planner.settle_at(y, exogenous)
        theirs = yield from core.site.exchange({(core.name, other): sent for other, sent in ours.items()})
        heard = {other: theirs[other, core.name] for other in ours}
        planner.settle_at(y, exogenous, heard)
        if model.schedule and (axis := model.schedule.axis):  # one place's model cannot tell what holds another
            Locator(model, axis).follow({core.name: Signals(drive.actuator.last, x, True)}, exogenous)
            return heard, model.now.command_for(model.logged_input())
        return heard, model.now.command_for(planner.u_offset)

    def _note_progress(self, progress: Progress) -> None:
        """Only the root of the tree announces the solver's progress, since every node would report the same."""
        core = self._core
        before = core.results.progress
        core.results.progress = progress
        if progress.gamma is None and before and before.stage == progress.stage:
            return
        if core.site.parent is None and self._worker:
            self._worker.post(core.ports.status_changed)
        elif core.site.parent is None:
            core.ports.status_changed()

    def _rehearse(self, design: NodeDesign) -> NodeSteps:
        """Refuse a controller whose exchanges do not fit the deadline. In real time, time them on the real topics."""
        core = self._core
        runtime = core.network.keys.runtime
        exchanges = design.claim.exchanges
        needed = exchanges * runtime.hop_time
        messages = {edge: np.zeros(size) for edge, size in zip(core.site.edges(), design.part.sends, strict=True)}
        if not core.settings.paced_by_nodes:
            times = []
            for _ in range(_REHEARSALS):
                began = core.ports.now()
                for _ in range(exchanges):
                    yield from core.site.exchange(messages)
                times.append(core.ports.now() - began)
            needed = max(needed, float(np.median(times)))
        (needed,) = yield from core.site.maximum([needed])
        deadline = runtime.deadline * core.network.sample_time
        if needed > deadline:
            raise DhinfError(
                f"the elimination controller needs {exchanges} exchanges a sample, which take {1000 * needed:.3g} ms, "
                f"but the deadline is {1000 * deadline:.3g} ms; use --method dynamic, which needs one"
            )


class Starter:
    """It measures the pace of the samples from the moment that it is made, so the node must have had one by then."""

    def __init__(self, core: NodeCore, site: Site) -> None:
        self._core = core
        self._site = site
        self._began = core.ports.now()
        self._first = core.drive.k

    def common_sample(self, caution: float = 1.0) -> NodeSteps:
        """One that is far enough ahead for the news to reach every node, also on a clock that runs fast."""
        core, drive = self._core, self._core.drive
        if core.settings.paced_by_nodes:
            yield Until(lambda: drive.k > drive.answered)
        yield from self._site.barrier()
        asked = core.ports.now()
        yield from self._site.barrier()
        now = core.ports.now()
        rate = max((drive.k - self._first) / max(now - self._began, 1.0), 1 / core.network.sample_time)
        notice = 0.0 if core.settings.paced_by_nodes else caution * (core.timing.lead + 2 * (now - asked))
        (start,) = yield from self._site.maximum([drive.k + 1 + math.ceil(notice * rate)])
        return int(start)


def design_together(
    context: SolverContext, network: Network, settings: Settings, log: Log, scope: ChangeScope, growth: float = GROWTH
) -> Steps[NodeDesign]:
    """This node's design. Its log is empty unless `scope` relearns it."""
    (name,) = context.site.hosted
    request = request_for(network, settings.method, settings.alpha)
    log = replace(log, recorded=settings.actuates)
    try:
        hosted = yield from learned_design(context, network, log, request, scope, settings.point_from_log, growth)
    except NoCertificate as error:
        found = all_findings(without_following(network), log, name) if name in scope.relearned else []
        raise NoCertificate(
            "; ".join([str(error), *(f"{name}: {one.text}" for one in found if not one.covered)])
        ) from None
    part = hosted.parts[name]
    nearby = yield from _nearby_models(context.site, network, part)
    if piece := network.routes.piece(name):
        nearby = Nearby.of((yield from parts_around(context.site, {name: piece}, {name: part}, hosted.claim)).values())
    return NodeDesign(hosted.claim, replace(part, nearby=nearby), hosted.solve)


def _nearby_models(site: Site, network: Network, part: LocalController) -> Steps[Nearby]:
    """Neighbours tell each other their fitted M, and the memories that it is on, to plan set-point changes."""
    own, *neighbors = part.structures.values()
    packed = [other.memory.packed(other.neighbors) for other in neighbors]
    message = np.concatenate([list(map(len, packed)), *packed, part.models.center.ravel()])
    heard = yield from site.share({own.name: message})
    structures, centers = dict(part.structures), {own.name: part.models.center}
    for other in neighbors:
        lengths, rest = np.split(heard[other.name], [len(other.neighbors)])
        *memories, center = np.split(rest, np.cumsum(lengths).astype(int))
        centers[other.name] = center.reshape(other.n, -1)
        for far, vector in zip(other.neighbors, memories, strict=True):
            memory = Memory.unpacked(vector, network.graph[far])
            structures.setdefault(far, replace(network.structures[far], memory=memory))
    if not part.schedule:  # all have one, or none has
        return Nearby(structures, centers)
    heard = yield from site.share({own.name: part.schedule.centers.ravel()})
    return Nearby(structures, centers, {name: heard[name].reshape(-1, *one.shape) for name, one in centers.items()})
