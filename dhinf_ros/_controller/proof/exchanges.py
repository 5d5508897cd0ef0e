"""How many exchanges settle the loop from s to o of an elimination controller."""

import zlib
from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._distributed.site import Site, Steps

MAX_EXCHANGES = 2000
_PROBES = 12
_REMAINDER = 1e-15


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
