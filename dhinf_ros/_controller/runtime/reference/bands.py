"""How far a plan may go towards the edges of its subsystem's bands."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.edges import Edges
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.forecasts import Forecasts
from dhinf_ros._controller.runtime.reference.plan import Plan
from dhinf_ros._network.forecast import edge_name

_RECENT = 4  # response times


class Bands:
    """Predicts the plant's *departure* from the plan: the fitted model's state less the plan's.

    It is taken to go on under the present share of the feedback, and under the load that explains how it has moved.
    Each sample: `room`, and `note` once the command is known.
    """

    def __init__(self, regime: Regime, edges: Edges, forecasts: Forecasts) -> None:
        self._edges = edges
        self._forecasts = forecasts
        self._response = regime.scales.response
        self._knots = regime.horizon.knots
        self._at, self._rows = regime.horizon.edge_rows
        self._looks = edges.looks[np.minimum(self._knots[self._at], len(edges.looks) - 1), self._rows]
        self._funnel = np.maximum(1 - self._knots[self._at] / edges.nearest[self._rows], 0)
        self._outputs = [regime.structure.states[place] for place in edges.places]
        self._columns = [edge_name(name, int(sign > 0)) for name, sign in zip(self._outputs, edges.signs, strict=True)]
        self._idle = np.full(len(edges.rows), np.inf)
        self.forget()

    @property
    def recent(self) -> list[str]:
        """The outputs whose band has held the plan lately."""
        return [name for name, idle in zip(self._outputs, self._idle, strict=True) if idle < _RECENT * self._response]

    def forget(self) -> None:
        """The plant's state is not known, or the plan's has jumped."""
        self._state: Array | None = None

    def note(self, plan: Plan, state: Array, inputs_before: Array, acted: Array) -> None:
        """End a sample.

        Args:
            state: The fitted model's, from the signals.
            inputs_before: Those of the subsystem and its neighbours in the sample before.
            acted: The subsystem's own in this sample.
        """
        model = self._edges.model
        state = state - plan.state[: len(state)]
        inputs = inputs_before - plan.before[: len(inputs_before)]
        load = model.C @ (state - model.A @ (state if self._state is None else self._state) - model.B @ inputs)
        self._load: Array = load if self._state is None else self._load + (load - self._load) / (1 + self._response / 2)
        self._state = state
        self._inputs = np.concatenate((acted - plan.inputs[: len(acted)], inputs[len(acted) :]))
        self._idle += 1
        self._idle[self._rows[: len(plan.held_edges)][plan.held_edges]] = 0

    def room(self, plan: Plan, x: Array) -> Array:
        """As `Bounds.edges`, for the subsystem's new states `x` (states,)."""
        edges, model = self._edges, self._edges.model
        own = model.C[: len(x)]
        departure = np.nan_to_num(x - own @ plan.state[: len(model.A)])
        ahead = (edges.signs * departure[edges.places])[self._rows]
        if self._state is not None:
            state = model.A @ self._state + model.B @ self._inputs + self._load @ model.C
            state += (departure - own @ state) @ own
            ahead = self._looks @ np.concatenate((state, self._inputs, self._load))
        limits = self._limits()
        gaps = limits - (edges.signs * x[edges.places])[self._rows]
        return np.nan_to_num(limits - self._funnel * gaps - ahead, nan=np.inf)

    def present(self, bands: Array) -> Array:
        """The `bands` (2, states) of the network file, with the edges that a forecast has changed by now."""
        bands = bands.copy()
        for column, place, sign in zip(self._columns, self._edges.places, self._edges.signs, strict=True):
            if (edge := self._forecasts.ahead(column, np.zeros(1))) is not None:
                bands[int(sign > 0), place] = edge.item()
        return bands

    def _limits(self) -> Array:
        """A knot takes the tightest value of its edge between the knots beside it, so that a change is met on time."""
        limits = self._edges.limits[self._rows]
        for row, column in enumerate(self._columns):
            if (edge := self._forecasts.ahead(column, np.arange(self._knots[-1] + 1))) is not None:
                tightest = np.minimum.reduceat(self._edges.signs[row] * edge, self._knots)
                tightest[1:] = np.minimum(tightest[1:], tightest[:-1])
                limits[self._rows == row] = tightest[self._at[self._rows == row]]
        return limits
