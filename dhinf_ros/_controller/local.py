"""A controller as data: how its parts talk, each part with all that proves it, and the whole network's."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.detuning import Caution
from dhinf_ros._controller.outlook import Outlook
from dhinf_ros._controller.proof.definite import Entries
from dhinf_ros._controller.record import SolveRecord
from dhinf_ros._controller.schedule import Knot, Schedule
from dhinf_ros._identification.effects import Effect
from dhinf_ros._identification.screening.restoring import logged_periods
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._identification.sets.premise import Premise, Verdict, verdict_of
from dhinf_ros._network.actuator_map import through
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.regressor import Regressor

BOUNDS = ("gamma", "gamma_lossy", "gamma_margin")


class Heard(NamedTuple):
    """A neighbour's known states, logged states and message, as rows on its signal."""

    known: Array
    x: Array
    message: Array


class Messaging(ABC):
    """`broadcasts` says that each message is (xi, y), so that one exchange a sample is enough."""

    broadcasts: bool

    @abstractmethod
    def signal_size(self, sender: Structure, message: int) -> int:
        """The size of what a subsystem puts on an edge's scale, if its message has this size."""

    @abstractmethod
    def signal(self, sender: Structure, xi: Array, x: Array, v: Array, message: Array) -> list[Array]:
        """The parts of that signal."""

    @abstractmethod
    def heard(self, sender: Structure, signal: Array, of: Entries) -> Heard:
        """What the other end makes of it."""


class Broadcast(Messaging):
    """The signal is (xi, x, v)."""

    broadcasts = True

    def signal_size(self, sender: Structure, message: int) -> int:
        return message - len(sender.C) + sender.n + sender.sensor_noises

    def signal(self, sender: Structure, xi: Array, x: Array, v: Array, message: Array) -> list[Array]:
        return [xi, x, v]

    def heard(self, sender: Structure, signal: Array, of: Entries) -> Heard:
        order = len(signal) - sender.n - sender.sensor_noises
        xi, x, v = signal[:order], signal[order : order + sender.n], signal[order + sender.n :]
        y = of(sender.C) @ x + of(sender.Dv) @ v
        return Heard(xi[order - sender.known_size :], x, np.concatenate([xi, y]))


class Exchange(Messaging):
    """A message may depend on those received. The signal is (the known states, x, the message)."""

    broadcasts = False

    def signal_size(self, sender: Structure, message: int) -> int:
        return sender.known_size + sender.n + message

    def signal(self, sender: Structure, xi: Array, x: Array, v: Array, message: Array) -> list[Array]:
        return [xi[len(xi) - sender.known_size :], x, message]

    def heard(self, sender: Structure, signal: Array, of: Entries) -> Heard:
        return Heard(*np.split(signal, [sender.known_size, sender.known_size + sender.n]))


MESSAGING: dict[str, Messaging] = {"static": Broadcast(), "dynamic": Broadcast(), "elimination": Exchange()}
"""By the name of the method."""


@dataclass(frozen=True)
class Claim:
    """What the network as a whole is said to achieve.

    `exchanges` is the number of message rounds a sample. `gamma_margin` holds under a relative error of `margin`
    in every actuator. `richer_gain` is no bound: it is the gain that was found on a richer model of the log.
    `has_room` says whether the loop was found stable there with commands a sample off, if that was to be tested.
    """

    method: str
    gamma: float
    gamma_lossy: float | None = None
    exchanges: int = 1
    gamma_margin: float | None = None
    margin: float = 0.0
    objective: str = "hinf"
    richer_gain: float | None = None
    has_room: bool | None = None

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
    """The fitted M of a subsystem and of those that it can plan for, and the structures of all their neighbours too.

    Those that have a schedule also have their M `at_knots`, as (knots, states, terms). It is no part of the proof.
    """

    structures: Mapping[str, Structure]
    centers: Mapping[str, Array]
    at_knots: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, parts: Iterable["LocalController"]) -> "Nearby":
        """With the models of these parts."""
        by_name = {part.structure.name: part for part in parts}
        structures = {name: own for part in by_name.values() for name, own in part.structures.items()}
        at_knots = {name: part.schedule.centers for name, part in by_name.items() if part.schedule}
        return cls(structures, {name: part.models.center for name, part in by_name.items()}, at_knots)

    def at(self, knot: int) -> "Nearby":
        """With all of them at this knot, as the design has them."""
        return Nearby(self.structures, {**self.centers, **{name: own[knot] for name, own in self.at_knots.items()}})


