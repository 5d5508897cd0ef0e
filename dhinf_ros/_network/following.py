"""The key `follows`: the edges that it adds, and the outputs that it pairs."""

import math
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np

from dhinf_ros._errors import BadInput, listing, within
from dhinf_ros._network.model import Leader, Subsystem
from dhinf_ros._network.schema import NetworkKeys, SubsystemKeys
from dhinf_ros._network.validation import unknown


def check_formations(keys: NetworkKeys) -> None:
    """Raises `BadInput` unless every follower has leaders that exist and do not follow it, and a place that is free."""
    for name, own in keys.subsystems.items():
        with within(f"subsystems.{name}."):
            _check_places(own, keys.subsystems)
    try:
        TopologicalSorter({name: own.leaders for name, own in keys.subsystems.items()}).prepare()
    except CycleError as error:
        circle = error.args[1][:-1]
        raise BadInput(
            f"subsystems.{circle[0]}.follows: {listing(circle)} follow in a circle, which nobody leads"
        ) from None


def _check_places(own: SubsystemKeys, subsystems: Mapping[str, SubsystemKeys]) -> None:
    for leader in own.leaders:
        if leader not in subsystems:
            raise BadInput(f"follows: {unknown('subsystem', leader, subsystems)}")
        if own.places and not subsystems[leader].vehicle:
            raise BadInput(f"offset: a place needs a leader that is a vehicle, and {leader} is none")
    if not own.places and (own.time_gap or len(own.leaders) > 1):
        raise BadInput("offset: found none, which a `time_gap` or a second leader needs")
    if own.places and len(own.places) != len(set(own.leaders)):
        raise BadInput(f"offset: found {len(own.places)} place(s) for {len(set(own.leaders))} leader(s) in `follows`")
    other = subsystems[own.leaders[0]].radius if len(own.places) == 1 else None
    if own.radius and other and (apart := math.hypot(*own.places[0])) <= own.radius + other:
        raise BadInput(f"offset: found a place {apart:g} m from its leader, where the two would touch")


def edges_of_followers(keys: NetworkKeys, neighbors: Mapping[str, set[str]]) -> dict[str, set[str]]:
    """Each subsystem's first leader and its followers, but for those that are its `neighbors` anyway."""
    added: dict[str, set[str]] = {name: set() for name in keys.subsystems}
    for name, own in keys.subsystems.items():
        if own.leader is not None and own.leader not in neighbors[name]:
            added[name].add(own.leader)
            added[own.leader].add(name)
    return added


def followed_states(own: Subsystem, other: Subsystem) -> list[str]:
    """Those in which it is paired with the `other`, its leader or its follower. A vehicle turns by itself."""
    if not own.vehicle:
        return own.controlled
    lengths = own.structure.states[:-1]
    is_alike = other.structure.states == own.structure.states and not (own.keys.places or other.keys.places)
    return list(lengths if is_alike else lengths[:1])


def leader_of(own: Subsystem, leader: Subsystem) -> Leader:
    """Outputs are paired by name where the names are the same, and else in order."""
    ours, theirs = followed_states(own, leader), followed_states(leader, own)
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
