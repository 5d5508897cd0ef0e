"""A plan's limits, rates and bands over its horizon, as a small quadratic program.

The law's own plan is the best while it keeps all bounds. Else it gets a *correction*, which is straight between
*knots* that lie ever further apart. The bounds hold at the same knots. A correction lets the subsystem's aims give way,
or moves the inputs. The first is the cheaper, so a limit slows a move and does not pass it on to the neighbours. For a
band on an output with no aim, their aims give way too. Any other band is its own subsystem's job, and is soft, or two
rooms would fight. The program finds the least correction, in units z in which its cost is |z|^2.
"""

import importlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, diagonal
from dhinf_ros._controller.compiled.edges import Edges
from dhinf_ros._controller.compiled.plan_model import PlanModel
from dhinf_ros._controller.compiled.preview import anticipation_of
from dhinf_ros._controller.compiled.scales import Scales

_KNOTS = 12
_RESPONSES = 10  # of the loop, in the horizon; what comes later is left to the feedback
_FURTHEST = 120  # samples, for which changes of the causes are looked ahead at
_DEAR = 5.0  # how much dearer it is to move an output by an input than by its aim, and again a neighbour's
_SPARE = 0.005  # of an input's weight; one that takes over from another moves no output, and is to cost next to nothing
_SOFT = 300.0  # how much dearer it is to pass a band's edge than to give way by as much


class Program(NamedTuple):
    """What z adds to the bounded `values`, as (values, z), and to the present `inputs`, as (inputs, z).

    The entries of z after the first `own` let the neighbours' aims give way.
    """

    values: Array
    inputs: Array
    own: int


