"""Adding a subsystem to a line: the time and gamma of solving around it, beside those of a full design."""

import copy
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import dhinf_ros as dh
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.circle import CHECKING, SOLVING
from dhinf_ros._design.change.offline import OfflineChange
from dhinf_ros._design.offline import design_from_log
from dhinf_ros._design.solve.context import Progress, SolverContext
from dhinf_ros._design.solve.methods.base import Request, Solves
from dhinf_ros._design.solve.methods.static import StaticMethod
from dhinf_ros._design.solve.synthesis import request_for
from dhinf_ros._distributed.site import Steps
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._simulation import examples
from dhinf_ros._simulation.examples import Example

_REPEATS = 5
_SEEDS = 20


def _without_last(example: Example) -> Example:
    keys, plant = copy.deepcopy(example)
    last = list(plant)[-1]
    del keys["subsystems"][last], plant[last]
    for name, own in keys["subsystems"].items():
        own["neighbors"] = [other for other in own["neighbors"] if other != last]
        plant[name]["A"].pop(last, None)
    return keys, plant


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
    adaptation = OfflineChange(network, before, request_for(network))
    controller = adaptation.designed(adaptation.read(log), listener=listen)
    return solving, time.process_time() - began, controller


def plug_and_play(folder: Path) -> Iterator[str]:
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
        solved = len(after._solve["change"]["solved"])
        yield f"| {size} | {solved} | {solve:.0f} | {whole:.0f} | {full_time:.0f} | {after.gamma} | {full.gamma} |"


class _Slack(StaticMethod):
    """Keeps the first iterate within `share` of the least gamma, which lies well inside every inequality."""

    def __init__(self, share: float) -> None:
        self._share = share

    def attempts(self, context: SolverContext, plants: list[LocalPlant], request: Request) -> Steps[Solves]:
        (attempt,) = yield from super().attempts(context, plants, request)
        points, allowed = attempt.solution.points, (1 + self._share) ** 2 * attempt.objective
        first = next(index for index, point in enumerate(points) if point.objective <= allowed)
        return [replace(attempt, solution=replace(attempt.solution, points=points[: first + 1]))]


def slack(folder: Path) -> Iterator[str]:
    yield "| slack allowed | first gamma over the least | solved again | new gamma over a full design's |"
    cases = []
    for seed in range(_SEEDS):
        grown = examples.scalar_network([(i, i + 1) for i in range(20)], 21, 0.05, seed)
        for own in grown[0]["subsystems"].values():
            own["weights"] = {"x": 1.0, "u": 1.0}
        earlier = _without_last(grown)
        network, log = dh.load_network(grown[0]), dh.simulate(*grown, seed=1)
        cases.append((dh.load_network(earlier[0]), dh.simulate(*earlier), network, log, dh.synthesize(network, log)))
    for share in (0.0, 0.05, 0.2):
        rows = []
        for earlier_network, earlier_log, network, log, full in cases:
            before = design_from_log(earlier_network, earlier_log, Request(_Slack(share), lossy=False))
            after = dh.synthesize(network, _around_last(network, log), previous=before)
            cost = before.gamma / dh.synthesize(earlier_network, earlier_log).gamma
            rows.append((cost, len(after._solve["change"]["solved"]), after.gamma / full.gamma))
        cells = [f"{statistics.mean(column):.3g} (at most {max(column):.3g})" for column in zip(*rows, strict=True)]
        yield f"| {100 * share:g}% | {' | '.join(cells)} |"


JOBS = [plug_and_play, slack]
