"""What a node does from `enable` on, step by step: check, collect, solve, arm, control.

The mission agrees with the other nodes and chooses the phase. It never answers a sample: the present phase does
that, also while the mission waits or computes.
"""

import math
from collections.abc import Callable

import numpy as np

from dhinf_ros._design.solve.context import Progress
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.design import NodeDesign, check_together
from dhinf_ros._protocol.phases.before_control import Checking, Collecting, Holding, Phase, Solving
from dhinf_ros._protocol.phases.controlling import Armed, Controlling
from dhinf_ros._protocol.phases.experiment_log import exchange_logs, experiment_lacks
from dhinf_ros._protocol.phases.solve import solve_together
from dhinf_ros._protocol.transport.messages import REDESIGN
from dhinf_ros._protocol.transport.task import InBackground, NodeSteps, Until, Worker

_REHEARSALS = 5


class Mission:
    """One for each enable or redesign. `enter` makes a phase the node's present one."""

    def __init__(self, core: NodeCore, enter: Callable[[Phase], None], worker: Worker | None) -> None:
        self._core = core
        self._enter = enter
        self._worker = worker

    def steps(self, checking: Checking) -> NodeSteps:
        """The whole mission. It returns, with its outcome in words, only if the run has an end."""
        core = self._core
        design = yield from self._check(checking)
        core.peers.network_has_run = True
        if design is None:
            core.keep(None)
            design = yield from self._learn()
            if core.settings.analyze:
                core.results.analysis_gamma = design
                yield from self._barrier()
                return "completed the analysis"
        else:
            self._enter(Solving(core))
        controlling = yield from self._arm(design)
        return (yield from self.rest_of_run(controlling))

    def rest_of_run(self, controlling: Controlling) -> NodeSteps:
        """The steps from the start of control, or from a switch to another controller."""
        yield Until(controlling.is_complete)
        yield from self._barrier()
        return f"completed {self._core.settings.steps} control samples"

    def _check(self, checking: Checking) -> NodeSteps:
        """Ends once every node is healthy. Return the design that all of them hold, or None if they must learn one."""
        core = self._core
        reusable = core.peers.order.kind != REDESIGN and not core.settings.analyze
        design = core.design if reusable else None
        identity = design.identity if design else -1
        yield from self._await_health(checking)
        highest, negated_lowest = yield from core.site.maximum([identity, -identity])
        if design and highest == -negated_lowest:
            return design
        if core.settings.mode == "hardware" and (lack := experiment_lacks(core.network, core.name)):
            raise BadInput(f"a new experiment is needed, but {lack}")
        checking.purpose = Collecting.name
        yield from self._await_health(checking)
        yield from self._barrier()
        return None

    @staticmethod
    def _await_health(checking: Checking) -> NodeSteps:
        while checking.still_waits():
            yield Until(checking.is_decided)

    def _learn(self) -> NodeSteps:
        """Experiment and solve. Return the design, or for an analysis its gamma."""
        core = self._core
        self._enter(Holding(core, core.network.keys.runtime.start_timeout))
        start = core.drive.k if core.settings.paced_by_nodes else (yield from self._common_start())
        collecting = Collecting(core, range(start, start + core.settings.samples + 1))
        self._enter(collecting)
        yield Until(collecting.is_complete)
        core.drive.journal.flush()
        log = yield from exchange_logs(core.network, core.name, collecting.window, collecting.rows)
        core.logs = [log]
        core.results.progress = None
        self._enter(Solving(core))
        began = core.ports.now()
        epoch = core.peers.order.epoch
        result = yield InBackground(
            solve_together(core.site, core.network, core.settings, log, epoch, self._note_progress)
        )
        core.results.solve_time = core.ports.now() - began
        return result

    def _arm(self, design: NodeDesign) -> NodeSteps:
        """Check the design with the neighbours, and agree on its first sample. Return the phase that will run it."""
        core = self._core
        yield InBackground(check_together(core.site, core.network, design))
        if design.claim.exchanges > 1:
            yield from self._rehearse(design)
        core.keep(design)
        start = yield from self._common_start()
        controlling = Controlling(core, design, start)
        core.results.control_start = start
        core.results.counters = controlling.counters
        self._enter(Armed(core, controlling))
        return controlling

    def _barrier(self) -> NodeSteps:
        yield from self._core.site.maximum([0.0])

    def _common_start(self) -> NodeSteps:
        """A sample far enough ahead that the news reaches every node first."""
        core = self._core
        drive = core.drive
        if core.settings.paced_by_nodes:
            yield Until(lambda: drive.k > drive.answered)
        began = core.ports.now()
        yield from self._barrier()
        notice = core.timing.lead + 2 * (core.ports.now() - began) if core.timing.lead else 0.0
        (start,) = yield from core.site.maximum([drive.k + 1 + math.ceil(notice / core.network.sample_time)])
        return int(start)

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
