"""The keys of a controller file, with their types. Each format only adds keys to the one before, with defaults."""

from typing import Annotated, Literal

from pydantic import Field

from dhinf_ros._controller.detuning import Caution
from dhinf_ros._controller.outlook import Outlook
from dhinf_ros._identification.effects import Effect
from dhinf_ros._identification.screening.record import Screening
from dhinf_ros._identification.sets.premise import Basis
from dhinf_ros._network.drift import Notch
from dhinf_ros._network.memory import MAX_DELAY
from dhinf_ros._network.schedule import Axis
from dhinf_ros._network.validation import Stored

Number = Annotated[float, Field(strict=True)]
Vector = list[Number]
Matrix = list[Vector]
Whole = Annotated[int, Field(ge=0, le=100_000)]
Delay = Annotated[int, Field(ge=0, le=MAX_DELAY)]
Flag = Annotated[bool, Field(strict=True)]


class SetEntry(Stored):
    center: Matrix
    R: Matrix
    H: Matrix


class PremiseEntry(Stored):
    assumption: str
    statistical: Flag
    warning: str
    refuted: Flag
    narrowed: Annotated[Number, Field(gt=0, le=1)] = 1.0
    basis: Basis | None = None
    screening: Screening | None = None
    findings: tuple[str, ...] = ()
    drift: tuple[Notch, ...] = ()


class ProofEntry(Stored):
    storage: Matrix
    scales: dict[str, Matrix]
    multipliers: Vector


class NoiseTestEntry(Stored):
    model: str
    models: SetEntry | None
    origin: Vector
    level: Matrix
    count: Annotated[int, Field(ge=0, le=10**12)]
    longest_repeat: list[int] | None = None
    allowance: Annotated[Number, Field(ge=0)] = 0.0
    extent: Matrix | None = None


class KnotEntry(Stored):
    theta: Matrix
    models: SetEntry
    further: Matrix
    origin: Vector
    level: Matrix
    response_time: Annotated[Number, Field(gt=0)]
    samples: Whole
    caution: Caution | None = None


class ScheduleEntry(Stored):
    axis: Axis | None
    knots: Annotated[list[KnotEntry], Field(min_length=2)]
    place: Annotated[Number, Field(ge=0)]
    summing: Annotated[Number, Field(ge=0, lt=1)]
    places: Annotated[Vector, Field(min_length=2)]
    storages: list[Matrix]
    multipliers: Vector
    growth: Number
    rate: Number


class FallbackEntry(Stored):
    missing: list[str]
    theta: Matrix


class MemoryEntry(Stored):
    A: Matrix
    B: Vector
    dead_time: Delay
    coupled: list[str]


class WeightingEntry(Stored):
    row: Whole
    A: Matrix
    B: Vector
    C: Vector
    D: Number
    from_outputs: dict[str, Vector]
    from_inputs: Vector


class LeaderEntry(Stored):
    name: str
    outputs: Whole
    pairs: list[tuple[Whole, Whole]]


class StructureEntry(Stored):
    states: Annotated[list[str], Field(min_length=1)]
    inputs: list[str]
    C: Matrix
    Cz: Matrix
    sensor_weight: Number
    integrators: list[tuple[Whole, Number]]
    input_delay: Delay
    weightings: list[WeightingEntry] = Field(default_factory=list)
    memory: MemoryEntry | None = None
    move_weights: Vector = Field(default_factory=list)
    leader: LeaderEntry | None = None
    uncoupled: list[str] = Field(default_factory=list)


class PartEntry(StructureEntry):
    order: Whole
    sends: list[tuple[str, Whole]]
    receives: list[tuple[str, Whole]]
    theta: Matrix
    fallbacks: list[FallbackEntry]
    operating_point: dict[str, Number]
    models: SetEntry
    premise: PremiseEntry
    proofs: dict[str, ProofEntry]
    noise_test: NoiseTestEntry | None
    exogenous: list[str] = Field(default_factory=list)
    tuned: dict[str, dict[str, Number] | Number | str] = Field(default_factory=dict)
    group: tuple[str, ...] = ()
    outlook: Outlook | None = None
    caution: Caution | None = None
    effects: tuple[Effect, ...] | None = None
    schedule: ScheduleEntry | None = None


class ClaimEntry(Stored):
    method: Literal["static", "dynamic", "elimination"]
    gamma: Number
    exchanges: Whole
    gamma_lossy: Number | None = None
    gamma_margin: Number | None = None
    margin: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    objective: Literal["hinf", "h2"] = "hinf"
    richer_gain: Number | None = None
    has_room: Flag | None = None


class FileEntry(ClaimEntry):
    """All that the digest covers."""

    format: int
    guarantee: str
    premise_refuted: Flag
    sample_time: Annotated[Number, Field(gt=0)]
    subsystems: Annotated[dict[str, PartEntry], Field(min_length=1)]
