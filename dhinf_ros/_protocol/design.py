"""A node's certified controller, as it is kept, saved and checked again before every arming."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.file.entries import ClaimEntry, PartEntry, StructureEntry
from dhinf_ros._controller.file.reading import claim_from, former_share, part_from, structure_from
from dhinf_ros._controller.file.writing import claim_document, part_document, structure_document
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import Claim, LocalController, Nearby, NetworkController
from dhinf_ros._controller.proof.belonging import approximate_because, check_covers, with_expected_loads
from dhinf_ros._controller.proof.certificate import check_groups, check_sums
from dhinf_ros._controller.record import SolveRecord
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import validated


def _digest(content: bytes) -> int:
    return int(hashlib.sha256(content).hexdigest()[:12], 16)


@dataclass(frozen=True)
class NodeDesign:
    """`first_state` is xi where it took over from another.

    `void` is the monitor's alarm, if there was one. An approximate design is `accepted` once an operator has said so.
    """

    claim: Claim
    part: LocalController
    solve: SolveRecord
    first_state: list[float] | None = None
    void: str = ""
    accepted: bool = False

    @property
    def identity(self) -> int:
        """The same on every node of one design, though each may have taken part in other solves."""
        shared = self.solve.model_dump(exclude={"iterations", "history", "attempts"})
        return _digest(json.dumps([claim_document(self.claim), shared], sort_keys=True).encode())

    def document(self) -> dict[str, Any]:
        """With what a log taught the nodes around it, which the network file does not hold."""
        part, nearby = self.part, self.part.nearby
        structures = nearby.structures if nearby else part.structures
        return {
            "claim": claim_document(self.claim),
            "part": part_document(part),
            "solve": self.solve.document(),
            "first_state": self.first_state,
            "void": self.void,
            "accepted": self.accepted,
            "structures": {name: structure_document(own) for name, own in structures.items()},
            "centers": {name: center.tolist() for name, center in nearby.centers.items()} if nearby else {},
            "at_knots": {name: own.tolist() for name, own in nearby.at_knots.items()} if nearby else {},
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], network: Network, name: str) -> "NodeDesign":
        """A document of format 1 has no structures, as they are those of the network file."""
        learned = {
            other: structure_from(validated(StructureEntry, entry), other, network.graph[other], network.sample_time)
            for other, entry in document.get("structures", {}).items()
        }
        claim = claim_from(validated(ClaimEntry, document["claim"]))
        share = former_share(document["solve"], name, len(network.names))
        part = part_from(validated(PartEntry, document["part"]), name, claim, learned or network.structures, share)
        centers, at_knots = (
            {other: np.array(center) for other, center in document.get(key, {}).items()}
            for key in ("centers", "at_knots")
        )
        part = replace(part, nearby=Nearby(learned, centers, at_knots) if centers else None)
        marks = {key: document[key] for key in ("first_state", "void", "accepted") if key in document}
        return cls(claim, part, SolveRecord.from_document(document["solve"]), **marks)

    @classmethod
    def from_controller(cls, controller: NetworkController, network: Network, name: str) -> "NodeDesign":
        part = with_expected_loads(network, controller.with_nearby(network, name))
        return cls(controller.claim, part, controller.solve)


def assembled(designs: dict[str, NodeDesign]) -> NetworkController | None:
    """The whole controller, if these are the parts of one design. It is not verified yet."""
    if len({design.identity for design in designs.values()}) != 1:
        return None
    first = max(designs.values(), key=lambda design: design.solve.iterations)
    return NetworkController(first.claim, {name: design.part for name, design in designs.items()}, first.solve)


def unaccepted(site: Site, network: Network, design: NodeDesign) -> Steps[str | None]:
    """Why the design may not run without an operator's word, if so. It is the same on every node."""
    part = design.part
    needs_word = part.premise.refuted and not (design.accepted or network.accepts_approximate(part.structure.name))
    return site.first_given(approximate_because(part) if needs_word else None)


def check_together(site: Site, network: Network, design: NodeDesign, plans: bool) -> Steps[None]:
    """Check this node's inequality, and that each neighbour holds the same edge and claim. Ends in a barrier.

    With `plans`, the node is sure to need its set-point moves.
    """
    part, claim, name = design.part, design.claim, design.part.structure.name
    check_groups((yield from parts_around(site, None, {name: part}, claim)), [name], claim)
    check_covers(part, network)
    yield from check_sums(site, [part], claim)

    def edge_digest(other: str) -> int:
        ends = [structure_document(part.structures[end]) for end in sorted((name, other))]
        if other in part.group:
            return _digest(json.dumps([ends, part.group]).encode())
        scales = [part.proofs[bound].scales[other].tobytes() for bound in claim.bounds]
        return _digest(b"".join([json.dumps(ends).encode(), *scales]))

    ours = {edge: np.array([design.identity, edge_digest(edge[1])], dtype=float) for edge in site.edges()}
    theirs = yield from site.exchange(ours)
    for (_, other), digests in ours.items():
        if not np.array_equal(digests, theirs[other, name]):
            raise NoCertificate(f"{other} holds a different scale or gamma for their edge")
    keys = network.subsystems[name].keys
    if keys.set_point or keys.feedforward or plans:
        ActiveModel(network, part).complete()  # here, so that it delays no sample later
    yield from site.barrier()
