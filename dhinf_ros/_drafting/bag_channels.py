"""The channels of bags."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._drafting.channels import Channel, Inventory
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.clocks import times_of
from dhinf_ros._logs.bags.messages import Bag
from dhinf_ros._logs.bags.recording import is_own_topic
from dhinf_ros._logs.bags.signals import Track, TrackBuilder, absolute
from dhinf_ros._logs.time.resampling import Series
from dhinf_ros._network.fields import ANGLES, FieldReader, MissingField, entry_names, is_quaternion, parse_field
from dhinf_ros._network.schema import LogKeys, Source

_HOUSEKEEPING = ("rosout", "rosout_agg", "parameter_events", "clock", "tf_static", "diagnostics", "transition_event")
_NO_SIGNALS = ("header", "layout", "covariance", "name", "joint_names")
_LONGEST_ARRAY = 64
_LARGEST_MESSAGE = 1 << 16
_Key = tuple[str, str, str]
"""A topic, a field path, and the message's type."""


def bag_channels(paths: Sequence[Path], keys: LogKeys, inventory: Inventory) -> list[Channel]:
    """A channel for each number in the messages of the bags. What else it finds goes into `inventory`."""
    tracks: dict[_Key, Track] = {}
    for path in paths:
        tracks = _tracks(path, inventory) | tracks  # a later run adds no channel
    stamped = [track for track in tracks.values() if track.stamped]
    guide = max(stamped, key=lambda track: len(track.values)) if stamped and keys.time == "header" else None
    inventory.clocks.append("header time" if guide else "receive time")
    channels = []
    for (topic, field, kind), track in tracks.items():
        source = Source.model_construct(topic=topic, field=field, type=kind)
        series = Series(times_of(track, guide), track.values, track.position)
        channels.append(Channel(f"{topic}/{field}", *_owner_and_name(topic, field), series, source=source))
    return channels


def _tracks(path: Path, inventory: Inventory) -> dict[_Key, Track]:
    bag = Bag(path)
    readers: dict[str, dict[str, tuple[FieldReader, TrackBuilder]]] = {}
    layouts = set()
    faults: dict[str, str] = {}
    counts: Counter[str] = Counter()
    records = bag.storage.records(lambda topic: topic.rpartition("/")[2] not in _HOUSEKEEPING)
    for position, (topic, received, data) in enumerate(records):
        if is_own_topic(topic):
            raise BadInput(f"{path}: `dhinf up` recorded this bag, so it goes with the network file of that run")
        counts[topic] += 1
        if len(data) > _LARGEST_MESSAGE and topic not in readers:
            faults[topic] = "holds messages too large to be signals"
        if topic in faults:
            continue
        try:
            message = bag.decoded(topic, data)
            own = readers.setdefault(topic, {})
            # Each publisher on a topic may bring other joints or frames.
            layout = (topic, *entry_names([message], getattr(message, "transforms", ())))
            if layout not in layouts:
                layouts.add(layout)
                for field in _paths([message], ""):
                    own.setdefault(field, (FieldReader(field), TrackBuilder(absolute(topic))))
            for reader, builder in own.values():
                if reading := reader.read(message):
                    builder.add(reading, received, position)
        except (BadInput, MissingField, ValueError):
            faults[topic] = f"cannot be read as {bag.storage.types[topic].name}"
    inventory.notes += bag.storage.notes

    tracks: dict[_Key, Track] = {}
    for topic, kind in bag.storage.types.items():
        found = {field: builder.track() for field, (_, builder) in readers.get(topic, {}).items()}
        found = {field: track for field, track in found.items() if np.isfinite(track.values).any()}
        if found and topic not in faults:
            tracks |= {(absolute(topic), field, kind.name): track for field, track in found.items()}
        elif topic.rpartition("/")[2] not in _HOUSEKEEPING:
            inventory.unusable[topic] = faults.get(topic, "holds no numbers" if counts[topic] else "is empty")
    return tracks


def _paths(holders: list[Any], prefix: str) -> Iterator[str]:
    """The field path of each number in the last of a message's nested parts. A quaternion gives its angles."""
    part = holders[-1]
    if is_quaternion(part):
        yield from (prefix + angle for angle in ANGLES)
        return
    for member in fields(part):
        value = getattr(part, member.name)
        if not member.name.islower() or member.name.startswith("_") or member.name.endswith(_NO_SIGNALS):
            continue  # a constant, or a description of the data
        if is_dataclass(value):
            yield from _paths([*holders, value], f"{prefix}{member.name}.")
        elif isinstance(value, int | float):
            yield prefix + member.name
        elif isinstance(value, list | np.ndarray):
            yield from _entry_paths(holders, value, prefix + member.name)


def _entry_paths(holders: list[Any], entries: Any, path: str) -> Iterator[str]:
    names = entry_names(holders, entries)
    if not names and len(entries) > _LONGEST_ARRAY:
        return
    for index, entry in enumerate(entries):
        name = names[index] if index < len(names) else index
        step = f"{path}['{name}']" if isinstance(name, str) and name.isdecimal() else f"{path}[{name}]"
        if is_dataclass(entry):
            yield from _paths([*holders, entry], f"{step}.")
        elif isinstance(entries, np.ndarray):
            yield step


def _owner_and_name(topic: str, path: str) -> tuple[str, str]:
    """`/left/level` is left's level, `position[elbow]` the elbow's position, and `/r1/odom`'s yaw r1's odom_yaw."""
    namespace, _, last = topic.strip("/").rpartition("/")
    steps = parse_field(path)
    words = [step.attribute + (str(step.entry) if isinstance(step.entry, int) else "") for step in steps]
    entry = next((step.entry for step in steps if isinstance(step.entry, str)), None)
    if entry is not None and steps[0].attribute == "transforms":
        frame = entry.rpartition(">")[2]
        return namespace or frame.partition("/")[0], "_".join([frame.rpartition("/")[2], words[-1]])
    if entry is not None:
        inner = [step.entry for step in steps if isinstance(step.entry, str)][1:]
        named = inner or [word for word in words if not word.endswith(("_states", "_values"))]
        if last == "joint_trajectory":  # its namespace ends in the controller's name
            namespace = namespace.rpartition("/")[0]
        # A controller's state is about the joints of the whole robot.
        return "/".join(filter(None, [namespace * (last != "controller_state"), entry])), "_".join(named)
    if words[-1] in ANGLES:
        words = words[-1:]
    words = [word for word in words if word not in ("data", "value", "pose", "twist")]
    return namespace, "_".join([last, *words]).replace("_data", "")
