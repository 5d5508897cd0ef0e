"""The regressor p of a subsystem's model x+ = M p + w. Only this module knows the order of its entries."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._network.model import Structure

PartOf = Callable[[Structure], Array]
"""Gives a subsystem's part of p: a vector, or a matrix with a row for each entry."""


class Regressor:
    """p holds each member's logged states and memory, and then each driver's acting input.

    The `members` are the subsystem and its coupled neighbours. The `drivers` are the subsystem and the neighbours whose
    inputs act on it within a sample. `x`, `memory` and `u` locate the parts, by subsystem.
    """

    def __init__(self, structures: Mapping[str, Structure], name: str) -> None:
        self.own = structures[name]
        self.members = [
            structures[member] for member in (name, *self.own.neighbors) if member not in self.own.uncoupled
        ]
        self.drivers = [structures[driver] for driver in (name, *self.own.memory.coupled)]
        sizes = [size for member in self.members for size in (member.n, member.memory_size)]
        places = iter(spans([*sizes, *(driver.m for driver in self.drivers)]))
        self.x: dict[str, slice] = {}
        self.memory: dict[str, slice] = {}
        for member in self.members:
            self.x[member.name] = next(places)
            self.memory[member.name] = next(places)
        self.u = {driver.name: next(places) for driver in self.drivers}
        self.size = self.u[self.drivers[-1].name].stop

    @property
    def filtered(self) -> bool:
        """Whether p holds the states of any memory."""
        return any(member.memory_size for member in self.members)

    def stack(self, states: PartOf, memory: PartOf, acting: PartOf) -> Array:
        """p from its parts. `memory` is asked only of members that have one."""
        parts = []
        for member in self.members:
            parts.append(states(member))
            if member.memory_size:
                parts.append(memory(member))
        return np.concatenate([*parts, *map(acting, self.drivers)])

    def from_known_states(self, x: Mapping[str, Array], known: Mapping[str, Array], u: Mapping[str, Array]) -> Array:
        """p from each member's logged and known states, and the commands of the drivers that have no delay."""
        return self.stack(
            lambda member: x[member.name],
            lambda member: known[member.name][member.known.memory],
            lambda driver: driver.known.acting_k @ known[driver.name] if driver.delay else u[driver.name],
        )

    def signal_of_each_entry(self) -> list[tuple[str, str]]:
        """The (subsystem, signal) that each entry of p is made from."""
        signals = []
        for member in self.members:
            signals += [(member.name, state) for state in member.states]
            filtered = member.states + member.inputs
            signals += [(member.name, signal) for signal in filtered for _ in range(member.memory.bank.order)]
        return signals + [(driver.name, signal) for driver in self.drivers for signal in driver.inputs]

    def at_rest(self, value_of: Callable[[tuple[str, str]], float]) -> Array:
        """p while each signal stays at its value."""
        values = np.array([value_of(signal) for signal in self.signal_of_each_entry()], dtype=float)
        if not self.filtered:
            return values
        return values * self.stack(
            lambda member: np.ones(member.n),
            lambda member: np.tile(member.memory.bank.at_rest, member.n + member.m),
            lambda driver: np.ones(driver.m),
        )

    def held(self, signals: Sequence[tuple[str, str]]) -> Array:
        """p while one of these (subsystem, signal) stays at 1 and all else at 0, as (p, signals)."""
        columns = [self.at_rest(partial(operator.eq, signal)) for signal in signals]
        return np.reshape(columns, (len(signals), self.size)).T

    def entries_of(self, signal: tuple[str, str]) -> Array:
        """Those of p that are made from this (subsystem, signal)."""
        return np.flatnonzero([one == signal for one in self.signal_of_each_entry()])

    def actuator_entries(self) -> list[Array]:
        """For each actuator that the model depends on, the entries of p that its input drives."""
        entries = [self.entries_of((member.name, signal)) for member in self.members for signal in member.inputs]
        return [own for own in entries if len(own)]
