"""All that one subsystem tells its group, as plain arrays in the normalised units of its `LocalPlant`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, diagonal, packed, spans, unpacked
from dhinf_ros._controller.local import LocalController
from dhinf_ros._distributed.groups import Groups, gathered
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.survey import Survey
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._network.model import Network, Structure

ANGLES = np.concatenate([np.geomspace(2e-4, 0.4, 44, endpoint=False), np.linspace(0.4, np.pi, 28)])
"""The frequencies at which a loop is shaped, in radians a sample. The first stands for the steady state."""

_SPREADS = 4  # the range of an input that has no limits, as that of its log


class SubsystemModel(NamedTuple):
    """s+ = next_state p + Bw w + sum_k R_k d_k with |d_k| <= |H_k p|, and the performance output is `z` p.

    p holds its members' states, its own m inputs, and the inputs of the members that it `hears`. The members are the
    subsystem and then its neighbours, and the last n of its states s are the logged ones, x.

    Attributes:
        sizes: (members,) The number of states of each.
        Cx: (outputs, members' x) The weighted outputs, with no filter.
        richer: (2, angles, n, members' x and u) The real and the imaginary part of the richer model's prediction at
            the `ANGLES`. It is empty where there is no such model.
        noise: (n,) The innovation's size.
        x_spread: (n,) That in the log, and `u_spread` (m,) likewise.
        state_units: (states,) One normalised unit in the user's units, and `u_units` (m,) likewise.
        ranges: (m,) That of each input.
        integrated: The places in x that have an integrator.
        time: Its response time in samples, and `quickest` the least that it may have.
        gain: (m, members' states) The gain if that is to be kept, or else empty.
        blocks: R and H of each uncertainty in turn, the set first.
    """

    next_state: Array
    z: Array
    Bw: Array
    sizes: Array
    hears: Array
    Cx: Array
    richer: Array
    noise: Array
    x_spread: Array
    u_spread: Array
    state_units: Array
    u_units: Array
    ranges: Array
    integrated: Array
    time: Array
    quickest: Array
    gain: Array
    blocks: tuple[Array, ...]


def model_of(
    network: Network,
    structures: Mapping[str, Structure],
    plant: LocalPlant,
    response_time: float,
    fit: Fit,
    survey: Survey | None = None,
    kept: LocalController | None = None,
) -> SubsystemModel:
    """With the gain of `kept`, if that is given."""
    own = structures[plant.name]
    members = [structures[seen.name] for seen in plant.members]
    x_units = [seen.x_unit[member.known_size :] for member, seen in zip(members, plant.members, strict=True)]
    Cx = own.Cz[:, : own.Cz.shape[1] - own.m] * np.concatenate(x_units)
    low, high = network.subsystems[own.name].limits(own.inputs)
    spread = np.where(fit.magnitudes > 0, fit.magnitudes, np.r_[x_units[0], plant.u_unit])
    noise = np.linalg.norm(fit.noise_test.level, axis=1) if fit.noise_test else np.zeros(own.n)
    richer = np.empty(0)
    if survey and survey.richer:
        noise = survey.richer.noise
        signals = [(member.name, signal) for member in members for signal in member.states + member.inputs]
        picks = np.array([[known == signal for signal in signals] for known in survey.richer.signals], dtype=float)
        scales = np.concatenate(
            [unit for x, seen in zip(x_units, plant.members, strict=True) for unit in (x, seen.u_unit)]
        )
        response = survey.richer.response(np.exp(1j * ANGLES)) @ picks * scales / x_units[0][:, None]
        richer = np.array([response.real, response.imag])
    return SubsystemModel(
        next_state=plant.Mhat,
        z=plant.Cz,
        Bw=plant.Bw,
        sizes=np.array([seen.n for seen in plant.members]),
        hears=np.array(plant.hears),
        Cx=Cx[Cx.any(axis=1)],
        richer=richer,
        noise=noise / x_units[0],
        x_spread=spread[: own.n] / x_units[0],
        u_spread=spread[own.n :] / plant.u_unit,
        u_units=plant.u_unit,
        state_units=plant.members[0].x_unit,
        ranges=np.where(np.isfinite(high - low), high - low, _SPREADS * spread[own.n :]) / plant.u_unit,
        integrated=np.array([own.C[output].argmax() for output, _ in own.integrators]),
        time=np.array(response_time / own.sample_time),
        quickest=np.array(_thresholds.QUICKEST + own.delay),
        gain=gain_of(kept, plant, structures) if kept else np.empty(0),
        blocks=tuple(matrix for block in plant.blocks for matrix in (block.R, block.H)),
    )


def gain_of(
    part: LocalController, plant: LocalPlant, structures: Mapping[str, Structure], missing: tuple[str, ...] = ()
) -> Array:
    """That of a static Theta, on the states of the plant's members, in its units.

    The plant's `structures` may have leaders that the part's lack. The gain on their memory is then zero.
    """
    own = part.structure
    theta = part.thetas[missing]
    known, *messages, y = spans([part.order, *part.receives, len(own.C)])
    rows = theta[len(theta) - own.m :]
    gains = [np.hstack([rows[:, known], rows[:, y]]), *(rows[:, message] for message in messages)]
    on_states = {
        name: gain @ diagonal(np.eye(member.known_size), member.C)
        for gain, (name, member) in zip(gains, part.structures.items(), strict=True)
    }
    for name, member in part.structures.items():
        if name in structures and structures[name].leader and not member.leader:
            places = [member.known.of_leader.start] * structures[name].leaders_memory_size
            on_states[name] = np.insert(on_states[name], places, 0, axis=1)
    blocks = [on_states.get(seen.name, np.zeros((own.m, seen.n))) * seen.x_unit for seen in plant.members]
    return np.asarray(np.hstack(blocks) / plant.u_unit[:, None])


def models_around(site: Site, groups: Groups, own: Mapping[str, SubsystemModel]) -> Steps[dict[str, SubsystemModel]]:
    """Those of the hosted subsystems' groups, and of their neighbours."""

    def decode(_: str, message: Array) -> SubsystemModel:
        arrays = unpacked(message)
        plain = SubsystemModel._fields.index("blocks")
        return SubsystemModel._make([*arrays[:plain], tuple(arrays[plain:])])

    return gathered(site, groups, own, lambda one: packed([*one[:-1], *one.blocks]), decode, with_neighbors=True)
