"""Checking a whole network's certificate."""

import zlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import spans
from dhinf_ros._controller.file.writing import structure_document
from dhinf_ros._controller.local import LocalController, NetworkController
from dhinf_ros._controller.proof.certificate import check_groups, check_sums
from dhinf_ros._distributed.site import Site, Steps, finish
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.consistency import ConsistencySet

MAX_EXCHANGES = 2000
_PROBES = 12
_REMAINDER = 1e-15


def verify_controller(controller: NetworkController, models: Mapping[str, ConsistencySet] | None = None) -> None:
    """Check the whole certificate, for the stored sets or for `models`. Raises `NoCertificate`."""
    claim, parts = controller.claim, controller.parts
    for name, part in parts.items():
        for other, sent in zip(part.structure.neighbors, part.sends, strict=True):
            theirs = parts.get(other)
            if theirs is None or dict(zip(theirs.structure.neighbors, theirs.receives, strict=True)).get(name) != sent:
                raise NoCertificate(f"{other} does not receive what {name} sends")
            if part.structures[other] is not theirs.structure and structure_document(
                part.structures[other]
            ) != structure_document(theirs.structure):
                raise NoCertificate(f"{name} was designed for another {other}")
            for bound, proof in () if other in part.group else part.proofs.items():
                if bound not in theirs.proofs or not np.array_equal(
                    proof.scales[other], theirs.proofs[bound].scales.get(name, ())
                ):
                    raise NoCertificate(f"{name} and {other} hold different scales for their edge")
    site = Site({name: part.structure.neighbors for name, part in parts.items()})
    check_groups(
        {name: replace(part, models=models[name]) if models else part for name, part in parts.items()}, parts, claim
    )
    finish(check_sums(site, parts.values(), claim))
    needed: int | None = 1
    loops = not claim.messaging.broadcasts
    if loops:
        needed = finish(count_exchanges(site, parts))
    # Another processor may round across the threshold, so one exchange fewer is the same answer.
    if needed is None or abs(claim.exchanges - needed) > loops:
        raise NoCertificate(f"the file gives {claim.exchanges} exchanges a sample, but its Theta need {needed}")


def count_exchanges(site: Site, parts: Mapping[str, LocalController]) -> Steps[int | None]:
    """The least k for which the loop's matrix D has D^k at rounding level; None if there is none in reach.

    After k exchanges from s = 0, the error is D^k s. The certificate makes D a contraction, but its norm
    can be near 1 while its powers fall fast, so the powers are measured on random vectors.
    """
    probes = {}
    for name, part in parts.items():
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        probes[name] = rng.standard_normal((sum(part.receives), _PROBES))
    for count in range(1, MAX_EXCHANGES + 1):
        outgoing = {}
        for name, part in parts.items():
            messages = part.theta[part.order :, part.order :][: sum(part.sends), : sum(part.receives)] @ probes[name]
            for other, span in zip(part.structure.neighbors, spans(part.sends), strict=True):
                outgoing[name, other] = messages[span].ravel()
        incoming = yield from site.exchange(outgoing)
        for name, part in parts.items():
            vectors = [np.empty(0), *(incoming[other, name] for other in part.structure.neighbors)]
            probes[name] = np.concatenate(vectors).reshape(-1, _PROBES)
        (remainder,) = yield from site.maximum([max(np.abs(probe).max(initial=0.0) for probe in probes.values())])
        if remainder < _REMAINDER:
            return count
        if not remainder < 1e6:
            break
    return None
