"""How far a plan may go towards the edges of its subsystem's bands."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.edges import Edges
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.forecasts import Forecasts
from dhinf_ros._controller.runtime.reference.plan import Plan
from dhinf_ros._network.forecast import edge_name

_RECENT = 4  # response times
_THERE = 0.02  # of a move


class Bands:
    """Predicts the plant's *departure* from the plan: the fitted model's state less the plan's.

    It is taken to go on under the present share of the feedback, and under the load that explains how it has moved.
    That of an output with an aim is taken to stay, as the feedback opposes it already.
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
        self._travel = edges.travel[np.minimum(self._knots[self._at], len(edges.travel) - 1), self._rows]
        self._outputs = [regime.structure.states[place] for place in edges.places]
        self._columns = [edge_name(name, int(sign > 0)) for name, sign in zip(self._outputs, edges.signs, strict=True)]
        model = regime.plan_model
        own = slice(len(model.tracked))
        left = np.abs(1 - np.einsum("kii->ki", model.steps[:, own, own])) * model.tracked
        self._lag = 2 + int(np.flatnonzero(left.max(axis=1) > _THERE).max(initial=0))
        # An output with an aim is led by that, so its edge need not be early.
        self._leads = np.where(edges.is_aimed, 0, self._lag)
        self._inside = _thresholds.WITHIN_NOISE * regime.scales.noise
        self._predicts = not edges.is_aimed.all()
        self._is_aimed_beyond = np.zeros(len(edges.rows), dtype=bool)
        self._idle = np.full(len(edges.rows), np.inf)
        self.forget()

    @property
    def recent(self) -> list[str]:
        """The outputs whose band holds back their aim, or has held the plan lately."""
        is_held = (self._idle < _RECENT * self._response) | self._is_aimed_beyond
        return list(dict.fromkeys(np.compress(is_held, self._outputs).tolist()))

    def note_aims(self, is_beyond: Array) -> None:
        """`is_beyond` (states,) marks the set points that lie outside their bands."""
        self._is_aimed_beyond = is_beyond[self._edges.places]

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
        self._idle += 1
        self._idle[self._rows[: len(plan.held_edges)][plan.held_edges]] = 0
        if not self._predicts:
            return
        model = self._edges.model
        state = state - plan.state[: len(state)]
        inputs = inputs_before - plan.before[: len(inputs_before)]
        load = model.C @ (state - model.A @ (state if self._state is None else self._state) - model.B @ inputs)
        self._load: Array = load if self._state is None else self._load + (load - self._load) / (1 + self._response / 2)
        self._state = state
        self._inputs = np.concatenate((acted - plan.inputs[: len(acted)], inputs[len(acted) :]))

    def room(self, plan: Plan, x: Array) -> Array:
        """As `Bounds.edges`, for the subsystem's new states `x` (states,)."""
        edges, model = self._edges, self._edges.model
        own = model.C[: len(x)]
        departure = np.nan_to_num(x - own @ plan.state[: len(model.A)])
        ahead = (edges.signs * departure[edges.places])[self._rows]
        if self._state is not None:
            state = model.A @ self._state + model.B @ self._inputs + self._load @ model.C
            state += (departure - own @ state) @ own
            predicted = self._looks @ np.concatenate((state, self._inputs, self._load))
            ahead = np.where(edges.is_aimed[self._rows], ahead, predicted)
        limits = self._limits(self._leads)[self._rows]
        gaps = limits - (edges.signs * x[edges.places])[self._rows]
        # One that is far outside is asked back no faster than the inputs can take it.
        beyond = np.where(gaps < 0, np.maximum(-self._funnel * gaps, -gaps - self._travel), -self._funnel * gaps)
        return np.nan_to_num(limits + beyond - ahead, nan=np.inf)

    def for_aims(self, bands: Array) -> Array:
        """The `bands` (2, states) of the network file, as far as an aim may go now.

        An aim stays a little inside, or noise would keep meeting the edge.
        """
        bands = bands.copy()
        edges = self._edges
        sides = (edges.signs > 0).astype(int)
        bands[sides, edges.places] = edges.signs * self._limits(np.full(len(sides), self._lag))
        return np.asarray(bands + [[1], [-1]] * np.minimum(self._inside, np.maximum(bands[1] - bands[0], 0) / 4))

    def _limits(self, leads: Array) -> Array:
        """As `Edges.limits`. One that is forecast to tighten closes in at a pace that the inputs can keep.

        Args:
            leads: By how many samples each is to be early, as (edges,).
        """
        edges = self._edges
        limits = edges.limits.copy()
        for row, column in enumerate(self._columns if self._forecasts.has_points else ()):
            travel = np.pad(edges.travel[:, row], (leads[row], 0))
            if (edge := self._forecasts.ahead(column, np.arange(len(travel)))) is not None:
                limits[row] = np.min(edges.signs[row] * edge + travel)
        return limits
