"""The fitted model on which a subsystem plans, with the linear-quadratic law that plans while no bound is active.

A plan answers *causes*: the aim of each measured output, and a known load on each logged state. Each value of the
causes has a point of rest, and e is the plan's distance from it. W weighs the outputs. The law minimises the sum of

    |W e|^2 + (samples / 2)^2 |W (e+ - e)|^2 + |effort (u - u at rest)|^2.

A plan is only added to what Theta measures and commands. So it leaves the certified loop as it is.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, diagonal, selectors, spans
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import WholeModel, fitted_model
from dhinf_ros._controller.spare_inputs import priced_alike
from dhinf_ros._network.model import Network, Structure

_LONGEST = 2000  # samples
_SETTLED = 2e-3
_NEIGHBOURS = 2.0  # how much more it counts to disturb a neighbour than to be late
_HASTE = 4.0  # a planned move meets no noise, so it may be this much quicker than the feedback
_SHARING = 0.75  # the same for each edge under a load, which is nobody's wish, so that it is passed on
_LEVEL = 0.1  # of an input's weight, under a load; else inputs that must act together would be too dear
_MOVES = 0.4  # of that weight for each sample of a move, on the input's change; a measured signal is noisy
_EFFORTS = (1, 1 / 3, 1 / 9)  # where inputs work against each other, each one's own effect overstates its price
_LAGGING = 2.0  # response times; a move that takes longer is planned with less effort
_WORTH_IT = 0.85  # of the time, to which that must cut it
_MOST_OF_A_STEP = 0.63
_DEFAULT_SAMPLES = 5
_FEWEST_SAMPLES = 2.5  # a quicker move rings, and leans on what the model says of the highest frequencies


@dataclass(frozen=True)
class Law:
    """e+ = A e + B c, where c is added to the inputs. A change of the causes moves e by -`rest` times that change.

    The plan's *signals* are the outputs of all its members, and then their inputs. They are `of_state` e +
    `of_causes` causes, and c. The fitted model's own state is the start of e + `rest` causes.

    Attributes:
        pulls: The c that raises each of the members' outputs' aims by one, as (inputs, outputs).
        cost_to_go: The law's Riccati solution.
        curvature: The cost of c in one sample, as (inputs, inputs).
        effort: Each input's weight.
        samples: About how long a move takes. After `settling` samples, none is left.
    """

    A: Array
    B: Array
    rest: Array
    of_state: Array
    of_causes: Array
    pulls: Array
    cost_to_go: Array
    curvature: Array
    effort: Array
    samples: float = 0.0
    settling: int = 0


@dataclass(frozen=True)
class PlanModel:
    """The `law`, with each member's place among its signals in `y` and `u`. The subsystem itself comes first.

    Attributes:
        weights: Those of all members' outputs. Each one that has any is brought to its aim, or else to 0.
        tracked: Marks the subsystem's own outputs that the plan takes along.
        loads: How many of the causes are loads. They come after the aims.
    """

    law: Law
    y: dict[str, slice]
    u: dict[str, slice]
    weights: Array
    tracked: Array
    loads: int

    @property
    def free(self) -> Array:
        """Marks the subsystem's own outputs that have no weight."""
        return self.weights[: len(self.tracked)] == 0

    @cached_property
    def steps(self) -> Array:
        """The signals after a unit step in each cause, as (samples, signals, causes). The last holds for ever."""
        law = self.law
        errors = [-law.rest]
        for _ in range(law.settling):
            errors.append(law.A @ errors[-1])
        errors[-1] = 0 * law.rest
        return np.asarray(law.of_state @ np.array(errors) + law.of_causes)

    @property
    def rise(self) -> int:
        """The samples in which each tracked output makes most of a step in its aim."""
        own = np.flatnonzero(self.tracked)
        return int(np.argmax(self.steps[:, own, own] >= _MOST_OF_A_STEP, axis=0).max(initial=0))

    def travelling(self) -> "PlanModel":
        """For a plant that rests anywhere under the same inputs, which a fitted model never quite does."""
        law, own = self.law, slice(len(self.tracked))
        drift = np.zeros(law.of_causes[:, own].shape)
        drift[len(self.weights) :] = law.of_causes[len(self.weights) :, own]
        of_state, of_causes = (rows - drift @ rows[own] for rows in (law.of_state, law.of_causes))
        return replace(self, law=replace(law, of_state=of_state, of_causes=of_causes))


