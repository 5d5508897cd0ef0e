"""One subsystem's uncertain model as the LMIs take it: with its known states, in normalised units.

All units are powers of two, so the way back to the user's units is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, block, diagonal, power_of_two, spans
from dhinf_ros._network.model import Structure
from dhinf_ros._solver.site import Site, Steps
from dhinf_ros._uncertainty.fitting import Fit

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

    @property
    def n(self) -> int:
        return self.C.shape[-1]


@dataclass(frozen=True)
class LocalPlant:
    """x+ = Mhat p + R d + Bw w + Bv v with |d| <= |H p|, and z = Cz p, where p = (members' x, u).

    `members` are the subsystem, then its neighbours. `lower[k]` says whether it is the lower end of
    the edge to member k + 1. `given` holds further matrices that a design treats as data.
    """

    members: tuple[Member, ...]
    lower: tuple[bool, ...]
    degrees: tuple[int, ...]
    network_size: int
    Mhat: Array
    R: Array
    H: Array
    Bw: Array
    Bv: Array
    Cz: Array
    u_unit: Array
    d_unit: float
    w_unit: float
    z_unit: float
    given: dict[object, Array] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.members[0].name

    @property
    def n(self) -> int:
        return self.members[0].n

    @property
    def m(self) -> int:
        return len(self.u_unit)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each member's x, and then u, lies in p."""
        return spans([*(member.n for member in self.members), self.m])

    def in_units(self, x_factors: Sequence[Array], z_factor: float) -> "LocalPlant":
        """The same plant with each member's x, and z, counted in units that many times larger."""
        members = []
        for member, factor in zip(self.members, x_factors, strict=True):
            y_factor = power_of_two(np.abs(np.hstack([member.C * factor, member.Dv])).max(axis=1))
            C, Dv = member.C * factor / y_factor[:, None], member.Dv / y_factor[:, None]
            members.append(replace(member, C=C, Dv=Dv, x_unit=member.x_unit * factor, y_unit=member.y_unit * y_factor))
        x, p = x_factors[0][:, None], np.concatenate([*x_factors, np.ones(self.m)])
        return replace(
            self,
            members=tuple(members),
            Mhat=self.Mhat * p / x,
            R=self.R / x,
            H=self.H * p,
            Bw=self.Bw / x,
            Bv=self.Bv / x,
            Cz=self.Cz * p / z_factor,
            z_unit=self.z_unit * z_factor,
        )

    def with_given(self, given: Mapping[object, Array | float]) -> "LocalPlant":
        return replace(self, given=self.given | {key: np.atleast_2d(value) for key, value in given.items()})


def local_plants(site: Site, structures: Mapping[str, Structure], fits: Mapping[str, Fit]) -> Steps[list[LocalPlant]]:
    """Agree on units with the neighbours and the network, and express each hosted model in them."""
    own = {name: _units(structures[name], fits[name].magnitudes) for name in site.hosted}
    x_units = yield from site.share({name: x_unit for name, (x_unit, _) in own.items()})
    models = {name: _with_known_states(structures, name, fits[name]) for name in site.hosted}
    p_units = {
        name: np.concatenate([*(x_units[other] for other in (name, *structures[name].neighbors)), own[name][1]])
        for name in site.hosted
    }
    largest = yield from site.maximum(
        [
            max(1 / x_units[name][structures[name].known_states :].min() for name in site.hosted),
            max(np.abs(models[name][-1] * p_units[name]).max() for name in site.hosted),
        ]
    )
    w_unit, z_unit = 1 / float(largest[0]), float(power_of_two(largest[1]))
    numbers = {name: number for number, name in enumerate(structures)}
    members = {name: _member(structures[name], numbers[name], x_unit, w_unit) for name, x_unit in x_units.items()}
    plants = []
    for name in site.hosted:
        Mhat, R, H, Bw, Bv, Cz = models[name]
        neighbors, x_unit, p_unit = structures[name].neighbors, x_units[name][:, None], p_units[name]
        R, H = R / x_unit, H * p_unit
        d_unit = float(power_of_two(np.sqrt(np.abs(H).max() / np.abs(R).max()))) if R.any() else 1.0
        plants.append(
            LocalPlant(
                members=tuple(members[other] for other in (name, *neighbors)),
                lower=tuple(name < other for other in neighbors),
                degrees=tuple(len(structures[other].neighbors) for other in (name, *neighbors)),
                network_size=len(structures),
                Mhat=Mhat * p_unit / x_unit,
                R=R * d_unit,
                H=H / d_unit,
                Bw=Bw * w_unit / x_unit,
                Bv=Bv * w_unit / x_unit,
                Cz=Cz * p_unit / z_unit,
                u_unit=own[name][1],
                d_unit=d_unit,
                w_unit=w_unit,
                z_unit=z_unit,
            )
        )
    return plants


def _units(structure: Structure, magnitudes: Array) -> tuple[Array, Array]:
    units = power_of_two(magnitudes)
    x, u = units[: structure.n], units[structure.n :]
    if not structure.known_states:
        return x, u
    integrated = power_of_two(_INTEGRATED_SAMPLES * structure.integration @ np.abs(structure.C) @ x)
    return np.r_[integrated, u[: structure.input_delay * structure.m], x], u


def _member(structure: Structure, number: int, x_unit: Array, w_unit: float) -> Member:
    known = structure.known_states
    C = (diagonal(np.eye(known), structure.C) if known else structure.C) * x_unit
    Dv = np.zeros((len(C), structure.sensor_noises))
    Dv[known:] = structure.Dv * w_unit
    y_unit = power_of_two(np.abs(np.hstack([C, Dv])).max(axis=1))
    return Member(structure.name, number, C / y_unit[:, None], Dv / y_unit[:, None], x_unit, y_unit)


def _with_known_states(structures: Mapping[str, Structure], name: str, fit: Fit) -> tuple[Array, ...]:
    """Mhat, R, H, Bw, Bv and Cz in the user's units, for x = (integrators, delayed inputs, states)."""
    own, models = structures[name], fit.models
    members = [structures[other] for other in (name, *own.neighbors)]
    if not any(member.known_states for member in members):
        return models.center, models.R, models.H, np.eye(own.n), np.zeros((own.n, own.sensor_noises)), own.Cz
    *parts, u = np.split(
        np.eye(sum(member.known_states + member.n for member in members) + own.m),
        np.cumsum([member.known_states + member.n for member in members]),
    )
    integrators, delayed, x = np.split(parts[0], [len(own.integrators), own.known_states])
    states = np.vstack([part[member.known_states :] for part, member in zip(parts, members, strict=True)])
    acting = np.vstack([states, delayed if own.input_delay else u])
    Mhat = np.vstack([integrators + own.integration @ own.C @ x, u[: len(delayed)], models.center @ acting])
    Bw = np.eye(own.known_states + own.n)[:, own.known_states :]
    Bv = block([[own.integration @ own.Dv], [np.zeros((len(delayed) + own.n, own.sensor_noises))]])
    Cz = np.vstack([own.Cz @ np.vstack([states, u]), own.integral_weights @ integrators])
    return Mhat, Bw @ models.R, models.H @ acting, Bw, Bv, Cz
