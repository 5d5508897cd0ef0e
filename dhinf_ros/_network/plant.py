"""The true model of a network. Only simulation and the model-based benchmark read it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union

import numpy as np
from pydantic import Field, NonNegativeFloat

from dhinf_ros._arrays import Array, kernel, spans
from dhinf_ros._errors import BadInput, within
from dhinf_ros._network.loading import plain
from dhinf_ros._network.memory import MAX_DELAY
from dhinf_ros._network.model import Structure
from dhinf_ros._network.regressor import Regressor
from dhinf_ros._network.validation import Section, matrix, unknown, validated
from dhinf_ros._network.yaml_file import load_yaml

if TYPE_CHECKING:
    from control import StateSpace


class PlantNoise(Section):
    """`bound` is the ball's radius, or each entry's standard deviation. It defaults to the network's.

    Each logged signal has Gaussian noise of the standard deviation `sensor`, and is rounded to a multiple of `quantum`.
    """

    kind: Literal["ball", "gaussian"] = "ball"
    bound: NonNegativeFloat | None = None
    correlation: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    sensor_error: NonNegativeFloat = 0.0
    sensor: NonNegativeFloat = 0.0
    quantum: NonNegativeFloat = 0.0


class Event(Section):
    """From `time` seconds of control on: new set points or a trajectory, and a load that adds to the inputs."""

    time: NonNegativeFloat
    set_point: dict[str, float] = Field(default_factory=dict)
    trajectory: dict[str, list[float]] = Field(default_factory=dict)
    load: dict[str, float] = Field(default_factory=dict)


class _PlantKeys(Section):
    A: dict[str, Any]
    B: Any = ()
    C: Any = None
    E: Any = None
    input_delay: Annotated[int, Field(ge=0, le=MAX_DELAY)] | None = None
    noise: PlantNoise = Field(default_factory=PlantNoise)
    scenario: list[Event] = Field(default_factory=list)
    pose: list[float] | None = None
    curves: dict[str, Annotated[list[tuple[float, float]], Field(min_length=2)]] = Field(default_factory=dict)


@dataclass(frozen=True)
class TrueSubsystem:
    """x+ = sum_j (A[j] x_j + B[j] u_j) + E exogenous + w, in deviations from the operating point.

    The log holds C x, or all of x if C is None. The subsystem's own inputs act `delay` samples late.
    For a vehicle C x is its odometry, which moves it on from `pose`. A logged state whose place is among the
    `curves` is bent by the straight lines through those points (2, points), and stays at their ends beyond them.
    """

    A: dict[str, Array]
    B: dict[str, Array]
    C: Array | None
    E: Array | None
    delay: int
    noise: PlantNoise
    scenario: list[Event]
    pose: list[float] | None = None
    curves: dict[int, Array] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(next(iter(self.B.values())))

    @property
    def logged(self) -> Array:
        """The matrix from x to the logged signals."""
        return np.eye(self.size) if self.C is None else self.C

    def local_model(self, structures: Mapping[str, Structure], name: str) -> Array:
        """M of a model with no memory."""
        regressor = Regressor(structures, name)
        if self.C is not None or self.curves or len(self.B) > 1 or self.delay != regressor.own.input_delay:
            raise BadInput(
                f"the plant of {name} has unlogged states, a curve, a neighbour's input or a dead time of its own, "
                "which only a design from a log can take; make one with `dhinf simulate`"
            )
        for other, block in self.A.items():
            if other not in regressor.x and block.any():
                raise BadInput(f"the plant couples {name} to {other}, which the network does not list as a neighbour")
        M = np.zeros((self.size, regressor.size))
        M[:, regressor.u[name]] = self.B[name]
        for other in self.A.keys() & regressor.x.keys():
            M[:, regressor.x[other]] = self.A[other]
        return M


DEFAULT_NOISE = 0.01
"""The ball's radius where neither the plant file nor the network states one."""

Plant = dict[str, TrueSubsystem]
PlantLike = Union[Mapping[str, Any], str, os.PathLike[str], "StateSpace"]


def load_plant(source: PlantLike, structures: Mapping[str, Structure]) -> Plant:
    if isinstance(source, str | os.PathLike):
        document, label = load_yaml(Path(source)), str(source)
    elif isinstance(source, Mapping):
        document, label = plain(source), "plant"
    else:
        document, label = _from_state_space(source, structures), "plant"
    with within(f"{label}: "):
        if not isinstance(document, dict):
            raise BadInput(f"found {document!r:.60}, expected a mapping from subsystem names to A and B")
        for name in document:
            if name not in structures:
                raise BadInput(unknown("subsystem", name, structures))
        keys = {name: _keys(name, document.get(name)) for name in structures}
        logged = {name: _logged(own, keys[name]) for name, own in structures.items()}
        sizes = {name: structures[name].n if C is None else C.shape[1] for name, C in logged.items()}
        return {name: _subsystem(name, keys[name], logged[name], sizes, structures) for name in structures}


