"""The keys of a network file, with their types, ranges and defaults. docs/network_file.md describes them."""

import contextlib
import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from dhinf_ros._network.fields import parse_field
from dhinf_ros._network.memory import MAX_DELAY, MAX_ORDER
from dhinf_ros._network.validation import Names, Section


class Source(Section):
    """Where a signal is on ROS: in a bag or on a live topic."""

    topic: Annotated[str, Field(pattern=r"^/?[A-Za-z_][A-Za-z0-9_]*(/[A-Za-z_][A-Za-z0-9_]*)*$")]
    field: str = "data"
    type: Annotated[str, Field(pattern=r"^\w+/msg/\w+$")] | None = None
    frame: str | None = None

    @field_validator("field")
    @classmethod
    def _is_path(cls, field: str) -> str:
        parse_field(field)
        return field


class LogKeys(Section):
    """How to read logs, where the file does not make it plain."""

    time: Literal["header", "receive"] = "header"
    time_column: str | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "samples"] | None = None
    day_first: bool | None = None
    header: Names | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    screen: bool = True


class RuntimeKeys(Section, use_attribute_docstrings=True):
    """Deadlines and reactions of the running nodes. Each key's docstring describes its ROS parameter too."""

    deadline: float = Field(default=0.5, gt=0, le=0.9)
    """The share of a sample for which a node waits for its neighbours' messages."""
    max_misses: int = Field(default=5, ge=1)
    """The number of missed or skipped samples in a row that is a fault."""
    max_glitches: int = Field(default=3, ge=0)
    """The most wild or missing readings in a row for which a prediction stands in."""
    command_rate: float = Field(default=10.0, ge=0, le=1e4)
    """How often a command is sent each second, at least; 0 is once a sample."""
    state_timeout: float | None = Field(default=None, gt=0)
    """The age in seconds at which a state is stale. If unset, 2.5 samples."""
    odometry_timeout: float = Field(default=5.0, ge=0)
    """The seconds for which a vehicle whose odometry is missing may stand and wait for it."""
    silent_after: float | None = Field(default=None, gt=0)
    """The seconds for which a stopped node repeats its safe input. If unset, for ever."""
    peer_timeout: float = Field(default=2.0, gt=0)
    """The silence in seconds after which a peer is dead."""
    start_timeout: float = Field(default=600.0, gt=0)
    """The seconds for which a network's first enable waits for every node and state."""
    enable_timeout: float = Field(default=5.0, gt=0)
    """The seconds in which every node must prove healthy after any later enable."""
    solve_timeout: float = Field(default=1800.0, gt=0)
    """The seconds that a solve may take."""
    clock_timeout: float | None = Field(default=None, gt=0)
    """The real seconds for which /clock may stand still. If unset, for ever."""
    frozen_samples: int | None = Field(default=None, ge=0)
    """The repeats of one reading that are a fault; 0 is never. If unset, the log decides."""
    hop_time: float = Field(default=0.0002, gt=0)
    """The least time in seconds that one exchange is assumed to take."""
    switch_on_samples: int = Field(default=10, ge=0)
    """The length in samples of the fade at switch-on."""
    on_model_change: Literal["cautious", "safe", "warn", "redesign"] = "cautious"
    """What a node or a runner does when the plant is not the one that was logged."""
    probe: bool = True
    """Whether a loop that doubts its model may add a small random signal to its commands."""
    reach: Literal["neighbors", "all"] = "neighbors"
    """Whom a node can exchange messages with. With all, a long network solves and agrees far sooner."""


MAX_SUBSYSTEMS = 100_000
MAX_SIGNALS = 200

_NOISE_KEYS = {
    "energy": {"bound", "sensor_error", "joint"},
    "per_sample": {"bound", "sensor_error", "joint"},
    "quadratic": {"Qw", "Sw", "Rw"},
    "estimate": {"confidence", "correlated"},
}


def _auto_or_whole(most: int) -> BeforeValidator:
    def check(given: Any) -> Any:
        if given != "auto" and (isinstance(given, bool) or not str(given).removesuffix(".0").isdecimal()):
            raise ValueError(f"found {given!r:.40}, expected auto or a whole number from 0 to {most}")
        if given != "auto" and float(given) > most:
            raise ValueError(f"found {given}, expected at most {most}")
        return given

    return BeforeValidator(check)


Order = Annotated[int | Literal["auto"], _auto_or_whole(MAX_ORDER)]

HOLD = "hold"


def _number_or_hold(given: Any) -> Any:
    try:
        if given == HOLD or math.isfinite(float(given)):
            return given
    except (TypeError, ValueError):
        pass
    raise ValueError(f"found {given!r:.40}, expected a finite number, or {HOLD} for a command that is a position")


