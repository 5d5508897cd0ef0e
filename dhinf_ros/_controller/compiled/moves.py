"""How a subsystem and its neighbours move for a step in a set point or an exogenous signal, on their fitted models.

The moves are finite, and are only added to what Theta measures and commands. So they leave the certified loop as it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array, diagonal, spans
from dhinf_ros._controller.compiled.preview import PreviewFilter, preview_for
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import WholeModel, fitted_model
from dhinf_ros._controller.spare_inputs import priced_alike
from dhinf_ros._network.model import Structure

_LONGEST = 2000  # samples
_SETTLED = 2e-3
_NEIGHBOURS = 2.0  # how much more it counts to disturb a neighbour than to be late
_HASTE = 4.0  # a planned move meets no noise, so it may be this much quicker than the feedback
_DEFAULT_SAMPLES = 5
_FEWEST_SAMPLES = 2.5  # a quicker move rings, and leans on what the model says of the highest frequencies


@dataclass(frozen=True)
class Moves:
    """`steps[k, :, channel]` is what a unit step in a channel adds after k samples, and the last k holds for ever.

    Its rows are y and u of each member, as `y` and `u` locate them. The channels are the subsystem's measured
    outputs, then the exogenous signals that it feeds forward. `tracked` marks the outputs that z weighs and the moves
    take along, and `weighted` those of all members that z weighs.
    """

    steps: Array
    y: dict[str, slice]
    u: dict[str, slice]
    tracked: Array
    weighted: Array

    @property
    def free(self) -> Array:
        """Marks the subsystem's own outputs that z does not weigh."""
        return ~self.weighted[: len(self.tracked)]

    @cached_property
    def unswayed(self) -> Array:
        """The `steps`, but no output's step sways the reference of another that is weighted. They end alike.

        A step may push the others aside for a moment. Along a trajectory that would last, so the feedback must mend it.
        """
        steps, (rows, channels) = self.steps.copy(), (len(self.weighted), len(self.tracked))
        steps[:, :rows, :channels] *= ~self.weighted[:, None] | np.eye(rows, channels, dtype=bool)
        return steps

    def travelling(self) -> "Moves":
        """For a plant that rests anywhere under the same inputs, which a fitted model never quite does."""
        steps, own = self.steps.copy(), np.arange(len(self.tracked))
        inputs = steps[:, len(self.weighted) :, : len(own)]
        inputs -= inputs[-1] * steps[:, own, own][:, None]
        return replace(self, steps=steps)

    @cached_property
    def preview(self) -> PreviewFilter:
        """For the subsystem's own outputs. One that the moves do not take along is aimed at as it is."""
        own = np.arange(len(self.tracked))
        return preview_for(np.where(self.tracked, self.steps[:, own, own], 1.0))


def moves_of(part: LocalController, scales: Scales, fed: list[int]) -> Moves:
    """Steps by linear-quadratic control. Where there is no model, or it gives none, a set point only shifts y.

    Args:
        fed: The places of the signals to feed forward, among the part's `exogenous`.
    """
    members, own = list(part.structures.values()), part.structure
    places = spans([*(len(member.C) for member in members), *(member.m for member in members)])
    y = dict(zip(part.structures, places, strict=False))
    u = dict(zip(part.structures, places[len(members) :], strict=True))
    weights = np.concatenate([output_weights(member) * (1 if member is own else _NEIGHBOURS) for member in members])
    tracked = weights[: len(own.C)] > 0
    final = np.eye(len(weights), len(own.C) + len(fed))
    final[:, len(own.C) :] = 0
    if part.group:  # an output that is only measured goes where the others take it
        final[:, : len(own.C)] *= tracked
    steps = np.vstack([final, np.zeros((places[-1].stop - len(weights), final.shape[1]))])[None]
    if (nearby := part.nearby) and own.m and tracked.any():
        model, drive = _with_exogenous(fitted_model(nearby.structures, nearby.centers), part, fed)
        C = diagonal(*(member.C for member in members)) @ model.C
        # A move that is quick beside a rate limit could only be released in crumbs.
        widths, rates = (scales.high - scales.low)[: own.m], scales.rate[: own.m]
        fewest = float((widths[np.isfinite(widths)] / rates[np.isfinite(widths)]).max(initial=0)) / 2
        effort, samples = _effort(members, model, weights[:, None] * C, scales.response_time, fewest)
        for member, inputs in zip(members, spans(member.m for member in members), strict=True):
            effort[inputs] = priced_alike(effort[inputs], scales.ranges, weights, inputs, y[member.name])
        try:
            steps = _planned(model, C, drive, weights, effort, samples, final)
        except (np.linalg.LinAlgError, ValueError):
            tracked = np.zeros_like(tracked)
    return Moves(steps, y, u, tracked & (len(steps) > 1), weights > 0)


def output_weights(own: Structure) -> Array:
    """How much z weighs each measured output. One that only an integrator sees counts for some samples of it."""
    weights = np.linalg.norm(own.Cz[:, : own.n] @ np.linalg.pinv(own.C), axis=0)
    for output, weight in own.integrators:
        weights[output] = weights[output] or weight * own.sample_time * _DEFAULT_SAMPLES
    return weights


