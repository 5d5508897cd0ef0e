"""What a node does from `enable` on, step by step: check, collect, solve, arm, control.

The mission agrees with the other nodes and chooses the phase. It never answers a sample: the present phase does
that, also while the mission waits or computes.
"""

import math
from collections.abc import Callable

import numpy as np

from dhinf_ros._design.solving import Progress
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._protocol.controlling import Armed, Controlling
from dhinf_ros._protocol.design import Design, check_together
from dhinf_ros._protocol.log_exchange import exchange_logs, experiment_lacks
from dhinf_ros._protocol.messages import REDESIGN
from dhinf_ros._protocol.phases import Checking, Collecting, Holding, Phase, Solving
from dhinf_ros._protocol.solve import solve_together
from dhinf_ros._protocol.station import Station
from dhinf_ros._protocol.task import InBackground, Plan, Until, Worker

_REHEARSALS = 5


class Mission:
    """One for each enable or redesign. `enter` makes a phase the node's present one."""

    def __init__(self, station: Station, enter: Callable[[Phase], None], worker: Worker | None) -> None:
        self._station = station
        self._enter = enter
        self._worker = worker

    def steps(self, checking: Checking) -> Plan:
        """The whole mission. It returns, with its outcome in words, only if the run has an end."""
        station = self._station
        design = yield from self._check(checking)
        station.peers.network_has_run = True
        if design is None:
            station.keep(None)
            design = yield from self._learn()
            if station.settings.analyze:
                station.results.analysis_gamma = design
                yield from self._barrier()
                return "completed the analysis"
        else:
            self._enter(Solving(station))
        controlling = yield from self._arm(design)
        return (yield from self.rest_of_run(controlling))

    def rest_of_run(self, controlling: Controlling) -> Plan:
        """The steps from the start of control, or from a switch to another controller."""
        yield Until(controlling.is_complete)
        yield from self._barrier()
        return f"completed {self._station.settings.steps} control samples"

    def _check(self, checking: Checking) -> Plan:
        """Ends once every node is healthy. Return the design that all of them hold, or None if they must learn one."""
        station = self._station
        reusable = station.peers.order.kind != REDESIGN and not station.settings.analyze
        design = station.design if reusable else None
        identity = design.identity if design else -1
        yield from self._await_health(checking)
        highest, negated_lowest = yield from station.site.maximum([identity, -identity])
        if design and highest == -negated_lowest:
            return design
        if station.settings.mode == "hardware" and (lack := experiment_lacks(station.network, station.name)):
            raise BadInput(f"a new experiment is needed, but {lack}")
        checking.purpose = Collecting.name
        yield from self._await_health(checking)
        yield from self._barrier()
        return None

    @staticmethod
    def _await_health(checking: Checking) -> Plan:
        while checking.still_waits():
            yield Until(checking.is_decided)

    def _learn(self) -> Plan:
        """Experiment and solve. Return the design, or for an analysis its gamma."""
        station = self._station
        self._enter(Holding(station, station.network.keys.runtime.start_timeout))
        start = station.drive.k if station.settings.paced_by_nodes else (yield from self._common_start())
        collecting = Collecting(station, range(start, start + station.settings.samples + 1))
        self._enter(collecting)
        yield Until(collecting.is_complete)
        station.drive.journal.flush()
        log = yield from exchange_logs(station.network, station.name, collecting.window, collecting.rows)
        station.logs = [log]
        station.results.progress = None
        self._enter(Solving(station))
        began = station.ports.now()
        epoch = station.peers.order.epoch
        result = yield InBackground(
            solve_together(station.site, station.network, station.settings, log, epoch, self._note_progress)
        )
        station.results.solve_time = station.ports.now() - began
        return result

    def _arm(self, design: Design) -> Plan:
        """Check the design with the neighbours, and agree on its first sample. Return the phase that will run it."""
        station = self._station
        yield InBackground(check_together(station.site, station.network, design))
        if design.claim.exchanges > 1:
            yield from self._rehearse(design)
        station.keep(design)
        start = yield from self._common_start()
        controlling = Controlling(station, design, start)
        station.results.control_start = start
        station.results.counters = controlling.counters
        self._enter(Armed(station, controlling))
        return controlling

    def _barrier(self) -> Plan:
        yield from self._station.site.maximum([0.0])

    def _common_start(self) -> Plan:
        """A sample far enough ahead that the news reaches every node first."""
        station = self._station
        drive = station.drive
        if station.settings.paced_by_nodes:
            yield Until(lambda: drive.k > drive.answered)
        began = station.ports.now()
        yield from self._barrier()
        notice = station.timing.lead + 2 * (station.ports.now() - began) if station.timing.lead else 0.0
        (start,) = yield from station.site.maximum([drive.k + 1 + math.ceil(notice / station.network.sample_time)])
        return int(start)

    def _note_progress(self, progress: Progress) -> None:
        """Only the root of the tree announces the solver's progress, since every node would report the same."""
        station = self._station
        before = station.results.progress
        station.results.progress = progress
        if progress.gamma is None and before and before.stage == progress.stage:
            return
        if station.site.parent is None and self._worker:
            self._worker.post(station.ports.status_changed)
        elif station.site.parent is None:
            station.ports.status_changed()

    def _rehearse(self, design: Design) -> Plan:
        """Refuse a controller whose exchanges do not fit the deadline. In real time, time them on the real topics."""
        station = self._station
        runtime = station.network.keys.runtime
        exchanges = design.claim.exchanges
        needed = exchanges * runtime.hop_time
        messages = {edge: np.zeros(size) for edge, size in zip(station.site.edges(), design.part.sends, strict=True)}
        if not station.settings.paced_by_nodes:
            times = []
            for _ in range(_REHEARSALS):
                began = station.ports.now()
                for _ in range(exchanges):
                    yield from station.site.exchange(messages)
                times.append(station.ports.now() - began)
            needed = max(needed, float(np.median(times)))
        (needed,) = yield from station.site.maximum([needed])
        deadline = runtime.deadline * station.network.sample_time
        if needed > deadline:
            raise DhinfError(
                f"the elimination controller needs {exchanges} exchanges a sample, which take {1000 * needed:.3g} ms, "
                f"but the deadline is {1000 * deadline:.3g} ms; use --method dynamic, which needs one"
            )