def plan_model_of(network: Network, part: LocalController, scales: Scales, has_loads: bool) -> PlanModel:
    """Where there is no model, or it gives no law, an aim only shifts y.

    A plan spans the subsystem and its neighbours. One that `has_loads` spans all whose model the part knows.
    """
    own, nearby = part.structure, part.nearby
    structures = dict(nearby.structures if nearby else part.structures)
    names = list(part.structures)
    distances = network.routes.distances(own.name)
    if has_loads and nearby:
        for name, hops in distances.items():
            if hops > 1 and name in nearby.centers:  # what is planned for it is passed on by others
                structures[name] = replace(structures[name], input_delay=structures[name].input_delay + hops - 1)
                names.append(name)
    members = [structures[name] for name in names]
    places = spans([*(len(member.C) for member in members), *(member.m for member in members)])
    y = dict(zip(names, places, strict=False))
    u = dict(zip(names, places[len(names) :], strict=True))
    others = {name: _SHARING**hops if has_loads else _NEIGHBOURS**hops for name, hops in distances.items()}
    weights = np.concatenate([output_weights(one) * others[one.name] for one in members])
    tracked = weights[: len(own.C)] > 0
    loads = own.n * has_loads
    final = np.eye(len(weights), len(own.C) + loads)
    final[:, len(own.C) :] = 0
    if part.group:  # an output that is only measured goes where the others take it
        final[:, : len(own.C)] *= tracked

    inputs = places[-1].stop - len(weights)
    has_work = (own.m and tracked.any()) or has_loads or network.subsystems[own.name].keys.keep_within
    if nearby and inputs and weights.any() and has_work:
        model = fitted_model(structures, {name: nearby.centers[name] for name in names})
        C = diagonal(*(member.C for member in members)) @ model.C
        effort, samples = _effort(members, model, weights[:, None] * C, scales)
        ranges = np.r_[scales.ranges, np.ones(inputs - len(scales.ranges))]
        for name, columns in zip(part.structures, spans(member.m for member in members), strict=False):
            effort[columns] = priced_alike(effort[columns], ranges, weights, columns, y[name])
        slowest = _LAGGING * max(scales.response, samples) + own.delay if scales.response_time else np.inf
        found = None
        for share in _EFFORTS:
            with suppress(np.linalg.LinAlgError, FloatingPointError, ValueError):
                law = _law(model, C, weights, share * effort, samples, final, loads)
                bolder = PlanModel(law, y, u, weights, tracked, loads)
                if found and bolder.rise > _WORTH_IT * found.rise:
                    break
                found = bolder
            if found and (found.rise <= slowest or loads):
                break
        if found:
            return found
    return PlanModel(_shifting(final, inputs), y, u, weights, np.zeros_like(tracked), loads)


def output_weights(own: Structure) -> Array:
    """How much z weighs each measured output. One that only an integrator sees counts for some samples of it."""
    weights = np.linalg.norm(own.Cz[:, : own.n] @ np.linalg.pinv(own.C), axis=0)
    for output, weight in own.integrators:
        weights[output] = weights[output] or weight * own.sample_time * _DEFAULT_SAMPLES
    return weights


def _shifting(final: Array, inputs: int) -> Law:
    """The law with no state."""
    of_causes = np.vstack([final, np.zeros((inputs, final.shape[1]))])
    return Law(
        A=np.zeros((0, 0)),
        B=np.zeros((0, inputs)),
        rest=np.zeros((0, final.shape[1])),
        of_state=np.zeros((len(of_causes), 0)),
        of_causes=of_causes,
        pulls=np.zeros((inputs, len(final))),
        cost_to_go=np.zeros((0, 0)),
        curvature=np.eye(inputs),
        effort=np.ones(inputs),
    )


