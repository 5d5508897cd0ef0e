"""The key `follows`: the edges that it adds, and the outputs that it pairs."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.model import Leader, Subsystem
from dhinf_ros._network.schema import NetworkKeys
from dhinf_ros._network.validation import unknown


def edges_of_followers(keys: NetworkKeys, neighbors: Mapping[str, set[str]]) -> dict[str, set[str]]:
    """Each subsystem's leader and followers, but for those that are its `neighbors` anyway."""
    added: dict[str, set[str]] = {name: set() for name in keys.subsystems}
    led: set[str] = set()
    for name, own in keys.subsystems.items():
        chain = {name: None}
        while (leader := keys.subsystems[next(reversed(chain))].follows) is not None and leader not in led:
            if leader not in keys.subsystems:
                raise BadInput(
                    f"subsystems.{next(reversed(chain))}.follows: {unknown('subsystem', leader, keys.subsystems)}"
                )
            if leader in chain:
                raise BadInput(f"subsystems.{name}.follows: {listing(chain)} follow in a circle, which nobody leads")
            chain[leader] = None
        led.update(chain)
        if own.follows is not None and own.follows not in neighbors[name]:
            added[name].add(own.follows)
            added[own.follows].add(name)
    return added


def followed_states(own: Subsystem) -> list[str]:
    """Those in which it keeps its offset to a leader. A vehicle steers by itself."""
    return list(own.structure.states[:1]) if own.vehicle else own.controlled


def leader_of(own: Subsystem, leader: Subsystem) -> Leader:
    """Outputs are paired by name where the names are the same, and else in order."""
    ours, theirs = followed_states(own), followed_states(leader)
    if set(ours) <= set(theirs):
        theirs = ours
    if len(ours) != len(theirs) or not ours:
        raise BadInput(f"found {len(ours)} controlled output(s), expected as many as {leader.structure.name} has")
    if not (own.structure.can_have_memory and leader.structure.can_have_memory):
        raise BadInput("both subsystems must measure all their outputs, with no sensor_weight")

    def row_of(subsystem: Subsystem, state: str) -> int:
        return int(np.argmax(subsystem.structure.C[:, subsystem.structure.states.index(state)]))

    rows = {row_of(own, one): row_of(leader, other) for one, other in zip(ours, theirs, strict=True)}
    pairs = tuple((index, rows[row]) for index, (row, _) in enumerate(own.structure.integrators) if row in rows)
    return Leader(leader.structure.name, len(leader.structure.C), pairs)
