"""What would turn a refusal into a certificate. Each suggestion is tried on the data before it is made."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhinf_ros._design.offline import design_from_fits, fit_network
from dhinf_ros._design.synthesis import Request
from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._logs.resampling import Series, resampled
from dhinf_ros._logs.transitions import LINKED, Log, transitions
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._uncertainty.fitting import Fit
from dhinf_ros._uncertainty.regression import regression

# A new log has another fit and other noise, and a certificate at the very edge has a useless gamma.
_ALLOWANCE = 2
_MOST_SUBSYSTEMS = 500
_MOST_SHRINK = 4096


def advice(network: Network, log: Log, request: Request, blocking: list[str]) -> list[str]:
    if len(network.names) > _MOST_SUBSYSTEMS:
        return [f"excite {listing(blocking)} and their neighbours more, or reduce their noise"]
    if isinstance(request.alpha, float):
        return ["leave alpha out, so that it is searched"]
    fits = fit_network(network, log)
    if not _certifies(network, _shrunk(fits, _MOST_SHRINK), request):
        return [
            "more excitation or less noise will not do: even the best-fitting model has no such controller. "
            f"Check that the inputs of {listing(blocking or network.names)} act on their unstable states, that "
            "those are measured" + ", or drop link_loss" * request.lossy
        ]
    low, high = 1.0, float(_MOST_SHRINK)
    while high > 1.3 * low:
        middle = min(2 * low, np.sqrt(low * high)) if high == _MOST_SHRINK and low < 8 else np.sqrt(low * high)
        low, high = (low, middle) if _certifies(network, _shrunk(fits, middle), request) else (middle, high)
    factor = int(np.ceil(_ALLOWANCE * high))
    tips = [f"record again with {factor} times the excitation on every input, or with {factor} times less noise"]
    if all(
        own.noise.model == "estimate" and not fits[name].premise.warning for name, own in network.subsystems.items()
    ):
        tips.append(f"record a log {factor**2} times as long")
    return tips + _other_noise_models(network, log, request, blocking) + _longer_sample_time(network, log, request)


def _shrunk(fits: Mapping[str, Fit], factor: float) -> dict[str, Fit]:
    return {name: replace(fit, models=replace(fit.models, R=fit.models.R / factor)) for name, fit in fits.items()}


def _certifies(network: Network, data: Mapping[str, Fit] | Log, request: Request) -> float | None:
    try:
        return design_from_fits(network, fit_network(network, data) if isinstance(data, Log) else data, request).gamma
    except DhinfError:
        return None


def _other_noise_models(network: Network, log: Log, request: Request, blocking: list[str]) -> list[str]:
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
    if all(own.noise.model == "energy" for own in network.subsystems.values()):
        document: dict[str, Any] = copy.deepcopy(network.document)
        for keys in (document, *document["subsystems"].values()):
            if keys.get("noise", {}).get("model") == "energy":
                keys["noise"]["model"] = "per_sample"
        if gamma := _certifies(load_network(document), log, request):
            tips.append(
                f"if the bound holds at every sample, `model: per_sample` certifies gamma = {gamma:g} from this "
                "same log"
            )
    return tips


def _longer_sample_time(network: Network, log: Log, request: Request) -> list[str]:
    if any(own.input_delay for own in network.structures.values()):
        return []
    time = network.sample_time * np.r_[0, np.cumsum(np.where(log.links == LINKED, 1, 64))]
    series = [Series(time, values, np.arange(len(time))) for values in log.of(network.signals)]
    for factor in (2, 4, 8, 16):
        slower = load_network(network.document | {"sample_time": factor * network.sample_time})
        if gamma := _certifies(slower, resampled(slower, series, []), request):
            hard = any(own.noise.model != "estimate" for own in network.subsystems.values())
            caveat = ", if the noise bound holds over that longer step" * hard
            return [f"`sample_time: {slower.sample_time:g}` certifies gamma = {gamma:g} from this same log{caveat}"]
    return []
