"""Some subsystems as one linear system, put together from their models."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, diagonal, selectors, spans
from dhinf_ros._design.tuning.subsystem_model import ANGLES, SubsystemModel
from dhinf_ros._network.model import Network

_LEAST_NOISE = 1e-3  # of a signal's spread; a real sensor has some, though a simulated log may not


class Subnetwork:
    """s+ = A s + B u for the subsystems `names`, in normalised units, while all others stay still.

    The *signals* are all logged states x and then all inputs u. The *vector* is s, u, and then the state and the
    inputs of each neighbour outside. Fields that a `SubsystemModel` has too are those of all, joined.

    Attributes:
        size: The length of s, as `n` is that of x and `m` that of u. `s`, `x` and `u` have each subsystem's slice.
        states: The rows that pick each subsystem's s out of the vector, and `inputs` those for its u.
        logged: (n,) The places of x in s.
    """

    def __init__(self, network: Network, names: Sequence[str], models: Mapping[str, SubsystemModel]) -> None:
        self.names = list(names)
        self.models = {name: models[name] for name in names}
        self._network = network
        sizes = {
            member: int(size)
            for name in names
            for member, size in zip((name, *network.graph[name]), models[name].sizes, strict=True)
        }
        outer = [name for name in sizes if name not in self.models]
        self.outer_edges = [(name, other) for name in names for other in network.graph[name] if other in outer]
        owns = [network.structures[name] for name in (*names, *outer)]
        inner = owns[: len(names)]
        order = [(own.name, kind) for some in (inner, owns[len(names) :]) for kind in "su" for own in some]
        lengths = [sizes[name] if kind == "s" else network.structures[name].m for name, kind in order]
        picks = dict(zip(order, selectors(*lengths), strict=True))
        self.states = {own.name: picks[own.name, "s"] for own in owns}
        self.inputs = {own.name: picks[own.name, "u"] for own in owns}
        self.size = sum(sizes[name] for name in names)
        self.n = sum(own.n for own in inner)
        self.m = sum(own.m for own in inner)
        self.s = dict(zip(names, spans(sizes[name] for name in names), strict=True))
        self.x = dict(zip(names, spans(own.n for own in inner), strict=True))
        self.u = dict(zip(names, spans(own.m for own in inner), strict=True))
        self.logged = np.concatenate([np.arange(self.s[own.name].stop)[-own.n :] for own in inner])
        self.integrated = [self.x[name].start + int(state) for name in names for state in models[name].integrated]
        self.next_state = np.vstack([model.next_state @ self.p_of(name) for name, model in self.models.items()])
        self.z = np.vstack([model.z @ self.p_of(name) for name, model in self.models.items()])
        self.A, self.B, _ = np.hsplit(self.next_state, [self.size, self.size + self.m])
        self.Bw = diagonal(*(models[name].Bw for name in names))
        self.ranges = np.concatenate([models[name].ranges for name in names])
        self.slowness = np.concatenate([network.subsystems[name].slowness for name in names])
        self.state_units = np.concatenate([models[name].state_units for name in names])
        self.x_spread = np.concatenate([models[name].x_spread for name in names])
        self.u_spread = np.concatenate([models[name].u_spread for name in names])
        self.noise = np.maximum(np.concatenate([models[name].noise for name in names]), _LEAST_NOISE * self.x_spread)
        self._signals = np.r_[self.logged, self.size : self.size + self.m]

    def p_of(self, name: str) -> Array:
        """The rows that pick a subsystem's p out of the vector."""
        members = (name, *self._network.graph[name])
        heard = [members[int(j)] for j in self.models[name].hears]
        return np.vstack([*(self.states[member] for member in members), *(self.inputs[one] for one in (name, *heard))])

    @cached_property
    def Cx(self) -> Array:
        """The weighted outputs, as rows on x. Where nothing is weighted, x itself."""
        rows = [
            model.Cx @ np.vstack([self._logged_of(member) for member in (name, *self._network.graph[name])])
            for name, model in self.models.items()
        ]
        Cx = np.vstack(rows)[:, self.logged]
        return Cx[Cx.any(axis=1)] if Cx.any() else np.eye(self.n)

    def _logged_of(self, name: str) -> Array:
        return self.states[name][-self._network.structures[name].n :]

    @cached_property
    def blocks(self) -> list[tuple[Array, Array]]:
        """Each uncertainty: R on all states, and H on the vector."""
        return [
            (self.states[name][:, : self.size].T @ R, H @ self.p_of(name))
            for name, model in self.models.items()
            for R, H in zip(model.blocks[::2], model.blocks[1::2], strict=True)
        ]

    def heard_by(self, name: str) -> Array:
        """The rows that pick its members' states, on which a subsystem's gain acts, out of the vector."""
        return self.p_of(name)[: int(self.models[name].sizes.sum())]

    @cached_property
    def from_signals(self) -> Array:
        """(s, u) for the signals at each of the `ANGLES`, as (angles, s and u, signals)."""
        known = np.setdiff1d(np.arange(self.size), self.logged)
        response = np.zeros((len(ANGLES), self.size + self.m, self.n + self.m), dtype=complex)
        response[:, self._signals] = np.eye(self.n + self.m)
        shifted = np.exp(1j * ANGLES)[:, None, None] * np.eye(len(known)) - self.A[np.ix_(known, known)]
        response[:, known] = np.linalg.solve(shifted, self.next_state[np.ix_(known, self._signals)][None])
        return response

    @cached_property
    def innovations(self) -> Array:
        """D in w = D (x, u), on the fitted and on the richer model, as (2, angles, n, n + m)."""
        ahead = np.exp(1j * ANGLES)[:, None, None] * np.eye(self.n, self.n + self.m)
        fitted = ahead - self.next_state[self.logged, : self.size + self.m] @ self.from_signals
        richer = fitted.copy()
        for name, model in self.models.items():
            if model.richer.size:
                members = (name, *self._network.graph[name])
                picks = np.vstack([rows for one in members for rows in (self._logged_of(one), self.inputs[one])])
                prediction = (model.richer[0] + 1j * model.richer[1]) @ picks[:, self._signals]
                richer[:, self.x[name]] = ahead[:, self.x[name]] - prediction
        return np.array([fitted, richer])

    @cached_property
    def open_loop(self) -> Array:
        """The fitted model's transfer matrix from u to x, as (angles, n, m)."""
        of_x, of_u = np.split(self.innovations[0], [self.n], axis=-1)
        return np.asarray(np.linalg.solve(of_x, -of_u))


def band_mean(time: Array | float, sizes: Array) -> Array:
    """The geometric mean of `sizes` (angles, ...) within about an octave of the frequency 1 / `time`.

    `time` is in samples, and may have the shape of the further axes. The mean smooths over resonances and zeros.
    """
    angles = ANGLES.reshape(-1, *[1] * (sizes.ndim - 1))
    weights = np.exp(-2 * np.log(angles * time) ** 2) * np.gradient(np.log(angles), axis=0) + 1e-200
    return np.asarray(np.exp(np.sum(weights * np.log(sizes + 1e-150), axis=0) / np.sum(weights, axis=0)))
