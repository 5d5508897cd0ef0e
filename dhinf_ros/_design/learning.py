"""From logs to a controller that is certified and judged. The same steps run offline and on the nodes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dhinf_ros import _thresholds
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.proof.belonging import with_expected_loads
from dhinf_ros._controller.record import ChangeRecord, SolveRecord
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.circle import Widening
from dhinf_ros._design.change.scope import ChangeScope, Previous, kept_structures
from dhinf_ros._design.disturbances import with_effects
from dhinf_ros._design.following import with_following
from dhinf_ros._design.scheduling.design import scheduled_design, varying_subsystems
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.candidates import Candidates
from dhinf_ros._design.search.room import with_verdict_on_room
from dhinf_ros._design.search.search import Found, Search
from dhinf_ros._design.solve.certifying import Certified
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods import METHODS
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._design.validation.caution import with_cautions
from dhinf_ros._design.validation.cross_validation import cross_validated
from dhinf_ros._design.validation.usefulness import with_outlooks
from dhinf_ros._distributed.site import Steps
from dhinf_ros._identification.diagnosis import findings, suspects
from dhinf_ros._identification.screening.screen import screened
from dhinf_ros._identification.survey import first_look, look_alone, look_deeper, require_effect
from dhinf_ros._network.loading import without_following
from dhinf_ros._network.model import Network


def learned_design(
    context: SolverContext,
    network: Network,
    log: Log,
    request: DesignRequest,
    scope: ChangeScope,
    point_from_log: bool = True,
    growth: float = _thresholds.GROWTH,
) -> Steps[NetworkController]:
    """Survey the log, and search for a design. The result has the hosted subsystems' parts.

    Args:
        log: It need hold only the hosted subsystems that `scope` relearns, and their neighbours.
        point_from_log: As for `fit_subsystem`.
        growth: The share by which a previous controller's bounds may grow before more subsystems solve again.
    """
    apart = context
    learner = network
    if network.has_followers:  # they learn and are tuned on their own
        learner = without_following(network)
        apart = replace(context, site=context.site.on(learner.graph))
    kept = {name: part.premise.maps.get(name, {}) for name, part in scope.staying.items()}
    data = yield from screened(apart.site, learner, log, scope.relearned, kept)
    designer = Designer(apart, learner, request, scope, first_look(learner, data, point_from_log))
    if scope.previous:
        found = yield from _changed_design(designer, scope.previous, point_from_log, growth)
    else:
        found = yield from _first_design(designer, point_from_log)
    designer = replace(designer, context=context, network=network)
    if network.has_followers:
        found = yield from with_following(designer, found)
    return (yield from _with_records(designer, found, log))


def _first_design(designer: Designer, point_from_log: bool) -> Steps[Found[Certified]]:
    context = designer.context
    network = designer.network
    yield from require_effect(context.site, network, designer.surveys)
    varying = yield from varying_subsystems(designer)
    if varying and (found := (yield from scheduled_design(designer, varying, point_from_log))):
        return found
    yield from look_deeper(context.site, network, designer.surveys, context.announce)
    candidates = Candidates(context.site, network, designer.scope, designer.surveys, designer.request, point_from_log)
    is_open = network.keys.tuning == "auto" and "margin" not in network.keys.model_fields_set
    margins = _thresholds.MARGINS if is_open and designer.request.method.covers_margin else ()
    search = Search(context, candidates, designer.afresh, narrows=True, margins=margins, calmed=designer.calmed)
    return (yield from search.best())


def _changed_design(
    designer: Designer, previous: Previous, point_from_log: bool, growth: float
) -> Steps[Found[Certified]]:
    """It claims all that the `previous` controller did."""
    site = designer.context.site
    scope = designer.scope
    kept = yield from kept_structures(site, designer.network, scope)
    look_alone(designer.network, designer.surveys, kept, scope.fresh)
    request = DesignRequest(METHODS["static"], previous.claim.gamma_lossy is not None, margin=previous.claim.margin)
    candidates = Candidates(site, designer.network, scope, designer.surveys, request, point_from_log, kept)
    widening = Widening(replace(designer, request=request), previous, growth)
    return (yield from Search(designer.context, candidates, widening.best).best())


def _with_records(designer: Designer, found: Found[Certified], log: Log) -> Steps[NetworkController]:
    """The controller with what no proof rests on: labels, findings, predictions, and how it came about."""
    network = designer.network
    scope = designer.scope
    certified = found.result
    tuned = found.candidate.tuning.keys
    parts = {
        name: _labelled(network, certified.parts[name], tuned) for name in network.names if name in certified.parts
    }
    for name in set(suspects(network, certified.bottleneck)) & set(designer.surveys):
        data = designer.surveys[name].data
        texts = [one.text for one in findings(without_following(network), log, name, data, designed=True)]
        parts[name] = replace(parts[name], premise=replace(parts[name].premise, findings=(*data.findings, *texts)))
    parts = yield from with_verdict_on_room(designer, parts, certified.claim, log.recorded)
    record = solve_record(designer.context, certified).with_keys(full_design_because=scope.obstacle)
    predicted = network.names if network.is_tuned else certified.bottleneck[:1]
    if scope.previous:
        predicted = certified.solved
        change = ChangeRecord(gamma_before=scope.previous.claim.gamma, relearned=scope.relearned, solved=predicted)
        record = record.with_keys(change=change)
    parts = yield from with_outlooks(
        designer.context.site, network, parts, certified.claim, predicted, record.bottleneck
    )
    judged = network.names if network.estimated else suspects(network, certified.bottleneck)
    logs = {name: designer.surveys[name].data.log for name in judged if name in designer.surveys}
    parts = yield from cross_validated(designer.context.site, network, parts, certified.claim, logs, scope.staying)
    logs = {name: survey.data.log for name, survey in designer.surveys.items()}
    parts = yield from with_effects(designer.context.site, network, parts, logs, scope.staying, found.candidate.loads)
    kept = [name for name in scope.staying if name not in certified.solved]
    parts = yield from with_cautions(designer.context.site, network, parts, certified.claim, kept)
    return NetworkController(certified.claim, parts, record)


def solve_record(context: SolverContext, certified: Certified) -> SolveRecord:
    """What this context did to reach that result."""
    return SolveRecord(
        solver=getattr(context.solver, "name", "message_passing"),
        iterations=len(context.history),
        clearance=float(f"{certified.clearance:.3g}"),
        bottleneck=certified.bottleneck,
        history=[(step.stage, step.iteration, step.gamma) for step in context.history],
        attempts=context.attempts,
    )


def _labelled(network: Network, part: LocalController, tuned: Mapping[str, dict[str, Any]]) -> LocalController:
    """With what this network file says beside the proof: the tuned keys, the exogenous signals and the loads."""
    name = part.structure.name
    keys = network.subsystems[name].keys
    named = keys.feedforward or part.premise.statistical
    exogenous = tuple(keys.exogenous) if named else part.exogenous
    return replace(with_expected_loads(network, part), exogenous=exogenous, tuned=tuned.get(name, {}))
