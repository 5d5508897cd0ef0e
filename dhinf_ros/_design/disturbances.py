"""Giving each part of a controller the effects of the disturbances that are measured around it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.scales import scales_of
from dhinf_ros._controller.local import LocalController
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._identification.effects import learned_effects
from dhinf_ros._network.model import Network


def with_effects(
    site: Site,
    network: Network,
    parts: Mapping[str, LocalController],
    logs: Mapping[str, Log],
    kept: Mapping[str, LocalController],
    loads: Mapping[str, Array],
) -> Steps[dict[str, LocalController]]:
    """The hosted `parts`, with the effects of their own exogenous signals, and of those that neighbours feed forward.

    Under a hard bound the set itself holds the effects.

    Args:
        logs: The screened data of the hosted subsystems that have new ones.
        kept: The former parts of the others.
        loads: What a scheduled model leaves of each transition, with no exogenous signal.
    """
    fed = {name: [(name, one) for one in own.keys.feedforward] for name, own in network.subsystems.items()}
    shared = {name: logs[name].of(fed[name]).ravel() if name in logs else np.empty(0) for name in site.hosted}
    if any(fed.values()):
        shared = yield from site.share(shared)
    parts = dict(parts)
    for name, part in parts.items():
        if name not in logs:
            parts[name] = replace(part, effects=kept[name].effects if name in kept else None)
            continue
        log = logs[name]
        own = sorted(
            ((name, one) for one in network.subsystems[name].keys.exogenous), key=lambda one: one not in fed[name]
        )
        columns = dict(zip(own, log.of(own), strict=True))
        for other in network.graph[name]:
            # A neighbour that has learned from other experiments has other samples.
            if fed[other] and len(shared[other]) == len(fed[other]) * log.values.shape[1]:
                columns |= dict(zip(fed[other], shared[other].reshape(len(fed[other]), -1), strict=True))
        if columns and part.premise.statistical and part.noise_test:
            data = transitions(network, log, name, part.structures)
            whitening = np.linalg.inv(part.noise_test.level)
            left = loads[name] if loads else data.following - part.models.center @ data.Z
            effects = learned_effects(data, left, whitening, columns, scales_of(network, part).response)
            parts[name] = replace(part, effects=tuple(effects))
    return parts
