"""What a node does from `enable` on, step by step: agree, collect, solve, arm, control."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._logs.transitions import GAP, LINKED, Log
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.design import Design, check_together
from dhinf_ros._protocol.messages import REDESIGN
from dhinf_ros._protocol.solve import solve_together
from dhinf_ros._protocol.task import Aside, Plan, Until
from dhinf_ros._solver.site import Receive, Send

if TYPE_CHECKING:
    from dhinf_ros._protocol.node import SubsystemNode


def mission(node: "SubsystemNode") -> Plan:
    site, settings, runtime = node.site, node.settings, node.network.keys.runtime
    node.enter("waiting", runtime.start_timeout)
    yield Until(lambda: not node.lacking())
    node.holding = True
    if node.order.kind == REDESIGN:
        node.keep(None)
    identity = node.design.identity if node.design and not settings.analyze else -1
    highest, lowest = (yield from site.maximum([identity, -identity])) * [1, -1]
    if lowest < 0 or highest != lowest:
        node.keep(None)
        log = yield from _collect(node)
        node.enter("solving", runtime.solve_timeout)
        began = node.now()
        result = yield Aside(solve_together(site, node.network, settings, log, node.order.epoch, node.listener()))
        node.solve_time = node.now() - began
        if settings.analyze:
            node.analysis = result
            yield from site.maximum([0.0])
            return node.finish("completed the analysis")
        design = result
    else:
        node.enter("solving", runtime.solve_timeout)
        design = node.design
    yield Aside(check_together(site, node.network, design))
    if design.claim.exchanges > 1:
        yield from _rehearse(node, design)
    node.keep(design)
    node.arm((yield from _common_start(node)))
    yield Until(lambda: settings.steps is not None and node.answered >= node.start + settings.steps - 1)
    yield from site.maximum([0.0])
    return node.finish(f"completed {settings.steps} control samples")


def _common_start(node: "SubsystemNode") -> Plan:
    """A sample far enough ahead that the news reaches every node first."""
    if node.settings.paced_by_nodes:
        yield Until(lambda: node.k > node.answered)
    began = node.now()
    yield from node.site.maximum([0.0])
    notice = node.timing.lead and (node.timing.lead + 2 * (node.now() - began)) / node.network.sample_time
    (start,) = yield from node.site.maximum([node.k + 1 + math.ceil(notice)])
    return int(start)


def _collect(node: "SubsystemNode") -> Plan:
    """Excite for the agreed samples. Neighbours stream their states, then an empty message, then their inputs."""
    network, own, settings = node.network, node.subsystem.structure, node.settings
    if settings.mode == "hardware" and (lack := experiment_lacks(network, node.name)):
        raise BadInput(f"a new experiment is needed, but {lack}")
    start = node.k if settings.paced_by_nodes else (yield from _common_start(node))
    count = settings.samples + 1
    rows = node.collect(start, count)
    yield Until(lambda: node.phase != "waiting" and node.answered >= start + count - 1)
    node.flush_row()
    for other in own.neighbors:
        yield Send(other, np.empty(0))
        yield Send(other, rows[:, own.n : own.n + own.m].ravel())
    blocks, signals = [rows], [(node.name, signal) for signal in node.subsystem.signals]
    for other in own.neighbors:
        blocks.append(np.full((count, network.structures[other].n), np.nan))
        while len(row := (yield Receive(other))):
            if len(row) != 1 + blocks[-1].shape[1] or not 0 <= row[0] - start < count:
                raise DhinfError(f"a logged state from {other} has the wrong size or sample")
            blocks[-1][int(row[0]) - start] = row[1:]
        theirs, inputs = network.structures[other], (yield Receive(other))
        if len(inputs) != count * theirs.m:
            raise DhinfError(f"the logged inputs from {other} have the wrong size")
        blocks.append(inputs.reshape(count, theirs.m))
        signals += [(other, signal) for signal in theirs.states + theirs.inputs]
    values = np.hstack(blocks).T
    taken = np.flatnonzero(np.isfinite(values).any(axis=0))
    return Log(signals, np.ascontiguousarray(values[:, taken]), np.where(np.diff(taken) == 1, LINKED, GAP))


def experiment_lacks(network: Network, name: str) -> str:
    """What the network file must state before a real subsystem may be excited."""
    keys = network.subsystems[name].keys
    if keys.inputs and keys.excitation is None:
        return f"subsystems.{name}.excitation is missing; on hardware the amplitude must be stated"
    if unmapped := [signal for signal in keys.states + keys.exogenous if signal not in keys.topics]:
        return f"subsystems.{name}.topics has no entry for {unmapped[0]}, which the experiment must log"
    return ""


def _rehearse(node: "SubsystemNode", design: Design) -> Plan:
    """Refuse a controller whose exchanges do not fit the deadline. In real time, time them on the real topics."""
    keys, exchanges = node.network.keys.runtime, design.claim.exchanges
    needed = exchanges * keys.hop_time
    messages: dict[tuple[str, str], Array] = {
        edge: np.zeros(size) for edge, size in zip(node.site.edges(), design.part.sends, strict=True)
    }
    if not node.settings.paced_by_nodes:
        times = []
        for _ in range(5):
            began = node.now()
            for _ in range(exchanges):
                yield from node.site.exchange(messages)
            times.append(node.now() - began)
        needed = max(needed, float(np.median(times)))
    (needed,) = yield from node.site.maximum([needed])
    if needed > keys.deadline * node.network.sample_time:
        raise DhinfError(
            f"the elimination controller needs {exchanges} exchanges a sample, which take {1000 * needed:.3g} "
            "ms, but the deadline "
            f"is {1000 * keys.deadline * node.network.sample_time:.3g} ms; use --method dynamic, which needs one"
        )
