"""The true model of a network. Only simulation and the model-based benchmark read it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union

import numpy as np
from pydantic import Field, NonNegativeFloat

from dhinf_ros._arrays import Array, spans
from dhinf_ros._errors import BadInput
from dhinf_ros._network.loading import plain
from dhinf_ros._network.model import Structure
from dhinf_ros._network.validation import Section, matrix, unknown, validated
from dhinf_ros._network.yaml_file import load_yaml

if TYPE_CHECKING:
    from control import StateSpace


class PlantNoise(Section):
    """`bound` is the ball's radius, or each entry's standard deviation. It defaults to the network's."""

    kind: Literal["ball", "gaussian"] = "ball"
    bound: NonNegativeFloat | None = None
    correlation: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    sensor_error: NonNegativeFloat = 0.0


class _PlantKeys(Section):
    A: dict[str, Any]
    B: Any = ()
    E: Any = None
    noise: PlantNoise = Field(default_factory=PlantNoise)


@dataclass(frozen=True)
class TrueSubsystem:
    """x+ = sum_j A[j] x_j + B u + E exogenous + w, in deviations from the operating point."""

    A: dict[str, Array]
    B: Array
    E: Array | None
    noise: PlantNoise

    def local_model(self, structures: Mapping[str, Structure], name: str) -> Array:
        """M, on (x, the neighbours' x, u)."""
        members = (name, *structures[name].neighbors)
        for other, block in self.A.items():
            if other not in members and block.any():
                raise BadInput(f"the plant couples {name} to {other}, which the network does not list as a neighbour")
        return np.hstack(
            [*(self.A.get(other, np.zeros((len(self.B), structures[other].n))) for other in members), self.B]
        )


Plant = dict[str, TrueSubsystem]
PlantLike = Union[Mapping[str, Any], str, os.PathLike[str], "StateSpace"]


def load_plant(source: PlantLike, structures: Mapping[str, Structure]) -> Plant:
    if isinstance(source, str | os.PathLike):
        document, label = load_yaml(Path(source)), str(source)
    elif isinstance(source, Mapping):
        document, label = plain(source), "plant"
    else:
        document, label = _from_state_space(source, structures), "plant"
    try:
        if not isinstance(document, dict):
            raise BadInput(f"found {document!r:.60}, expected a mapping from subsystem names to A and B")
        for name in document:
            if name not in structures:
                raise BadInput(unknown("subsystem", name, structures))
        return {name: _subsystem(name, document.get(name), structures) for name in structures}
    except BadInput as error:
        raise BadInput(f"{label}: {error}") from None


def _subsystem(name: str, entry: Any, structures: Mapping[str, Structure]) -> TrueSubsystem:
    if entry is None:
        raise BadInput(f"{name}: this subsystem of the network is missing")
    keys, own = validated(_PlantKeys, entry, name), structures[name]
    for other in keys.A:
        if other not in structures:
            raise BadInput(f"{name}.A: {unknown('subsystem', other, structures)}")
    A = {other: matrix(block, f"{name}.A.{other}", own.n, structures[other].n) for other, block in keys.A.items()}
    E = (
        None
        if keys.E is None
        else matrix(keys.E, f"{name}.E", own.n, max(np.array(keys.E, dtype=object).size // own.n, 1))
    )
    return TrueSubsystem(A, matrix(keys.B, f"{name}.B", own.n, own.m), E, keys.noise)


def _from_state_space(system: Any, structures: Mapping[str, Structure]) -> dict[str, Any]:
    """Its state must be the subsystems' states in order. A continuous-time system is sampled with a hold."""
    if not hasattr(system, "isctime") or not hasattr(system, "A"):
        raise BadInput(f"plant: found {type(system).__name__}, expected a plant file, a mapping or a StateSpace")
    sample_time = next(iter(structures.values())).sample_time
    if system.isctime(strict=True):
        system = system.sample(sample_time)
    elif system.dt not in (None, True) and not np.isclose(system.dt, sample_time, rtol=1e-9, atol=0):
        raise BadInput(f"plant: found the sample time {system.dt:g}, expected {sample_time:g}")
    x = dict(zip(structures, spans(own.n for own in structures.values()), strict=True))
    u = dict(zip(structures, spans(own.m for own in structures.values()), strict=True))
    shape = sum(own.n for own in structures.values()), sum(own.m for own in structures.values())
    A, B = np.asarray(system.A), matrix(system.B, "plant.B", *shape)
    document = {}
    for name in structures:
        if np.delete(B[x[name]], u[name], axis=1).any():
            raise BadInput(f"plant.B: other subsystems' inputs act on {name}, expected a block-diagonal B")
        blocks = {other: A[x[name], x[other]] for other in structures if A[x[name], x[other]].any()}
        document[name] = {"A": blocks, "B": B[x[name], u[name]]}
    return document
