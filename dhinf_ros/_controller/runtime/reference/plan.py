"""A running plan: a trajectory of the fitted model, which is chosen anew in each sample."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.least_distance import LeastDistance

_NEARLY_THERE = 0.3  # of a step; what a move does after that hardly shows in how far it overshoots


class Bounds(NamedTuple):
    """What holds a plan in this sample.

    Attributes:
        inputs: The members' inputs in the sample before, with the feedback's share and before any limit.
        edges: How far the plan may go towards each edge, in the order of `Horizon.edge_rows`.
    """

    inputs: Array
    edges: Array


class Plan:
    """Each sample: `advance`, and then `choose`.

    Attributes:
        signals: This sample's offsets of the members' outputs and inputs.
        before: Those of the inputs in the sample before.
        held_edges: Marks the bounded values of the bands that the newest choice rests on.
        failures: How many programs had no solution in time, so that the correction before went on.
    """

    def __init__(self, regime: Regime) -> None:
        self._regime = regime
        self._model = model = regime.plan_model
        self._law = law = model.law
        self._inputs = slice(len(model.weights), None)
        self._aims = slice(len(model.tracked))
        self._error = np.zeros(len(law.A))
        self._causes = np.zeros(law.rest.shape[1])
        self._added = self._correction = self._nothing = np.zeros(len(law.effort))
        self.signals = np.zeros(len(law.of_causes))
        self._carried = np.zeros(len(self.signals))
        self.before = self._nothing
        self.held_edges = np.zeros(0, dtype=bool)
        self.failures = 0
        self._moving = self._travelling = 0
        self._solvers: dict[int, LeastDistance] = {}

    @property
    def at_rest(self) -> bool:
        """Whether nothing changes until a cause does."""
        return not self._moving

    @property
    def has_arrived(self) -> bool:
        """Whether the plan is at its aim, though it may still answer loads."""
        return not self._travelling

    @property
    def inputs(self) -> Array:
        """Those among the `signals`."""
        return self.signals[self._inputs]

    @property
    def state(self) -> Array:
        """The fitted model's, as a deviation. The subsystem and its neighbours come first."""
        return np.asarray(self._error + self._law.rest.dot(self._causes))

    def following(self) -> Array:
        """The signals of the next sample, if no cause changes. Only the outputs are final."""
        law = self._law
        return np.asarray(law.of_state.dot(self._next_error()) + law.of_causes.dot(self._causes) + self._carried)

    def settle_at(self, causes: Array) -> None:
        """As if the causes had had these values for ever."""
        self._causes = causes.copy()
        self._error = np.zeros(len(self._error))
        self._added = self._correction = self._nothing
        self._carried = 0 * self._carried
        self.signals = self._law.of_causes.dot(causes)
        self.before = self.inputs

    def go_on_from(self, former: "Plan") -> None:
        """Take over a plan on another model, between its `advance` and its `choose`.

        Each model says how the point of rest moves around the place where the plan is now, and not where that is. So
        that point is carried over, and with it the plan's distance from it.
        """
        old, law = former._law, self._law
        here = former._causes.copy()
        if len(old.A) == len(law.A):
            here[self._aims] += self._model.tracked * old.of_state[self._aims].dot(former._error)
            self._error = former._error + (old.rest - law.rest).dot(former._causes - here)
        self._causes = former._causes
        self._carried = former._carried + (old.of_causes - law.of_causes).dot(here)
        self.signals, self.before, self.failures = former.signals, former.before, former.failures
        self._moving = law.settling + 1 if former._moving else 0
        self._travelling = min(former._travelling, law.settling + 1)

    def relocate(self, change: Array) -> None:
        """As if each output's aim had always been larger by `change` (outputs,)."""
        self._causes[self._aims] += change
        self.signals = self.signals + self._law.of_causes[:, self._aims].dot(change)

    def stopping_point(self) -> Array:
        """For each output, the nearest aim at which the plan can end without turning back, as (outputs,)."""
        law, own = self._law, self._aims
        start = self.following()[own]
        error = self._next_error() - law.rest[:, own].dot(start - self._causes[own])
        beyond = []
        for _ in range(law.settling):
            error = law.A.dot(error)
            beyond.append(law.of_state[own].dot(error))
        # With the aim start + D the plan becomes start + beyond + steps D, which must not pass that aim.
        still_to_come = 1 - np.einsum("kii->ki", self._model.steps[1:, own, own])
        ends = np.reshape(beyond, still_to_come.shape) / np.where(still_to_come > _NEARLY_THERE, still_to_come, np.nan)
        left = self._causes[own] - start
        furthest = np.fmax.reduce(np.sign(left) * ends, initial=0)
        return np.asarray(start + np.sign(left) * np.minimum(furthest, np.abs(left)))

    def advance(self) -> None:
        """Go on to the next sample."""
        self.before = self.inputs
        self._travelling = max(self._travelling - 1, 0)
        if self._moving:
            self._moving -= 1
            self._error = self._next_error() if self._moving else np.zeros(len(self._error))

    def choose(self, causes: Array, changes: Array | None, bounds: Bounds) -> None:
        """Plan from this sample on.

        Args:
            causes: The present aims, and then the loads.
            changes: How they are to change after 1, 2, ... samples, as (`Horizon.ahead`, causes), if that is known.
        """
        law, horizon = self._law, self._regime.horizon
        change = causes - self._causes
        is_aimed = any(change[self._aims].tolist())
        if is_changed := any(change.tolist()):
            self._causes = causes.copy()
            self._error = self._error - law.rest.dot(change)
        self._added = self._nothing if changes is None else horizon.anticipation.dot(changes.ravel())
        if horizon.count:
            values = horizon.of_present.dot(np.concatenate((self._error, self._causes)))
            if changes is not None:
                values += horizon.of_changes.dot(changes.ravel())
            self._correct(values, bounds)
            self._added = self._added + self._correction
        is_held_up = self._correction is not self._nothing
        if is_changed or is_held_up or changes is not None:
            self._moving = law.settling + 1
        if is_aimed or (is_held_up and self._travelling):
            self._travelling = law.settling + 1
        self.signals = law.of_state.dot(self._error) + law.of_causes.dot(self._causes) + self._carried
        self.signals[self._inputs] += self._added

    def _next_error(self) -> Array:
        return np.asarray(self._law.A.dot(self._error) + self._law.B.dot(self._added))

    def _correct(self, values: Array, bounds: Bounds) -> None:
        low, high = self._sides(bounds)
        low -= values
        high -= values
        if low.max() <= 0 <= high.min():
            self._relax()
            return
        program, is_shared = self._regime.horizon.program, self._regime.horizon.is_shared
        edges = slice(len(high) - len(bounds.edges), None)
        needs_others = (self.held_edges & is_shared[: len(self.held_edges)]).any() or (high[edges][is_shared] < 0).any()
        if not needs_others:
            self._waive_deadlocks(low, high)
            if low.max() <= 0 <= high.min():
                self._relax()
                return
        unknowns = program.values.shape[1] if needs_others else program.own
        if unknowns not in self._solvers:
            self._solvers[unknowns] = LeastDistance(program.values[:, :unknowns])
        if solution := self._solvers[unknowns].solve(low, high):
            z, multipliers = solution
            self._correction = program.inputs[:, :unknowns].dot(z)
            self.held_edges = multipliers[edges] != 0
        else:
            self.failures += 1
            del self._solvers[unknowns]

    def _relax(self) -> None:
        self._correction = self._nothing
        self.held_edges = self.held_edges[:0]

    def _waive_deadlocks(self, low: Array, high: Array) -> None:
        """A neighbour's limit may slow a move, but not end it. Else two cold rooms would each wait for the other."""
        horizon = self._regime.horizon
        is_of_a_neighbour = horizon.limited >= self._regime.structure.m
        shape = len(horizon.knots), len(horizon.limited)
        lowest, highest = (side[: shape[0] * shape[1]].reshape(shape) for side in (low, high))
        lowest[:, is_of_a_neighbour & (lowest[-1] > 0)] = -np.inf
        highest[:, is_of_a_neighbour & (highest[-1] < 0)] = np.inf

    def _sides(self, bounds: Bounds) -> tuple[Array, Array]:
        """The lowest and the highest of each bounded value.

        The feedback's share of an input is taken to stay. It never forces the plan back, though: a reference that gave
        way to every load would hide a lost actuator.
        """
        scales, horizon = self._regime.scales, self._regime.horizon
        before = (self.before - self._carried[self._inputs])[: len(bounds.inputs)]
        lowest = (before + np.minimum(scales.low - bounds.inputs, 0))[horizon.limited]
        highest = (before + np.maximum(scales.high - bounds.inputs, 0))[horizon.limited]
        sides = np.empty((2, horizon.count))
        limits = len(horizon.knots) * len(lowest)
        sides[:, :limits].reshape(2, len(horizon.knots), -1)[:] = [[lowest], [highest]]
        if len(slewed := horizon.slewed):
            rates = np.outer([-1, 1], np.tile(scales.rate[slewed], len(horizon.knots)))
            rates[:, : len(slewed)] += before[slewed]
            sides[:, limits : limits + rates.shape[1]] = rates
        if count := len(bounds.edges):
            sides[0, -count:] = -np.inf
            sides[1, -count:] = bounds.edges
        return sides[0], sides[1]
