"""Paths to one number in a ROS message, for bags and live topics alike.

`twist.twist.linear.x` follows attributes, `data[2]` indexes an array, and `position[elbow]` looks the
joint up in the nearest list of names, or among the entries' own.
Quote a joint whose name is a number: `position['2']`.
`transforms[base_link]` picks a transform by its child frame, and `transforms[odom>base_link]` by its parent too.
A quaternion has the further fields `roll`, `pitch` and `yaw`.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

ANGLES = ("roll", "pitch", "yaw")
NAME_LISTS = ("name", "joint_names", "dof_names", "interface_names")
_STEP = r"([A-Za-z]\w*)(?:\[([^\]]+)\])?"


@dataclass(frozen=True)
class PathStep:
    """An attribute, and which entry of it is meant if it is an array: an index, a joint or a frame."""

    attribute: str
    entry: int | str | None


class FieldValue(NamedTuple):
    """A number, and the stamp in nanoseconds of the header nearest to it, if there is one.

    `left_out` marks the NaN of a message that names the joint but leaves this whole array empty, as ROS allows.
    """

    value: float
    stamp: int | None
    left_out: bool = False


class MissingField(ValueError):
    """The path leads to no one number. Unlike an absent joint, no later message can mend this."""


@cache
def parse_field(path: str) -> tuple[PathStep, ...]:
    """Split `path` into its steps. Raises `ValueError` if it is no field path."""
    if not re.fullmatch(rf"{_STEP}(\.{_STEP})*", path):
        raise ValueError(f"found '{path}', expected a field path such as linear.x, data[0] or position[joint]")
    return tuple(
        PathStep(attribute, int(entry) if entry.isdecimal() else entry.strip("'\"") or None)
        for attribute, entry in re.findall(_STEP, path)
    )


class FieldReader:
    """Reads one signal from the messages of one topic, which it must see in order.

    Args:
        path: the field path.
        near: an angle's first value is taken within half a turn of this, and each later one of the one before.
    """

    def __init__(self, path: str, near: float = 0.0) -> None:
        self._path = path
        self._steps = parse_field(path)
        self._angle = near
        self._subjects: dict[PathStep, str] = {}
        self._holders: list[Any] = []

    @property
    def frame(self) -> str:
        """That of the header nearest to the signal in the message last read, or nothing."""
        headers = [holder.header for holder in self._holders if hasattr(holder, "header")]
        return str(headers[-1].frame_id).lstrip("/") if headers else ""

    @property
    def child_frame(self) -> str:
        """The frame whose pose the message last read is of, or nothing."""
        frames = [holder.child_frame_id for holder in self._holders if hasattr(holder, "child_frame_id")]
        return str(frames[-1]).lstrip("/") if frames else ""

    def read(self, message: Any) -> FieldValue | None:
        """The signal in `message`: None if it does not name the joint or frame, NaN if its array is too short.

        Raises `MissingField` if the message has no such number, or holds another joint or frame there than before.
        """
        value = message
        stamp = None
        holders = self._holders = []
        for step in self._steps:
            holders.append(holder := value)
            stamp = _header_time(holder) or stamp
            if not hasattr(holder, step.attribute):
                return FieldValue(self._unwrapped_angle(holder, step), stamp)
            value = getattr(holder, step.attribute)
            if step.entry is None:
                continue
            index = self._index(holders, value, step)
            if index is None:
                return None
            if index >= len(value):
                return FieldValue(math.nan, stamp, left_out=isinstance(step.entry, str) and not len(value))
            value = value[index]
        if hasattr(value, "__len__") or not hasattr(value, "__float__"):
            raise MissingField(f"'{self._path}' is not a single number")
        return FieldValue(float(value), stamp)

    def _index(self, holders: list[Any], entries: Any, step: PathStep) -> int | None:
        if not hasattr(entries, "__len__"):
            raise MissingField(f"'{step.attribute}' is not an array")
        names = entry_names(holders, entries)
        if isinstance(step.entry, int):
            index: int | None = step.entry
        elif step.entry in names:
            index = names.index(step.entry)
        else:
            index = _frame_index(names, str(step.entry))
        if index is not None and index < len(names):
            # Two publishers on one topic may put different things in the same place.
            subject = self._subjects.setdefault(step, names[index])
            if subject != names[index]:
                raise MissingField(
                    f"{step.attribute}[{step.entry}] is '{subject}' in one message and '{names[index]}' in another; "
                    f"name the one that is meant, as in {step.attribute}[{subject}]"
                )
        return index

    def _unwrapped_angle(self, quaternion: Any, step: PathStep) -> float:
        is_angle = step.attribute in ANGLES and step.entry is None and step is self._steps[-1]
        if not is_angle or not is_quaternion(quaternion):
            raise MissingField(f"the message has no field '{step.attribute}'")
        angle = euler_angle(step.attribute, quaternion.x, quaternion.y, quaternion.z, quaternion.w)
        if math.isfinite(angle):
            angle += math.tau * round((self._angle - angle) / math.tau)
            self._angle = angle
        return angle


def is_quaternion(part: Any) -> bool:
    """Whether this part of a message has the fields x, y, z and w."""
    return all(hasattr(part, axis) for axis in "xyzw")


def euler_angle(name: str, x: float, y: float, z: float, w: float) -> float:
    """The roll, pitch or yaw of a quaternion of any length, in radians and as ROS defines them. NaN if it is zero."""
    squared_length = x * x + y * y + z * z + w * w
    if not 0 < squared_length < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
    if name == "yaw":
        return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    sine = 2 * (w * y - x * z) / squared_length
    return math.asin(max(-1.0, min(1.0, sine)))


def entry_names(holders: Sequence[Any], entries: Any) -> list[str]:
    """What an array calls its entries: joints, `parent>child` for transforms, or nothing.

    `holders` are the message and its parts, down to the one that holds the array.
    """
    if len(entries) and hasattr(entries[0], "child_frame_id"):
        return [f"{entry.header.frame_id.lstrip('/')}>{entry.child_frame_id.lstrip('/')}" for entry in entries]
    if len(entries) and isinstance(getattr(entries[0], "name", None), str):
        return [entry.name for entry in entries]
    if len(entries) and hasattr(entries[0], "time_from_start"):
        return []
    lists = (getattr(holder, key, None) for holder in reversed(holders) for key in NAME_LISTS)
    return list(next((names for names in lists if names is not None and not isinstance(names, str) and len(names)), []))


def _frame_index(names: list[str], frames: str) -> int | None:
    wanted = [frame.strip().lstrip("/") for frame in frames.split(">")]
    for index, name in enumerate(names):
        if ">" in name and name.split(">")[-len(wanted) :] == wanted:
            return index
    return None


def _header_time(part: Any) -> int | None:
    stamp = getattr(getattr(part, "header", None), "stamp", None)
    return None if stamp is None else int(stamp.sec) * 10**9 + int(stamp.nanosec)
