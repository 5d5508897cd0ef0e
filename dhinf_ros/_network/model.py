"""A network as the rest of the package sees it, with the states that each controller computes itself."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._distributed.graph import Tree, spanning_tree
from dhinf_ros._distributed.routes import Routes
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.holding import held_inputs
from dhinf_ros._network.memory import NO_MEMORY, Memory
from dhinf_ros._network.performance import Weighting
from dhinf_ros._network.schema import CHANGE, NetworkKeys, Noise, Ranges, Source, SubsystemKeys
from dhinf_ros._network.validation import unknown
from dhinf_ros._network.vehicles.keys import vehicle_of
from dhinf_ros._network.vehicles.vehicle import Vehicle
from dhinf_ros._thresholds import SLOW_TURN

Signal = tuple[str, str]
"""A subsystem's name and the name of one of its signals."""


@dataclass(frozen=True, eq=False)
class KnownStates:
    """k+ = A k + Bu u + sum_j By[j] y_j, over the subsystem and any neighbour that it follows or filters.

    The slices locate the parts of k. The input that acts on the plant is `acting_k` k + `acting_u` u, and the
    performance output is `z_k` k + `z_direct` (x, the neighbours' x, u).
    """

    A: Array
    Bu: Array
    By: dict[str, Array]
    integrators: slice
    of_leader: slice
    delayed: slice
    memory: slice
    acting_k: Array
    acting_u: Array
    z_k: Array
    z_direct: Array

    @property
    def size(self) -> int:
        return len(self.A)

    def following(self, known: Array, outputs: Mapping[str, Array], inputs: Array) -> Array:
        """k+. The arguments are vectors, or matrices with a row for each entry."""
        return self.A @ known + self.Bu @ inputs + sum(gain @ outputs[name] for name, gain in self.By.items())

    def acting(self, known: Array, inputs: Array) -> Array:
        """The input that reaches the plant in this sample."""
        return self.acting_k @ known + self.acting_u @ inputs


def known_states_of(own: "Structure") -> KnownStates:
    """In order: the integrators, the weighting filters, the memory of a leader, the delayed inputs and the memory."""
    bank, outputs = own.memory.bank, len(own.C)
    filters = [len(weighting.A) for weighting in own.weightings]
    integrators, weightings, of_leader, delayed, memory = spans(
        [len(own.integrators), sum(filters), own.leaders_memory_size, own.past_inputs * own.m, own.memory_size]
    )
    size = memory.stop
    A, Bu, By = np.zeros((size, size)), np.zeros((size, own.m)), {own.name: np.zeros((size, outputs))}
    z_k = np.zeros((len(own.Cz) + len(own.integrators), size))
    z_direct = np.vstack([own.Cz, np.zeros((len(own.integrators), own.Cz.shape[1]))])

    for index, (output, weight) in enumerate(own.integrators):
        A[index, index] = 1
        By[own.name][index, output] = own.sample_time
        z_k[len(own.Cz) + index, index] = weight

    if own.leader:
        By[own.leader.name] = np.zeros((size, own.leader.outputs))
        A[of_leader, of_leader] = np.kron(np.eye(len(own.leader.pairs)), bank.A)
        for (index, output), rows in zip(own.leader.pairs, own.leaders_memory(of_leader), strict=True):
            By[own.leader.name][index, output] = -own.sample_time
            By[own.leader.name][rows, output] = bank.B

    for weighting, span in zip(own.weightings, spans(filters), strict=True):
        rows = slice(weightings.start + span.start, weightings.start + span.stop)
        A[rows, rows] = weighting.A
        Bu[rows] = np.outer(weighting.B, weighting.from_inputs)
        for name, coefficients in weighting.from_outputs.items():
            By.setdefault(name, np.zeros((size, len(coefficients))))[rows] = np.outer(weighting.B, coefficients)
        z_k[weighting.row, rows] = weighting.C
        z_direct[weighting.row] *= weighting.D

    acting_k, acting_u = np.zeros((own.m, size)), np.eye(own.m)
    A[delayed, delayed] = np.eye(own.past_inputs * own.m, k=-own.m)
    Bu[delayed] = np.eye(own.past_inputs * own.m, own.m)
    if own.delay:
        acting_k, acting_u = np.eye(own.m, size, delayed.stop - own.m), np.zeros((own.m, own.m))

    if bank.order:
        drive = np.kron(np.eye(own.n + own.m), bank.B[:, None])
        A[memory, memory] = np.kron(np.eye(own.n + own.m), bank.A)
        A[memory] += drive[:, own.n :] @ acting_k
        Bu[memory] = drive[:, own.n :] @ acting_u
        By[own.name][memory] = drive[:, : own.n] @ own.C.T  # with memory, C only orders the states
    return KnownStates(A, Bu, By, integrators, of_leader, delayed, memory, acting_k, acting_u, z_k, z_direct)