SafeInput = Annotated[float | Literal["hold"], BeforeValidator(_number_or_hold)]
CHANGE = "change"


def _seconds_or_change(given: Any) -> Any:
    with contextlib.suppress(TypeError, ValueError):
        if given == CHANGE or 0 < float(given) < math.inf:
            return given
    raise ValueError(f"found {given!r:.40}, expected the seconds between two readings, or {CHANGE}")


Pace = Annotated[float | Literal["change"], BeforeValidator(_seconds_or_change)]


def _flag_or_places(given: Any) -> Any:
    if str(given).lower() in ("true", "false", "yes", "no", "on", "off", "0", "1"):
        return given
    with contextlib.suppress(TypeError, ValueError):
        places = np.array(given, dtype=float, ndmin=2)
        if places.shape[1:] == (2,) and np.isfinite(places).all():
            return places.tolist()
    raise ValueError(f"found {given!r:.40}, expected true, false, or a follower's place such as [-0.5, 0.35]")


Offset = Annotated[bool | list[tuple[float, float]], BeforeValidator(_flag_or_places)]
Ranges = dict[str, tuple[float | None, float | None]]


class Noise(Section):
    model: Literal["energy", "per_sample", "quadratic", "estimate"] = "estimate"
    bound: Annotated[float, Field(ge=0, le=1e100)] = 0.0
    sensor_error: Annotated[float, Field(ge=0, le=1e100)] = 0.0
    joint: bool = False
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.99
    correlated: Literal["prefer_widen", "widen", "ignore"] = "prefer_widen"
    Qw: Any = -1.0
    Sw: Any = None
    Rw: Any = None
    offset: bool | None = None

    @property
    def estimated(self) -> bool:
        """Whether the noise is learned from the log, where the other models state a hard bound."""
        return self.model == "estimate"

    @model_validator(mode="after")
    def _keys_fit_model(self) -> "Noise":
        allowed = _NOISE_KEYS[self.model]
        for key in sorted(self.model_fields_set - allowed - {"model", "offset"}):
            fitting = " or ".join(model for model, keys in _NOISE_KEYS.items() if key in keys)
            raise ValueError(f"found '{key}' with model {self.model}, expected it only with model: {fitting}")
        for key in (allowed & {"bound", "Rw"}) - self.model_fields_set:
            raise ValueError(f"found model {self.model} without '{key}', which it requires")
        return self


class Excitation(Section):
    kind: Literal["gaussian", "uniform", "binary", "multisine"] = "uniform"
    amplitude: dict[str, PositiveFloat]
    bandwidth: PositiveFloat | None = None

    @field_validator("amplitude", mode="before")
    @classmethod
    def _one_for_all(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"*": given}


class Baseline(Section):
    gains: dict[str, dict[str, float]] = Field(default_factory=dict)
    topics: dict[str, Source] = Field(default_factory=dict)


class Switching(Section):
    """The `levels` that an input can take, and its least seconds at the lowest of them and at any other."""

    levels: Annotated[list[float], Field(min_length=2, max_length=MAX_SIGNALS)]
    min_on: NonNegativeFloat = 0.0
    min_off: NonNegativeFloat = 0.0

    @field_validator("levels")
    @classmethod
    def _rise(cls, levels: list[float]) -> list[float]:
        if len(set(levels)) < len(levels):
            raise ValueError(f"found {levels!r:.60}, expected distinct numbers")
        return sorted(levels)


class Performance(Section):
    C: dict[str, Any] = Field(default_factory=dict)
    D: Any = None


class FilterKeys(Section):
    """A corner frequency in hertz, or polynomials in s with the highest power first."""

    low_pass: PositiveFloat | None = None
    high_pass: PositiveFloat | None = None
    numerator: list[float] | None = None
    denominator: Annotated[list[float], Field(max_length=MAX_ORDER + 1)] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "FilterKeys":
        if self.model_fields_set not in ({"low_pass"}, {"high_pass"}, {"numerator", "denominator"}):
            raise ValueError("expected low_pass, or high_pass, or numerator and denominator")
        return self

    @property
    def polynomials(self) -> tuple[list[float], list[float]]:
        if self.numerator is not None and self.denominator is not None:
            return self.numerator, self.denominator
        corner = 2 * math.pi * (self.low_pass or self.high_pass or 0)
        return [corner] if self.low_pass else [1, 0], [1, corner]