def _with_exogenous(model: WholeModel, part: LocalController, fed: list[int]) -> tuple[WholeModel, Array]:
    """The model with the memory of the signals that are fed forward, and how those signals drive its state."""
    own, bank, count = part.structure, part.structure.memory.bank, len(part.exogenous)
    if not fed or part.noise_test is None:
        return model, np.zeros((len(model.A), len(fed)))
    effect = model.Bw[:, : own.n] @ part.noise_test.models.center[:, part.regressor.size :]
    remembered = [count + bank.order * signal + state for signal in fed for state in range(bank.order)]
    A = diagonal(model.A, np.kron(np.eye(len(fed)), bank.A))
    A[: len(effect), len(effect) :] = effect[:, remembered]
    grown = np.eye(len(A), len(effect))
    drive = np.vstack([effect[:, fed], np.kron(np.eye(len(fed)), bank.B[:, None])])
    return WholeModel(A, grown @ model.B, grown @ model.Bw, model.C @ grown.T), drive


def _effort(
    members: list[Structure], model: WholeModel, weighted: Array, response_time: float | None, fewest: float
) -> tuple[Array, float]:
    """Each input's weight, and the samples that a move should take. With no response time, z's weights set both."""
    own = members[0]
    stated = np.concatenate(
        [np.linalg.norm(member.Cz[:, member.Cz.shape[1] - member.m :], axis=0) for member in members]
    )
    state, reach = model.B, []
    for _ in range(_LONGEST // 4):
        reach.append(np.linalg.norm(weighted @ state, axis=0))
        state = model.A @ state + model.B
        if np.abs(state).max() > 1e100:
            break
    reached = np.maximum.accumulate(reach)
    if response_time:
        samples = max(response_time / own.sample_time / _HASTE, _FEWEST_SAMPLES + own.delay)
    elif stated[: own.m].all():
        enough = (reached[:, : own.m] >= np.minimum(stated[: own.m], 0.6 * reached[-1, : own.m])).all(axis=1)
        samples = max(1 + int(np.argmax(enough)), _FEWEST_SAMPLES + own.delay)
    else:
        samples = _DEFAULT_SAMPLES + own.delay
    samples = max(samples, fewest + own.delay)
    efforts = []
    for member, columns in zip(members, spans(member.m for member in members), strict=True):
        at = max(samples - own.delay, 1) + member.delay - 1
        efforts += [np.interp(at, np.arange(len(reached)), column) for column in reached[:, columns].T]
    # An input that has next to no effect must not be used as if it were free.
    return np.maximum(efforts, np.maximum(1e-3 * reached[-1].clip(max=1e3 * max(efforts)), 1e-150)), samples - own.delay


def _planned(
    model: WholeModel, C: Array, drive: Array, weights: Array, effort: Array, samples: float, final: Array
) -> Array:
    """`Moves.steps`, from rest to the equilibrium nearest to each column of `final` (outputs, channels).

    With e the state's distance from that equilibrium and W = diag(weights) C, each minimises the sum of

        |W e|^2 + (samples / 2)^2 |W (e+ - e)|^2 + |diag(effort) u|^2.

    Args:
        C: Gives the members' measured outputs, as (outputs, states).
        drive: How the signals that are fed forward drive the state, as (states, signals).
        samples: About how long a move is to take.
    """
    from scipy.linalg import solve_discrete_are

    A, B = model.A, model.B / effort
    size, inputs = B.shape
    W = weights[:, None] * C
    outputs = final.shape[1] - drive.shape[1]

    # The equilibrium that is nearest to each target, with a slight price on the inputs.
    cost = diagonal(W.T @ W, 1e-4 * np.eye(inputs))
    balance = np.hstack([np.eye(size) - A, -B])
    system = np.block([[cost, balance.T], [balance, np.zeros((size, size))]])
    pulls = np.vstack([W.T @ (weights[:, None] * final), np.zeros((inputs, final.shape[1]))])
    loads = np.hstack([np.zeros((size, outputs)), drive])
    x_end, u_end, _ = np.split(np.linalg.solve(system, np.vstack([pulls, loads])), [size, size + inputs])

    # Weighing the outputs' change too damps the approach, so that it does not overshoot.
    z = np.vstack([np.hstack([W, np.zeros((len(W), inputs))]), samples / 2 * W @ np.hstack([A - np.eye(size), B])])
    form = z.T @ z + diagonal(np.zeros((size, size)), np.eye(inputs))
    Q, S, R = form[:size, :size], form[:size, size:], form[size:, size:]
    P = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=S)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)

    error, rows = -x_end, []
    peak = np.full(final.shape[1], 1e-300)
    final_size = np.maximum(np.abs(u_end).max(axis=0), np.abs(W @ x_end).max(axis=0))
    while True:
        rows.append(np.vstack([C @ (x_end + error), (u_end + K @ error) / effort[:, None]]))
        left = np.maximum(np.abs(W @ error).max(axis=0), np.abs(K @ error).max(axis=0))
        peak = np.maximum(peak, left)
        scale = np.minimum(peak, final_size + _SETTLED * peak)
        if len(rows) > 2 and (left <= _SETTLED * scale).all():
            break
        if len(rows) == _LONGEST:
            raise ValueError("the move does not settle")
        error = (A + B @ K) @ error
    steps = np.array([*rows, np.vstack([C @ x_end, u_end / effort[:, None]])])

    # Whatever the model cannot reach is left to the feedback, so that a weighted output ends on its target exactly.
    exact = (weights > 0)[:, None] | (final != 0)
    progress = 1 - np.exp(-np.arange(len(steps)) / samples)
    steps[:, : len(C)] += (progress / progress[-1])[:, None, None] * np.where(exact, final - C @ x_end, 0)
    steps[-1, : len(C)] = np.where(exact, final, steps[-1, : len(C)])
    if not np.isfinite(steps).all():
        raise ValueError("the move is not finite")
    return steps
