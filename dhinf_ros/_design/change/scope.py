"""What a new network file changes for a controller that exists, and so who needs new data and who must solve."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.file.writing import structure_document
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.proof.coverage import is_current
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._distributed.graph import Graph
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.model import Network, Structure, Subsystem

# The risk that is left for a subsystem when those that keep their sets hold all of it, as a share of its usual one.
_LEAST_RISK = 0.01


@dataclass(frozen=True)
class Previous:
    """The controller before the change: its claim, the hosted subsystems' parts, and the number of all its parts."""

    claim: Claim
    parts: Mapping[str, LocalController]
    size: int

    def risk_of(self, name: str) -> float:
        """The share of the network's 1 - confidence that this subsystem's set has taken."""
        basis = self.parts[name].premise.basis
        return basis.risk / (1 - basis.confidence) if basis and basis.risk else 1 / self.size


@dataclass(frozen=True)
class ChangeScope:
    """The same on every site, with names in the order of the new network.

    The `fresh` subsystems have no memory to keep. They are among the `relearned`, which need new data, and those are
    among the `changed`, which must solve again. `risks` shares 1 - confidence out among all.
    """

    fresh: list[str]
    relearned: list[str]
    changed: list[str]
    risks: dict[str, float]

    def logged(self, graph: Graph) -> list[str]:
        """The subsystems whose signals a log must hold."""
        return with_neighbors(graph, self.relearned)


def with_neighbors(graph: Graph, names: Iterable[str]) -> list[str]:
    """These subsystems and their neighbours, in the order of the graph."""
    reached = {member for name in names for member in (name, *graph[name])}
    return [name for name in graph if name in reached]


def why_not_incremental(network: Network, request: Request, former: Previous) -> str:
    """Why no part of the former controller can be kept, if so."""
    claim, parts = former.claim, former.parts.values()
    reasons = {
        "only the static method can keep a part of a controller": {claim.method, request.method.name} != {"static"},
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


def change_of(site: Site, network: Network, former: Previous, drifted: Collection[str] = ()) -> Steps[ChangeScope]:
    """Compare the network with the former controller. The `drifted` subsystems are relearned in any case."""
    parts = {name: former.parts[name] for name in site.hosted if name in former.parts}
    staying = {name: part for name, part in parts.items() if _keeps_memory(network.subsystems[name], part.structure)}
    fresh = yield from agreed_names(site, set(site.hosted) - set(staying))
    outdated = {name for name, part in staying.items() if name in drifted or _needs_data(network, part)}
    relearned = yield from agreed_names(site, outdated | set(with_neighbors(network.graph, fresh)))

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
    solving = yield from agreed_names(site, changed)
    return ChangeScope(fresh, relearned, solving, (yield from _risks(site, network, former, relearned)))


def keeps_tuning(network: Network, part: LocalController) -> bool:
    """Whether the keys that `tuning: auto` chose for this subsystem still apply."""
    wanted = network.subsystems[part.structure.name].response_time
    return network.keys.tuning == "auto" and bool(part.tuned) and wanted in (None, part.tuned.get("response_time"))


def agreed_names(site: Site, names: Collection[str]) -> Steps[list[str]]:
    """The union of every site's names."""
    flags = yield from site.maximum([name in names for name in site.graph])
    return [name for name, flag in zip(site.graph, flags.tolist(), strict=True) if flag]


def packed_document(document: Any) -> Array:
    """JSON as a message."""
    return np.frombuffer(json.dumps(document).encode(), np.uint8).astype(float)


def unpacked_document(message: Array) -> Any:
    """The inverse of `packed_document`."""
    return json.loads(message.astype(np.uint8).tobytes())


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
    point = dict(zip(own.states + own.inputs, part.point.tolist(), strict=True))
    return (
        now.structure.neighbors != own.neighbors
        or any(point[signal] != value for signal, value in now.keys.operating_point.items())
        or not set(now.keys.feedforward) <= set(part.exogenous)
        or (network.keys.tuning == "auto" and not keeps_tuning(network, part))
        or not is_current(network, part)
    )


def _risks(site: Site, network: Network, former: Previous, relearned: list[str]) -> Steps[dict[str, float]]:
    """The sets that stay have taken their share, so the new ones get only what is left."""
    if not network.estimated:
        return {}
    kept = set(site.hosted) - set(relearned)
    taken = yield from site.maximum([former.risk_of(name) if name in kept else 0.0 for name in network.names])
    usual = 1 / len(network.names)
    left = float(np.clip((1 - taken.sum()) / max(len(relearned), 1), _LEAST_RISK * usual, usual))
    return {name: risk or left for name, risk in zip(network.names, taken.tolist(), strict=True)}
