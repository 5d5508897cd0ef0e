"""What a node tells its operator about itself."""

from typing import Any

from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.phases.before_control import Checking, Phase, Resting, Solving
from dhinf_ros._protocol.phases.controlling import CURE, Controlling


def lacking(core: NodeCore, phase: Phase) -> str:
    """What keeps a node that has not started from doing so."""
    if not isinstance(phase, Resting | Checking):
        return ""
    obstacle = core.health.obstacle(phase.purpose if isinstance(phase, Checking) else "waiting")
    return obstacle.text if obstacle else ""


def status_of(core: NodeCore, phase: Phase) -> dict[str, Any]:
    """The keys and values of the node's diagnostics."""
    order = core.peers.order
    results = core.results
    counters = results.counters
    status: dict[str, Any] = {
        "phase": phase.name,
        "cause": order.cause,
        "code": order.code,
        "epoch": order.epoch,
        "lacking": lacking(core, phase),
        "warnings": core.health.warnings(),
        "set_point": core.set_point.in_force(core.design),
        "steps": counters.steps,
        "misses": counters.misses,
        "saturated": counters.saturated,
        "saturated_now": core.drive.actuator.saturated,
        "void": counters.void,
    }
    if counters.void and isinstance(phase, Controlling):
        status["warnings"].append(f"the plant has changed, and no bound is proven for it; {CURE}")
    if results.progress and isinstance(phase, Solving):
        status["stage"] = results.progress.stage
        status["iteration"] = results.progress.iteration
        status["gamma_so_far"] = results.progress.gamma
    if core.design:
        status |= core.design.claim.bounds
        status["solve_time"] = results.solve_time
    if results.analysis_gamma is not None:
        status["analysis_gamma"] = results.analysis_gamma
    if latencies := sorted(counters.latencies):
        status["latency_median"] = latencies[len(latencies) // 2]
        status["latency_p99"] = latencies[len(latencies) * 99 // 100]
    return status
