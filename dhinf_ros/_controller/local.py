"""One subsystem's share of a controller, with all that proves it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dhinf_ros._arrays import Array
from dhinf_ros._controller.messaging import MESSAGING, Messaging
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._identification.sets.premise import Premise
from dhinf_ros._network.model import Structure
from dhinf_ros._network.regressor import Regressor

BOUNDS = ("gamma", "gamma_lossy", "gamma_margin")


@dataclass(frozen=True)
class Claim:
    """What the network as a whole is said to achieve.

    `exchanges` is the number of message rounds a sample. `gamma_margin` holds under a relative error of `margin`
    in every actuator. `richer_gain` is no bound: it is the gain that was found on a richer model of the log.
    """

    method: str
    gamma: float
    gamma_lossy: float | None = None
    exchanges: int = 1
    gamma_margin: float | None = None
    margin: float = 0.0
    objective: str = "hinf"
    richer_gain: float | None = None

    @property
    def bounds(self) -> dict[str, float]:
        return {bound: getattr(self, bound) for bound in BOUNDS if getattr(self, bound) is not None}

    @property
    def messaging(self) -> Messaging:
        return MESSAGING[self.method]

    def edge_size(self, own: Structure, other: Structure, sent: int, received: int) -> int:
        """The size of the scale of an edge, over which messages of these sizes pass."""
        inputs = own.m * other.hears_input_of(own) + other.m * own.hears_input_of(other)
        return self.messaging.signal_size(own, sent) + self.messaging.signal_size(other, received) + inputs


@dataclass(frozen=True, eq=False)
class Proof:
    """A Lyapunov block on (xi, x), a scale for each edge, and a multiplier for each Theta or uncertainty."""

    storage: Array
    scales: dict[str, Array]
    multipliers: list[float]


@dataclass(frozen=True, eq=False)
class Nearby:
    """The structures of all within two edges of a subsystem, and the fitted M of itself and of its neighbours.

    It is no part of the proof. `plans` keeps what has been planned on it.
    """

    structures: Mapping[str, Structure]
    centers: Mapping[str, Array]
    plans: dict[object, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LocalController:
    """Each Theta maps (xi, s, y) to (xi+, o, u), in deviations from `point` (states, then inputs).

    `thetas` is keyed by the neighbours whose message is missing; the first key is (). `sends` and
    `receives` are message sizes, in the order of the neighbours. `structures` are the subsystem's and then its
    neighbours', by name. `exogenous` names the signals that it can feed forward, and `tuned` holds the keys that
    `tuning: auto` chose.
    """

    structures: dict[str, Structure]
    order: int
    sends: list[int]
    receives: list[int]
    thetas: dict[tuple[str, ...], Array]
    point: Array
    models: ConsistencySet
    proofs: dict[str, Proof]
    premise: Premise
    noise_test: NoiseTest | None = None
    exogenous: tuple[str, ...] = ()
    tuned: dict[str, Any] = field(default_factory=dict)
    nearby: Nearby | None = None

    @cached_property
    def structure(self) -> Structure:
        return next(iter(self.structures.values()))

    @cached_property
    def regressor(self) -> Regressor:
        return Regressor(self.structures, self.structure.name)

    @property
    def theta(self) -> Array:
        return self.thetas[()]


def with_nearby(parts: Mapping[str, LocalController], name: str) -> LocalController:
    """One of a whole network's parts, with the models of its neighbours."""
    members = [parts[member] for member in parts[name].structures]
    structures = {other: structure for member in members for other, structure in member.structures.items()}
    centers = {member.structure.name: member.models.center for member in members}
    return replace(parts[name], nearby=Nearby(structures, centers))
