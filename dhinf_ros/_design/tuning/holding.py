"""Which outputs the inputs can hold on their set points. Only those get an integrator."""

from collections.abc import Sequence

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._design.tuning.subnetwork import Subnetwork


def holdable(subnet: Subnetwork, held: Sequence[int], wanted: Sequence[int]) -> list[int]:
    """As many of the `wanted` logged states as can be held beside those that are `held`, the earlier ones first."""
    chosen = list(held)
    for state in wanted:
        if len(chosen) < subnet.m and steadiness(subnet, [*chosen, state]) > _thresholds.CAN_HOLD:
            chosen.append(state)
    return chosen[len(held) :]


def steadiness(subnet: Subnetwork, held: Sequence[int]) -> float:
    """How far the model is from one that cannot hold these states under every steady load, in radii of its sets.

    They can be held if the other signals can balance each equation at rest. That fails only where some sum of the
    equations has none of those signals in it. This holds for unstable and integrating plants too.
    """
    free = np.setdiff1d(np.arange(subnet.n + subnet.m), held)
    at_rest = subnet.from_signals[0].real[:, free]
    fitted, richer = subnet.innovations[:, 0].real[:, :, free]
    blocks = [(R[subnet.logged], H[:, : len(at_rest)] @ at_rest) for R, H in subnet.blocks]
    sums = np.linalg.svd(fitted / subnet.noise[:, None])[0].T / subnet.noise
    distances = []
    for weights in sums:
        spread = sum(np.sum((weights @ R) ** 2) * H.T @ H for R, H in blocks) + 1e-24 * np.eye(len(free))
        # The balance must not vanish anywhere on the way to the richer model, which need show only half of it.
        start = weights @ fitted
        way = 2 * weights @ richer - start
        of_start, of_way = np.linalg.lstsq(spread, np.array([start, way]).T, rcond=1e-14)[0].T
        share = np.clip(-(start @ of_way) / (way @ of_way + 1e-300), 0, 1)
        distances.append(np.sqrt(max((start + share * way) @ (of_start + share * of_way), 0)))
    return float(min(distances))
