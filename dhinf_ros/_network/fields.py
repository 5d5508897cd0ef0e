"""Paths to one number in a ROS message, for bags and live topics alike.

`twist.twist.linear.x` follows attributes, `data[2]` indexes an array, and `position[elbow]` looks the
joint up in the message's `name` list. Quote a joint whose name is a number: `position['2']`.
"""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

_STEP = r"([A-Za-z]\w*)(?:\[([^\]]+)\])?"


@dataclass(frozen=True)
class Step:
    attribute: str
    entry: int | str | None


class MissingField(ValueError):
    """The message type has no such number. Unlike an absent joint, no later message can mend this."""


@cache
def parse_field(path: str) -> tuple[Step, ...]:
    if not re.fullmatch(rf"{_STEP}(\.{_STEP})*", path):
        raise ValueError(f"found '{path}', expected a field path such as linear.x, data[0] or position[joint]")
    return tuple(
        Step(attribute, int(entry) if entry.isdecimal() else entry.strip("'\"") or None)
        for attribute, entry in re.findall(_STEP, path)
    )


def read_field(message: Any, path: str) -> float | None:
    """The number at `path`: None if the message does not name the joint, NaN if its array is too short."""
    value = message
    for step in parse_field(path):
        if not hasattr(value, step.attribute):
            raise MissingField(f"the message has no field '{step.attribute}'")
        holder, value = value, getattr(value, step.attribute)
        index = step.entry
        if isinstance(index, str):
            names = getattr(holder, "name", None) or getattr(holder, "joint_names", [])
            if index not in names:
                return None
            index = list(names).index(index)
        if index is not None:
            if not hasattr(value, "__len__"):
                raise MissingField(f"'{step.attribute}' is not an array")
            if index >= len(value):
                return math.nan
            value = value[index]
    if hasattr(value, "__len__") or not hasattr(value, "__float__"):
        raise MissingField(f"'{path}' is not a single number")
    return float(value)


def header_time(message: Any) -> int | None:
    """The header stamp in nanoseconds, if the message has one."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return None if stamp is None else int(stamp.sec) * 10**9 + int(stamp.nanosec)
