"""Judging a controller on data that its fit has not seen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.compiled.scales import scales_of
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.loops.closed_loop import fitted_model, loaded_loop, on_logged_states
from dhinf_ros._controller.outlook import HeldOut, Outlook
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.search.search import Unstable
from dhinf_ros._design.validation.usefulness import predicted_together
from dhinf_ros._distributed.graph import with_neighbors
from dhinf_ros._distributed.groups import gathered
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import UNSUPPORTED
from dhinf_ros._identification.halves import Halves, halves_of
from dhinf_ros._identification.scheduling.halves import varying_halves
from dhinf_ros._identification.scheduling.range_model import places_in
from dhinf_ros._network.model import Network


def cross_validated(
    site: Site,
    network: Network,
    parts: Mapping[str, LocalController],
    claim: Claim,
    logs: Mapping[str, Log],
    kept: Mapping[str, LocalController],
) -> Steps[dict[str, LocalController]]:
    """The hosted `parts`, each with how well its model predicts.

    Every site raises `Unstable` if the loop of a small network is so on the fits to one half of the log.

    Args:
        logs: The screened data of the hosted subsystems that are to be judged.
        kept: The former parts of those that have no new data.
    """
    parts = dict(parts)
    centers = {name: np.array([part.models.center] * 2) for name, part in parts.items()}
    for name, part in parts.items():
        held_out = None
        if name in logs:
            halves = halves_for(network, part, logs[name])
            held_out = _held_out(network, part, halves) if halves else None
            # A hard bound stands, whatever half of the log suggests.
            if halves and part.premise.statistical and not part.schedule:
                centers[name] = halves.centers
        elif name in kept and (former := kept[name].outlook):
            held_out = former.held_out
        if held_out:
            parts[name] = replace(part, outlook=(part.outlook or Outlook()).model_copy(update={"held_out": held_out}))
    if network.estimated:
        yield from _require_stable(site, network, parts, claim, centers)
    return parts


def halves_for(network: Network, part: LocalController, log: Log) -> Halves | None:
    """The part's structure, fitted to each half of its screened log. None if that cannot spare a half."""
    data = transitions(network, log, part.structure.name, part.structures)
    if part.schedule and part.schedule.axis:
        return varying_halves(data, places_in(network, log, part.schedule.axis), part.schedule.summing)
    return halves_of(network, data, part.premise)


def _held_out(network: Network, part: LocalController, halves: Halves) -> HeldOut | None:
    """Of the outputs that are controlled, or else of all."""
    own = part.structure
    horizon = halves.horizon(scales_of(network, part).response)
    shares = halves.error_shares(horizon)
    if not np.isfinite(shares).all():
        return None
    outputs = network.subsystems[own.name].controlled or own.states
    errors = {output: round(float(shares[own.states.index(output)]), 3) for output in outputs}
    return HeldOut(horizon=horizon, errors=errors)


def _require_stable(
    site: Site, network: Network, parts: Mapping[str, LocalController], claim: Claim, centers: Mapping[str, Array]
) -> Steps[None]:
    """Only a loop that is whole can tell. The judge's rivals cover a larger one."""
    groups = predicted_together(network, {name: part.proven_with for name, part in parts.items()})
    around = yield from parts_around(site, groups, parts, claim)
    centers = yield from gathered(
        site, groups, centers, np.ravel, lambda name, vector: vector.reshape(2, *around[name].models.center.shape)
    )
    unstable: set[str] = set()
    for group in dict.fromkeys(groups[name] for name in site.hosted):
        members = {name: around[name] for name in group}
        if len(with_neighbors(network.graph, group)) == len(group) and not _is_stable(members, centers):
            unstable.update(group)
    if blocking := (yield from site.union(unstable)):
        raise Unstable(f"{UNSUPPORTED} the controller is not stable on a fit to one half of the log", blocking)


def _is_stable(parts: Mapping[str, LocalController], centers: Mapping[str, Array]) -> bool:
    structures = {name: part.structure for name, part in parts.items()}
    controller = on_logged_states(parts)
    models = (fitted_model(structures, {name: centers[name][half] for name in parts}) for half in range(2))
    loops = (loaded_loop(model, controller) for model in models)
    return all(spectral_radius(loop[:order, :order]) < 1 for loop, order in loops)
