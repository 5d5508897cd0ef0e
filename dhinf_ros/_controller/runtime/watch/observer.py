"""The state of a subsystem's fitted model, from its own and its neighbours' signals."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.local import LocalController
from dhinf_ros._network.regressor import Regressor


class Observer:
    """Runs the members' delays and memories on the signals themselves, whereas Theta's run on deviations.

    `vector` holds the state in the order of `fitted_model`, the members' inputs, the exogenous signals with their
    memory, and a 1. The slices and indices `state`, `x` and `u` locate parts of it. `regressors` are the rows that
    give p and the exogenous regressors. It is `settled` once the filters have forgotten their start, and any gap.
    """

    def __init__(self, part: LocalController) -> None:
        own, test = part.structure, part.noise_test
        members = {name: one.plain() for name, one in part.structures.items()}
        bank = own.memory.bank
        exogenous = (len(test.origin) - part.regressor.size) // (1 + bank.order) if test else 0
        sizes = [size for one in members.values() for size in (one.known_size, one.n)]
        *picks, e, remembered, _ = selectors(
            *sizes, *(one.m for one in members.values()), exogenous, exogenous * bank.order, 1
        )
        known, x = (dict(zip(members, picks[first : len(sizes) : 2], strict=True)) for first in (0, 1))
        u = dict(zip(members, picks[len(sizes) :], strict=True))

        self.regressors = np.vstack([Regressor(members, own.name).from_known_states(x, known, u), e, remembered])
        filtered = [one.known.following(known[name], {name: one.C @ x[name]}, u[name]) for name, one in members.items()]
        filtered.append(
            np.kron(np.eye(exogenous), bank.A) @ remembered + np.kron(np.eye(exogenous), bank.B[:, None]) @ e
        )
        self._update = np.vstack(filtered)

        def places(*rows: Array) -> Array:
            return np.asarray(np.vstack(rows).argmax(axis=1))

        self._filters, self._e = places(*known.values(), remembered), places(e)
        self.state, self.x, self.u = slice(sum(sizes)), places(*x.values()), places(*u.values())
        self.vector = np.zeros(self._update.shape[1])
        self.vector[-1] = 1
        if test:
            self.vector[self._e] = test.origin[part.regressor.size :][:exogenous]
        self._settling = 1 + max(
            one.delay + one.memory.bank.settling(_thresholds.FORGOTTEN) for one in members.values()
        )
        self._clean = 0

    @property
    def settled(self) -> bool:
        return self._clean >= self._settling

    def start(self, x: Array, u: Array, exogenous: Array) -> None:
        """As if the signals had been at these values for ever."""
        vector, filters = self.vector, self._filters
        vector[self.u], vector[filters] = u, 0
        self._take(x, exogenous)
        self._clean = 0
        vector[filters] = np.linalg.solve(np.eye(len(filters)) - self._update[:, filters], self._update @ vector)

    def advance(self, x: Array, exogenous: Array, exact: bool) -> None:
        """To the next sample, under the inputs in `vector`. Any signal that is unknown keeps its last value."""
        self.vector[self._filters] = self._update.dot(self.vector)
        is_known = self._take(x, exogenous)
        self._clean = self._clean + 1 if exact and is_known else 0

    def doubt(self) -> None:
        """The input in `vector` may not be the one that acted."""
        self._clean = 0

    def _take(self, x: Array, exogenous: Array) -> bool:
        is_known = len(exogenous) == len(self._e)
        for places, values in ((self.x, x), (self._e, exogenous))[: 1 + (is_known and len(exogenous) > 0)]:
            finite = np.isfinite(values)
            self.vector[places[finite]] = values[finite]
            is_known &= bool(finite.all())
        return is_known