class Horizon:
    """The *bounded* values are inputs at each knot, then their rates between knots, and then edges at each knot.

    Attributes:
        knots: In samples from now.
        limited: The inputs that have a limit, and `slewed` those that have a rate limit.
        edge_rows: For each bounded value of a band, its knot and its edge.
        is_shared: Marks those for which the neighbours' aims give way.
        ahead: The samples for which the causes' changes count.
    """

    def __init__(self, model: PlanModel, scales: Scales, edges: Edges | None) -> None:
        self._model = model
        self._edges = edges
        length = max(round(_RESPONSES * max(scales.response, 2 * model.law.samples)), _KNOTS)
        self.knots = _spread(_KNOTS, length)
        self.ahead = min(2 * model.law.settling + 1, _FURTHEST)
        self.limited = np.flatnonzero(np.isfinite(scales.low) | np.isfinite(scales.high))
        self.slewed = np.flatnonzero(np.isfinite(scales.rate))
        self.edge_rows = np.nonzero(self.knots[:, None] >= (edges.first if edges else np.empty(0)))
        self._is_aimed = edges.is_aimed if edges else np.zeros(0, dtype=bool)
        self.is_shared = ~self._is_aimed[self.edge_rows[1]]
        self.count = len(self.knots) * (len(self.limited) + len(self.slewed)) + len(self.edge_rows[0])
        self.count *= bool(model.law.settling)

    def complete(self) -> None:
        """Work out all that a step may need, and load the solver."""
        for name in ("anticipation", "of_present", "of_changes", "program") if self.count else ():
            getattr(self, name)
        importlib.import_module("daqp")

    @cached_property
    def anticipation(self) -> Array:
        """What the inputs get now for the causes' changes, as (inputs, ahead * causes)."""
        return np.hstack(list(anticipation_of(self._model, self.ahead)))

    @cached_property
    def of_present(self) -> Array:
        """The bounded values of the law's plan, from its e and then its causes."""
        size, causes = self._model.law.rest.shape
        run = _Run(self._model, self._edges, size + causes)
        run.error[:, :size] = np.eye(size)
        run.causes[:, size:] = np.eye(causes)
        for _ in range(self.knots[-1] + 1):
            run.step()
        return self._bounded(run)

    @cached_property
    def of_changes(self) -> Array:
        """What the causes' changes after 1, 2, ... samples add to those values, as (values, ahead * causes)."""
        causes = self._model.law.rest.shape[1]
        width = self.ahead * causes
        run = _Run(self._model, self._edges, width)
        for sample in range(self.knots[-1] + 1):
            passed = min(sample * causes, width)
            run.step(np.pad(self.anticipation[:, : width - passed], [(0, 0), (passed, 0)]))
            run.change(np.eye(causes, width, passed))
        return self._bounded(run)

    @cached_property
    def program(self) -> Program:
        """That of every sample, but for its bounds."""
        model, law = self._model, self._model.law
        hats = np.array([np.interp(np.arange(self.knots[-1] + 1), self.knots, one) for one in np.eye(len(self.knots))])
        giving = np.flatnonzero(model.weights[: None if self._edges else len(model.tracked)])
        ways = np.hstack([np.diag(1 / law.effort), law.pulls[:, giving] / model.weights[giving]])
        run = _Run(model, self._edges, ways.shape[1] * len(hats))
        for shares in hats.T:
            run.step(np.kron(ways, shares))
        signals = np.array(run.signals)
        outputs = len(model.weights)

        by_inputs = signals[:, :, : len(law.effort) * len(hats)]
        is_own = np.arange(outputs) < len(model.tracked)
        errors = (model.weights * np.where(is_own, 1, _DEAR))[:, None] * by_inputs[:, :outputs]
        efforts = _SPARE * law.effort[:, None] * by_inputs[:, outputs:]
        terms = errors, law.samples / 2 * np.diff(errors, axis=0), efforts
        costs = _DEAR * np.vstack([term.reshape(-1, by_inputs.shape[2]) for term in terms])
        cost = diagonal(costs.T @ costs, np.kron(np.eye(len(giving)), hats @ hats.T))
        unit = np.linalg.inv(np.linalg.cholesky(cost + 1e-10 * np.diag(cost.diagonal()))).T
        rows = self._bounded(run) @ unit
        passing = self._passing(rows)
        now = np.hstack([np.zeros((len(law.effort), passing.shape[1])), signals[0, outputs:] @ unit])
        of_others = len(hats) * np.count_nonzero(giving >= len(model.tracked))
        return Program(np.hstack([passing, rows]), now, now.shape[1] - of_others)

    def _passing(self, rows: Array) -> Array:
        """What it adds to the bounded values if each edge is passed, as (values, edges)."""
        knots, edges = self.edge_rows
        passing = np.zeros((len(rows), edges.max(initial=-1) + 1))
        sizes = np.linalg.norm(rows[len(rows) - len(edges) :], axis=1)
        giving_way = np.maximum(sizes[knots == len(self.knots) - 1], 1e-9 * sizes.max(initial=0) + 1e-300)
        passing[np.arange(len(rows) - len(edges), len(rows)), edges] = -(
            giving_way / np.where(self._is_aimed, _DEAR, _SOFT)
        )[edges]
        return passing

    def _bounded(self, run: "_Run") -> Array:
        inputs = np.array(run.signals)[self.knots, len(self._model.weights) :]
        rates = np.diff(inputs[:, self.slewed], axis=0, prepend=0) / np.diff(self.knots, prepend=-1)[:, None, None]
        edges = np.array(run.edges)[self.knots][self.edge_rows]
        return np.vstack([part.reshape(-1, inputs.shape[2]) for part in (inputs[:, self.limited], rates, edges)])


class _Run:
    """So many `columns` of plans side by side. It keeps each sample's `signals`, and the values of its `edges`."""

    def __init__(self, model: PlanModel, edges: Edges | None, columns: int) -> None:
        self._law = law = model.law
        self._inputs = slice(len(model.weights), None)
        rows = edges.rows if edges else np.zeros((0, 0))
        self._edge_rows = diagonal(rows, np.zeros((0, len(law.A) - rows.shape[1])))
        self.error = np.zeros((len(law.A), columns))
        self.causes = np.zeros((law.rest.shape[1], columns))
        self.signals: list[Array] = []
        self.edges: list[Array] = []

    def step(self, added: Array | None = None) -> None:
        law = self._law
        self.signals.append(law.of_state @ self.error + law.of_causes @ self.causes)
        self.edges.append(self._edge_rows @ self.error + self._edge_rows @ law.rest @ self.causes)
        self.error = law.A @ self.error
        if added is not None:
            self.signals[-1][self._inputs] += added
            self.error += law.B @ added

    def change(self, causes: Array) -> None:
        self.causes += causes
        self.error -= self._law.rest @ causes


def _spread(count: int, last: int) -> Array:
    """So many whole numbers from 0 to the `last`, each about the same multiple of the one before."""
    knots = [0, 1]
    for left in range(count - 2, 0, -1):
        knots.append(max(knots[-1] + 1, round(knots[-1] * (last / knots[-1]) ** (1 / left))))
    return np.array(knots)
