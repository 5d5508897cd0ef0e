"""Whether a loop has room for one sample: it stays stable if commands act that much earlier or later than in the log.

Each node has a latency of its own. So the subsystems are split in two, by their depth in the spanning tree, and each
half takes each timing. That is every combination for two subsystems, and sets neighbours against each other.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._controller.local import LocalController
from dhinf_ros._design.validation.judge import Judge
from dhinf_ros._distributed.graph import Graph, spanning_tree
from dhinf_ros._distributed.site import Steps
from dhinf_ros._network.model import Network

_LATENESS = (1, -1, 0)  # in samples
_PER_FOLLOWER = (4, 8, 16)  # powers of two, by which a follower's form may count less than its leader's
_WIDEST = 800  # the same, between the head of a column and its end; floats reach about 2^1000


def has_room(judge: Judge, network: Network, parts: Mapping[str, LocalController]) -> Steps[bool | None]:
    """For a loop that the `judge` finds stable. None if the network file asserts every subsystem's timing."""
    site = judge.site
    own = {}
    for name in site.hosted:
        is_open = network.subsystems[name].needs_room
        own[name] = np.array([is_open, is_open and _may_be_early(parts[name]), True], dtype=float)
    allowed = yield from site.share(own)
    half = _halves(site.graph)
    in_use = np.zeros((2, len(_LATENESS)))
    for name in site.hosted:
        in_use[half[name]] = np.maximum(in_use[half[name]], own[name])
    in_use[:, -1] = True
    in_use = (yield from site.maximum(in_use.ravel())).reshape(in_use.shape)
    if not in_use[:, 0].any():
        return None
    *timings, _ = product(*map(np.flatnonzero, in_use))  # in the last, all are on time
    scalings = _scalings(network)
    for timing in timings:
        chosen = {name: timing[half[name]] for name in allowed}
        lateness = {name: _LATENESS[one] * int(allowed[name][one]) for name, one in chosen.items()}
        if not (yield from judge.finds_stable_when_late(lateness, scalings)):
            return False
    return True


def _may_be_early(part: LocalController) -> bool:
    """A command that shows within its own sample cannot act sooner. A memory may stand in for a dead time, though."""
    own = part.structure
    if own.delay or not own.memory_size:
        return bool(own.delay)
    effects = [part.models.center[:, part.regressor.entries_of((own.name, signal))] for signal in own.inputs]
    at_once = np.abs([effect[:, -1] for effect in effects])
    a_sample_later = np.abs([effect[:, :-1] @ own.memory.bank.B for effect in effects])
    return bool((at_once.max(axis=1) < _thresholds.NOT_YET * a_sample_later.max(axis=1)).all())


def _scalings(network: Network) -> list[dict[str, float]]:
    """A follower's strong feed goes one way and so upsets nothing, but the test sees that only if it counts less."""
    places: dict[str, int] = {}
    for name in network.names:
        ahead: str | None = name
        places[name] = 0
        while ahead and (ahead := network.subsystems[ahead].keys.leader):
            places[name] += 1
    last = max(places.values())
    powers = {0, *(min(power, _WIDEST / last) for power in _PER_FOLLOWER if last)}
    return [{name: 2.0 ** (power * (last / 2 - place)) for name, place in places.items()} for power in sorted(powers)]


def _halves(graph: Graph) -> dict[str, int]:
    """By the tree that the nodes derive, which an offline site need not use."""
    tree = spanning_tree(graph)
    half: dict[str, int] = {}
    for name in reversed(tree.order):
        parent = tree.parent[name]
        half[name] = 0 if parent is None else 1 - half[parent]
    return half
