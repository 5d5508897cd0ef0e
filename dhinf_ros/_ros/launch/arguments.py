"""The launch files' arguments, which are text, as the options of a run. This needs no `launch`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dhinf_ros._errors import BadInput
from dhinf_ros._ros.launch.options import AUTO, DEFAULT_SAMPLES, DEFAULT_STEPS, DESCRIPTIONS, Options, parse_alpha

_COMMON: dict[str, str | None] = {
    "network": None,
    "out": None,
    "controller": "none",
    "steps": str(DEFAULT_STEPS),
    "method": AUTO,
    "alpha": AUTO,
    "analyze": "false",
    "processes": AUTO,
    "domain": AUTO,
    "namespace": "/",
    "remap": "none",
    "storage": "sqlite3",
    "params_file": "none",
}
_EXPERIMENT = {"samples": str(DEFAULT_SAMPLES), "seed": "0"}

# Each launch file's arguments, with their defaults.
SIMULATION = _COMMON | _EXPERIMENT | {"out": "runs/simulation", "plant": AUTO, "loss": "0.0", "realtime": "false"}
HARDWARE = _COMMON | _EXPERIMENT | {"out": "runs/hardware", "steps": "unlimited", "only": "*", "use_sim_time": "false"}
REPLAY = _COMMON | {"out": "runs/replay", "steps": "all", "bag": None}


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError(text)
    return text.lower() in ("true", "1")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("samples", "steps", "seed", "processes", "domain"), int),
    **dict.fromkeys(("realtime", "analyze", "use_sim_time"), _flag),
    **dict.fromkeys(("only", "remap"), _names),
    "bag": lambda text: [text],
    "alpha": parse_alpha,
    "loss": float,
}
_OPTION_NAMES = {"bag": "logs"}


def description_of(argument: str) -> str:
    """What `--show-args` says of it."""
    return DESCRIPTIONS[_OPTION_NAMES.get(argument, argument)]


def options_from(texts: Mapping[str, str], defaults: Mapping[str, str | None]) -> Options:
    """An argument that is empty or has its default counts as not given, so that a parameter file can set it."""
    given: dict[str, Any] = {name: texts[name] or defaults[name] or "" for name in ("network", "out")}
    for name, default in defaults.items():
        if texts[name] in ("", default):
            continue
        try:
            given[_OPTION_NAMES.get(name, name)] = _PARSERS.get(name, str)(texts[name])
        except ValueError:
            raise BadInput(f"{name}: found '{texts[name]}', expected {description_of(name)}") from None
    for name, default in defaults.items():
        if default is None and not texts[name]:
            raise BadInput(f"{name}: found nothing, expected {description_of(name)}")
    if "plant" in defaults:
        given.setdefault("plant", str(Path(given["network"]).with_name("plant.yaml")))
    return Options(**given)
