"""One subsystem's uncertain model as the LMIs take it: with its known states, in normalised units.

All units are powers of two, so the way back to the user's units is exact.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, diagonal, power_of_two, selectors, spans, symmetric, triangle
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._identification.sets.consistency import actuator_errors
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._network.model import Structure
from dhinf_ros._network.regressor import Regressor

_INTEGRATED_SAMPLES = 8


@dataclass(frozen=True)
class Member:
    """A subsystem as itself and its neighbours see it: y = C x + Dv v, with the known states first in x and y."""

    name: str
    number: int
    C: Array
    Dv: Array
    x_unit: Array
    y_unit: Array
    u_unit: Array

    @property
    def n(self) -> int:
        return self.C.shape[-1]

    @property
    def m(self) -> int:
        return len(self.u_unit)


@dataclass(frozen=True)
class Uncertainty:
    """Adds R d to the next state, for any d with no more energy than H p. In the user's units, d is `unit` d."""

    R: Array
    H: Array
    unit: float = 1.0

    def in_unit(self, factor: float) -> "Uncertainty":
        """The same, with d counted in a unit that many times larger."""
        return Uncertainty(self.R * factor, self.H / factor, self.unit * factor)

    def even(self) -> "Uncertainty":
        """The same, with d counted in a unit that makes R and H alike in size."""
        ratio = np.abs(self.H).max() / np.abs(self.R).max() if self.R.any() else 1.0
        return self.in_unit(float(power_of_two(np.sqrt(ratio))))


@dataclass(frozen=True)
class LocalPlant:
    """x+ = Mhat p + R d + Bw w + Bv v with |d| <= |H p|, and z = Cz p, where p = (members' x, u, heard inputs).

    `members` are the subsystem, then its neighbours. `lower[k]` says whether it is the lower end of the edge to
    member k + 1. It `hears` the inputs of some members within the sample, and `tells` its own to some. The first of
    the `blocks` is the consistency set, and any others are the actuators' errors. `given` holds further matrices
    that a design treats as data.
    """

    members: tuple[Member, ...]
    lower: tuple[bool, ...]
    hears: tuple[int, ...]
    tells: tuple[int, ...]
    degrees: tuple[int, ...]
    network_size: int
    Mhat: Array
    blocks: tuple[Uncertainty, ...]
    Bw: Array
    Bv: Array
    Cz: Array
    w_unit: float
    z_unit: float
    given: dict[Any, Array] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.members[0].name

    @property
    def n(self) -> int:
        return self.members[0].n

    @property
    def m(self) -> int:
        return self.members[0].m

    @property
    def u_unit(self) -> Array:
        return self.members[0].u_unit

    @property
    def models(self) -> Uncertainty:
        """That of the consistency set."""
        return self.blocks[0]

    @cached_property
    def parts(self) -> list[slice]:
        """Where each member's x, and then u, lies in p."""
        return spans([*(member.n for member in self.members), self.m])

    @property
    def shape(self) -> Hashable:
        """As `Data.shape`."""
        sizes = tuple((member.C.shape, member.Dv.shape, member.m) for member in self.members)
        given = tuple((key, value.shape) for key, value in self.given.items())
        blocks = tuple((block.R.shape, block.H.shape) for block in self.blocks)
        return self.lower, self.hears, self.tells, sizes, self.Cz.shape, self.Bw.shape, blocks, given

    @property
    def p_unit(self) -> Array:
        inputs = [self.members[j].u_unit for j in (0, *self.hears)]
        return np.concatenate([*(member.x_unit for member in self.members), *inputs])

    def edge_signal(self, j: int) -> Array:
        """The rows on p for the edge to member j: each end's x, and its u if the other hears it, lower end first."""
        picks = selectors(*(member.n for member in self.members), *(self.members[k].m for k in (0, *self.hears)))
        inputs = dict(zip((0, *self.hears), picks[len(self.members) :], strict=True))
        ours = [picks[0], inputs[0]] if j in self.tells else [picks[0]]
        theirs = [picks[j], inputs[j]] if j in self.hears else [picks[j]]
        return np.vstack(ours + theirs if self.lower[j - 1] else theirs + ours)

    def in_units(self, x_factors: Sequence[Array], z_factor: float) -> "LocalPlant":
        """The same plant with each member's x, and z, counted in units that many times larger."""
        members = []
        for member, factor in zip(self.members, x_factors, strict=True):
            y_factor = power_of_two(np.abs(np.hstack([member.C * factor, member.Dv])).max(axis=1))
            C, Dv = member.C * factor / y_factor[:, None], member.Dv / y_factor[:, None]
            members.append(replace(member, C=C, Dv=Dv, x_unit=member.x_unit * factor, y_unit=member.y_unit * y_factor))
        x = x_factors[0][:, None]
        p = np.concatenate([*x_factors, np.ones(self.Mhat.shape[-1] - self.parts[-1].start)])
        return replace(
            self,
            members=tuple(members),
            Mhat=self.Mhat * p / x,
            blocks=tuple(replace(block, R=block.R / x, H=block.H * p) for block in self.blocks),
            Bw=self.Bw / x,
            Bv=self.Bv / x,
            Cz=self.Cz * p / z_factor,
            z_unit=self.z_unit * z_factor,
        )

    def with_given(self, given: Mapping[object, Array | float]) -> "LocalPlant":
        return replace(self, given=self.given | {key: np.atleast_2d(value) for key, value in given.items()})


