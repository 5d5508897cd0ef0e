"""What a node computes with its neighbours between the experiment and arming."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dhinf_ros._controller.local import LocalController, Nearby
from dhinf_ros._controller.proof.checks import check_premise
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.analysis.dissipativity import learned_analysis, named_rate
from dhinf_ros._design.offline import solve_record
from dhinf_ros._design.search.learning import learned_design
from dhinf_ros._design.solve.context import Progress, SolverContext
from dhinf_ros._design.solve.synthesis import request_for
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.diagnosis import findings_of
from dhinf_ros._network.memory import Memory
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._solver.interior_point import message_passing


def solve_together(
    site: Site, network: Network, settings: Settings, log: Log, epoch: int, listener: Callable[[Progress], None]
) -> Steps[NodeDesign | float]:
    """This node's design from its log, or with `settings.analyze` the bound on the open loop's gain."""
    (name,) = site.hosted
    context = SolverContext(site, message_passing, listener)
    if settings.analyze:
        return (yield from learned_analysis(context, network, log, partial(named_rate, "hinf"), gain=True))[0]
    request = request_for(network, settings.method, settings.alpha)
    try:
        certified = yield from learned_design(context, network, log, request, settings.mode in ("hardware", "playback"))
    except NoCertificate as error:
        raise NoCertificate("; ".join([str(error), *findings_of(network, log, name)])) from None
    part = certified.parts[name]
    check_premise(part, network)
    part = replace(part, nearby=(yield from nearby_models(site, network, part)))
    return NodeDesign(
        certified.claim, part, solve_record("message_passing", context, certified) | {"experiment": epoch}
    )


def nearby_models(site: Site, network: Network, part: LocalController) -> Steps[Nearby]:
    """Neighbours tell each other their fitted M, and the memories that it is on, to plan set-point changes."""
    own, *neighbors = part.structures.values()
    packed = [other.memory.packed(other.neighbors) for other in neighbors]
    message = np.concatenate([list(map(len, packed)), *packed, part.models.center.ravel()])
    heard = yield from site.share({own.name: message})
    structures, centers = dict(part.structures), {own.name: part.models.center}
    for other in neighbors:
        lengths, rest = np.split(heard[other.name], [len(other.neighbors)])
        *memories, center = np.split(rest, np.cumsum(lengths).astype(int))
        centers[other.name] = center.reshape(other.n, -1)
        for far, vector in zip(other.neighbors, memories, strict=True):
            memory = Memory.unpacked(vector, network.graph[far])
            structures.setdefault(far, replace(network.structures[far], memory=memory))
    return Nearby(structures, centers)
