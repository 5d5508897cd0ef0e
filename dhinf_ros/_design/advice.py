"""What would turn a refusal into a certificate. Each suggestion is tried on the data before it is made."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.transitions import LINKED, Log, centred, transitions
from dhinf_ros._design.offline import design_from_fits, design_from_log
from dhinf_ros._design.search.search import Refused
from dhinf_ros._design.solve.context import Budget, OverBudget
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._errors import DhinfError, NoCertificate, listing
from dhinf_ros._identification.diagnosis import all_findings, suspects
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.sets.regression import regression
from dhinf_ros._identification.survey import NO_EFFECT
from dhinf_ros._logs.time.resampling import Series, resampled
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network

_MOST_SUBSYSTEMS = 500
_MOST_ALIKE = 3
_MOST_SHRINK = 4096


def with_advice(error: NoCertificate, network: Network, log: Log, request: DesignRequest) -> NoCertificate:
    """The same refusal, whose message now ends with what would help."""
    if tips := _advice(network, log, request, error):
        error.args = ("\n  - ".join([f"{error}\nWhat would help:", *tips]),)
    return error


def _advice(network: Network, log: Log, request: DesignRequest, error: NoCertificate) -> list[str]:
    """What the log shows comes first, since no excitation cures a wrong structure."""
    blocking = getattr(error, "blocking", [])
    found = [(name, finding) for name in suspects(network, blocking) for finding in all_findings(network, log, name)]
    tips = [f"{name}: {finding.text}" for name, finding in found if not (finding.dependent or finding.covered)]
    dependent = [f"{name}: {finding.text}" for name, finding in found if finding.dependent][:_MOST_ALIKE]
    tips += dependent
    if not isinstance(error, Refused):
        return tips
    if len(network.names) > _MOST_SUBSYSTEMS:
        return tips or [f"excite {listing(blocking)} and their neighbours more, or reduce their noise"]
    if isinstance(request.alpha, float):
        return ["leave alpha out, so that it is searched", *tips]
    if error.candidate and not any(finding.structural and not finding.covered for _, finding in found):
        tips += _more_data(network, log, request, error, bool(dependent))
    elif not tips and NO_EFFECT not in str(error):
        tips.append("record a longer log, with an excitation that also moves faster than the loop should")
    tips += _other_keys(network, log, request) + _loose_bounds(network, log, blocking)
    return tips + _longer_sample_time(network, log, request)


def _more_data(network: Network, log: Log, request: DesignRequest, error: Refused, dependent: bool) -> list[str]:
    """`dependent` says that signals nearly move together, so that even the best fit means little."""
    assert error.candidate is not None
    structures = error.candidate.structures
    fits = error.candidate.fits

    def certifies(factor: float) -> float | None:
        return _gamma(lambda: design_from_fits(network, _shrunk(fits, factor), request, structures=structures))

    if not certifies(_MOST_SHRINK):
        unless = "unless an excitation of its own on each input moves the signals apart, " if dependent else ""
        lossy = ", or drop link_loss" if request.lossy else ""
        margin = ", or lower `margin`" if request.margin else ""
        return [
            f"{unless}more excitation or less noise will not do: even the best-fitting model has no such controller. "
            f"Check that the inputs of {listing(error.blocking or network.names)} act on their unstable states, that "
            f"those are measured{lossy}{margin}"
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
    if all(fit.premise.statistical and not fit.premise.warning for fit in fits.values()):
        return [tip, f"record a log {factor**2} times as long"]
    return [tip]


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


def _other_keys(network: Network, log: Log, request: DesignRequest) -> list[str]:
    """A memory where the file rules one out, an approximate result where it does so, and a bound on each sample."""
    changes: dict[str, Callable[[dict[str, Any]], object]] = {}
    if all(own.noise.estimated for own in network.subsystems.values()):
        if any(own.order is not None for own in network.subsystems.values()):
            changes["`memory: auto` gives"] = lambda keys: keys.pop("memory", None)
        if not network.allows_approximate:
            changes["`correlated: prefer_widen` gives"] = lambda keys: (keys.get("noise") or {}).pop("correlated", None)
    if all(own.noise.model == "energy" for own in network.subsystems.values()):
        changes["if the bound holds at every sample, `model: per_sample` certifies"] = _bound_each_sample
    tips = []
    for words, change in changes.items():
        document: dict[str, Any] = copy.deepcopy(network.document)
        for keys in (document, *document["subsystems"].values()):
            change(keys)
        if gamma := _certifies(load_network(document), log, request):
            tips.append(f"{words} gamma = {gamma:g} from this same log")
    return tips


def _bound_each_sample(keys: dict[str, Any]) -> None:
    if keys.get("noise", {}).get("model") == "energy":
        keys["noise"]["model"] = "per_sample"


def _shrunk(fits: Mapping[str, Fit], factor: float) -> dict[str, Fit]:
    return {name: replace(fit, models=replace(fit.models, R=fit.models.R / factor)) for name, fit in fits.items()}


def _certifies(network: Network, log: Log, request: DesignRequest, budget: Budget | None = None) -> float | None:
    """The gamma of a whole design, or None if there is none within the budget."""
    return _gamma(lambda: design_from_log(network, log, request, budget=budget or Budget(_thresholds.ADVICE_WORK)))


def _gamma(design: Callable[[], NetworkController]) -> float | None:
    try:
        return design().claim.gamma
    except (DhinfError, OverBudget):
        return None


def _loose_bounds(network: Network, log: Log, blocking: list[str]) -> list[str]:
    tips = []
    for name in blocking[:2]:
        own = network.subsystems[name]
        if own.noise.model in ("energy", "per_sample"):
            least = regression(network, transitions(network, log, name), own.offset).smallest_bound(own.noise.model)
            if own.noise.bound > 3 * least:
                tips.append(
                    f"the log of {name} allows a bound as low as {least:.3g}; if {own.noise.bound:g} is a loose "
                    "guess, tighten it"
                )
    return tips


def _longer_sample_time(network: Network, log: Log, request: DesignRequest) -> list[str]:
    if any(own.structure.input_delay or own.order for own in network.subsystems.values()):
        return []
    stamps = network.sample_time * np.r_[0, np.cumsum(np.where(log.links == LINKED, 1, 64))]
    series = [Series(stamps, values, np.arange(len(stamps))) for values in log.of(network.signals)]
    budget = Budget(_thresholds.ADVICE_WORK)
    for factor in (2, 4, 8, 16):
        try:
            slower = load_network(network.document | {"sample_time": factor * network.sample_time})
        except DhinfError:
            break  # it has outgrown the response time
        if gamma := _certifies(slower, resampled(slower, series, []), request, budget):
            hard = not all(own.noise.estimated for own in network.subsystems.values())
            caveat = ", if the noise bound holds over that longer step" if hard else ""
            return [f"`sample_time: {slower.sample_time:g}` gives gamma = {gamma:g} from this same log{caveat}"]
    return []