def local_plants(
    site: Site, structures: Mapping[str, Structure], fits: Mapping[str, Fit], margin: float = 0.0, priced: bool = False
) -> Steps[list[LocalPlant]]:
    """Agree on units with the neighbours and the network, and express each hosted model in them.

    If they are `priced`, z also holds the commands' weighted moves. A proof with those rows holds without them too.
    """
    shared = yield from site.share({name: _units(structures[name], fits[name].magnitudes) for name in site.hosted})
    x_units = {name: units[: len(units) - structures[name].m] for name, units in shared.items()}
    u_units = {name: units[len(x_units[name]) :] for name, units in shared.items()}
    models = {name: _Extended(structures, name, fits[name], margin, priced) for name in site.hosted}
    p_units = {
        name: np.concatenate(
            [
                *(x_units[other] for other in (name, *structures[name].neighbors)),
                *(u_units[other] for other in (name, *model.heard)),
            ]
        )
        for name, model in models.items()
    }
    largest = yield from site.maximum(
        [
            max(1 / x_units[name][structures[name].known_size :].min() for name in site.hosted),
            max(np.abs(models[name].Cz * p_units[name]).max() for name in site.hosted),
        ]
    )
    w_unit, z_unit = 1 / float(largest[0]), float(power_of_two(largest[1]))
    numbers = {name: number for number, name in enumerate(structures)}
    members = {name: _member(structures[name], numbers[name], x_units[name], u_units[name], w_unit) for name in shared}
    plants = []
    for name, model in models.items():
        own, x_unit, p_unit = structures[name], x_units[name][:, None], p_units[name]
        neighbors = list(enumerate((structures[other] for other in own.neighbors), 1))
        plants.append(
            LocalPlant(
                members=tuple(members[other] for other in (name, *own.neighbors)),
                lower=tuple(name < other for other in own.neighbors),
                hears=tuple(j for j, other in neighbors if own.hears_input_of(other)),
                tells=tuple(j for j, other in neighbors if other.hears_input_of(own)),
                degrees=(len(neighbors), *(len(other.neighbors) for _, other in neighbors)),
                network_size=len(structures),
                Mhat=model.Mhat * p_unit / x_unit,
                blocks=tuple(Uncertainty(R / x_unit, H * p_unit).even() for R, H in model.blocks),
                Bw=model.Bw * w_unit / x_unit,
                Bv=model.Bv * w_unit / x_unit,
                Cz=model.Cz * p_unit / z_unit,
                w_unit=w_unit,
                z_unit=z_unit,
            )
        )
    return plants


