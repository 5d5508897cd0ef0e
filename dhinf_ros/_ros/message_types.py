"""The message types of the ROS that this process runs on: their classes, and their definitions for a bag."""

import importlib
import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dhinf_ros._logs.bags.writing import Definition

SET_POINT = "sensor_msgs/msg/JointState"
TRAJECTORY = "trajectory_msgs/msg/JointTrajectory"
PATH = "nav_msgs/msg/Path"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
_SEPARATOR = "=" * 80


def message_class(name: str) -> Any:
    """The class of `package/msg/Type`. Raises `ImportError` or `AttributeError` if it is not installed."""
    package, _, kind = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), kind)


def action_class(package: str, kind: str) -> Any:
    """Raises `ImportError` if its package is not installed."""
    return getattr(importlib.import_module(f"{package}.action"), kind)


def installed_definition(name: str) -> "Definition | None":
    """The type's own .msg file, then those of the types in it, as rosbag2 stores them. None if one is missing."""
    from dhinf_ros._logs.bags.writing import Definition  # slow to import, and a hold must not wait for it

    names = [name]
    sections = []
    for member in names:
        if (file := _definition_file(member)) is None:
            return None
        heading = "" if member == name else f"{_SEPARATOR}\nMSG: {member.replace('/msg/', '/')}\n"
        sections.append(heading + file.read_text(encoding="utf-8"))
        for field_type in message_class(member).get_fields_and_field_types().values():
            nested = re.search(r"(\w+)/(\w+)", field_type)
            if nested and (nested_name := f"{nested[1]}/msg/{nested[2]}") not in names:
                names.append(nested_name)
    return Definition("\n".join(sections), _type_hash(name))


def _definition_file(name: str) -> Path | None:
    """It is installed under the same prefix as the Python module, which is the one that the messages come from."""
    module = importlib.import_module(name.split("/")[0])
    sourced = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    prefixes = [*Path(module.__file__ or "").parents, *map(Path, sourced)]
    return next((file for prefix in prefixes if (file := prefix / "share" / f"{name}.msg").is_file()), None)


def _type_hash(name: str) -> str:
    file = _definition_file(name)
    if file is None or not file.with_suffix(".json").is_file():  # Humble has no hashes
        return ""
    hashes = json.loads(file.with_suffix(".json").read_text(encoding="utf-8"))["type_hashes"]
    return next((entry["hash_string"] for entry in hashes if entry["type_name"] == name), "")
