"""Guessing which channels make up a subsystem."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from dhinf_ros._arrays import Array, paired
from dhinf_ros._drafting.channels import Channel, Role
from dhinf_ros._drafting.effects import distance_of, effects_of, moved_apart
from dhinf_ros._drafting.quantities import Quantity, quantity_of
from dhinf_ros._drafting.vehicles import FoundVehicle, pose_topics, vehicles_among
from dhinf_ros._logs.tables.headings import words_of

_BY_EFFECT = "by the output that it moves most"
# How much more effect it takes to overrule:
_ORDERED = 1.25  # an order
_NAMED = 2.0  # a name; a log under feedback can mislead by less
_FIXED = 1e9  # the name of an input that always moved with others, so that no effect does
_MOST_PAIRED = 12  # subsystems; beyond them one regression cannot tell the inputs apart


@dataclass
class Group:
    """A subsystem of the draft. `basis` and `input_basis` say why its outputs and inputs were put in it.

    A `vehicle`'s channels have their usual names.
    """

    name: str
    basis: str
    outputs: list[Channel] = field(default_factory=list)
    inputs: list[Channel] = field(default_factory=list)
    exogenous: list[Channel] = field(default_factory=list)
    input_basis: str = ""
    vehicle: FoundVehicle | None = None

    @property
    def names(self) -> dict[Channel, str]:
        """Each channel's short name, or its whole label where two would be the same."""
        if self.vehicle:
            return {channel: name for name, channel in self.vehicle.channels.items()}
        channels = self.outputs + self.inputs + self.exogenous
        counts = Counter(one.name.casefold() for one in channels)
        return {one: one.name if counts[one.name.casefold()] == 1 else one.label for one in channels}


def groups_of(roles: dict[Channel, Role]) -> list[Group]:
    """Put every channel that is used into a subsystem. There must be an output among `roles`."""
    vehicles = []
    for owner, found in vehicles_among(roles).items():
        signals = list(found.channels.values())
        basis = "an odometry topic and the topic that drives it"
        vehicles.append(Group(owner or "robot", basis, signals[:3], signals[3:], vehicle=found))
        # Any further pose, as a localiser's, says the same again.
        topics = {channel.source.topic for channel in signals if channel.source} | pose_topics(roles).keys()
        roles = {one: role for one, role in roles.items() if not (one.source and one.source.topic in topics)}
    groups = vehicles + (_others(roles) if Role.OUTPUT in roles.values() else [])
    _name_apart(groups)
    return groups


def _others(roles: dict[Channel, Role]) -> list[Group]:
    outputs = [channel for channel, role in roles.items() if role is Role.OUTPUT]
    inputs = [channel for channel, role in roles.items() if role is Role.INPUT]
    by_owner: dict[str, Group] = {}
    for channel in outputs:
        if channel.owner:
            group = by_owner.setdefault(channel.owner, Group(channel.owner, "a prefix, namespace or joint in the log"))
            group.outputs.append(channel)
    for channel in inputs:
        if channel.owner in by_owner:
            by_owner[channel.owner].inputs.append(channel)
    loose_outputs = [channel for channel in outputs if not channel.owner]
    groups = [*by_owner.values(), *_by_words(loose_outputs, [channel for channel in inputs if not channel.owner])]
    placed = {channel for group in groups for channel in group.inputs}
    _place_inputs(groups, [channel for channel in inputs if channel not in placed])
    _pair_by_effect(groups)
    for channel in (channel for channel, role in roles.items() if role is Role.EXOGENOUS):
        for group in [by_owner[channel.owner]] if channel.owner in by_owner else groups:
            group.exogenous.append(channel)
    return groups


def _tokens(name: str) -> frozenset[str]:
    """Its words and numbers, the latter without leading zeros."""
    return frozenset(re.sub(r"^0+(?=\d)", "", word) for word in words_of(name))