class Leader(NamedTuple):
    """A neighbour with so many `outputs`. Each pair is an integrator and the output that it takes off its own."""

    name: str
    outputs: int
    pairs: tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Structure:
    """A subsystem but for its uncertain model. A certificate is about this and a consistency set.

    The controller measures y = C x + D u + sensor_weight v. The rows of z are Cz (x, the neighbours' x, u), some
    of them filtered by `weightings`. Each of the `integrators` is an entry of y and a weight: it sums that entry
    times `sample_time`, and adds a row to z. `memory` comes from a log, and the rest from the network file.
    The `uncoupled` neighbours only exchange messages with it, as a follower does with its `leader`.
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
    weightings: tuple[Weighting, ...] = ()
    memory: Memory = NO_MEMORY
    leader: Leader | None = None
    uncoupled: tuple[str, ...] = ()

    @cached_property
    def n(self) -> int:
        return len(self.states)

    @cached_property
    def m(self) -> int:
        return len(self.inputs)

    def plain(self) -> "Structure":
        """With only the known states that its model needs."""
        return replace(self, integrators=(), weightings=(), leader=None)

    @property
    def delay(self) -> int:
        """The samples from a command to its effect."""
        return self.input_delay + self.memory.dead_time

    @property
    def past_inputs(self) -> int:
        """How many of its past commands are known states. A weight on a command's move needs the last one."""
        return max(self.delay, 1 if self.memory.move_weights else 0)

    @cached_property
    def memory_size(self) -> int:
        return self.memory.bank.order * (self.n + self.m)

    @property
    def leaders_memory_size(self) -> int:
        """A follower runs its bank on each output that it follows, too."""
        return self.memory.bank.order * len(self.leader.pairs) if self.leader else 0

    def leaders_memory(self, of_leader: slice) -> Array:
        """The places of those states among the known ones, as (pairs, order)."""
        pairs = len(self.leader.pairs) if self.leader else 0
        return np.arange(of_leader.start, of_leader.stop).reshape(pairs, self.memory.bank.order)

    @cached_property
    def known(self) -> KnownStates:
        """They come last in the controller's state."""
        return known_states_of(self)

    @cached_property
    def known_size(self) -> int:
        filters = sum(len(weighting.A) for weighting in self.weightings)
        delayed = self.past_inputs * self.m
        return len(self.integrators) + filters + self.leaders_memory_size + delayed + self.memory_size

    @property
    def reads_neighbors(self) -> bool:
        """Whether a weighting filter is driven by a neighbour's output."""
        return any(name != self.name for weighting in self.weightings for name in weighting.from_outputs)

    def hears_input_of(self, other: "Structure") -> bool:
        """Whether this subsystem's next state depends on the command that `other` gives in this sample."""
        return other.name in self.memory.coupled and not other.delay and other.m > 0

    @property
    def sensor_noises(self) -> int:
        return len(self.C) if self.sensor_weight else 0

    @cached_property
    def Dv(self) -> Array:
        return self.sensor_weight * np.eye(len(self.C), self.sensor_noises)

    @cached_property
    def measured_states(self) -> tuple[str, ...]:
        """The states that y depends on."""
        return tuple(state for state, column in zip(self.states, self.C.T, strict=True) if column.any())

    def measure(self, x: Array) -> Array:
        """y for the logged states (..., n), of which those that it does not depend on may be unknown."""
        places, C = self._of_measured
        return np.asarray(x[..., places].dot(C))

    @cached_property
    def _of_measured(self) -> tuple[Array, Array]:
        places = np.flatnonzero(self.C.any(axis=0))
        return places, self.C[:, places].T.copy()

    @property
    def measures_state(self) -> bool:
        return len(self.C) == self.n and not self.sensor_weight

    @property
    def can_have_memory(self) -> bool:
        """The controller runs the filters, so it must measure the very signals that the log holds."""
        return self.measures_state and np.count_nonzero(self.C) == self.n and bool((self.C.sum(axis=1) == 1).all())


