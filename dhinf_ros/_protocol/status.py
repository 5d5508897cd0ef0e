"""What a node tells its operator about itself. The attributes' names are the keys of its diagnostics."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from dhinf_ros._arrays import Array
from dhinf_ros._network.angles import nearest_turn
from dhinf_ros._protocol.control.health import health_warnings, obstacle_to
from dhinf_ros._protocol.control.progress import MoveReport
from dhinf_ros._protocol.control.request import Answer
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.phases.before_control import Checking, Collecting, Phase, Resting, Solving
from dhinf_ros._protocol.phases.controlling import CURE, Controlling
from dhinf_ros._protocol.phases.resuming import expected_of

_SETTLING = 20  # response times after the end of a move, within which it must have arrived


@dataclass(frozen=True)
class ChangeStatus:
    """What came of the request of this `number`. `code` is the exit code of an abandoned one."""

    number: int
    stage: str
    detail: str = ""
    code: int = 0


@dataclass(frozen=True)
class NodeStatus:
    """docs/running.md describes the keys. One that is None does not apply now, and is not sent."""

    subsystem: str
    phase: str
    cause: str = ""
    code: int = 0
    epoch: int = 0
    lacking: str = ""
    warnings: list[str] = field(default_factory=list)
    set_point: dict[str, float] = field(default_factory=dict)
    on_trajectory: bool = False
    outputs: dict[str, float] = field(default_factory=dict)
    commands: dict[str, float] = field(default_factory=dict)
    steps: int = 0
    misses: int = 0
    saturated: int = 0
    saturated_now: bool = False
    glitches: int = 0
    cautious: int = 0
    void: bool = False
    verdict: str | None = None
    model: str | None = None
    level: int | None = None
    on_enable: str | None = None
    collected: int | None = None
    to_collect: int | None = None
    stage: str | None = None
    iteration: int | None = None
    gamma_so_far: float | None = None
    gamma: float | None = None
    gamma_lossy: float | None = None
    gamma_margin: float | None = None
    solve_time: float | None = None
    analysis_gamma: float | None = None
    latency_median: float | None = None
    latency_p99: float | None = None
    revision: ChangeStatus | None = None
    answer: Answer | None = None


def lacking(core: NodeCore, phase: Phase) -> str:
    """What keeps a node that has not started from doing so."""
    if not isinstance(phase, Resting | Checking):
        return ""
    obstacle = obstacle_to(core, phase.purpose if isinstance(phase, Checking) else "waiting")
    return obstacle.text if obstacle else ""


def _by_name(names: list[str], values: Array) -> dict[str, float]:
    return {name: value for name, value in zip(names, values.tolist(), strict=True) if math.isfinite(value)}


def _outputs(core: NodeCore) -> dict[str, float]:
    """An angle that may go round is shown on the turn of its set point."""
    if (sample := core.drive.sample) is None:
        return {}
    sensed = core.subsystem.sensed
    outputs = _by_name(sensed.keys.states, sample.x if sample.placed is None else sample.placed)
    set_point = core.goal.in_force(core.regime)
    for angle in outputs.keys() & set_point.keys() & set(sensed.free_angles):
        outputs[angle] = float(nearest_turn(outputs[angle], set_point[angle]))
    return outputs


def _commands(core: NodeCore) -> dict[str, float]:
    actuator = core.drive.actuator
    return (
        _by_name(core.subsystem.sensed.keys.inputs, actuator.as_sent(actuator.last)) if core.drive.has_commanded else {}
    )


def status_of(
    core: NodeCore, phase: Phase, warnings: list[str], change: ChangeStatus | None, answer: Answer | None
) -> NodeStatus:
    """`warnings` and `change` are those of a change under control, and `answer` is that to the newest request."""
    order, results, counters = core.peers.order, core.results, core.results.counters
    known: dict[str, Any] = {}
    if core.design and core.design.void and isinstance(phase, Controlling):
        warnings = [f"the plant has changed ({core.design.void}), and no bound is proven for it; {CURE}", *warnings]
    if answer and answer.refusal:
        warnings = [f"a request was refused: {answer.refusal}", *warnings]
    if (progress := results.progress) and isinstance(phase, Solving):
        known |= {"stage": progress.stage, "iteration": progress.iteration, "gamma_so_far": progress.gamma}
    if results.experiment and (isinstance(phase, Collecting) or (change and change.stage == "exciting")):
        known["collected"], known["to_collect"] = results.experiment
    if core.design:
        known |= core.design.claim.bounds | {"solve_time": results.solve_time}
        known["verdict"] = "approximate" if core.design.part.premise.refuted else "certified"
        warnings = [*warnings, *core.design.part.findings]
    if isinstance(phase, Controlling):
        known["model"], known["level"] = phase.standing
    if not order.active and core.settings.on_hardware:
        known["on_enable"] = expected_of(core)
    if latencies := sorted(counters.latencies):
        known["latency_median"] = latencies[len(latencies) // 2]
        known["latency_p99"] = latencies[len(latencies) * 99 // 100]
    return NodeStatus(
        core.name,
        phase.name,
        order.cause,
        order.code,
        order.epoch,
        lacking=lacking(core, phase),
        warnings=health_warnings(core) + phase.warnings() + warnings + results.advice,
        set_point=core.goal.in_force(core.regime),
        on_trajectory=core.goal.course is not None,
        outputs=_outputs(core),
        commands=_commands(core),
        steps=counters.steps,
        misses=counters.misses,
        saturated=counters.saturated,
        saturated_now=core.drive.actuator.saturated,
        glitches=counters.glitches,
        cautious=counters.cautious,
        void=bool(core.design and core.design.void),
        analysis_gamma=results.analysis_gamma,
        revision=change,
        answer=answer,
        **known,
    )


def move_report_of(core: NodeCore, phase: Phase, token: str, answer: Answer | None) -> MoveReport:
    """For the move of the request with this `token`. `answer` is that to the newest request."""
    report = MoveReport(core.name, token, *((answer.token, answer.refusal) if answer else ()))
    if not isinstance(phase, Controlling):
        return replace(report, stopped=f"control has stopped: {core.peers.order.cause}")
    progress, step = phase.progress(), core.network.sample_time
    if progress is None:
        return report
    states = core.subsystem.sensed.keys.states
    shown = states if core.subsystem.vehicle else core.subsystem.controlled
    wanted, actual = (
        {state: value for state, value in _by_name(states, values).items() if state in shown} for values in progress[:2]
    )
    patience = _SETTLING * phase.model.now.scales.response * step
    told: dict[str, Any] = progress._asdict() | {"wanted": wanted, "actual": actual}
    return replace(report, elapsed=(core.drive.k - core.goal.start) * step, patience=patience, **told)