def unscaled(form: Array, units: Array) -> Array:
    """A quadratic form on signals in these `units`, as one in the user's units."""
    return symmetric(form / units / units[:, None])


def _units(own: Structure, magnitudes: Array) -> Array:
    """Of the known states, the logged states and the inputs. A filter's states take the unit of what drives it."""
    units = power_of_two(magnitudes)
    if not own.known_size:
        return units
    y, u = np.abs(own.C) @ units[: own.n], units[own.n :]
    known = [_INTEGRATED_SAMPLES * own.sample_time * y[[output for output, _ in own.integrators]]]
    for weighting in own.weightings:
        from_outputs = sum(np.abs(row).sum() for row in weighting.from_outputs.values()) * y.max()
        if weighting.from_outputs.keys() == {own.name}:
            from_outputs = np.abs(weighting.from_outputs[own.name]) @ y
        known.append(np.full(len(weighting.A), from_outputs + np.abs(weighting.from_inputs) @ u))
    for index, _ in own.leader.pairs if own.leader else ():
        known.append(np.full(own.memory.bank.order, y[own.integrators[index][0]]))
    known += [np.tile(u, own.past_inputs), np.repeat(units, own.memory.bank.order)]
    return np.concatenate([power_of_two(np.concatenate(known)), units])


def _member(own: Structure, number: int, x_unit: Array, u_unit: Array, w_unit: float) -> Member:
    known = own.known_size
    C = (diagonal(np.eye(known), own.C) if known else own.C) * x_unit
    Dv = np.zeros((len(C), own.sensor_noises))
    Dv[known:] = own.Dv * w_unit
    y_unit = power_of_two(np.abs(np.hstack([C, Dv])).max(axis=1))
    return Member(own.name, number, C / y_unit[:, None], Dv / y_unit[:, None], x_unit, y_unit, u_unit)


class _Extended:
    """A subsystem's model in the user's units, on states that are each member's (known states, logged states)."""

    def __init__(self, structures: Mapping[str, Structure], name: str, fit: Fit, margin: float, priced: bool) -> None:
        regressor, own, models = Regressor(structures, name), structures[name], fit.models
        members = [structures[member] for member in (name, *own.neighbors)]
        self.heard = [other.name for other in members[1:] if own.hears_input_of(other)]
        commanding = [own, *(other for other in members if other.name in self.heard)]
        sizes = [size for member in members for size in (member.known_size, member.n)]
        picks = selectors(*sizes, *(member.m for member in commanding))
        known = {member.name: picks[2 * j] for j, member in enumerate(members)}
        x = {member.name: picks[2 * j + 1] for j, member in enumerate(members)}
        u = {member.name: picks[len(sizes) + j] for j, member in enumerate(commanding)}
        p = regressor.from_known_states(x, known, u)
        y = {member.name: member.C @ x[member.name] for member in members}
        self.Mhat = np.vstack([own.known.following(known[name], y, u[name]), models.center @ p])
        self.Bw = np.eye(own.known_size + own.n)[:, own.known_size :]
        self.Bv = np.vstack([own.known.By[name] @ own.Dv, np.zeros((own.n, own.sensor_noises))])
        self.Cz = own.known.z_k @ known[name] + own.known.z_direct @ np.vstack([*x.values(), u[name]])
        if priced and own.memory.move_weights:
            moves = u[name] - known[name][own.known.delayed][: own.m]
            self.Cz = np.vstack([self.Cz, np.diag(own.memory.move_weights) @ moves])
        self.blocks = [(self.Bw @ models.R, models.H @ p)]
        for R, H in actuator_errors(regressor, models) if margin else ():
            self.blocks.append((self.Bw @ R, _without_spare_rows(margin * H @ p)))


def _without_spare_rows(H: Array) -> Array:
    """The same H'H, with no more rows than H has columns in use."""
    used = np.flatnonzero(H.any(axis=0))
    smaller = np.zeros((min(len(H), len(used)), H.shape[1]))
    smaller[:, used] = triangle(H[:, used])
    return smaller
