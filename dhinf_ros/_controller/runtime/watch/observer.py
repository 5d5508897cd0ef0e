"""The state of a subsystem's fitted model, from its own and its neighbours' signals."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel

_FORGETTING = 20  # response times


class Observer:
    """Runs the model's `Filters` on the signals themselves, whereas Theta's run on deviations. `vector` is their v."""

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        self.vector = model.now.filters.start.copy()
        self._unbroken = 0
        self._prediction: Array | None = None
        self._bias: Array | float = 0.0
        self._fed = np.zeros(model.now.structure.n)
        self._fed_by: Array | float = 0.0

    def predicted(self) -> Array:
        """The subsystem's next states, under the inputs in `vector`."""
        if self._prediction is None:
            return np.asarray(self._model.prediction().dot(self.vector))
        return np.asarray(self._prediction.dot(self.vector) + self._bias)

    def fed(self) -> Array:
        """The share of the exogenous signals in that prediction, but for a constant."""
        filters = self._model.now.filters
        exogenous = slice(filters.state.stop + len(filters.u), -1)
        prediction = self._model.prediction() if self._prediction is None else self._prediction
        self._fed = self._fed + prediction[:, exogenous].dot(self.vector[exogenous] - self._fed_by)
        self._fed_by = self.vector[exogenous].copy()
        return self._fed

    def _follow_schedule(self, x: Array) -> None:
        """A scheduled model predicts increments. What it has missed on its way through the range is no load."""
        predicted, self._prediction = self.predicted(), self._model.prediction()
        missed = (x[: len(predicted)] - predicted) / (_FORGETTING * self._model.now.scales.response)
        self._bias = predicted + missed - self._prediction.dot(self.vector)

    @property
    def is_settled(self) -> bool:
        """Whether the filters have forgotten their start, and any gap."""
        return self._unbroken >= self._model.now.filters.settling

    def start(self, x: Array, u: Array, exogenous: Array) -> None:
        """As if the members' states `x`, their inputs `u` and the exogenous signals had been so for ever."""
        filters, vector = self._model.now.filters, self.vector
        self._prediction = None
        vector[filters.u] = u
        vector[filters.filtered] = 0
        self._take(x, exogenous)
        self._unbroken = 0
        decay = np.eye(len(filters.filtered)) - filters.update[:, filters.filtered]
        vector[filters.filtered] = np.linalg.solve(decay, filters.update @ vector)

    def advance(self, x: Array, exogenous: Array, exact: bool) -> None:
        """To the next sample, under the inputs in `vector`. Any signal that is unknown keeps its last value."""
        filters = self._model.now.filters
        if self._model.schedule:
            self._follow_schedule(x)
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
