"""The ROS parameters of each kind of node. They hold for the whole run, so they are read-only once it has started."""

import sys
from dataclasses import dataclass
from typing import Any

from dhinf_ros._network.schema import RuntimeKeys
from dhinf_ros._ros.launch.options import AUTO, CHOICES, DESCRIPTIONS, RANGES
from dhinf_ros._ros.run import Run

RUNTIME = "runtime."
_LARGEST = {int: 2**63 - 1, float: sys.float_info.max}
_TYPES = {"integer": int, "number": float, "string": str, "boolean": bool}


@dataclass(frozen=True)
class Declaration:
    """ROS has no empty value, so `unset` stands for a setting that is not given, where there can be one."""

    name: str
    type: type
    description: str
    range: tuple[Any, Any] | None = None
    choices: tuple[str, ...] = ()
    unset: Any = None


def _option(name: str, kind: type, unset: Any = None) -> Declaration:
    limits = RANGES.get(name)
    description = DESCRIPTIONS[name][0].upper() + DESCRIPTIONS[name][1:] + "."
    if limits and unset is not None:
        limits = (unset, limits[1])
        description += f" {unset} stands for unset."
    return Declaration(name, kind, description, limits, CHOICES.get(name, ()), unset)


def _runtime_key(name: str, schema: dict[str, Any]) -> Declaration:
    stated = schema.get("anyOf", [schema])[0]
    kind = _TYPES[stated["type"]]
    if kind not in _LARGEST:
        return Declaration(RUNTIME + name, kind, schema["description"], choices=tuple(stated.get("enum", ())))
    low = kind(stated.get("minimum", stated.get("exclusiveMinimum")))
    high = kind(stated.get("maximum", _LARGEST[kind]))
    if schema["default"] is not None:
        return Declaration(RUNTIME + name, kind, schema["description"], (low, high))
    unset = low - 1 if "minimum" in stated else low
    description = f"{schema['description']} {unset} stands for unset."
    return Declaration(RUNTIME + name, kind, description, (unset, high), unset=unset)


_SEED = _option("seed", int)
_STEPS = _option("steps", int, unset=0)
DECLARATIONS = {
    "subsystems": [
        _option("samples", int),
        _STEPS,
        _SEED,
        _option("method", str, unset=AUTO),
        _option("alpha", str, unset=AUTO),
        _option("loss", float),
        _option("analyze", bool),
        *(_runtime_key(name, schema) for name, schema in RuntimeKeys.model_json_schema()["properties"].items()),
    ],
    "plant": [_SEED, _STEPS],
    "player": [_STEPS],
    "recorder": [_option("storage", str)],
}
"""By the role of the node's process."""


def value_in(run: Run, declaration: Declaration) -> Any:
    """The value that this run gives a parameter."""
    name = declaration.name
    if name.startswith(RUNTIME):
        value = getattr(run.network.keys.runtime, name.removeprefix(RUNTIME))
    else:
        value = run.storage if name == "storage" else getattr(run.settings, name)
    return declaration.unset if value is None else declaration.type(value)
