"""A primal-dual interior-point method by message passing.

It is the central predictor-corrector method with its sums done along a tree, in three round trips an
iteration. Every holder of a shared variable applies the same step, so the copies agree exactly. What
crosses a link is a Schur complement, right-hand sides and steps on the separator, and a few totals.

Consensus ADMM lacks that exact agreement, and gives no certificate in a useful number of rounds. The scaling is that
of Nesterov and Todd. Beside -log det F, the barrier has a small multiple of the trace of F. That keeps the variables
that the LMIs leave free from growing, and it vanishes with the gap.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, packed_symmetric
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._solver.cones import Cone
from dhinf_ros._solver.fronts import Fronts, plan_fronts
from dhinf_ros._solver.problem import Accuracy, Batch, Foreseer, Point, Solution, Watcher

MAX_ITERATIONS = 120
# A dual ray Z proves that any solution has a norm over -<F_0, Z> / |<F_k, Z>|, in normalised units.
# The first size ends a solve at once. The second is accepted when no iterate can get further.
_CERTAIN_RAY, _SUFFICIENT_RAY = 1e9, 1e7
_TO_BOUNDARY = 0.95
# Many LMIs leave variables free to grow, and the barrier -log det F drives them up until precision runs out. So the
# barrier also has this multiple of trace F. Like the barrier it vanishes at the end, and does not move the optimum.
_DAMPING = 0.03
_NEAR, _LINGER = 3.0, 0.3
_ROUGH_GAP = 0.05
_PATIENCE = 20  # feasible iterates


class _Totals(NamedTuple):
    """Sums over the whole network at one iterate."""

    complementarity: float  # <S, Z>
    order: float
    violations: float
    dual_objective: float  # -<F_0, Z>
    dual_image: float  # |<F_k, Z>|^2 over all k
    objective: float

    def suffice(self, accuracy: Accuracy | None) -> bool:
        """Whether the iterate is feasible, and as near the optimum as any `accuracy` asks."""
        if self.violations or not accuracy:
            return not self.violations
        gap = max(self.complementarity, abs(self.objective - self.dual_objective))
        return gap < accuracy.relative * max(abs(self.objective), accuracy.floor)


_TOTALS = len(_Totals._fields)


def message_passing(
    site: Site, batches: list[Batch], accuracy: Accuracy, watch: Watcher, foresee: Foreseer | None = None
) -> Steps[Solution]:
    """Minimise c'x subject to F_i(x) > 0 at every node i. `batches` hold the hosted nodes' share of c and their F_i."""
    fronts = yield from plan_fronts(site, batches)
    if foresee:
        foresee(fronts.effort.seconds, fronts.effort.bytes)
    first = _Iterate(site, batches, fronts)
    solution = yield from _minimise(first, accuracy, watch)
    if solution.status != "failed":
        return solution
    # With a cost, a ray shows only as the iterates diverge, and precision may run out first.
    fronts.drop_cost()
    second = _Iterate(site, batches, fronts)
    feasibility = yield from _minimise(second, None, lambda *_: None)
    best = max(first, second, key=lambda state: state.ray)
    if not feasibility.points and best.ray > _SUFFICIENT_RAY:
        return Solution("infeasible", blame=best.blame())
    return solution


def _minimise(state: "_Iterate", accuracy: Accuracy | None, watch: Watcher) -> Steps[Solution]:
    """With no `accuracy`, any feasible point will do."""
    points: list[Point] = []
    reason = f"no convergence in {MAX_ITERATIONS} iterations"
    stalls = 0
    came_near = False
    for iteration in range(MAX_ITERATIONS):
        totals = yield from state.predictor(accuracy)
        if not all(map(math.isfinite, totals)):
            reason = "the iterates lost their precision"
            break
        objective = totals.objective
        watch(iteration, objective, not totals.violations)
        size, relative = (max(abs(objective), accuracy.floor), accuracy.relative) if accuracy else (0.0, 0.0)
        if not totals.violations:
            points.append(Point(state.x, objective))
            if totals.suffice(accuracy):
                return Solution("solved", points, state.blame())
            came_near |= totals.suffice(accuracy and replace(accuracy, relative=_ROUGH_GAP))
            if len(points) > _PATIENCE and objective > points[-1 - _PATIENCE].objective - relative * size:
                reason = "the objective stopped falling"
                break
        elif not points:
            state.ray = max(state.ray, totals.dual_objective / max(math.sqrt(totals.dual_image), 1e-100))
            if state.ray > _CERTAIN_RAY:
                return Solution("infeasible", blame=state.blame())
        if totals.complementarity < 1e-7 * relative * size:
            reason = "the LMIs are at the very edge of feasibility"
            break
        # Left alone, the residual falls only as fast as the slack, and no iterate need ever be feasible.
        linger = totals.violations and totals.complementarity < _NEAR * size
        # A large objective needs large variables, and the search for a ray needs them to diverge.
        damping = _DAMPING / max(1.0, totals.dual_objective) if accuracy else 0.0
        mu = totals.complementarity / totals.order
        longest = yield from state.corrector(mu, _LINGER if linger else 0.0, damping)
        stalls = 0 if longest > 1e-3 else stalls + 1
        if stalls > 4 or not math.isfinite(longest):
            reason = "the steps became too short"
            break
    points.sort(key=lambda point: -point.objective)  # iterates that lose their precision wander
    return Solution("solved" if points else "failed", points, state.blame(), reason, stopped_early=not came_near)


class _Iterate:
    def __init__(self, site: Site, batches: list[Batch], fronts: Fronts) -> None:
        self.site, self.batches, self.fronts = site, batches, fronts
        self.by_batch = [[Cone(block, len(one.cost), len(site.graph)) for block in one.blocks] for one in batches]
        self.cones = [(index, cone) for index, cones in enumerate(self.by_batch) for cone in cones]
        self.x = self._per_node()
        self.dx: list[Array] = []
        self.broken, self.ray = False, 0.0

    def _per_node(self, *more: int) -> list[Array]:
        return [np.zeros((len(batch.names), len(batch.cost), *more)) for batch in self.batches]

    def predictor(self, accuracy: Accuracy | None) -> Steps[_Totals]:
        """First round trip: factor, find the predictor's dx, and sum what the stopping tests need."""
        sides, totals = self._per_node(2), np.zeros(_TOTALS)
        with np.errstate(all="ignore"):
            for index, cone in self.cones:
                feasible = cone.linearise(self.x[index])
                sides[index][cone.variables] += cone.project(-cone.r, cone.L)
                dual_objective = -float(np.vdot(cone.block.constant, cone.dual()))
                totals += np.vdot(cone.l, cone.l), cone.l.size, not feasible, dual_objective, 0.0, 0.0
            totals[-1] = sum((x @ batch.cost).sum() for x, batch in zip(self.x, self.batches, strict=True))
        if self.site.whole and not self.broken and (known := _Totals(*totals.tolist())).suffice(accuracy):
            return known  # nobody waits for the factors
        complements, reduced = {}, {}
        for child, message in (yield from self.site.from_children()).items():
            totals += message[:_TOTALS]
            complements[child], reduced[child] = _unpack(message[_TOTALS:])
        with np.errstate(all="ignore"):
            complement = self.fronts.factor(self.by_batch, complements)
            side, squared = self.fronts.forward(sides, reduced, sum_last=True)
        totals[4] += math.nan if self.broken else squared
        lower = complement.take(packed_symmetric(len(side))[0])
        answer = yield from self.site.ask_parent(np.concatenate((totals, side.ravel(), lower)))
        yield from self._descend(answer[:_TOTALS], 0.0, answer[_TOTALS:])
        return _Totals(*answer[:_TOTALS].tolist())

    def corrector(self, mu: float, least_sigma: float, damping: float) -> Steps[float]:
        """Second and third round trips. D is affine in sigma, so its parts travel with the step lengths."""
        sides = self._per_node(2)
        with np.errstate(all="ignore"):
            limits = self._limits([-cone.L for _, cone in self.cones])
            parts = [cone.corrector_parts() for _, cone in self.cones]
            for (index, cone), (fixed, centring) in zip(self.cones, parts, strict=True):
                side = cone.project(cone.L + fixed - cone.r, centring)
                side[..., 1] -= damping * cone.traces
                sides[index][cone.variables] += side
        reduced = {}
        for child, message in (yield from self.site.from_children()).items():
            limits = np.maximum(limits, message[:2])
            reduced[child] = message[2:].reshape(-1, 2)
        with np.errstate(all="ignore"):
            side, _ = self.fronts.forward(sides, reduced, sum_last=False)
        answer = yield from self.site.ask_parent(np.concatenate((limits, side.ravel())))
        # A NaN among the limits must reach the step, and `max` keeps one only in its first place.
        target = mu * max((1 - 1 / max(answer[:2].max().item(), 1.0)) ** 2, least_sigma)
        yield from self._descend(answer[:2], target, answer[2:])

        with np.errstate(all="ignore"):
            limits = self._limits([fixed + target * centring for fixed, centring in parts])
        limits = yield from self.site.maximum(limits)
        lengths = _TO_BOUNDARY / np.maximum(limits, _TO_BOUNDARY)
        if not all(map(math.isfinite, limits.tolist())):
            return math.nan
        self.x = [x + lengths[0] * dx for x, dx in zip(self.x, self.dx, strict=True)]
        try:
            for _, cone in self.cones:
                cone.advance(lengths)
        except np.linalg.LinAlgError:
            self.broken = True  # the next totals tell everyone
        return float(max(lengths.tolist()))

    def _descend(self, totals: Array, target: float, separator: Array) -> Steps[None]:
        with np.errstate(all="ignore"):
            self.dx, downward = self.fronts.backward(target, separator)
        yield from self.site.to_children(lambda child: np.concatenate((totals, downward[child])))

    def _limits(self, targets: list[Array]) -> Array:
        try:
            pairs = [cone.direct(self.dx[index], D) for (index, cone), D in zip(self.cones, targets, strict=True)]
        except np.linalg.LinAlgError:
            for _, cone in self.cones:
                cone.steps = np.array([cone.L, cone.L])
            return np.full(2, np.nan)
        return reduce(np.maximum, pairs)

    def blame(self) -> dict[str, float]:
        shares = [np.zeros(len(batch.names)) for batch in self.batches]
        for index, cone in self.cones:
            shares[index] += np.einsum("kii->k", cone.dual())
        return {
            name: float(share)
            for batch, values in zip(self.batches, shares, strict=True)
            for name, share in zip(batch.names, values, strict=True)
        }


def _unpack(message: Array) -> tuple[Array, Array]:
    size = (math.isqrt(25 + 8 * len(message)) - 5) // 2  # the length is 2 size + size (size + 1) / 2
    return message[2 * size :].take(packed_symmetric(size)[1]), message[: 2 * size].reshape(size, 2)