def _keys(name: str, entry: Any) -> _PlantKeys:
    if entry is None:
        raise BadInput(f"{name}: this subsystem of the network is missing")
    return validated(_PlantKeys, entry, name)


def _logged(own: Structure, keys: _PlantKeys) -> Array | None:
    return None if keys.C is None else matrix(keys.C, f"{own.name}.C", own.n, _width(keys.C, own.n))


def _width(given: Any, rows: int) -> int:
    return max(np.array(given, dtype=object).size // rows, 1)


def _subsystem(
    name: str, keys: _PlantKeys, C: Array | None, sizes: Mapping[str, int], structures: Mapping[str, Structure]
) -> TrueSubsystem:
    own, size = structures[name], sizes[name]
    inputs = {name: np.zeros((size, own.m))} | keys.B if isinstance(keys.B, dict) else {name: keys.B}
    for key, blocks in (("A", keys.A), ("B", inputs)):
        for other in blocks.keys() - structures.keys():
            raise BadInput(f"{name}.{key}: {unknown('subsystem', other, structures)}")
    for event in keys.scenario:
        for signal in event.load.keys() - set(own.inputs):
            raise BadInput(f"{name}.scenario: {unknown('signal', signal, own.inputs)}")
    for state, points in keys.curves.items():
        if state not in own.states:
            raise BadInput(f"{name}.curves: {unknown('signal', state, own.states)}")
        if not (np.diff(np.array(points)[:, 0]) > 0).all():
            raise BadInput(f"{name}.curves.{state}: expected points whose first numbers rise")
    return TrueSubsystem(
        A={other: matrix(block, f"{name}.A.{other}", size, sizes[other]) for other, block in keys.A.items()},
        B={other: matrix(block, f"{name}.B", size, structures[other].m) for other, block in inputs.items()},
        C=C,
        E=None if keys.E is None else matrix(keys.E, f"{name}.E", size, _width(keys.E, size)),
        delay=own.input_delay if keys.input_delay is None else keys.input_delay,
        noise=keys.noise,
        scenario=sorted(keys.scenario, key=lambda event: event.time),
        pose=keys.pose,
        curves={own.states.index(state): np.array(points).T for state, points in keys.curves.items()},
    )


def _from_state_space(system: Any, structures: Mapping[str, Structure]) -> dict[str, Any]:
    """Its state, or else its output, must be the subsystems' logged states in order.

    A continuous-time system is sampled with a hold.
    """
    if not hasattr(system, "isctime") or not hasattr(system, "A"):
        raise BadInput(f"plant: found {type(system).__name__}, expected a plant file, a mapping or a StateSpace")
    sample_time = next(iter(structures.values())).sample_time
    if system.isctime(strict=True):
        system = system.sample(sample_time)
    elif system.dt not in (None, True) and not np.isclose(system.dt, sample_time, rtol=1e-9, atol=0):
        raise BadInput(f"plant: found the sample time {system.dt:g}, expected {sample_time:g}")
    x = dict(zip(structures, spans(own.n for own in structures.values()), strict=True))
    u = dict(zip(structures, spans(own.m for own in structures.values()), strict=True))
    logged, inputs = sum(own.n for own in structures.values()), sum(own.m for own in structures.values())
    A = np.asarray(system.A)
    B, C = matrix(system.B, "plant.B", len(A), inputs), None
    if len(A) != logged:
        if np.any(system.D):
            raise BadInput("plant.D: found a feedthrough, expected outputs that depend on the state alone")
        # The first subsystem holds the unlogged states, behind a change of state that makes the outputs states.
        outputs = matrix(system.C, "plant.C", logged, len(A))
        change = np.vstack([kernel(outputs).T, outputs])
        if len(change) != len(A):
            raise BadInput("plant.C: found outputs that repeat or combine each other, expected independent ones")
        A, B, hidden = change @ A @ np.linalg.inv(change), change @ B, len(A) - logged
        x = {name: slice(span.start and span.start + hidden, span.stop + hidden) for name, span in x.items()}
        first = next(iter(structures.values()))
        C = {first.name: np.eye(first.n, first.n + hidden, hidden)}
    return {
        name: {
            "A": {other: A[x[name], x[other]] for other in structures if A[x[name], x[other]].any()},
            "B": {other: B[x[name], u[other]] for other in structures if B[x[name], u[other]].any()},
            "C": C and C.get(name),
        }
        for name in structures
    }
