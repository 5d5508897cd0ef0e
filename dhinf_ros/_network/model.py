"""A network as the rest of the package sees it."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.schema import NetworkKeys, Noise, SubsystemKeys

Signal = tuple[str, str]
"""A subsystem's name and the name of one of its signals."""


@dataclass(frozen=True, eq=False)
class Structure:
    """What is known of a subsystem without data. A certificate is about this and a consistency set.

    With p = (x, the neighbours' x, u): y = C x + D u + sensor_weight v, and z = Cz p. Each integrator
    adds `sample_time` times one entry of y per sample, and one weighted row to z.
    """

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    neighbors: tuple[str, ...]
    C: Array
    D: Array
    Cz: Array
    sensor_weight: float
    integrators: tuple[tuple[int, float], ...]
    input_delay: int
    sample_time: float

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def m(self) -> int:
        return len(self.inputs)

    @property
    def known_states(self) -> int:
        """The integrators, then the delayed inputs. They come last in the controller's state."""
        return len(self.integrators) + self.input_delay * self.m

    @property
    def sensor_noises(self) -> int:
        return len(self.C) if self.sensor_weight else 0

    @cached_property
    def Dv(self) -> Array:
        return self.sensor_weight * np.eye(len(self.C), self.sensor_noises)

    @cached_property
    def integration(self) -> Array:
        """The matrix from y to the integrators' increments."""
        return self.sample_time * np.eye(len(self.C))[[row for row, _ in self.integrators]]

    @cached_property
    def integral_weights(self) -> Array:
        return np.diag([weight for _, weight in self.integrators]).reshape(2 * [len(self.integrators)])

    @cached_property
    def measured_states(self) -> tuple[str, ...]:
        """The states that y depends on."""
        return tuple(state for state, column in zip(self.states, self.C.T, strict=True) if column.any())

    @property
    def measures_state(self) -> bool:
        return len(self.C) == self.n and not self.sensor_weight


@dataclass(frozen=True, eq=False)
class Subsystem:
    structure: Structure
    keys: SubsystemKeys
    noise: Noise
    offset: bool

    @property
    def signals(self) -> list[str]:
        return [*self.keys.states, *self.keys.inputs, *self.keys.exogenous]

    @property
    def baseline_states(self) -> set[str]:
        """The states that the baseline's gains feed back."""
        return {state for gains in (self.keys.baseline.gains.values() if self.keys.baseline else ()) for state in gains}

    @property
    def watched_states(self) -> set[str]:
        """The states that a controlling node cannot do without: those measured, and those with a limit."""
        return {*self.structure.measured_states, *(state for state in self.keys.states if state in self.keys.limits)}

    def stated_point(self, signals: tuple[str, ...]) -> Array:
        """The operating point of the network file, zero where it gives none."""
        return np.array([self.keys.operating_point.get(signal, 0.0) for signal in signals])

    def limits(self, signals: tuple[str, ...]) -> tuple[Array, Array]:
        pairs = [self.keys.limits.get(signal, (None, None)) for signal in signals]
        return (
            np.array([-np.inf if low is None else low for low, _ in pairs]),
            np.array([np.inf if high is None else high for _, high in pairs]),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A validated network. Make one with `load_network`."""

    keys: NetworkKeys
    subsystems: dict[str, Subsystem]

    def __repr__(self) -> str:
        return f"<Network of {len(self.subsystems)} subsystems, sample time {self.sample_time:g} s>"

    @property
    def sample_time(self) -> float:
        return self.keys.sample_time

    @cached_property
    def names(self) -> list[str]:
        return list(self.subsystems)

    @cached_property
    def structures(self) -> dict[str, Structure]:
        return {name: subsystem.structure for name, subsystem in self.subsystems.items()}

    @cached_property
    def graph(self) -> dict[str, tuple[str, ...]]:
        return {name: structure.neighbors for name, structure in self.structures.items()}

    @cached_property
    def signals(self) -> list[Signal]:
        return [(name, signal) for name, subsystem in self.subsystems.items() for signal in subsystem.signals]

    @cached_property
    def document(self) -> dict[str, object]:
        """The content of a network file that gives this network."""
        return self.keys.model_dump(mode="json", exclude_unset=True)

    @cached_property
    def fingerprint(self) -> int:
        """48 bits, which a float holds exactly. Comments and layout do not change it."""
        return int(hashlib.sha256(json.dumps(self.document).encode()).hexdigest()[:12], 16)

    def state_regressors(self, name: str) -> list[Signal]:
        """A subsystem's own states, then its neighbours'."""
        owners = (name, *self.structures[name].neighbors)
        return [(owner, state) for owner in owners for state in self.structures[owner].states]
