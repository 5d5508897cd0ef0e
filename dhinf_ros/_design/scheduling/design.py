"""From a log of a plant that is not linear to a scheduled controller that is proven and judged."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.schedule import Knot, RangeProof, Schedule, between
from dhinf_ros._design.scheduling.gains import scheduled_gains
from dhinf_ros._design.scheduling.judging import RangeJudge
from dhinf_ros._design.scheduling.proving import Proven, proven_over_range
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.candidates import SHAPED, Candidate, Rule, Tuning
from dhinf_ros._design.search.search import Found, Unstable, failed_attempt
from dhinf_ros._design.solve.certifying import Certified, Certifier
from dhinf_ros._design.solve.context import UNCERTIFIED, Infeasible
from dhinf_ros._design.solve.methods import shapes_gains
from dhinf_ros._design.solve.proving import Prover
from dhinf_ros._design.tuning.subsystem_model import model_of, models_around
from dhinf_ros._design.tuning.tuner import Tuner
from dhinf_ros._distributed.graph import with_neighbors
from dhinf_ros._distributed.groups import Group
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import BadInput, SolverFailed
from dhinf_ros._identification.scheduling.range_model import KNOTS, ORDERS, RangeModel, Stretch, range_model
from dhinf_ros._identification.survey import Survey
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._network.model import Network

RULE = Rule("a schedule")
_SHORT_ORDERS = (2, 1)
_NARROWEST = _thresholds.NARROWED[-1] / 2  # a set at the end of a range is wide
_AS_ONE = 7  # subsystems; shaping at every knot makes a larger network far quicker in pieces
_WARY = 2.0  # times the sets, for which the gains are shaped; the proof needs room for the way between the knots


class _TooSlow(SolverFailed):
    """No other memory or share would be quick either."""


def varying_subsystems(designer: Designer) -> Steps[list[str]]:
    """Those that are to be scheduled. There are none unless the whole network can have shaped gains and a memory."""
    network, request = designer.network, designer.request
    is_able = all(
        own.noise.estimated and own.structure.can_have_memory and not own.vehicle for own in network.subsystems.values()
    )
    is_free = network.keys.tuning == "auto" and not request.margin and network.allows_approximate
    if not (is_able and is_free and shapes_gains(network, request)):
        for name in filter(network.scheduling_signals, network.names):
            raise BadInput(
                f"subsystems.{name}.schedule: a schedule needs shaped gains, every output measured, and an approximate "
                "result allowed; it goes with no vehicle, hard noise bound, margin or link_loss"
            )
        return []
    varying = [name for name, survey in designer.surveys.items() if survey.data.variation]
    return (
        yield from designer.context.site.union(
            [one for one in varying if network.subsystems[one].keys.schedule != "none"]
        )
    )


def scheduled_design(
    designer: Designer, varying: Sequence[str], point_from_log: bool
) -> Steps[Found[Certified] | None]:
    """The first of the `_plans` that is proven and judged. Each attempt leaves its record in the context."""
    context, network = designer.context, designer.network
    data = {name: survey.data for name, survey in designer.surveys.items()}
    stated = tuple(sorted({own.order for own in network.subsystems.values() if own.order is not None}))
    context.announce("fitting a model over the range")
    likeliest = yield from range_model(context.site, network, data, stated or ORDERS, point_from_log)
    models, unstable = {likeliest.order: likeliest}, set()
    for order, share in _plans(likeliest.order, is_stated=bool(stated)):
        if order in unstable:  # narrower sets make bolder gains
            continue
        if order not in models:
            models[order] = yield from range_model(context.site, network, data, [order], point_from_log)
        candidate = _candidate(models[order], share)
        try:
            found = yield from _attempt(designer, models[order], candidate, varying)
        except (Infeasible, SolverFailed) as error:
            context.attempts.append(failed_attempt(candidate, error))
            if isinstance(error, _TooSlow):
                break
            unstable.update([order] * isinstance(error, Unstable))
            continue
        context.attempts.append(candidate.attempt("chosen", gamma=found.gamma, gain=found.gain))
        return found
    return None


def _plans(likeliest: int, is_stated: bool) -> list[tuple[int, float]]:
    """Orders of the memory, each with a share of its sets.

    Where a misfit is smooth, a long memory fits it with slow modes that the inputs hardly reach. A short one has none.
    """
    orders = [likeliest, *(order for order in _SHORT_ORDERS if order < likeliest and not is_stated)]
    return [*product(orders, _thresholds.NARROWED), *product(orders, [_NARROWEST])]


def _candidate(model: RangeModel, share: float) -> Candidate:
    loads = {name: one.loads for name, one in model.stretches.items()}
    fits = model.fits(KNOTS // 2, share)
    return Candidate(RULE, SHAPED, 0.0, False, model.structures, fits, True, True, model.order, share, loads=loads)


def _surveys_at(designer: Designer, model: RangeModel, knot: int) -> dict[str, Survey]:
    return {name: replace(one, richer=model.stretches[name].richer[knot]) for name, one in designer.surveys.items()}


def _groups(tuner: Tuner) -> Steps[dict[str, Group]]:
    """Single subsystems are quick to prove with scales on their edges, and larger groups only with none.

    Raises `_TooSlow` for a group that would need them, unless a schedule was asked for.
    """
    network = tuner.network
    groups = yield from tuner.groups(_AS_ONE)
    is_slow = any(1 < len(group) < len(with_neighbors(network.graph, group)) for group in groups.values())
    if is_slow and not any(map(network.scheduling_signals, network.names)):
        raise _TooSlow("its groups would take many minutes to schedule; name a signal under `schedule` to wait")
    return groups


def _attempt(
    designer: Designer, model: RangeModel, candidate: Candidate, varying: Sequence[str]
) -> Steps[Found[Certified]]:
    context, network = designer.context, designer.network
    knots, middle = range(KNOTS), KNOTS // 2
    tuners = [
        Tuner(
            context,
            network,
            model.structures,
            model.fits(knot, _WARY * candidate.share),
            _surveys_at(designer, model, knot),
        )
        for knot in knots
    ]
    groups = yield from _groups(tuners[middle])
    keys = yield from tuners[middle].keys(groups, "shaped", integrates=True)
    shaped = yield from scheduled_gains(tuners, groups, keys, middle, varying)
    structures = tuners[middle].weighted(keys)
    candidate = replace(candidate, structures=structures, tuning=Tuning(keys, groups))
    prover = Prover(
        context, network, Certifier(context.site, structures, candidate.fits, designer.request), candidate.tuning
    )

    plants, models = [], []
    fits = [model.fits(knot, candidate.share) for knot in knots]
    for knot in knots:
        plants.append((yield from local_plants(context.site, structures, fits[knot])))
        own = {
            plant.name: model_of(network, structures, plant, 0.0, fits[knot][plant.name])._replace(
                gain=shaped[plant.name][0][knot]
            )
            for plant in plants[-1]
        }
        models.append((yield from models_around(context.site, groups, own)))
    proven = yield from proven_over_range(prover, plants[0], models)

    drafts, schedules = {}, {}
    for plant in plants[0]:
        name = plant.name
        gains, times = shaped[name]
        drafts[name] = prover.draft(plant, gains[0], {"gamma": prover.in_users_units(plant, proven[name].shared)})
        thetas = [prover.certifier.theta(name, prover.draft(plant, gain, {})) for gain in gains]
        stretch = replace(model.stretches[name], fits=[one[name] for one in fits])
        schedules[name] = _schedule(network, stretch, thetas, times, proven[name], model.summing)
    certified = yield from prover.certifier.of_drafts(
        drafts, lambda part: _with_schedule(part, schedules[part.structure.name])
    )
    if certified is None:
        raise SolverFailed(UNCERTIFIED)
    judge = RangeJudge(context.site, network, certified.claim, certified.parts, model.stretches, designer.surveys)
    claim = yield from judge.judged_claim()
    result = replace(certified, claim=claim)
    return Found(candidate, result, claim.gamma, claim.richer_gain, lacks_room=claim.has_room is False)


def _schedule(
    network: Network, stretch: Stretch, thetas: Sequence[Array], times: Array, proven: Proven, summing: float
) -> Schedule:
    knots = []
    for fit, theta, time, samples in zip(stretch.fits, thetas, times.tolist(), stretch.samples.tolist(), strict=True):
        assert fit.noise_test is not None
        knots.append(
            Knot(theta, fit.models, fit.noise_test, float(f"{time * network.sample_time:.3g}"), round(samples))
        )
    place = (len(knots) - 1) / 2
    if axis := stretch.axis:
        keys = network.subsystems[axis.subsystem].keys
        if (value := (keys.operating_point | keys.set_point).get(axis.signal)) is not None:
            place = float(axis.places(value))
    return Schedule(axis, tuple(knots), place, summing, RangeProof(*proven[1:]))


def _with_schedule(part: LocalController, schedule: Schedule) -> LocalController:
    first, second, share = schedule.around(schedule.place)
    nearest = schedule.knots[round(schedule.place)]
    return replace(
        part,
        schedule=schedule,
        thetas={(): schedule.theta_at(schedule.place)},
        models=replace(nearest.models, center=between(first.models.center, second.models.center, share)),
        noise_test=nearest.noise_test,
    )
