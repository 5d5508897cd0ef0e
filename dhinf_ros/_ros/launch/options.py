"""What can be asked of a run: the flags of `dhinf up`, the launch arguments, and some of the nodes' parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dhinf_ros._errors import BadInput

if TYPE_CHECKING:  # the launch files import this module, and may have no numpy
    from dhinf_ros._design.solve.methods.base import Alpha

DEFAULT_SAMPLES = 200
DEFAULT_STEPS = 200
DEFAULT_BAG_LIMIT = 4000
AUTO = "auto"
"""How a launch argument or a parameter says that the choice is left to the program."""

DESCRIPTIONS = {
    "network": "the network file",
    "out": "the folder for controller.json, summary.json, report.html and the bag",
    "plant": "the plant file to simulate; auto is plant.yaml beside the network file",
    "logs": "the bag, run folder or CSV file to play",
    "controller": "a saved controller.json to run with no new experiment, or none",
    "only": "the subsystems of this machine, separated by commas; * is all",
    "samples": "the number of transitions to log; auto is 200, or what `excitation: auto` needs",
    "steps": "the number of control samples before the run ends",
    "seed": "the seed of the excitation and the simulated noise",
    "method": "static, dynamic, elimination, or auto to choose by what is measured",
    "alpha": "the elimination method's multiplier, common to search one, or auto to search one for each node",
    "loss": "the probability that a simulated controller message is lost",
    "realtime": "true to follow the wall clock, false for lock-step",
    "analyze": "true to bound the open-loop gain in place of designing a controller",
    "processes": "the number of processes that share the subsystems; auto is one each, up to 48",
    "domain": "the ROS domain; auto is ROS_DOMAIN_ID on hardware, and a free one otherwise",
    "namespace": "the namespace of every node and relative topic",
    "use_sim_time": "true to follow /clock",
    "remap": "remapping rules FROM:=TO, separated by commas, or none",
    "storage": "the bag's format: sqlite3 or mcap",
    "bag_limit": "the megabytes that the bag may take; beyond them, the oldest uneventful stretches are dropped",
    "params_file": "a ROS parameter file with settings for the nodes, or none",
}
RANGES = {
    "samples": (1, 10**7),
    "steps": (1, 10**9),
    "seed": (0, 2**63 - 1),
    "loss": (0.0, 1.0),
    "domain": (0, 232),
    "bag_limit": (1, 10**9),
}
CHOICES = {"method": ("static", "dynamic", "elimination"), "storage": ("sqlite3", "mcap")}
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
    "bag_limit": str(DEFAULT_BAG_LIMIT),
    "params_file": "none",
}
_EXPERIMENT = {"samples": AUTO, "seed": "0"}
# Each launch file's arguments, with their defaults.
SIMULATION = _COMMON | _EXPERIMENT | {"out": "runs/simulation", "plant": AUTO, "loss": "0.0", "realtime": "false"}
HARDWARE = _COMMON | _EXPERIMENT | {"out": "runs/hardware", "steps": "unlimited", "only": "*", "use_sim_time": "false"}
REPLAY = _COMMON | {"out": "runs/replay", "steps": "all", "bag": None}
_OPTION_NAMES = {"bag": "logs"}


@dataclass(frozen=True)
class Options:
    """None means not given, which leaves the choice to the parameter file and then to the default.

    A run that is `launched` may be part of a robot's bring-up, whose parameter file is for other nodes.
    """

    network: str
    out: str
    plant: str | None = None
    logs: Sequence[str] = ()
    controller: str | None = None
    only: Sequence[str] = ()
    samples: int | None = None
    steps: int | None = None
    seed: int | None = None
    method: str | None = None
    alpha: "Alpha" = None
    loss: float | None = None
    realtime: bool = False
    analyze: bool | None = None
    processes: int | None = None
    domain: int | None = None
    namespace: str = ""
    use_sim_time: bool | None = None
    remap: Sequence[str] = ()
    storage: str | None = None
    bag_limit: int | None = None
    params_file: str | None = None
    quiet: bool = False
    verbose: bool = False
    launched: bool = False

    @property
    def simulated(self) -> bool:
        """Whether a plant or a log stands in for hardware."""
        return bool(self.plant or self.logs)


def check_value(name: str, value: object) -> None:
    """Raises `BadInput` if this option has a range or choices, and the value is not among them."""
    if name in RANGES and isinstance(value, int | float):
        low, high = RANGES[name]
        if not low <= value <= high:
            raise BadInput(f"{name}: found {value}, expected a value from {low} to {high}")
    if name in CHOICES and value is not None and value not in CHOICES[name]:
        raise BadInput(f"{name}: found '{value}', expected one of: {', '.join(CHOICES[name])}")


def parse_alpha(text: str) -> "Alpha":
    """Raises `ValueError` unless the text is a number or `common`."""
    return "common" if text == "common" else float(text)


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError(text)
    return text.lower() in ("true", "1")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("samples", "steps", "seed", "processes", "domain", "bag_limit"), int),
    **dict.fromkeys(("realtime", "analyze", "use_sim_time"), _flag),
    **dict.fromkeys(("only", "remap"), _names),
    "bag": lambda text: [text],
    "alpha": parse_alpha,
    "loss": float,
}


def description_of(argument: str) -> str:
    """What `--show-args` says of it."""
    return DESCRIPTIONS[_OPTION_NAMES.get(argument, argument)]


def options_from(texts: Mapping[str, str], defaults: Mapping[str, str | None]) -> Options:
    """An argument that is empty or has its default counts as not given, so that a parameter file can set it."""
    given: dict[str, Any] = {name: texts[name] or defaults[name] or "" for name in ("network", "out")}
    for name, default in defaults.items():
        if default is None and not texts[name]:
            raise BadInput(f"{name}: found nothing, expected {description_of(name)}")
        if texts[name] in ("", default):
            continue
        try:
            given[_OPTION_NAMES.get(name, name)] = _PARSERS.get(name, str)(texts[name])
        except ValueError:
            raise BadInput(f"{name}: found '{texts[name]}', expected {description_of(name)}") from None
    if "plant" in defaults:
        given.setdefault("plant", str(Path(given["network"]).with_name("plant.yaml")))
    return Options(**given, launched=True)