@dataclass(frozen=True, eq=False)
class Subsystem:
    """A subsystem's keys, with the network's defaults filled in. `order` is that of its memory, None for `auto`.

    A vehicle's states are its odometry. It is `posed` as the subsystem whose states are its pose.
    """

    structure: Structure
    keys: SubsystemKeys
    noise: Noise
    offset: bool
    order: int | None = 0
    response_time: float | None = None
    posed: "Subsystem | None" = None

    @cached_property
    def vehicle(self) -> Vehicle | None:
        kind = self.keys.vehicle
        return vehicle_of(kind, self.posed.keys, self.keys.wheelbase) if kind and self.posed else None

    @property
    def sensed(self) -> "Subsystem":
        """As sensors, logs and set points have it."""
        return self.posed or self

    @property
    def slowness(self) -> Array:
        """How many of its response times each input's loop is tuned for, as (inputs,)."""
        return np.r_[np.ones(self.structure.m - 1), SLOW_TURN] if self.keys.vehicle else np.ones(self.structure.m)

    @property
    def baseline_gains(self) -> Array:
        """From its states to its inputs, as (inputs, states)."""
        own, gains = self.structure, self.keys.baseline.gains if self.keys.baseline else {}
        return np.array([gains.get(u, {}).get(x, 0.0) for u in own.inputs for x in own.states]).reshape(own.m, own.n)

    @property
    def explores(self) -> bool:
        """Whether its excitation finds its own size."""
        return self.keys.excitation == "auto" and bool(self.keys.inputs) and not self.keys.vehicle

    @property
    def roams(self) -> bool:
        """Whether it is a vehicle whose experiment is automatic."""
        return self.keys.excitation == "auto" and bool(self.keys.vehicle)

    @property
    def states_delay(self) -> bool:
        """Whether the file asserts when its commands act."""
        return self.keys.input_delay != "auto" and "input_delay" in self.keys.model_fields_set

    @property
    def seeks_dead_time(self) -> bool:
        return self.keys.input_delay == "auto" or (self.order is None and not self.states_delay)

    @property
    def needs_room(self) -> bool:
        """Whether its commands may act a sample earlier or later than the log says."""
        return self.noise.estimated and bool(self.keys.inputs) and not self.states_delay

    @cached_property
    def periods(self) -> dict[int, int]:
        """As stated, the samples between two readings of each slow sensor by its state, or 0 if it reports changes."""
        own = self.structure
        periods = {
            own.states.index(name): 0 if pace == CHANGE else max(round(float(pace) / own.sample_time), 1)
            for name, pace in self.keys.update_every.items()
        }
        return {place: period for place, period in periods.items() if period != 1}

    @property
    def signals(self) -> list[str]:
        return [*self.keys.states, *self.keys.inputs, *self.keys.exogenous]

    @property
    def controlled(self) -> list[str]:
        """The outputs to hold: as stated, else those with a set point, else the first ones, one for each input."""
        own, keys = self.structure, self.keys
        if keys.controlled is not None:
            return list(dict.fromkeys(keys.controlled))
        if keys.set_point:
            return [state for state in own.states if state in keys.set_point]
        weighted = [state for state, column in zip(own.states, own.Cz.T, strict=False) if column.any()]
        return [state for state in weighted or own.states if state in own.measured_states][: own.m]

    @property
    def baseline_states(self) -> set[str]:
        """The states that the baseline's gains feed back."""
        return {state for gains in (self.keys.baseline.gains.values() if self.keys.baseline else ()) for state in gains}

    @property
    def watched_states(self) -> set[str]:
        """The states that a controlling node cannot do without: those measured, and those with a limit."""
        return {*self.structure.measured_states, *(state for state in self.keys.states if state in self.keys.limits)}

    def stated_value(self, signal: str) -> float:
        """Its operating point in the network file. Where that gives none it is 0, or an input's limit next to 0."""
        low, high = sides_of(self.keys.limits, signal)
        return self.keys.operating_point.get(signal, min(max(0.0, low), high) if signal in self.keys.inputs else 0.0)

    def stated_point(self, signals: tuple[str, ...]) -> Array:
        return np.array([self.stated_value(signal) for signal in signals])

    @property
    def input_limits(self) -> tuple[Array, Array, Array]:
        """Each input's lowest and highest value, and its largest change in a sample."""
        own = self.structure
        rates = np.array([self.keys.rate_limits.get(name, np.inf) for name in own.inputs])
        return *self.limits(own.inputs), rates * own.sample_time

    @cached_property
    def held_inputs(self) -> dict[str, str | None]:
        """The inputs that stay where they are on a stop, each with the output that follows it, if one does."""
        return held_inputs(self.keys, self.controlled)

    @property
    def safe_input(self) -> Array:
        """What is sent on a stop, as (inputs,). It is NaN for the `held_inputs`, as it depends on where they are."""
        points = {name: self.stated_value(name) for name in self.structure.inputs}
        points |= {name: relay.levels[0] for name, relay in self.keys.switching.items()}
        values = points | self.keys.safe_input | dict.fromkeys(self.held_inputs, np.nan)
        return np.array(list(values.values()), dtype=float)

    def require_safe_input(self) -> None:
        """Raises `BadInput` if a stop would leave an input at an operating point that nobody has called safe."""
        for name, value in zip(self.keys.inputs, self.safe_input.tolist(), strict=True):
            if value and name not in self.keys.safe_input and name not in self.held_inputs:
                raise BadInput(
                    f"subsystems.{self.structure.name}.safe_input: found none for {name}, whose operating point "
                    f"{value:g} may not be safe. State what a stop is to send, such as `safe_input: {{{name}: 0}}`, or "
                    "`hold` for a command that is a position"
                )

    @property
    def unaimed_positions(self) -> list[str]:
        """The outputs that follow a held input and have no set point in the file. Control starts where they are."""
        followers = self.held_inputs.values()
        return [state for state in self.controlled if state in followers and state not in self.keys.set_point]

    @property
    def bands(self) -> tuple[Array, Array]:
        """The lowest and the highest value that each state is to be kept within."""
        return _sides(self.keys.keep_within, self.structure.states)

    @property
    def free_angles(self) -> list[str]:
        """The angles with no limits, which take the short way to a set point."""
        return [angle for angle in self.keys.angles if angle not in self.keys.limits]

    def check_set_point(self, values: Mapping[str, float]) -> None:
        """Raise `BadInput` unless every value is for a measured state and within its limits."""
        if self.posed:
            self.posed.check_set_point(values)
            for state, value in values.items():  # other plants give way at a band, but a vehicle's is its area
                low, high = sides_of(self.posed.keys.keep_within, state)
                if not low <= value <= high:
                    raise BadInput(f"set point: found {state} = {value:g}, outside its band [{low:g}, {high:g}]")
            return
        measured = self.structure.measured_states
        for state, value in values.items():
            if state not in measured:
                raise BadInput(f"set point: found '{state}', expected a measured state: {listing(measured)}")
            low, high = sides_of(self.keys.limits, state)
            if not (np.isfinite(value) and low <= value <= high):
                raise BadInput(
                    f"set point: found {state} = {value:g}, expected a finite value within [{low:g}, {high:g}]"
                )

    def limits(self, signals: tuple[str, ...]) -> tuple[Array, Array]:
        return _sides(self.keys.limits, signals)