class SubsystemKeys(Section):
    states: Annotated[Names, Field(min_length=1, max_length=MAX_SIGNALS)]
    inputs: Annotated[Names, Field(max_length=MAX_SIGNALS)]
    neighbors: Names = Field(default_factory=list)
    exogenous: Annotated[Names, Field(max_length=MAX_SIGNALS)] = Field(default_factory=list)
    angles: Names = Field(default_factory=list)
    vehicle: str | None = None
    wheelbase: PositiveFloat | None = None
    start_pose: tuple[float, float, float] | None = None
    radius: PositiveFloat | None = None
    speed: PositiveFloat | None = None
    follows: str | Annotated[list[str], Field(min_length=1)] | None = None
    time_gap: NonNegativeFloat = 0.0
    controlled: Names | None = None
    measured: Any = None
    feedthrough: Any = None
    sensor_weight: NonNegativeFloat = 0.0
    weights: dict[str, float] | None = None
    performance: Performance | None = None
    noise: Noise | None = None
    offset: Offset | None = None
    integral: dict[str, PositiveFloat] = Field(default_factory=dict)
    filters: dict[str, FilterKeys] = Field(default_factory=dict)
    rate_weights: dict[str, PositiveFloat] = Field(default_factory=dict)
    expected_load: dict[str, PositiveFloat] = Field(default_factory=dict)
    feedforward: Names = Field(default_factory=list)
    response_time: PositiveFloat | None = None
    gains: Literal["shaped", "least_gamma"] | None = None
    memory: Order | None = None
    input_delay: Annotated[int | Literal["auto"], _auto_or_whole(MAX_DELAY)] = 0
    operating_point: dict[str, float] = Field(default_factory=dict)
    set_point: dict[str, float] = Field(default_factory=dict)
    limits: Ranges = Field(default_factory=dict)
    keep_within: Ranges = Field(default_factory=dict)
    rate_limits: dict[str, PositiveFloat] = Field(default_factory=dict)
    schedule: str | Annotated[list[str], Field(min_length=1)] = "auto"
    switching: dict[str, Switching] = Field(default_factory=dict)
    update_every: dict[str, Pace] = Field(default_factory=dict)
    applied: dict[str, Source] = Field(default_factory=dict)
    safe_input: dict[str, SafeInput] = Field(default_factory=dict)
    excitation: Excitation | Literal["auto"] | None = None
    baseline: Baseline | None = None
    topics: dict[str, Source] = Field(default_factory=dict)
    columns: dict[str, str] = Field(default_factory=dict)

    @property
    def leaders(self) -> list[str]:
        """Those that it `follows`."""
        return [self.follows] if isinstance(self.follows, str) else self.follows or []

    @property
    def leader(self) -> str | None:
        """The first of them, whose error the certified loop takes over."""
        return next(iter(self.leaders), None)

    @property
    def places(self) -> list[tuple[float, float]]:
        """In a formation, its place in each leader's frame. One that is stated alone holds for all."""
        places = self.offset if isinstance(self.offset, list) else []
        return places * max(len(self.leaders), 1) if len(places) == 1 else places

    @model_validator(mode="after")
    def _limit_relays(self) -> "SubsystemKeys":
        """A relay's limits are its outer levels."""
        for name, relay in self.switching.items():
            ends = relay.levels[0], relay.levels[-1]
            if name in self.inputs and self.limits.setdefault(name, ends) != ends:
                raise ValueError(
                    f"found limits {list(self.limits[name])} for {name}, expected its levels' ends or none"
                )
        return self

    @model_validator(mode="before")
    @classmethod
    def _name_listed_weights(cls, given: Any) -> Any:
        """`weights: [1, 0.5]` weighs the states, or the states and then the inputs, in order."""
        keys = given if isinstance(given, dict) else {}
        weights, states, inputs = keys.get("weights"), keys.get("states", keys.get("outputs")), keys.get("inputs")
        if isinstance(weights, list) and isinstance(states, list) and isinstance(inputs, list):
            signals = [str(signal) for signal in states + inputs]
            if len(weights) in (len(states), len(signals)):
                return keys | {"weights": dict(zip(signals, weights, strict=False))}
        return given


class NetworkKeys(Section):
    sample_time: Annotated[float, Field(ge=1e-9, le=1e9)]
    subsystems: Annotated[dict[str, SubsystemKeys], Field(min_length=1, max_length=MAX_SUBSYSTEMS)]
    noise: Noise = Field(default_factory=Noise)
    offset: bool | None = None
    memory: Order | None = None
    tuning: Literal["manual", "auto"] = "manual"
    response_time: PositiveFloat | None = None
    objective: Literal["hinf", "h2"] = "hinf"
    margin: Annotated[float, Field(ge=0, lt=1)] = 0.0
    link_loss: Literal["none", "any"] = "none"
    accept: Literal["certified", "approximate"] = "certified"
    floor_frame: Annotated[str, Field(min_length=1)] = "map"
    log: LogKeys = Field(default_factory=LogKeys)
    runtime: RuntimeKeys = Field(default_factory=RuntimeKeys)
