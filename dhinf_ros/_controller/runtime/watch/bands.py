"""Holding outputs within their bands.

Two things act, and only near an edge. The inputs get bounds, so that the fitted model stays inside for about a
response time. And the references give way, by the least weighted squares that let the output rest on the edge.
"""

import math

import numpy as np

from dhinf_ros._arrays import Array, diagonal, spans
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import fitted_model
from dhinf_ros._controller.runtime.reference.moves import output_weights
from dhinf_ros._controller.runtime.scales import acting_limits, input_ranges, response_samples
from dhinf_ros._controller.runtime.watch.observer import Observer
from dhinf_ros._network.model import Network

_LOOKS = (0.4, 0.7, 1.0)  # shares of the horizon; the nearer ones keep a plant with inertia from overshooting
_MAIN = 0.5  # of the strongest input's effect; a weaker input is a load to the others, until they are spent
_ANY_USE = 0.05  # of that effect
_SEARCHED = 10  # response times, within which an inverse response must have passed
_GIVING_WAY = 4  # horizons; the references must move more slowly than the loop
_LEAK = 1e-7  # gives an integrating plant a steady gain


class Bands:
    """Call `update` in each sample, after the observer. Each row of its arrays is one edge of a band.

    Attributes:
        bounds: The lowest and the highest value of the members' inputs, as (2, inputs).
    """

    def __init__(self, network: Network, part: LocalController, observer: Observer) -> None:
        own, members = part.structure, list(part.structures.values())
        assert part.nearby is not None
        self._observer = observer
        self._model = fitted_model(
            part.nearby.structures, {name: part.nearby.centers[name] for name in part.structures}
        )
        edges = np.array(network.subsystems[own.name].bands)
        sides, places = np.nonzero(np.isfinite(edges))
        signs = 2.0 * sides - 1
        self._names = [own.states[place] for place in places]
        self._edges, self._rows = signs * edges[sides, places], signs[:, None] * self._model.C[places]
        self._low, self._high, _ = acting_limits(network, part)
        self._ranges = input_ranges(network, part)
        self._response = response_samples(network, part)
        self._look_ahead(max(member.delay for member in members))

        model = self._model
        steady = np.linalg.solve((1 + _LEAK) * np.eye(len(model.A)) - model.A, model.B * self._ranges)
        weights = np.concatenate([output_weights(member) for member in members])
        held = weights[:, None] * diagonal(*(member.C for member in members)) @ model.C @ steady
        # How each edge's output follows the weighted references, and the cheapest way to move it by one unit.
        following = self._rows @ steady @ np.linalg.pinv(held, rcond=1e-6)
        self._of_errors = following * weights
        self._ways = (
            following / (np.sum(following**2, axis=1, keepdims=True) + 1e-300) / np.where(weights, weights, np.inf)
        )
        self._outputs = dict(zip(part.structures, spans(len(member.C) for member in members), strict=True))

        self._given = np.zeros(len(signs))
        self._load: Array | None = None
        self._before = np.zeros(len(model.A))
        self.bounds = np.outer([-np.inf, np.inf], np.ones(len(self._ranges)))
        self._idle = np.full(len(signs), np.inf)

    @property
    def recent(self) -> list[str]:
        """The states whose band has acted lately."""
        return [name for name, idle in zip(self._names, self._idle * self._rates, strict=True) if idle < 1]

    def _look_ahead(self, delay: int) -> None:
        """Each edge's output some samples on, for the state, the held inputs and a steady load."""
        model, rows, summed, ahead = self._model, self._rows, np.zeros(self._rows.shape), []
        for _ in range(delay + math.ceil(_SEARCHED * self._response)):
            summed, rows = summed + rows, rows @ model.A
            ahead.append(np.hstack([rows, summed @ model.B, summed @ model.C.T]))
            if np.abs(rows).max() > 1e6:
                break
        inputs = slice(len(model.A), len(model.A) + len(self._ranges))
        looks, horizons = [], []
        for predictions in np.swapaxes(ahead, 0, 1):
            steps = predictions[:, inputs] * self._ranges
            strongest = steps[:, np.abs(steps[-1]).argmax()]
            rises = strongest * np.sign(strongest[-1])
            # A nearer look would hold the output by its inverse response, which is not stable.
            first = int(np.flatnonzero(rises <= -2 * rises.min(initial=0)).max(initial=0))
            horizons.append(min(first + self._response, len(steps) - 1))
            looks.append(predictions[[round(first + share * (horizons[-1] - first)) for share in _LOOKS]])
        self._looks = np.array(looks)
        self._effects = self._looks[:, :, inputs] * self._ranges
        self._rates = 1 / (_GIVING_WAY * np.array(horizons))

    def update(self, errors: Array | None) -> dict[str, Array] | None:
        """Set the `bounds`. Return what to add to each member's reference, if that has changed.

        `errors` are the members' deviations from their references, where they are known.
        """
        model, vector = self._model, self._observer.vector
        state, inputs = vector[self._observer.state].copy(), vector[self._observer.u]
        load = model.C @ (state - model.A @ (state if self._load is None else self._before) - model.B @ inputs)
        self._load = load if self._load is None else self._load + (load - self._load) / (1 + self._response / 2)
        self._before = state
        slack = self._edges[:, None] - self._looks @ np.concatenate([state, inputs, self._load])
        self._bound(inputs, slack)

        is_active = (slack.min(axis=1) < 0) | (self._given > 0)
        self._idle = np.where(is_active, 0, self._idle + 1)
        if not is_active.any() or errors is None:
            return None
        beyond = self._rows @ state - self._of_errors @ errors - self._edges
        self._given = np.maximum(self._given + is_active * self._rates * beyond, 0)
        shifts = -self._given @ self._ways
        return {name: shifts[span] for name, span in self._outputs.items()}

    def _bound(self, inputs: Array, slack: Array) -> None:
        """Share each look's `slack` among the main inputs, in equal parts of their ranges."""
        effects = self._effects
        last = effects[:, -1:]
        sizes = np.abs(last)
        can_help = np.where(last > 0, inputs > self._low, inputs < self._high)
        strongest = sizes.max(axis=2, keepdims=True)
        least = np.maximum(_MAIN * (sizes * can_help).max(axis=2, keepdims=True), _ANY_USE * strongest)
        is_main = (sizes >= least) & (effects * last > 0)
        shares = slack / (np.sum(np.abs(effects) * (is_main & (can_help | (slack[..., None] > 0))), axis=2) + 1e-300)
        room = np.where(is_main, shares[..., None].clip(-1e3, 1e3), np.inf).min(axis=1) * self._ranges
        down, up = (np.where(sign * last[:, 0] > 0, room, np.inf).min(axis=0) for sign in (-1, 1))
        self.bounds = np.array([inputs - down, inputs + up])
