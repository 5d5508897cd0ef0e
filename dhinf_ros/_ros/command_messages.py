"""Filling a message of any installed type with commands."""

import math
import re
from collections.abc import Sequence
from typing import Any

from dhinf_ros._errors import BadInput
from dhinf_ros._network.fields import NAME_LISTS, FieldReader, PathStep, parse_field
from dhinf_ros._network.model import Network
from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.wiring import CommandTopic, command_topics


def filled(command: CommandTopic, values: Sequence[float], due_in: float) -> Any:
    """The message with these values in its `fields`. An integer is rounded, and a point is `due_in` so many seconds."""
    message = message_class(command.type)()
    for field, value in zip(command.fields, values, strict=True):
        _fill([message], parse_field(field), value)
    for point in getattr(message, "points", ()):
        if hasattr(point, "time_from_start"):
            point.time_from_start.sec, point.time_from_start.nanosec = divmod(round(due_in * 1e9), 10**9)
    return message


def _fill(holders: list[Any], steps: Sequence[PathStep], value: float) -> None:
    """`holders` are the message and its parts, down to the one that holds the first of the `steps`."""
    (step, *rest), holder = steps, holders[-1]
    kind, member = holder.get_fields_and_field_types()[step.attribute], getattr(holder, step.attribute)
    number = round(value) if "int" in kind else value >= 0.5 if "boolean" in kind else value
    if step.entry is None and rest:
        return _fill([*holders, member], rest, value)
    if step.entry is None:
        if not re.fullmatch(r"u?int\d+|float|double|boolean", kind):
            raise TypeError(f"it is a {kind}, and no single number")
        return setattr(holder, step.attribute, number)
    index = step.entry if isinstance(step.entry, int) else _place_of(step.entry, holders)
    while len(member) <= index:
        nested = re.search(r"(\w+)/(\w+)", kind)
        member.append(message_class(f"{nested[1]}/msg/{nested[2]}")() if nested else type(number)(0))
    if rest:
        return _fill([*holders, member[index]], rest, value)
    member[index] = number


def _place_of(name: str, holders: list[Any]) -> int:
    """In the nearest list of names, to which it is added if it is new."""
    lists = [getattr(holder, key, None) for holder in reversed(holders) for key in NAME_LISTS]
    names = next((one for one in lists if isinstance(one, list)), None)
    if names is None:
        raise TypeError("the message has no list of names")
    if name not in names:
        names.append(name)
    return names.index(name)


def check_commands(network: Network) -> None:
    """Raises `BadInput` unless every command's type is installed, has its fields, and can hold its limits."""
    for command in command_topics(network):
        where = f"subsystems.{command.owners[0]}.topics: {command.topic}"
        try:
            message_class(command.type)
        except (ImportError, AttributeError):
            raise BadInput(f"{where} has the type {command.type}, which is not installed") from None
        for field, (name, signal) in command.fields.items():
            alone = CommandTopic(command.topic, command.type, {field: (name, signal)})
            for limit in network.subsystems[name].keys.limits[signal]:
                try:
                    _require_holds(alone, float(limit or 0))
                except Exception as error:  # which one depends on the type's generated code
                    raise BadInput(
                        f"{where}: the field {field} of {command.type} cannot take {limit} ({error!r})"
                    ) from None


def _require_holds(command: CommandTopic, value: float) -> None:
    """A narrow integer would wrap around, and a limit between two whole numbers would be passed."""
    from rclpy.serialization import deserialize_message, serialize_message

    (field,), sent = command.fields, filled(command, [value], 1.0)
    reading = FieldReader(field).read(deserialize_message(serialize_message(sent), type(sent)))
    if reading is None or not math.isclose(reading.value, value, rel_tol=1e-6, abs_tol=1e-30):
        raise ValueError(f"it would arrive as {reading and reading.value}")
