"""The state of a subsystem's fitted model, from its own and its neighbours' signals."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel


class Observer:
    """Runs the model's `Filters` on the signals themselves, whereas Theta's run on deviations. `vector` is their v."""

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self.vector = model.now.filters.start.copy()
        self._unbroken = 0

    @property
    def is_settled(self) -> bool:
        """Whether the filters have forgotten their start, and any gap."""
        return self._unbroken >= self._model.now.filters.settling

    def start(self, x: Array, u: Array, exogenous: Array) -> None:
        """As if the members' states `x`, their inputs `u` and the exogenous signals had been so for ever."""
        filters, vector = self._model.now.filters, self.vector
        vector[filters.u] = u
        vector[filters.filtered] = 0
        self._take(x, exogenous)
        self._unbroken = 0
        decay = np.eye(len(filters.filtered)) - filters.update[:, filters.filtered]
        vector[filters.filtered] = np.linalg.solve(decay, filters.update @ vector)

    def advance(self, x: Array, exogenous: Array, exact: bool) -> None:
        """To the next sample, under the inputs in `vector`. Any signal that is unknown keeps its last value."""
        filters = self._model.now.filters
        self.vector[filters.filtered] = filters.update.dot(self.vector)
        is_known = self._take(x, exogenous)
        self._unbroken = self._unbroken + 1 if exact and is_known else 0

    def note_gap(self) -> None:
        """The input in `vector` may not be the one that acted."""
        self._unbroken = 0

    def _take(self, x: Array, exogenous: Array) -> bool:
        """Return whether every signal is known."""
        filters = self._model.now.filters
        is_known = self._put(filters.x, x)
        if len(exogenous) != len(filters.exogenous):
            return False
        return (not len(exogenous) or self._put(filters.exogenous, exogenous)) and is_known

    def _put(self, places: Array, values: Array) -> bool:
        finite = np.isfinite(values)
        self.vector[places[finite]] = values[finite]
        return bool(finite.all())
