"""What would turn a refusal into a certificate. Each suggestion is tried on the data before it is made."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.neighborhood import neighborhood_log
from dhinf_ros._data.transitions import Log, centred, transitions
from dhinf_ros._design.offline import design_from_fits, design_from_log
from dhinf_ros._design.search.search import Refused
from dhinf_ros._design.solve.context import Budget, OverBudget
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._errors import DhinfError, NoCertificate, at_most, listing
from dhinf_ros._identification.diagnosis import all_findings, suspects
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.sets.regression import regression
from dhinf_ros._identification.statistics.lagged import lag_count, lagged_regression
from dhinf_ros._logs.reading import LogLike, read_with_account
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network

_MOST_SUBSYSTEMS = 500
_MOST_ALIKE = 3
_MOST_FINDINGS = 6
_MOST_SHRINK = 4096
_LOOSE = 3.0  # times the least noise bound that the log allows
_TIGHT = 1.2  # the same, for the bound that is tried in its place


def with_advice(
    error: NoCertificate, network: Network, log: Log, request: DesignRequest, source: LogLike | None = None
) -> NoCertificate:
    """The same refusal, whose message now ends with what would help. `source` is where the `log` was read from."""
    if tips := _advice(network, log, request, error, source):
        error.args = ("\n  - ".join([f"{error}\nWhat would help:", *tips]),)
    return error


def _advice(
    network: Network, log: Log, request: DesignRequest, error: NoCertificate, source: LogLike | None
) -> list[str]:
    """What the log shows comes first, since no excitation cures a wrong structure."""
    blocking = getattr(error, "blocking", [])
    found = [(name, finding) for name in suspects(network, blocking) for finding in all_findings(network, log, name)]
    tips = [f"{name}: {finding.text}" for name, finding in found if not (finding.dependent or finding.covered)]
    dependent = [f"{name}: {finding.text}" for name, finding in found if finding.dependent][:_MOST_ALIKE]
    tips = at_most(_MOST_FINDINGS, tips, "and {} more findings, which `dhinf check` lists") + dependent
    if not isinstance(error, Refused) or len(network.names) > _MOST_SUBSYSTEMS:
        return tips
    budget = Budget(_thresholds.ADVICE_WORK)
    if isinstance(request.alpha, float) and _designed(network, log, replace(request, alpha=None), budget):
        return ["leave alpha out, so that it is searched", *tips]
    if error.candidate and not any(finding.structural and not finding.covered for _, finding in found):
        with suppress(OverBudget):
            tips += _more_data(network, log, request, error, bool(dependent))
    tips += _other_keys(network, log, request, budget) + _loose_bounds(network, log, request, blocking, budget)
    return tips + (_longer_sample_time(network, source, request, budget) if source is not None else [])


def _more_data(network: Network, log: Log, request: DesignRequest, error: Refused, dependent: bool) -> list[str]:
    """`dependent` says that signals nearly move together, so that even the best fit means little."""
    assert error.candidate is not None
    structures = error.candidate.structures
    fits = error.candidate.fits
    budget = Budget(_thresholds.ADVICE_WORK)  # its own, as it answers the most usual question

    def certifies(factor: float) -> bool:
        try:
            design_from_fits(network, _shrunk(fits, factor), request, structures=structures, budget=budget)
        except DhinfError:
            return False
        return True

    if not certifies(_MOST_SHRINK):
        unless = "unless an excitation of its own on each input moves the signals apart, " if dependent else ""
        return [
            f"{unless}more excitation or less noise will not do: even the best-fitting model has no such controller. "
            f"Check that the inputs of {listing(error.blocking or network.names)} act on their unstable states, and "
            "that those are measured"
        ]
    low = 1.0
    high = float(_MOST_SHRINK)
    while high > 1.3 * low:
        middle = min(2 * low, np.sqrt(low * high)) if high == _MOST_SHRINK and low < 8 else np.sqrt(low * high)
        low, high = (low, middle) if certifies(middle) else (middle, high)
    factor = int(np.ceil(_thresholds.ADVICE_ALLOWANCE * high))
    tip = f"record again with {factor} times the excitation on every input, or with {factor} times less noise"
    if passed := _beyond_limits(network, log, factor):
        tip = f"record again with {factor} times less noise; more excitation would take {listing(passed)} past a limit"
    is_white = all(fit.premise.statistical and not fit.premise.warning for fit in fits.values())
    is_near = factor**2 <= _thresholds.LONGEST_ADVISED
    if is_white and is_near and not any(_drifts(network, log, name) for name in suspects(network, error.blocking)):
        return [tip, f"record a log {factor**2} times as long, over which the plant and its loads do not drift"]
    return [tip]


def _drifts(network: Network, log: Log, name: str) -> bool:
    """Whether time itself may help to predict the outputs. Such noise does not average out in a longer log."""
    around = neighborhood_log(network, log, name)
    count = lag_count(len(around.rows), len(around.signals))
    around = around.settled(count - 1)
    # Further lags of the states would take up a drift.
    lags = {signal: range(1 if kind == "state" else count) for signal, kind in enumerate(around.kinds)}
    ramp = (around.rows - around.rows.mean()) / around.rows.std()
    _, (chance,) = lagged_regression(around.values, around.rows, lags).f_test(around.following, ramp[None, None])
    return bool(chance < _thresholds.MAY_DRIFT)


def _beyond_limits(network: Network, log: Log, factor: float) -> list[str]:
    """The signals that would leave their limits if they moved so many times as far from their means."""
    passed = []
    for name, own in network.subsystems.items():
        signals = tuple(own.keys.limits)
        for signal, low, high in zip(signals, *own.limits(signals), strict=True):
            (deviations,), (mean,) = centred(log.of([(name, signal)]))
            if not low <= mean + factor * deviations.min() <= mean + factor * deviations.max() <= high:
                passed.append(f"{name}/{signal}")
    return passed


def _other_keys(network: Network, log: Log, request: DesignRequest, budget: Budget) -> list[str]:
    """What the file rules out or asks for besides: a memory, an approximate result, lost messages, a margin."""
    changes: dict[str, Callable[[dict[str, Any]], object]] = {}
    if all(own.noise.estimated for own in network.subsystems.values()):
        if any(own.order is not None for own in network.subsystems.values()):
            changes["`memory: auto` gives"] = lambda keys: keys.pop("memory", None)
        if not network.allows_approximate:
            changes["`correlated: prefer_widen` gives"] = lambda keys: (keys.get("noise") or {}).pop("correlated", None)
    if all(own.noise.model == "energy" for own in network.subsystems.values()):
        changes["if the bound holds at every sample, `model: per_sample` certifies"] = _bound_each_sample
    if request.lossy:
        changes["leaving out `link_loss` gives"] = lambda keys: keys.pop("link_loss", None)
    if request.margin:
        changes["leaving out `margin` gives"] = lambda keys: keys.pop("margin", None)
    tips = []
    for words, change in changes.items():
        document: dict[str, Any] = copy.deepcopy(network.document)
        for keys in (document, *document["subsystems"].values()):
            change(keys)
        changed = load_network(document)
        asked = replace(request, lossy=changed.keys.link_loss == "any", margin=changed.keys.margin)
        if controller := _designed(changed, log, asked, budget):
            tips.append(f"{words} {_offer(controller)}")
    return tips


def _bound_each_sample(keys: dict[str, Any]) -> None:
    if keys.get("noise", {}).get("model") == "energy":
        keys["noise"]["model"] = "per_sample"


def _shrunk(fits: Mapping[str, Fit], factor: float) -> dict[str, Fit]:
    return {name: replace(fit, models=replace(fit.models, R=fit.models.R / factor)) for name, fit in fits.items()}


def _designed(network: Network, log: Log, request: DesignRequest, budget: Budget) -> NetworkController | None:
    """A whole design, or None if there is none within the budget."""
    try:
        return design_from_log(network, log, request, budget=budget)
    except (DhinfError, OverBudget):
        return None


def _offer(controller: NetworkController) -> str:
    return (
        f"gamma = {controller.claim.gamma:g} from this same log" + " (approximate)" * controller.verdict.premise_refuted
    )


def _loose_bounds(network: Network, log: Log, request: DesignRequest, blocking: list[str], budget: Budget) -> list[str]:
    """All bounds that are far above what the log shows are tried together, as one is often stated for all."""
    document: dict[str, Any] = copy.deepcopy(network.document)
    tighter = {}
    for name, own in network.subsystems.items():
        if own.noise.model in ("energy", "per_sample"):
            least = regression(network, transitions(network, log, name), own.offset).smallest_bound(own.noise.model)
            if own.noise.bound > _LOOSE * least:
                tighter[name] = float(f"{_TIGHT * least:.3g}")
                noise = own.noise.model_dump(exclude_unset=True) | {"bound": tighter[name]}
                document["subsystems"][name]["noise"] = noise
    if not (tighter and (controller := _designed(load_network(document), log, request, budget))):
        return []
    named = sorted(tighter, key=lambda name: name not in blocking)
    bounds = listing((f"{tighter[name]:g} for {name}" for name in named), _MOST_ALIKE)
    return [
        f"if the noise bound is a loose guess, tighten it: the log allows {bounds}, which gives {_offer(controller)}"
    ]


def _longer_sample_time(network: Network, source: LogLike, request: DesignRequest, budget: Budget) -> list[str]:
    """The source is read again, as its samples on a longer grid are not those of the log thinned out."""
    if any(own.structure.input_delay or own.order for own in network.subsystems.values()):
        return []
    for factor in (2, 4, 8, 16):
        try:
            slower = load_network(network.document | {"sample_time": float(f"{factor * network.sample_time:g}")})
            log, _ = read_with_account(slower, source)
        except DhinfError:
            break  # it has outgrown the response time, or the log
        if controller := _designed(slower, log, request, budget):
            hard = not all(own.noise.estimated for own in network.subsystems.values())
            caveat = ", if the noise bound holds over that longer step" if hard else ""
            return [f"`sample_time: {slower.sample_time:g}` gives {_offer(controller)}{caveat}"]
    return []
