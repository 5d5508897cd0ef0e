"""A node's certified controller, as it is kept, saved and checked again before every arming."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhinf_ros._controller.certificate import check_local
from dhinf_ros._controller.controller import Controller
from dhinf_ros._controller.file import claim_document, claim_from, part_document, part_from
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._errors import NoCertificate
from dhinf_ros._network.model import Network
from dhinf_ros._solver.site import Site, Steps


def _digest(content: bytes) -> int:
    return int(hashlib.sha256(content).hexdigest()[:12], 16)


@dataclass(frozen=True)
class Design:
    """`solve` is the same on every node of one design."""

    claim: Claim
    part: LocalController
    solve: dict[str, Any]

    @property
    def identity(self) -> int:
        return _digest(json.dumps([claim_document(self.claim), self.solve], sort_keys=True).encode())

    def document(self) -> dict[str, Any]:
        return {"claim": claim_document(self.claim), "part": part_document(self.part), "solve": self.solve}

    @classmethod
    def from_document(cls, document: dict[str, Any], network: Network, name: str) -> "Design":
        claim = claim_from(document["claim"])
        return cls(claim, part_from(document["part"], name, claim, network.structures), document["solve"])

    @classmethod
    def from_controller(cls, controller: Controller, name: str) -> "Design":
        return cls(controller._claim, controller._parts[name], controller._solve)


def assembled(designs: dict[str, Design]) -> Controller | None:
    """The whole controller, if these are the parts of one design. It is not verified yet."""
    if len({design.identity for design in designs.values()}) != 1:
        return None
    first = next(iter(designs.values()))
    return Controller(first.claim, {name: design.part for name, design in designs.items()}, first.solve)


def check_premise(part: LocalController, network: Network) -> None:
    """A controller with no confidence level runs only where the network file accepts that."""
    name = part.structure.name
    if part.premise.refuted and network.subsystems[name].noise.correlated != "ignore":
        raise NoCertificate(f"{name}: {part.premise.warning}; to run it all the same, set noise.correlated: ignore")


def check_together(site: Site, network: Network, design: Design) -> Steps[None]:
    """Check this node's inequality, and that each neighbour holds the same scales and claim. Ends in a barrier."""
    own = design.part.structure
    check_local(design.part, design.claim, network.structures)
    check_premise(design.part, network)
    ours = {
        (own.name, other): np.array(
            [
                design.identity,
                _digest(b"".join(design.part.proofs[bound].scales[other].tobytes() for bound in design.claim.bounds)),
            ],
            dtype=float,
        )
        for other in own.neighbors
    }
    theirs = yield from site.exchange(ours)
    for (name, other), digests in ours.items():
        if not np.array_equal(digests, theirs[other, name]):
            raise NoCertificate(f"{other} holds a different scale or gamma for their edge")
    yield from site.maximum([0.0])
