"""Holding outputs within their bands.

Two things act, and only near an edge. The inputs get bounds, so that the fitted model stays inside for about a
response time. And the references give way, by the least weighted squares that let the output rest on the edge.
"""

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.edges import Edges
from dhinf_ros._controller.compiled.regime import ActiveModel

_MAIN = 0.5  # of the strongest input's effect; a weaker input is a load to the others, until they are spent
_ANY_USE = 0.05  # of that effect


class Bands:
    """Call `update` in each sample, after the observer.

    Attributes:
        bounds: The lowest and the highest value of the members' inputs, as (2, inputs).
        shifts: What to add to each member's reference, by name. It is a new mapping whenever it has changed.
    """

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        members = model.now.members
        self._outputs = dict(zip(members, spans(len(member.C) for member in members.values()), strict=True))
        self._given = np.zeros(len(self._edges.rows))
        self._idle = np.full(len(self._edges.rows), np.inf)
        self._load: Array | None = None
        self._before = np.zeros(0)
        self.bounds = np.outer([-np.inf, np.inf], np.ones(len(model.now.scales.ranges)))
        self.shifts: dict[str, Array] = {}

    @property
    def recent(self) -> list[str]:
        """The states whose band has acted lately."""
        return [name for name, idle in zip(self._edges.names, self._idle * self._edges.rates, strict=True) if idle < 1]

    def update(self, vector: Array, errors: Array | None) -> None:
        """Set the `bounds` and the `shifts`.

        Args:
            vector: The observer's.
            errors: The members' deviations from their references, where they are known.
        """
        regime, edges = self._model.now, self._edges
        model = edges.model
        state = vector[regime.filters.state].copy()
        inputs = vector[regime.filters.u]
        if self._load is None:
            self._load = model.C @ (state - model.A @ state - model.B @ inputs)
        else:
            load = model.C @ (state - model.A @ self._before - model.B @ inputs)
            self._load = self._load + (load - self._load) / (1 + regime.scales.response / 2)
        self._before = state
        slack = edges.limits[:, None] - edges.looks @ np.concatenate([state, inputs, self._load])
        self._bound(inputs, slack)

        is_active = (slack.min(axis=1) < 0) | (self._given > 0)
        self._idle = np.where(is_active, 0, self._idle + 1)
        if is_active.any() and errors is not None:
            beyond = edges.rows @ state - edges.of_errors @ errors - edges.limits
            self._given = np.maximum(self._given + is_active * edges.rates * beyond, 0)
            shifts = -self._given @ edges.ways
            self.shifts = {name: shifts[span] for name, span in self._outputs.items()}

    @property
    def _edges(self) -> Edges:
        assert self._model.now.edges is not None
        return self._model.now.edges

    def _bound(self, inputs: Array, slack: Array) -> None:
        """Share each look's `slack` (edges, looks) among the main inputs, in equal parts of their ranges."""
        effects, scales = self._edges.effects, self._model.now.scales
        last = effects[:, -1:]
        sizes = np.abs(last)
        can_help = np.where(last > 0, inputs > scales.low, inputs < scales.high)
        strongest = sizes.max(axis=2, keepdims=True)
        least = np.maximum(_MAIN * (sizes * can_help).max(axis=2, keepdims=True), _ANY_USE * strongest)
        is_main = (sizes >= least) & (effects * last > 0)
        takes_share = is_main & (can_help | (slack[..., None] > 0))
        shares = slack / (np.sum(np.abs(effects) * takes_share, axis=2) + 1e-300)
        room = np.where(is_main, shares[..., None].clip(-1e3, 1e3), np.inf).min(axis=1) * scales.ranges
        down = np.where(last[:, 0] < 0, room, np.inf).min(axis=0)
        up = np.where(last[:, 0] > 0, room, np.inf).min(axis=0)
        self.bounds = np.array([inputs - down, inputs + up])
