"""Holding a stored controller against a log, with no solver: its certificate, and its monitor's test."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.proof.certificate import check_groups
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._data.neighborhood import part_of
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.offline import offline_context
from dhinf_ros._design.scheduling.judging import RangeJudge
from dhinf_ros._design.validation.judge import judge_of
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import NoCertificate, for_each
from dhinf_ros._identification.scheduling.range_model import KNOTS, stretch_of
from dhinf_ros._identification.screening.screen import Screened, screened
from dhinf_ros._identification.sets.fitting import Fit, fit_subsystem
from dhinf_ros._identification.sets.noise_test import ExcessSum
from dhinf_ros._identification.survey import first_look, look_alone, look_deeper
from dhinf_ros._network.loading import without_following
from dhinf_ros._network.model import Network


def verify_on_log(controller: NetworkController, network: Network, log: Log, names: list[str]) -> None:
    """Check the certificate with the sets of these subsystems rebuilt from the log, and judge the loop again."""
    try:
        _verify(controller, network, log, names)
    except NoCertificate as error:
        raise NoCertificate(f"the certificate does not hold for this log and noise model: {error}") from None


def _verify(controller: NetworkController, network: Network, log: Log, names: list[str]) -> None:
    fits = {name: part.stored_fit() for name, part in controller.parts.items()}
    premises = {name: part.premise for name, part in controller.parts.items()}
    kept = {name: premise.maps.get(name, {}) for name, premise in premises.items()}
    stored = {name: premise.screening for name, premise in premises.items()}
    apart = without_following(network)
    data = finish(screened(Site(apart.graph), apart, log, names, kept, stored))
    if any(part.schedule for part in controller.parts.values()):
        _verify_over_range(controller, network, data)
        return
    alone = len(names) < len(network.names)
    fits |= for_each(names, lambda name: _rebuilt(controller, network, data[name].log, name), alone)
    verify_controller(controller, {name: fit.models for name, fit in fits.items()})
    if not network.estimated:
        return
    for name in () if controller.verdict.premise_refuted else names:
        for caveat in data[name].caveats:
            raise NoCertificate(f"{name}: {caveat}")
    with offline_context(network, "message_passing") as context:
        surveys = first_look(apart, data)
        if names == network.names:
            finish(look_deeper(context.site.on(apart.graph), apart, surveys))
        else:
            look_alone(apart, surveys, controller.structures)
        judge = finish(judge_of(context.site, network, controller.claim, controller.parts, fits, surveys))
        if not finish(judge.finds_stable()):
            raise NoCertificate("the loop is not stable on a richer model of the log; design it again")


def _verify_over_range(controller: NetworkController, network: Network, data: Mapping[str, Screened]) -> None:
    parts, stretches = dict(controller.parts), {}
    for name, own in data.items():
        schedule, share = parts[name].schedule, parts[name].premise.narrowed
        if schedule is None or len(schedule.knots) != KNOTS:
            raise NoCertificate(f"{name} has no schedule that a log could have given")
        stretches[name] = stretch_of(network, own, controller.structures, name, schedule.axis, schedule.summing)
        pairs = zip(schedule.knots, stretches[name].fits, strict=True)
        knots = tuple(replace(knot, models=fit.narrowed(share).models) for knot, fit in pairs)
        parts[name] = replace(parts[name], schedule=replace(schedule, knots=knots))
    verify_controller(replace(controller, parts=parts))
    judge = RangeJudge(Site(network.graph), network, controller.claim, parts, stretches, first_look(network, data))
    finish(judge.judged_claim())


def _rebuilt(controller: NetworkController, network: Network, log: Log, name: str) -> Fit:
    """A set is unwidened or narrowed only where the controller admits to that, and the network allows it."""
    part = controller.parts[name]
    data = transitions(network, log, name, controller.structures)
    fit = fit_subsystem(network, name, data, drift=part.premise.drift).covering(data.regressor, part.premise.screening)
    if not part.premise.refuted or network.subsystems[name].noise.correlated == "widen":
        return fit
    try:
        check_groups(controller.parts | {name: replace(part, models=fit.models)}, [name], controller.claim)
    except NoCertificate:
        fit = fit_subsystem(network, name, data, widen=False, drift=part.premise.drift)
        fit = fit.covering(data.regressor, part.premise.screening)
    return fit.narrowed(part.premise.narrowed)


def data_of(network: Network, part: LocalController, log: Log) -> Log:
    """A log as this part's set takes it: with the inputs that act, and if it is its own, without the bad data."""
    screening = part.premise.screening
    return screening.applied(part_of(network, log, part.structure.name)) if screening else log


class Residuals(NamedTuple):
    """At each of the log's `rows`, over the noise level: the residual's size, and the least that any model leaves."""

    rows: Array
    size: Array
    excess: Array


def residuals_of(network: Network, part: LocalController, log: Log, but_loads: bool = False) -> Residuals | None:
    """Of the transitions at which every memory has forgotten its start, and `but_loads` less what lasts in them.

    None if there is none to test, or if the part has a schedule, whose sets are on increments.
    """
    if part.schedule:
        return None
    log = data_of(network, part, log)
    data, test = transitions(network, log, part.structure.name, part.structures), part.noise_test
    data = data.settled(max(member.memory.bank.settling(_thresholds.FORGOTTEN) for member in part.structures.values()))
    regressors = np.vstack([data.Z, data.exogenous])
    if test is None or not data.count or len(regressors) != len(test.origin):
        return None
    return Residuals(data.rows, *test.residual_and_excess(regressors, data.following, but_loads))


def contradicts(network: Network, part: LocalController, log: Log) -> bool | None:
    """Whether this log does not fit the part's set. None if it cannot be tested.

    Where the noise has no hard bound, loads and glitches are no contradiction.
    """
    tested = residuals_of(network, part, log, but_loads=part.premise.statistical)
    if tested is None or part.noise_test is None:
        return None
    return any(map(ExcessSum(part.noise_test).alarms, tested.excess.tolist()))
