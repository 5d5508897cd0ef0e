"""Guessing which channels make up a subsystem."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from dhinf_ros._arrays import triangle
from dhinf_ros._drafting.channels import Channel, Role
from dhinf_ros._logs.tables.headings import words_of


@dataclass
class Group:
    """A subsystem of the draft. `basis` and `input_basis` say why its outputs and inputs were put in it."""

    name: str
    basis: str
    outputs: list[Channel] = field(default_factory=list)
    inputs: list[Channel] = field(default_factory=list)
    exogenous: list[Channel] = field(default_factory=list)
    input_basis: str = ""


def groups_of(roles: dict[Channel, Role]) -> list[Group]:
    """Put every channel that is used into a subsystem. There must be an output among `roles`."""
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
    for channel in (channel for channel, role in roles.items() if role is Role.EXOGENOUS):
        for group in [by_owner[channel.owner]] if channel.owner in by_owner else groups:
            group.exogenous.append(channel)
    _name_apart(groups)
    return groups


def _tokens(channel: Channel) -> frozenset[str]:
    return _tokens_of(channel.name)


def _tokens_of(name: str) -> frozenset[str]:
    """Its words and numbers, the latter without leading zeros."""
    return frozenset(re.sub(r"^0+(?=\d)", "", word) for word in words_of(name))


def _by_words(outputs: list[Channel], inputs: list[Channel]) -> list[Group]:
    """Group by the words or numbers that an output shares with an input, such as the 1 in `T1` and `Heater 1`."""
    if not outputs:
        return []
    of_outputs = frozenset().union(*map(_tokens, outputs))
    of_inputs = frozenset().union(*map(_tokens, inputs))
    in_all = frozenset.intersection(*map(_tokens, outputs + inputs))
    shared = (of_outputs & of_inputs) - in_all
    input_keys = {_tokens(channel) & shared for channel in inputs} - {frozenset()}
    paired = [channel for channel in outputs if _tokens(channel) & shared in input_keys]
    if not paired:
        return [Group("plant", "the names show no subsystems", outputs)]
    # `T3` has no `Q3`, but is told from `T1` and `T2` in the same way.
    kinds = frozenset().union(*(_tokens(channel) - shared for channel in paired))
    members: dict[frozenset[str], Group] = defaultdict(lambda: Group("", "a word or number that these names share"))
    for channel in outputs:
        members[_tokens(channel) - kinds].outputs.append(channel)
    for channel in inputs:
        if (key := _tokens(channel) & shared) in members:
            members[key].inputs.append(channel)
    for key, group in members.items():
        group.name = _common_name(group, key)
    return list(members.values())


def _common_name(group: Group, key: frozenset[str]) -> str:
    """The part of the first output's name that holds the words of `key`, such as T01 in `T01_TEMP`."""
    first = group.outputs[0].name
    parts = [part for part in re.split(r"[\s_.-]+", first) if _tokens_of(part) & key and part != first]
    name = "_".join(parts or sorted(key)) or first
    return f"unit{name}" if name[0].isdecimal() else name


def _place_inputs(groups: list[Group], inputs: list[Channel]) -> None:
    """Give a subsystem to each input whose name gives none."""
    without = [group for group in groups if not group.inputs]
    is_array = all(channel.label.endswith("]") for channel in inputs)
    for index, channel in enumerate(inputs):
        if len(groups) == 1:
            group = groups[0]
        elif is_array and len(inputs) == len(without):
            group = without[index]
            group.input_basis = "the array follows the order of the subsystems"
        else:
            group = max(groups, key=lambda group: max(_effect(channel, output) for output in group.outputs))
            group.input_basis = "by the output that follows it most closely"
        group.inputs.append(channel)


def _effect(command: Channel, output: Channel) -> float:
    """The share of the variance of an output's next change that a command explains, beyond the output itself."""
    has_value = np.isfinite(command.series.values) & np.isfinite(command.series.time)
    order = np.argsort(command.series.time[has_value], kind="stable")
    before = np.searchsorted(command.series.time[has_value][order], output.series.time[:-1] + output.period / 4) - 1
    held = np.r_[command.series.values[has_value][order], np.nan][before]
    table = np.c_[np.ones(len(held)), output.series.values[:-1], held, np.diff(output.series.values)]
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < 5 or not np.ptp(table[:, 2]):
        return 0.0
    *_, explained, left = triangle(table)[:, -1]
    return float(abs(explained) / max(np.hypot(explained, left), 1e-300)) ** 2


def _name_apart(groups: list[Group]) -> None:
    taken: set[str] = set()
    for group in groups:
        group.name = "".join(letter if letter.isprintable() else " " for letter in group.name).strip() or "plant"
        while group.name in taken:
            group.name += "_2"
        taken.add(group.name)
