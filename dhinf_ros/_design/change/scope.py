"""What a new network file changes for a controller that exists, and so who needs new data and who must solve."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._controller.file.writing import structure_document
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.proof.belonging import is_current
from dhinf_ros._design.solve.methods import shapes_gains
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._distributed.graph import with_neighbors
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._identification.survey import shared_memories
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.memory import NO_MEMORY
from dhinf_ros._network.model import Network, Structure, Subsystem


@dataclass(frozen=True)
class Previous:
    """The controller before the change: its claim, the hosted subsystems' parts, and the number of all its parts.

    It `is_shaped` if its gains are.
    """

    claim: Claim
    parts: Mapping[str, LocalController]
    size: int
    is_shaped: bool = False


@dataclass(frozen=True)
class ChangeScope:
    """Who does what in a design. A first design is a change from nothing. Names are in the order of the new network.

    Attributes:
        fresh: The subsystems with no memory to keep.
        relearned: Those that need new data, the fresh ones among them.
        changed: Those that must solve again, the relearned ones among them.
        previous: The controller to keep a part of, if any. Else `obstacle` says why none of a given one is kept.
        staying: The parts of the hosted subsystems that are not fresh.
        shares: Each relearned set's part of the risk, where that is not an equal one.
    """

    fresh: list[str]
    relearned: list[str]
    changed: list[str]
    previous: Previous | None = None
    obstacle: str | None = None
    staying: Mapping[str, LocalController] = field(default_factory=dict)
    shares: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def everything(cls, network: Network, obstacle: str | None = None) -> "ChangeScope":
        """That of a design that keeps nothing."""
        return cls(network.names, network.names, network.names, obstacle=obstacle)


def scope_of(
    site: Site, network: Network, request: DesignRequest, previous: Previous, drifted: Collection[str] = ()
) -> Steps[ChangeScope]:
    """Compare the network with the previous controller. The `drifted` subsystems are relearned in any case."""
    if obstacle := (yield from site.first_given(_why_nothing_is_kept(network, request, previous))):
        return ChangeScope.everything(network, obstacle)
    parts = {name: previous.parts[name] for name in site.hosted if name in previous.parts}
    staying = {name: part for name, part in parts.items() if _keeps_memory(network.subsystems[name], part.structure)}
    fresh = yield from site.union(set(site.hosted) - set(staying))
    outdated = {name for name, part in staying.items() if name in drifted or _needs_data(network, part)}
    relearned = yield from site.union(outdated | set(with_neighbors(network.graph, fresh)))
    if len(relearned) == len(network.names):
        return ChangeScope.everything(network, "every subsystem needs new data")

    tuned = {name: part.tuned for name, part in staying.items() if keeps_tuning(network, part)}
    stated = (with_keys(network, tuned) if tuned else network).structures
    changed = set(relearned)
    for name, part in staying.items():
        now = replace(stated[name], memory=part.structure.memory)
        if structure_document(now) != structure_document(part.structure):
            changed.add(name)
        # Its messages and its edges' signals get another size.
        if now.known_size != part.structure.known_size or (network.keys.tuning == "auto" and name not in tuned):
            changed.update(network.graph[name])
    solving = yield from site.union(changed)
    shares = yield from _shares(site, network, previous, relearned)
    return ChangeScope(fresh, relearned, solving, previous, staying=staying, shares=shares)


def kept_structures(site: Site, network: Network, scope: ChangeScope) -> Steps[dict[str, Structure]]:
    """The network's structures, with the memories that the hosted subsystems and their neighbours keep."""
    memories = dict.fromkeys(site.hosted, NO_MEMORY)
    for name, part in scope.staying.items():
        memory = part.structure.memory
        memories[name] = replace(memory, coupled=tuple(other for other in site.graph[name] if other in memory.coupled))
    return shared_memories(site, network, memories)


def keeps_tuning(network: Network, part: LocalController) -> bool:
    """Whether the keys that `tuning: auto` chose for this subsystem still apply."""
    wanted = network.subsystems[part.structure.name].response_time
    return network.keys.tuning == "auto" and bool(part.tuned) and wanted in (None, part.tuned.get("response_time"))


def _why_nothing_is_kept(network: Network, request: DesignRequest, previous: Previous) -> str:
    claim, parts = previous.claim, previous.parts.values()
    reasons = {
        "only the static method can keep a part of a controller": {claim.method, request.method.name} != {"static"},
        "only one of the two has shaped gains": previous.is_shaped != shapes_gains(network, request)
        and (previous.is_shaped or network.keys.tuning != "auto"),
        "a follower's gains rest on its whole log": network.has_followers
        or any(part.structure.leader for part in parts),
        "an H2 bound is a sum over the whole network": "h2" in (claim.objective, request.objective),
        "the sample time differs": any(part.structure.sample_time != network.sample_time for part in parts),
        "the network asks for a larger margin than the former controller has": request.margin > claim.margin,
        "the network asks for link_loss: any, which the former controller lacks": (
            request.lossy and claim.gamma_lossy is None
        ),
        "the former controller is approximate, and rests on a test against its whole log": any(
            part.premise.refuted for part in parts
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _keeps_memory(now: Subsystem, before: Structure) -> bool:
    """Whether the neighbours' stored models are still on this subsystem's signals."""
    own = now.structure
    same = (own.states, own.inputs, own.input_delay) == (before.states, before.inputs, before.input_delay)
    fits_order = now.order in (None, before.memory.bank.order)
    fits_delay = now.seeks_dead_time or not before.memory.dead_time
    return same and np.array_equal(own.C, before.C) and fits_order and fits_delay


def _needs_data(network: Network, part: LocalController) -> bool:
    own = part.structure
    now = network.subsystems[own.name]
    return (
        now.structure.neighbors != own.neighbors
        or not now.keys.operating_point.items() <= part.operating_point.items()
        or not set(now.keys.feedforward) <= set(part.exogenous)
        or (network.keys.tuning == "auto" and not keeps_tuning(network, part))
        or not is_current(network, part)
    )


def _shares(site: Site, network: Network, previous: Previous, relearned: list[str]) -> Steps[dict[str, float]]:
    """The sets that stay have taken their part of the risk, so the new ones get only what is left."""
    if not network.estimated:
        return {}
    bases = [previous.parts[name].premise.basis for name in set(site.hosted) - set(relearned)]
    own = math.fsum(
        basis.risk / (1 - basis.confidence) if basis and basis.risk else 1 / previous.size for basis in bases
    )
    (taken,) = yield from site.agree(np.array([own]), np.add)
    usual = 1 / len(network.names)
    left = np.clip((1 - taken) / max(len(relearned), 1), _thresholds.LEAST_RISK * usual, usual)
    return dict.fromkeys(relearned, float(left))
