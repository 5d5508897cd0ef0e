"""Some subsystems as one linear system, put together from their sketches."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, diagonal, selectors, spans
from dhinf_ros._design.tuning.sketch import ANGLES, Sketch
from dhinf_ros._network.model import Network

_LEAST_NOISE = 1e-3  # of a signal's spread; a real sensor has some, though a simulated log may not


class Patch:
    """s+ = A s + B u for the subsystems `names`, in normalised units, while all others stay still.

    The *signals* are all logged states x and then all inputs u. The *vector* is s, u, and then the state and the
    inputs of each neighbour outside. `states` and `inputs` have the rows that pick each subsystem's out of it.
    """

    def __init__(self, network: Network, names: Sequence[str], sketches: Mapping[str, Sketch]) -> None:
        self.names = list(names)
        self.sketches = {name: sketches[name] for name in names}
        self._network = network
        sizes = {
            member: int(size)
            for name in names
            for member, size in zip((name, *network.graph[name]), sketches[name].sizes, strict=True)
        }
        self.outer = [name for name in sizes if name not in self.sketches]
        self.outer_edges = [(name, other) for name in names for other in network.graph[name] if other in self.outer]
        owns = [network.structures[name] for name in (*names, *self.outer)]
        inner, outer = owns[: len(names)], owns[len(names) :]
        order = [(own.name, kind) for some in (inner, outer) for kind in "su" for own in some]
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
        self.integrated = [self.x[name].start + int(state) for name in names for state in sketches[name].integrated]
        self.following = self.stacked("following")
        self.A, self.B = self.following[:, : self.size], self.following[:, self.size : self.size + self.m]

    def p_of(self, name: str) -> Array:
        """The rows that pick a subsystem's p out of the vector."""
        members = (name, *self._network.graph[name])
        heard = [members[int(j)] for j in self.sketches[name].hears]
        return np.vstack([*(self.states[member] for member in members), *(self.inputs[one] for one in (name, *heard))])

    def stacked(self, field: str) -> Array:
        """One of the sketches' matrices on p, for all subsystems, on the vector."""
        return np.vstack([getattr(sketch, field) @ self.p_of(name) for name, sketch in self.sketches.items()])

    def joined(self, field: str) -> Array:
        """One of the sketches' vectors, for all subsystems."""
        return np.concatenate([getattr(sketch, field) for sketch in self.sketches.values()])

    def of_signals(self, field: str) -> Array:
        """One of the sketches' vectors on a subsystem's x and u, in the order of the signals."""
        parts = [np.split(getattr(sketch, field), [len(sketch.noise)]) for sketch in self.sketches.values()]
        return np.concatenate([part[kind] for kind in (0, 1) for part in parts])

    @cached_property
    def noise(self) -> Array:
        """The innovation's size in each logged state."""
        return np.maximum(self.joined("noise"), _LEAST_NOISE * self.of_signals("spread")[: self.n])

    @cached_property
    def watched(self) -> Array:
        """The weighted outputs, as rows on x. Where nothing is weighted, x itself."""
        rows = [
            sketch.watched @ np.vstack([self._logged_of(member) for member in (name, *self._network.graph[name])])
            for name, sketch in self.sketches.items()
        ]
        watched = np.vstack(rows)[:, self.logged]
        return watched[watched.any(axis=1)] if watched.any() else np.eye(self.n)

    def _logged_of(self, name: str) -> Array:
        return self.states[name][-self._network.structures[name].n :]

    @cached_property
    def blocks(self) -> list[tuple[Array, Array]]:
        """Each uncertainty: R on all states, and H on the vector."""
        return [
            (self.states[name][:, : self.size].T @ R, H @ self.p_of(name))
            for name, sketch in self.sketches.items()
            for R, H in zip(sketch.blocks[::2], sketch.blocks[1::2], strict=True)
        ]

    @cached_property
    def Bw(self) -> Array:
        """From all disturbances to s."""
        return diagonal(*(sketch.Bw for sketch in self.sketches.values()))

    def heard_by(self, name: str) -> Array:
        """The rows that pick its members' states, on which a subsystem's gain acts, out of the vector."""
        return self.p_of(name)[: int(self.sketches[name].sizes.sum())]

    @cached_property
    def from_signals(self) -> Array:
        """(s, u) for the signals at each of the `ANGLES`, as (angles, s and u, signals)."""
        known = np.setdiff1d(np.arange(self.size), self.logged)
        signals = np.r_[self.logged, self.size : self.size + self.m]
        response = np.zeros((len(ANGLES), self.size + self.m, len(signals)), dtype=complex)
        response[:, signals] = np.eye(len(signals))
        shifted = np.exp(1j * ANGLES)[:, None, None] * np.eye(len(known)) - self.A[np.ix_(known, known)]
        response[:, known] = np.linalg.solve(shifted, self.following[np.ix_(known, signals)][None])
        return response

    @cached_property
    def innovations(self) -> Array:
        """The w that the signals need, on the fitted and on the richer model, as (2, angles, x, signals)."""
        ahead = np.exp(1j * ANGLES)[:, None, None] * np.eye(self.n, self.n + self.m)
        fitted = ahead - self.following[self.logged, : self.size + self.m] @ self.from_signals
        richer = fitted.copy()
        signals = np.r_[self.logged, self.size : self.size + self.m]
        for name, sketch in self.sketches.items():
            if sketch.richer.size:
                members = (name, *self._network.graph[name])
                picks = np.vstack([rows for one in members for rows in (self._logged_of(one), self.inputs[one])])
                prediction = (sketch.richer[0] + 1j * sketch.richer[1]) @ picks[:, signals]
                richer[:, self.x[name]] = ahead[:, self.x[name]] - prediction
        return np.array([fitted, richer])

    @cached_property
    def open_loop(self) -> Array:
        """x for the innovations and the inputs on the fitted model, as (angles, x, innovations and inputs)."""
        of_x, of_u = np.split(self.innovations[0], [self.n], axis=-1)
        return np.asarray(
            np.linalg.solve(of_x, np.concatenate([np.broadcast_to(np.eye(self.n), of_x.shape), -of_u], -1))
        )

    @staticmethod
    def around(time: Array | float, sizes: Array) -> Array:
        """The geometric mean of `sizes` (angles, ...) within about an octave of the frequency 1 / `time`.

        `time` is in samples, and may have the shape of the further axes. The mean smooths over resonances and zeros.
        """
        distances = np.log(ANGLES.reshape(-1, *[1] * (sizes.ndim - 1)) * time)
        weights = np.exp(-2 * distances**2) * np.gradient(np.log(ANGLES)).reshape(-1, *[1] * (sizes.ndim - 1)) + 1e-200
        return np.asarray(np.exp(np.sum(weights * np.log(sizes + 1e-150), axis=0) / np.sum(weights, axis=0)))
