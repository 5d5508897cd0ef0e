"""Holding a new controller against the one that runs, on the new model."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.gathering import parts_around
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.loops.closed_loop import around, gains
from dhinf_ros._controller.loops.prediction import Loads
from dhinf_ros._design.tuning.subsystem_model import ANGLES
from dhinf_ros._design.validation.usefulness import predicted_together
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._network.model import Network

Parts = Mapping[str, LocalController]


def worse_than(
    site: Site, network: Network, new: Parts, new_claim: Claim, old: Parts, old_claim: Claim
) -> Steps[str | None]:
    """In what the `new` parts of the hosted subsystems are worse than the `old`, if so. Every site says the same."""
    if (yield from site.anywhere(any(_is_wider(new[name], old[name]) for name in new))):
        return None  # the former one may do better where it was logged, but knows nothing of the new places
    groups = predicted_together(network, {name: (name,) for name in site.hosted})
    new = yield from parts_around(site, groups, new, new_claim, with_neighbors=True)
    old = yield from parts_around(site, groups, old, old_claim, with_neighbors=True)
    ratio = 0.0
    if any(part.structure.m for part in new.values()):
        with np.errstate(all="ignore"):
            ratio = _error_ratio(
                network, *({name: one[name] for name in network.names if name in one} for one in (new, old))
            )
    (ratio,) = yield from site.maximum([min(ratio, 1e9)])
    if ratio > _thresholds.WORSE:
        return f"the new one is predicted to leave {ratio:.2g} times its error"
    if ratio < 1 / _thresholds.WORSE:
        return None  # the former certificate may be of a plant that is gone
    if new_claim.margin < old_claim.margin:
        return f"the new one does no better, and has a margin of {new_claim.margin:g} in place of {old_claim.margin:g}"
    # Tuned weights differ from one design to the next, and gamma with them.
    if new_claim.gamma > _thresholds.FAR_ABOVE * old_claim.gamma and network.keys.tuning != "auto":
        return f"the new one does no better, and has a gamma of {new_claim.gamma:g} in place of {old_claim.gamma:g}"
    return None


def _is_wider(new: LocalController, old: LocalController) -> bool:
    """Whether a schedule reaches at least a knot further than the former one."""
    now, before = (part.schedule.axis if part.schedule else None for part in (new, old))
    if not (now and before and now.source == before.source):
        return False
    return bool(np.ptp(now.places(np.array(before.ends))) <= len(now.knots) - 2)


def _error_ratio(network: Network, new: Parts, old: Parts) -> float:
    """The error after loads for tuned loops, and else the gain to z. It is 0 if the old loop does not settle."""
    loads = Loads(network, new)
    if network.is_tuned:
        ours = loads.error_under(new)
        theirs = loads.error_under(old)
    else:
        ours, theirs = (_gain(*around(parts, loads.model)) for parts in (new, old))
    return ours / theirs if np.isfinite(theirs) else 0.0


def _gain(matrix: Array, order: int) -> float:
    is_stable = spectral_radius(matrix[:order, :order]) < 1
    return float(gains(matrix, order, ANGLES).max()) if is_stable else np.inf
