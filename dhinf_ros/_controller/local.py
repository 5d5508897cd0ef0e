"""One subsystem's share of a controller, with all that proves it."""

from dataclasses import dataclass
from typing import Literal

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Structure
from dhinf_ros._uncertainty.noise_test import NoiseTest
from dhinf_ros._uncertainty.sets import ConsistencySet, Premise

Method = Literal["static", "dynamic", "elimination"]
METHODS = ("static", "dynamic", "elimination")


@dataclass(frozen=True)
class Claim:
    """What the network as a whole is said to achieve. `exchanges` is the number of message rounds a sample."""

    method: Method
    gamma: float
    gamma_lossy: float | None = None
    exchanges: int = 1

    @property
    def bounds(self) -> dict[str, float]:
        return {"gamma": self.gamma} | ({} if self.gamma_lossy is None else {"gamma_lossy": self.gamma_lossy})


@dataclass(frozen=True, eq=False)
class Proof:
    """A Lyapunov block on (xi, x), a scale for each edge, and a multiplier for each Theta that it covers."""

    storage: Array
    scales: dict[str, Array]
    multipliers: list[float]


@dataclass(frozen=True, eq=False)
class LocalController:
    """Each Theta maps (xi, s, y) to (xi+, o, u), in deviations from `point` (states, then inputs).

    `thetas` is keyed by the neighbours whose message is missing; the first key is (). `sends` and
    `receives` are message sizes, in the order of the neighbours.
    """

    structure: Structure
    order: int
    sends: list[int]
    receives: list[int]
    thetas: dict[tuple[str, ...], Array]
    point: Array
    models: ConsistencySet
    proofs: dict[str, Proof]
    premise: Premise
    noise_test: NoiseTest | None = None

    @property
    def theta(self) -> Array:
        return self.thetas[()]