def sides_of(ranges: Ranges, signal: str) -> tuple[float, float]:
    """A signal's lowest and highest value. A side that is left open is infinite."""
    low, high = ranges.get(signal, (None, None))
    return -np.inf if low is None else low, np.inf if high is None else high


def _sides(ranges: Ranges, signals: tuple[str, ...]) -> tuple[Array, Array]:
    pairs = [sides_of(ranges, signal) for signal in signals]
    return np.array([low for low, _ in pairs]), np.array([high for _, high in pairs])


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A validated network. Make one with `load_network`.

    Attributes:
        names: The subsystems, in the order of the file.
        signals: Each (subsystem, signal): a subsystem's outputs, its inputs, and then its exogenous signals.
        sample_time: In seconds.

    Example:
        >>> dh.load_network(network).names
        ['a', 'b']
    """

    keys: NetworkKeys
    subsystems: dict[str, Subsystem]

    def __repr__(self) -> str:
        return f"<Network of {len(self.subsystems)} subsystems, sample time {self.sample_time:g} s>"

    @property
    def sample_time(self) -> float:
        return self.keys.sample_time

    @cached_property
    def sensed(self) -> "Network":
        """With each vehicle's pose for its states, as logs and topics have them."""
        if not any(own.posed for own in self.subsystems.values()):
            return self
        return Network(self.keys, {name: own.sensed for name, own in self.subsystems.items()})

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each subsystem's place in the file."""
        return {name: number for number, name in enumerate(self.subsystems)}

    @cached_property
    def tree(self) -> Tree:
        """The spanning tree that every node derives from its graph."""
        return spanning_tree(self.graph)

    @cached_property
    def routes(self) -> Routes:
        """A measured disturbance may need an answer from far away, as from every gate upstream in a canal."""
        return Routes(self.graph, [name for name, own in self.subsystems.items() if own.keys.feedforward])

    def scheduling_signals(self, name: str) -> list[Signal]:
        """Those that a subsystem's `schedule` names: its own by their names, and a neighbour's outputs as other/output.

        Raises `BadInput` for any other.
        """
        stated = self.subsystems[name].keys.schedule
        allowed = {
            f"{other}/{one}": (other, one) for other in self.graph[name] for one in self.structures[other].states
        }
        allowed |= {key: (name, one) for one in self.subsystems[name].signals for key in (f"{name}/{one}", one)}
        names = [] if stated in ("auto", "none") else [stated] if isinstance(stated, str) else stated
        for one in set(names) - allowed.keys():
            raise BadInput(f"subsystems.{name}.schedule: {unknown('signal', one, ['auto', 'none', *allowed])}")
        return [allowed[one] for one in names]

    @cached_property
    def joints(self) -> dict[str, Signal]:
        """By its name in a trajectory: subsystem/output, or a subsystem with one controlled output."""
        joints: dict[str, Signal] = {}
        for name, own in self.subsystems.items():
            joints |= {f"{name}/{output}": (name, output) for output in own.sensed.keys.states}
            if len(own.controlled) == 1:
                joints[name] = name, own.controlled[0]
        return joints

    @cached_property
    def has_followers(self) -> bool:
        return any(own.keys.follows for own in self.subsystems.values())

    @cached_property
    def estimated(self) -> bool:
        """Whether any subsystem's noise is estimated, so that a guarantee is statistical."""
        return any(own.noise.estimated for own in self.subsystems.values())

    @property
    def is_tuned(self) -> bool:
        """Whether a design chooses weights or shapes gains by what the loop does."""
        return self.keys.tuning == "auto" or any(own.keys.gains == "shaped" for own in self.subsystems.values())

    @property
    def allows_approximate(self) -> bool:
        """Whether a design may give up its confidence level. Hard bounds have none."""
        return self.estimated and all(own.noise.correlated != "widen" for own in self.subsystems.values())

    def accepts_approximate(self, name: str) -> bool:
        """Whether the file lets this subsystem run a controller that has no confidence level."""
        return self.keys.accept == "approximate" or self.subsystems[name].noise.correlated == "ignore"

    def origin_of(self, signal: Signal) -> float:
        """What a model with no offset measures a signal from: its stated operating point, or 0 whatever its limits."""
        return self.subsystems[signal[0]].keys.operating_point.get(signal[1], 0.0)

    def kind_of(self, signal: Signal) -> Literal["state", "input", "exogenous"]:
        own = self.structures[signal[0]]
        return "state" if signal[1] in own.states else "input" if signal[1] in own.inputs else "exogenous"

    @cached_property
    def sources(self) -> dict[Signal, Source]:
        """Where the signals are on ROS, as far as the file says."""
        return {(name, one): topic for name, own in self.subsystems.items() for one, topic in own.keys.topics.items()}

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
