"""Checking a whole network's certificate, and that it is about a given network."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from dhinf_ros._controller.file.writing import structure_document
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.proof.certificate import check_local, check_sums
from dhinf_ros._controller.proof.coverage import shortfall
from dhinf_ros._controller.proof.exchanges import count_exchanges
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.model import Network


def verify(
    claim: Claim, parts: Mapping[str, LocalController], models: Mapping[str, ConsistencySet] | None = None
) -> float:
    """Check the whole certificate, for the stored sets or for `models`. Return the least clearance."""
    for name, part in parts.items():
        for other, sent in zip(part.structure.neighbors, part.sends, strict=True):
            theirs = parts.get(other)
            if theirs is None or dict(zip(theirs.structure.neighbors, theirs.receives, strict=True)).get(name) != sent:
                raise NoCertificate(f"{other} does not receive what {name} sends")
            if part.structures[other] is not theirs.structure and structure_document(
                part.structures[other]
            ) != structure_document(theirs.structure):
                raise NoCertificate(f"{name} was designed for another {other}")
            for bound, proof in part.proofs.items():
                if bound not in theirs.proofs or not np.array_equal(
                    proof.scales[other], theirs.proofs[bound].scales[name]
                ):
                    raise NoCertificate(f"{name} and {other} hold different scales for their edge")
    site = Site({name: part.structure.neighbors for name, part in parts.items()})
    least = min(
        check_local(replace(part, models=models[name]) if models else part, claim) for name, part in parts.items()
    )
    finish(check_sums(site, parts.values(), claim))
    needed: int | None = 1
    loops = not claim.messaging.broadcasts
    if loops:
        needed = finish(count_exchanges(site, parts))
    # Another processor may round across the threshold, so one exchange fewer is the same answer.
    if needed is None or abs(claim.exchanges - needed) > loops:
        raise NoCertificate(f"the file gives {claim.exchanges} exchanges a sample, but its Theta need {needed}")
    return least


def check_belongs(
    claim: Claim, parts: Mapping[str, LocalController], network: Network, rebuilt: Collection[str] = ()
) -> None:
    """Refuse a controller that was designed for other signals, weights, edges, sample time or noise.

    The caller fits the sets of the `rebuilt` subsystems anew, so their stored ones need not cover this network's noise.
    """
    if set(parts) != set(network.names):
        raise NoCertificate(
            f"the controller is for the subsystems {listing(parts)}, the network has {listing(network.names)}"
        )
    if network.keys.tuning == "auto":
        network = with_keys(network, {name: part.tuned for name, part in parts.items()})
    if claim.objective != network.keys.objective or claim.margin < network.keys.margin:
        raise NoCertificate(
            "the controller was designed for another objective, or a smaller margin, than this network's"
        )
    for name, subsystem in network.subsystems.items():
        part = parts[name]
        stated = network.structures[name]
        ours, theirs = (
            {"sample_time": own.sample_time, "neighbors": own.neighbors, "D": own.D.tolist(), **structure_document(own)}
            for own in (part.structure, stated)
        )
        for key, words in _STRUCTURE_WORDS.items():
            if ours.get(key) != theirs.get(key):
                raise NoCertificate(f"the controller does not belong to this network: {name} differs in its {words}")
        if subsystem.order not in (None, part.structure.memory.bank.order):
            raise NoCertificate(f"the controller does not belong to this network: {name} differs in its memory")
        if not set(subsystem.keys.feedforward) <= set(part.exogenous):
            raise NoCertificate(f"the controller was not designed to feed the exogenous signals of {name} forward")
        point = dict(zip(part.structure.states + part.structure.inputs, part.point, strict=True))
        for signal, value in subsystem.keys.operating_point.items():
            if point[signal] != value:
                raise NoCertificate(
                    f"the controller does not belong to this network: it was designed around {name}/{signal} = "
                    f"{point[signal]:g}, not {value:g}"
                )
    for name, part in parts.items():
        if name not in rebuilt:
            check_covers(part, network)
    if network.keys.link_loss == "any" and claim.gamma_lossy is None:
        raise NoCertificate("the network asks for link_loss: any, but the controller has no gamma_lossy")


_STRUCTURE_WORDS = {
    "sample_time": "sample time",
    "states": "states",
    "inputs": "inputs",
    "neighbors": "neighbours or their order",
    "C": "measured outputs",
    "D": "feedthrough",
    "Cz": "weights",
    "sensor_weight": "sensor weight",
    "integrators": "integral action",
    "input_delay": "input delay",
    "weightings": "filters or rate weights",
}


def check_covers(part: LocalController, network: Network) -> None:
    """Refuse a part whose set does not hold every model that this network file allows."""
    if assumed := shortfall(network, part):
        raise NoCertificate(
            f"the controller does not belong to this network: {part.structure.name} was designed for {assumed}; "
            "design it again"
        )


def check_premise(part: LocalController, network: Network) -> None:
    """A controller with no confidence level runs only where the network file accepts that."""
    name = part.structure.name
    if part.premise.refuted and network.subsystems[name].noise.correlated != "ignore":
        raise NoCertificate(f"{name}: {part.premise.warning}; to run it all the same, set noise.correlated: ignore")