@dataclass(frozen=True, eq=False)
class LocalController:
    """Each Theta maps (xi, s, y) to (xi+, o, u), in deviations from `point` (states, then inputs).

    `thetas` is keyed by the neighbours whose message is missing; the first key is (). `sends` and
    `receives` are message sizes, in the order of the neighbours. `structures` are the subsystem's and then its
    neighbours', by name. `exogenous` names the signals that it can feed forward, and `tuned` holds the keys that
    `tuning: auto` chose. `effects` are those of measured disturbances, if any were learned.

    A part whose gains were shaped has a `group`: the subsystems that share one inequality with it, itself included.
    The first of them holds the Lyapunov block on all their (xi, x), and the edges between them have no scale.
    A part with a `schedule` has that one's proof in place of a Lyapunov block and multipliers of its own.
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
    group: tuple[str, ...] = ()
    outlook: Outlook | None = None
    caution: Caution | None = None
    effects: tuple[Effect, ...] | None = None
    schedule: Schedule | None = None

    @cached_property
    def structure(self) -> Structure:
        return next(iter(self.structures.values()))

    @cached_property
    def regressor(self) -> Regressor:
        return Regressor(self.structures, self.structure.name)

    @cached_property
    def regimes(self) -> dict[object, Any]:
        """What it has been compiled to, by network."""
        return {}

    @property
    def theta(self) -> Array:
        return self.thetas[()]

    @property
    def operating_point(self) -> dict[str, float]:
        """The `point`, by signal."""
        return dict(zip(self.structure.states + self.structure.inputs, self.point.tolist(), strict=True))

    @property
    def findings(self) -> list[str]:
        """What was found in its log, or is predicted of its loop."""
        return [*self.premise.findings, *(self.outlook.warnings if self.outlook else ())]

    @property
    def warnings(self) -> list[str]:
        """What speaks against its model, and then its `findings`."""
        return [*filter(None, [self.premise.warning]), *self.findings]

    @property
    def proven_with(self) -> tuple[str, ...]:
        """Its group, or else itself alone."""
        return self.group or (self.structure.name,)

    @cached_property
    def at_knots(self) -> list["LocalController"]:
        """The fixed controllers that its schedule has at its knots, with no proof."""
        return [self._at(*pair) for pair in enumerate(self.schedule.knots if self.schedule else ())]

    def _at(self, knot: int, there: Knot) -> "LocalController":
        return replace(
            self,
            thetas={(): there.theta},
            models=there.models,
            noise_test=there.noise_test,
            tuned=self.tuned | {"response_time": there.response_time},
            caution=there.caution,
            nearby=self.nearby and self.nearby.at(knot),
            schedule=None,
        )

    def beyond_schedule(self, wanted: Mapping[str, Any]) -> str:
        """In words, the first of the values `wanted` of some states that its schedule does not reach. Else nothing."""
        own, axis = self.structure, self.schedule.axis if self.schedule else None
        if not (axis and self.noise_test and self.noise_test.extent is not None):
            return ""
        for state, logged in zip(own.states, self.noise_test.extent.tolist(), strict=False):
            low, high = axis.ends if axis.source == (own.name, state) else logged
            for value in np.ravel(wanted.get(state, ())):
                if value < low or value > high:
                    outside = f"{own.name}/{state} = {value:g} is outside of the logged {low:.4g} to {high:.4g}"
                    return f"{outside}, so the nearest gains hold there, and gamma does not"
        return ""

    def periods(self, network: Network) -> dict[int, int]:
        """As `Subsystem.periods`. Where the network file states none, they are as the log shows."""
        own, screening = self.structure, self.premise.screening
        logged = logged_periods(own.states, own.name, screening.processing) if screening else {}
        stated = network.subsystems[own.name]
        unstated = {place: one for place, one in logged.items() if own.states[place] not in stated.keys.update_every}
        return (unstated if own.can_have_memory and not stated.vehicle else {}) | stated.periods

    def acting(self, command: Array, member: str | None = None) -> Array:
        """What acts for the commands (..., inputs) of this subsystem, or of a neighbour. Theta's u is that input."""
        name = member or self.structure.name
        return through(self.premise.maps.get(name, {}), self.structures[name].inputs, command)

    def command_for(self, acting: Array) -> Array:
        """This subsystem's commands (inputs,) under which these inputs act."""
        maps = self.premise.maps.get(self.structure.name, {})
        pairs = zip(self.structure.inputs, acting.tolist(), strict=True)
        return np.array([maps[name].command_for(value) if name in maps else value for name, value in pairs])

    def stored_fit(self) -> Fit:
        """The fit that it holds. The signals' sizes only choose units, and come back from the shape of its set."""
        name = self.structure.name
        own = np.r_[self.regressor.x[name], self.regressor.u[name]]
        magnitudes = np.ones(len(own))
        if self.noise_test and self.models.H.any():
            magnitudes = np.linalg.norm(np.linalg.inv(self.models.H)[own], axis=1) / np.sqrt(self.noise_test.count)
        return Fit(self.models, magnitudes, self.point, self.premise, self.noise_test)


@dataclass(frozen=True, eq=False)
class NetworkController:
    """A whole network's controller. `parts` are in the order of the network file."""

    claim: Claim
    parts: dict[str, LocalController]
    solve: SolveRecord = field(default_factory=SolveRecord)

    @cached_property
    def structures(self) -> dict[str, Structure]:
        return {name: part.structure for name, part in self.parts.items()}

    @property
    def sample_time(self) -> float:
        return next(iter(self.structures.values())).sample_time

    @property
    def verdict(self) -> Verdict:
        warnings = [f"{name}: {warning}" for name, part in self.parts.items() for warning in part.warnings]
        return verdict_of({name: part.premise for name, part in self.parts.items()})._replace(warnings=warnings)

    @property
    def kept(self) -> list[str]:
        """The subsystems that kept their Theta in the change that gave this controller."""
        change = self.solve.change
        return [name for name in self.parts if change and name not in change.solved]

    def with_nearby(self, network: Network, name: str) -> LocalController:
        """One of the parts, with the models of those that it can plan for."""
        members = (self.parts[member] for member in network.routes.distances(name))
        return replace(self.parts[name], nearby=Nearby.of(members))