def _by_words(outputs: list[Channel], inputs: list[Channel]) -> list[Group]:
    """Group by the words or numbers that an output shares with an input, such as the 1 in `T1` and `Heater 1`."""
    if not outputs:
        return []
    tokens = {channel: _tokens(channel.name) for channel in outputs + inputs}
    of_outputs = frozenset().union(*(tokens[channel] for channel in outputs))
    of_inputs = frozenset().union(*(tokens[channel] for channel in inputs))
    in_all = frozenset.intersection(*tokens.values())
    shared = (of_outputs & of_inputs) - in_all
    input_keys = {tokens[channel] & shared for channel in inputs} - {frozenset()}
    paired = [channel for channel in outputs if tokens[channel] & shared in input_keys]
    if not paired:
        return [Group("plant", "the names show no subsystems", outputs)]
    # `T3` has no `Q3`, but is told from `T1` and `T2` in the same way.
    kinds = frozenset().union(*(tokens[channel] - shared for channel in paired))
    members: dict[frozenset[str], Group] = defaultdict(lambda: Group("", "a word or number that these names share"))
    for channel in outputs:
        members[tokens[channel] - kinds].outputs.append(channel)
    for channel in inputs:
        if (key := tokens[channel] & shared) in members:
            members[key].inputs.append(channel)
    for key, group in members.items():
        group.name = _common_name(group, key)
    return list(members.values())


def _common_name(group: Group, key: frozenset[str]) -> str:
    """The part of the first output's name that holds the words of `key`, such as T01 in `T01_TEMP`."""
    first = group.outputs[0].name
    parts = [part for part in re.split(r"[\s_.-]+", first) if _tokens(part) & key and part != first]
    name = "_".join(parts or sorted(key)) or first
    return f"unit{name}" if name[0].isdecimal() else name


def _place_inputs(groups: list[Group], inputs: list[Channel]) -> None:
    """Give a subsystem to each input whose name gives none."""
    if len(groups) == 1 or not inputs:
        groups[0].inputs += inputs
        return
    effects = _on_groups(groups, inputs) * np.array([_nearness(groups, channel) for channel in inputs]).T
    without = [place for place, group in enumerate(groups) if not group.inputs]
    if len(inputs) == len(without):
        in_order = np.where(np.eye(len(inputs)), _ORDERED, 1)
        places = [without[row] for row, _ in sorted(paired(effects[without] * in_order), key=lambda pair: pair[1])]
    else:
        places = effects.argmax(axis=0).tolist()
    for channel, place in zip(inputs, places, strict=True):
        groups[place].inputs.append(channel)
        groups[place].input_basis = _BY_EFFECT


def _nearness(groups: list[Group], command: Channel) -> Array:
    """A weight for each subsystem. Joints that move together differ in no effect, but each is near its own command."""
    if quantity_of(command) is not Quantity.POSITION:
        return np.ones(len(groups))
    positions = [[one for one in group.outputs if quantity_of(one) is Quantity.POSITION] for group in groups]
    distances = np.array([min((distance_of(command, one) for one in own), default=np.inf) for own in positions])
    return 1 / distances.clip(1 / _FIXED, _FIXED)


def _pair_by_effect(groups: list[Group]) -> None:
    """Where each subsystem has one input, exchange those whose names mislead."""
    single = [group for group in groups if len(group.inputs) == 1 and group.input_basis != _BY_EFFECT]
    if not 1 < len(single) <= _MOST_PAIRED or not all(group.inputs[0].varies for group in single):
        return
    inputs = [group.inputs[0] for group in single]
    by_name = np.where(moved_apart(inputs, single[0].outputs[0]), _NAMED, _FIXED)
    for row, column in paired(_on_groups(single, inputs) * np.where(np.eye(len(single)), by_name, 1)):
        if row != column:
            single[row].inputs = [inputs[column]]
            single[row].input_basis = f"{_BY_EFFECT}, though its name puts it with {single[column].name}"


def _on_groups(groups: list[Group], inputs: list[Channel]) -> Array:
    """Each input's largest effect on each subsystem, as (groups, inputs)."""
    return np.array([effects_of(inputs, group.outputs).max(axis=0) for group in groups])


def controlled_of(group: Group) -> list[Channel]:
    """As many outputs as the subsystem has inputs: those that these move most, with a preference for the first."""
    effects = effects_of(group.inputs, group.outputs)
    effects[: len(group.inputs)] *= _ORDERED
    rows = sorted(row for _, row in paired(effects.T))
    return [group.outputs[row] for row in rows]


def _name_apart(groups: list[Group]) -> None:
    taken: set[str] = set()
    for group in groups:
        group.name = "".join(letter if letter.isprintable() else " " for letter in group.name).strip() or "plant"
        while group.name in taken:
            group.name += "_2"
        taken.add(group.name)