def _effort(members: list[Structure], model: WholeModel, weighted: Array, scales: Scales) -> tuple[Array, float]:
    """Each input's weight, and the samples that a move should take. With no response time, z's weights set both."""
    own = members[0]
    stated = np.linalg.norm(own.Cz[:, own.Cz.shape[1] - own.m :], axis=0)
    state, reach = model.B, []
    for _ in range(_LONGEST // 4):
        reach.append(np.linalg.norm(weighted @ state, axis=0))
        state = model.A @ state + model.B
        if np.abs(state).max() > 1e100:
            break
    reached = np.maximum.accumulate(reach)
    if scales.response_time:
        samples = max(scales.response / _HASTE, _FEWEST_SAMPLES + own.delay)
    elif stated.all():
        enough = (reached[:, : own.m] >= np.minimum(stated, 0.6 * reached[-1, : own.m])).all(axis=1)
        samples = max(1 + int(np.argmax(enough)), _FEWEST_SAMPLES + own.delay)
    else:
        samples = _DEFAULT_SAMPLES + own.delay
    # A move that is quick beside a rate limit would never be free of it.
    widths, rates = (scales.high - scales.low)[: own.m], scales.rate[: own.m]
    slewing = float((widths[np.isfinite(widths)] / rates[np.isfinite(widths)]).max(initial=0)) / 2
    samples = max(samples, slewing + own.delay)
    efforts = []
    for member, columns in zip(members, spans(member.m for member in members), strict=True):
        at = max(samples - own.delay, 1) + member.delay - 1
        efforts += [np.interp(at, np.arange(len(reached)), column) for column in reached[:, columns].T]
    # An input that has next to no effect must not be used as if it were free.
    return np.maximum(efforts, np.maximum(1e-3 * reached[-1].clip(max=1e3 * max(efforts)), 1e-150)), samples - own.delay


def _law(model: WholeModel, C: Array, weights: Array, effort: Array, samples: float, final: Array, loads: int) -> Law:
    """The law for the points of rest that are nearest to each column of `final` (outputs, causes).

    Args:
        C: Gives the members' measured outputs, as (outputs, states).
    """
    from scipy.linalg import solve_discrete_are

    A, B = model.A, model.B / effort
    size, inputs = B.shape
    causes = final.shape[1]
    W = weights[:, None] * C

    # The point of rest, with a slight price on the inputs.
    cost = diagonal(W.T @ W, 1e-4 * np.eye(inputs))
    balance = np.hstack([np.eye(size) - A, -B])
    system = np.block([[cost, balance.T], [balance, np.zeros((size, size))]])
    of_aims = np.vstack([W.T * weights, np.zeros((inputs + size, len(weights)))])
    of_loads = np.vstack([np.zeros((size + inputs, loads)), model.Bw[:, :loads]])
    # Its x and u are also the state at rest below.
    for_aims, for_loads = np.hsplit(np.linalg.solve(system, np.hstack([of_aims, of_loads]))[: size + inputs], [len(W)])
    x_end = np.hstack([for_aims @ final[:, : causes - loads], for_loads])
    u_end = x_end[size:]

    # The state gains the inputs of the sample before, so that their moves can be weighed.
    state, before, now = selectors(size, inputs, inputs)
    following = np.vstack([A @ state + B @ now, now])
    # Weighing the outputs' change too damps the approach, so that it does not overshoot.
    of_outputs = W @ state, samples / 2 * W @ (following[:size] - state)
    on_level, on_moves = (_LEVEL, _MOVES * samples) if loads else (1, 0)
    z = np.vstack([*of_outputs, on_level * now, on_moves * (now - before)])
    size += inputs
    A, B = np.hsplit(following, [size])
    C, W = (np.pad(rows, [(0, 0), (0, inputs)]) for rows in (C, W))
    form = z.T @ z
    Q, S, R = form[:size, :size], form[:size, size:], form[size:, size:]
    with np.errstate(invalid="raise"):
        P = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=S)
    curvature = R + B.T @ P @ B
    K = -np.linalg.solve(curvature, B.T @ P @ A + S.T)

    # What the model cannot reach is added through a lag, and left to the feedback. So each aim is met exactly.
    unreached = np.where((weights > 0)[:, None] | (final != 0), final - C @ x_end, 0)
    lags = np.exp(-1 / samples) * np.eye(causes)
    return Law(
        A=diagonal(A + B @ K, lags),
        B=np.vstack([B * effort, np.zeros((causes, inputs))]),
        rest=np.vstack([x_end, np.eye(causes)]),
        of_state=np.block([[C, unreached], [K / effort[:, None], np.zeros((inputs, causes))]]),
        of_causes=np.vstack([C @ x_end + unreached, u_end / effort[:, None]]),
        pulls=(for_aims[-inputs:] - K @ for_aims) / effort[:, None],
        cost_to_go=diagonal(P, 0 * lags),
        curvature=effort[:, None] * curvature * effort,
        effort=effort,
        samples=samples,
        settling=_settling(A + B @ K, np.vstack([W, K]), x_end, np.vstack([W @ x_end, u_end])),
    )


def _settling(A: Array, watched: Array, x_end: Array, ends: Array) -> int:
    """The samples after which the `watched` rows have settled, on the way from 0 to each column of `x_end`."""
    error = x_end
    peak = np.full(x_end.shape[1], 1e-300)
    for samples in range(1, _LONGEST):
        left = np.abs(watched @ error).max(axis=0)
        peak = np.maximum(peak, left)
        if samples > 2 and (left <= _SETTLED * np.minimum(peak, np.abs(ends).max(axis=0) + _SETTLED * peak)).all():
            return samples
        error = A @ error
    raise ValueError("the move does not settle")
