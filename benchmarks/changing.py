"""Adding a subsystem to a line: the time and gamma of solving around it, beside those of a full design."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import dhinf_ros as dh
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.circle import CHECKING, SOLVING
from dhinf_ros._design.change.offline import OfflineChange
from dhinf_ros._design.solve.context import Progress
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._simulation import examples

_REPEATS = 5


def _around_last(network: dh.Network, log: Log) -> Log:
    signals = [signal for signal in log.signals if signal[0] in network.names[-3:]]
    return Log(signals, log.of(signals), log.links)


def _timed_change(network: dh.Network, before: dh.Controller, log: Log) -> tuple[float, float, dh.Controller]:
    """The processor time of the solves, and that of the whole call, which also checks every inequality."""
    solving = 0.0

    def listen(step: Progress) -> None:
        nonlocal solving
        solving += {SOLVING: -1, CHECKING: 1}.get(step.stage, 0) * time.process_time()

    began = time.process_time()
    change = OfflineChange(network, before._record, request_for(network))
    controller = dh.Controller(change.designed(change.read(log), listener=listen))
    return solving, time.process_time() - began, controller


def changing(folder: Path) -> Iterator[str]:
    yield "| line | solved again | solve, ms | whole call, ms | full design, ms | gamma | full design's gamma |"
    for size in (20, 500):
        grown, earlier = examples.rooms(size + 1), examples.rooms(size)
        before = dh.synthesize(earlier[0], dh.simulate(*earlier))
        network, log = dh.load_network(grown[0]), dh.simulate(*grown, seed=1)
        runs = [_timed_change(network, before, _around_last(network, log)) for _ in range(_REPEATS)]
        solve, whole = (1000 * statistics.median(run[index] for run in runs) for index in (0, 1))
        after = runs[0][2]
        began = time.process_time()
        full = dh.synthesize(network, log)
        full_time = 1000 * (time.process_time() - began)
        solved = len(after._record.solve.change.solved)
        yield f"| {size} | {solved} | {solve:.0f} | {whole:.0f} | {full_time:.0f} | {after.gamma} | {full.gamma} |"


JOBS = [changing]
