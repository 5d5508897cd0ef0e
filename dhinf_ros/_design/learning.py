"""From logs to a controller that is certified and judged. The same steps run offline and on the nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dhinf_ros import _thresholds
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.proof.belonging import with_expected_loads
from dhinf_ros._controller.record import ChangeRecord, SolveRecord
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.circle import Widening
from dhinf_ros._design.change.scope import ChangeScope, kept_structures
from dhinf_ros._design.following import with_following
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.candidates import Candidates
from dhinf_ros._design.search.search import Search
from dhinf_ros._design.solve.certifying import Certified
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods.base import Request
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
    request: Request,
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
    whole, whole_site = network, context.site
    if network.has_followers:  # who learn and are tuned on their own
        network = without_following(network)
        context.site = whole_site.on(network.graph)
    site = context.site
    kept = {name: part.premise.maps.get(name, {}) for name, part in scope.staying.items()}
    data = yield from screened(site, network, log, scope.relearned, kept)
    surveys = first_look(network, data, point_from_log)
    candidates = Candidates(site, network, scope, surveys, request, point_from_log)

    designer = Designer(context, network, request, scope, surveys)
    if scope.previous:
        look_alone(network, surveys, (yield from kept_structures(site, network, scope)), scope.fresh)
        widening = Widening(context, network, scope.previous, scope.changed, surveys, growth, designer)
        search = Search(context, replace(candidates, request=widening.request), widening.best)
    else:
        yield from require_effect(site, network, surveys)
        yield from look_deeper(site, network, surveys, context.announce)
        search = Search(context, candidates, designer.afresh, narrows=True, margins=_margins(network, request))
    best = yield from search.best()
    if whole.has_followers:
        network, site = whole, whole_site
        context.site = site
        best = yield from with_following(context, network, request, best, surveys)
    certified, tuned = best.result, best.candidate.tuning.keys if best.candidate.tuning else {}
    parts = {
        name: _labelled(network, certified.parts[name], tuned) for name in network.names if name in certified.parts
    }
    for name in set(suspects(network, certified.bottleneck)) & set(data):
        found = [one.text for one in findings(without_following(network), log, name, data[name], designed=True)]
        premise = replace(parts[name].premise, findings=(*data[name].findings, *found))
        parts[name] = replace(parts[name], premise=premise)
    wanted = certified.solved if scope.previous else network.names if network.is_tuned else certified.bottleneck[:1]
    parts = yield from with_outlooks(site, network, parts, certified.claim, wanted)
    record = solve_record(context, certified).with_keys(full_design_because=scope.obstacle)
    if scope.previous:
        before = scope.previous.claim.gamma
        record = record.with_keys(
            change=ChangeRecord(gamma_before=before, relearned=scope.relearned, solved=certified.solved)
        )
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


def _margins(network: Network, request: Request) -> Sequence[float]:
    unasked = network.keys.tuning == "auto" and "margin" not in network.keys.model_fields_set
    return _thresholds.MARGINS if unasked and request.method.covers_margin else ()


def _labelled(network: Network, part: LocalController, tuned: Mapping[str, dict[str, Any]]) -> LocalController:
    """With what this network file says beside the proof: the tuned keys, the exogenous signals and the loads."""
    name = part.structure.name
    keys = network.subsystems[name].keys
    named = keys.feedforward or part.premise.statistical
    exogenous = tuple(keys.exogenous) if named else part.exogenous
    return replace(with_expected_loads(network, part), exogenous=exogenous, tuned=tuned.get(name, {}))
