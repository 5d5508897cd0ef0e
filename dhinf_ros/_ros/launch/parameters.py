"""The ROS parameters of each kind of node, which are read-only once a run has started, and their file.

The nodes must agree on their settings, and the bag must record them, so the file is read once, before any starts.
"""

import difflib
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from dhinf_ros._errors import BadInput, within
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import PLANT_NODE, PLAYER_NODE, recorder_node, subsystem_node
from dhinf_ros._network.schema import RuntimeKeys
from dhinf_ros._network.validation import unknown
from dhinf_ros._network.yaml_file import load_yaml
from dhinf_ros._ros.launch.options import AUTO, CHOICES, DESCRIPTIONS, RANGES, Options, check_value, parse_alpha
from dhinf_ros._ros.run import Run

RUNTIME = "runtime."
_LARGEST = {int: 2**63 - 1, float: sys.float_info.max}
_TYPES = {"integer": int, "number": float, "string": str, "boolean": bool}
_SECTION = "ros__parameters"
_OF_ROS_ITSELF = ("start_type_description_service", "qos_overrides.")
_TYPE_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
_MISSPELT = 0.85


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
    "recorder": [_option("storage", str), _option("bag_limit", int)],
}
"""By the role of the node's process."""


def value_in(run: Run, declaration: Declaration) -> Any:
    """The value that this run gives a parameter."""
    name = declaration.name
    if name.startswith(RUNTIME):
        value = getattr(run.network.keys.runtime, name.removeprefix(RUNTIME))
    else:
        value = getattr(run if declaration in DECLARATIONS["recorder"] else run.settings, name)
    return declaration.unset if value is None else declaration.type(value)


_SIM_TIME = Declaration("use_sim_time", bool, "")


def with_parameter_file(options: Options, network: Network) -> tuple[Options, Network]:
    """An option that was given wins over the file, and the file wins over the network's `runtime` keys."""
    if not options.params_file:
        return options, network
    document = load_yaml(Path(options.params_file))
    with within(f"{options.params_file}: "):
        values = _values(document, _roles(options, network), options.launched)
        runtime = {
            key: values[RUNTIME + key]
            for key, stated in network.keys.runtime
            if values.get(RUNTIME + key, stated) != stated
        }
        if runtime:
            stated_keys = network.keys.runtime.model_dump(exclude_unset=True)
            network = load_network(network.document | {"runtime": stated_keys | runtime})
    if options.simulated:  # it has its own clock, whatever a shared file tells other nodes
        values.pop(_SIM_TIME.name, None)
    taken = {name: value for name, value in values.items() if getattr(options, name, False) is None}
    return replace(options, **taken), network


def _roles(options: Options, network: Network) -> dict[str, str]:
    """By full node name. Other machines' subsystems count too, so that one file gives each the same settings."""
    first_local = next(name for name in network.names if name in options.only or not options.only)
    roles = {subsystem_node(name): "subsystems" for name in network.names}
    roles |= {recorder_node(first_local): "recorder", PLANT_NODE: "plant", PLAYER_NODE: "player"}
    return {_joined(options.namespace, node): role for node, role in roles.items()}


def _values(document: Any, roles: dict[str, str], shared: bool) -> dict[str, Any]:
    """As in rclpy, a later section wins over an earlier one. A file that is `shared` need have none for these nodes."""
    sections = list(_sections(document, ""))
    values: dict[str, Any] = {}
    stated_for: dict[str, str] = {}
    warnings: list[str] = []
    for node, role in roles.items():
        declared = {declaration.name: declaration for declaration in (*DECLARATIONS[role], _SIM_TIME)}
        own: dict[str, Any] = {}
        for pattern, parameters in sections:
            if _matches(pattern, node):
                own |= _checked_section(pattern, parameters, declared, warnings)
        for name, value in own.items():
            first = stated_for.setdefault(name, node)
            if values.setdefault(name, value) != value:
                raise BadInput(
                    f"{name}: found {values[name]} for {first} and {value} for {node}, expected one value for all"
                )
    for warning in dict.fromkeys(warnings):
        print(f"warning: {warning}", file=sys.stderr)
    if not shared and not any(_matches(pattern, node) for pattern, _ in sections for node in roles):
        raise BadInput(f"no section is for a node of this run; expected /** or a name such as {next(iter(roles))}")
    return values


def _checked_section(
    pattern: str, parameters: dict[str, Any], declared: dict[str, Declaration], warnings: list[str]
) -> dict[str, Any]:
    """A wildcard may hold parameters for other people's nodes, so a name that is nearly ours only adds a warning."""
    values = {}
    for name, value in parameters.items():
        if name in declared:
            values[name] = _checked(declared[name], value)
        elif "*" not in pattern and not name.startswith(_OF_ROS_ITSELF):
            raise BadInput(f"{pattern}: {unknown('parameter', name, declared)}")
        elif near := difflib.get_close_matches(name, declared, 1, _MISSPELT):
            warnings.append(f"{pattern}: the parameter '{name}' is left to other nodes; did you mean '{near[0]}'?")
    return values


def _checked(declaration: Declaration, value: Any) -> Any:
    name = declaration.name
    if name == "alpha" and value != declaration.unset:
        try:
            return parse_alpha(str(value))
        except ValueError:
            raise BadInput(f"alpha: found {value!r:.80}, expected a number, common or auto") from None
    try:
        value = TypeAdapter(declaration.type).validate_python(value)
    except ValidationError:
        raise BadInput(f"{name}: found {value!r:.80}, expected {_TYPE_WORDS[declaration.type]}") from None
    if value == declaration.unset:
        return None
    check_value(name, value)
    return value


def _sections(document: Any, path: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each pattern of node names, with its parameters by dotted name."""
    if not isinstance(document, dict):
        raise BadInput(f"{path or 'top level'}: expected node names, with their parameters under {_SECTION}")
    for key, content in document.items():
        if key == _SECTION and path and isinstance(content, dict):
            yield path, dict(_flattened(content, ""))
        else:
            yield from _sections(content, _joined(path, str(key)))


def _flattened(parameters: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in parameters.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _joined(namespace: str, name: str) -> str:
    return "".join(f"/{part}" for part in f"{namespace}/{name}".split("/") if part)


def _matches(pattern: str, node: str) -> bool:
    wildcards = {"*": r"/\w+", "**": r"(/\w+)*"}
    expression = "".join(wildcards.get(part, "/" + re.escape(part)) for part in pattern.split("/")[1:])
    return bool(re.fullmatch(expression, node))
