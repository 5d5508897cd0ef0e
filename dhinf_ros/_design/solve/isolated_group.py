"""Proving gamma for a group with no edge to others. Its LMI is too large, so P comes from a Riccati equation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, symmetric, tr
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._lmi.dissipation import AtFrequencies, GroupLoop
from dhinf_ros._solver.problem import Accuracy

_GRID = np.concatenate([[0], np.geomspace(1e-4, 0.4, 110, endpoint=False), np.linspace(0.4, np.pi, 90)])
_FIRST_STRIDE = 25
_ROUNDS = 8
_RESIDUAL = 1e-10  # of P; a true solution leaves about 1e-15
ROOMS = (2e-3, 1e-2, 5e-2)
"""By which z and the sets are overstated, so that the bound holds between the frequencies and clears rounding."""


class GroupProof(NamedTuple):
    """The square of gamma, the Lyapunov block, the multipliers and the outer edges' scales, in the loop's units.

    `unused` is the scale of what crosses an edge to no effect.
    """

    g: float
    storage: Array
    multipliers: Array
    scales: tuple[Array, ...] = ()
    unused: float = 0.0


def isolated_proof(
    context: SolverContext, loop: GroupLoop, accuracy: Accuracy, least_room: float = 0.0
) -> GroupProof | None:
    """None if no proof is found. Only the certificate decides whether one holds."""
    for room in (room for room in ROOMS if room >= least_room):
        roomy = with_room(loop, room)
        if not (roomy and (found := least_gain(context, roomy, accuracy))):
            return None
        g, multipliers = found[0] * (1 + room), found[1]
        if (storage := riccati_storage(roomy, summed_form(roomy, g, multipliers))) is not None:
            return GroupProof(g, storage, multipliers)
    return None


def _signals(loop: GroupLoop) -> Array | None:
    """The loop's variables for each of those that are no states, as (angles, variables, those). None if unstable."""
    A, B = np.hsplit(loop.next_state, [len(loop.next_state)])
    poles = np.linalg.eigvals(A)
    if not np.abs(poles).max() < 1:
        return None
    angles = np.union1d(_GRID, np.abs(np.angle(poles[np.abs(poles) > 0.8])))
    states = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B[None])
    return np.hstack([states, np.broadcast_to(np.eye(B.shape[1]), (len(angles), B.shape[1], B.shape[1]))])


def _peak(signals: Array, loop: GroupLoop) -> float:
    return float(np.einsum("fii->f", _on(signals, loop.performance)).real.max())


def with_room(loop: GroupLoop, room: float) -> GroupLoop | None:
    """With z and the sets overstated by about this share. None if the loop is unstable."""
    if (signals := _signals(loop)) is None:
        return None
    size = len(loop.next_state)
    is_state = np.arange(signals.shape[1]) < size
    sizes = np.sum(np.abs(signals[:, :size]) ** 2, axis=2).max(axis=0)
    of_states = np.zeros(len(is_state))
    of_states[is_state] = _peak(signals, loop) / (size * np.maximum(sizes, np.median(sizes)) + 1e-300)
    return replace(
        loop,
        # Counting each state a little in z, by its own size, leaves every direction some clearance.
        performance=loop.performance + np.diag(room * of_states),
        uncertainties=tuple(form - np.diag(room * form.diagonal() * ~is_state) for form in loop.uncertainties),
    )


def least_gain(context: SolverContext, loop: GroupLoop, accuracy: Accuracy) -> tuple[float, Array] | None:
    """The least g of a stable loop, with its multipliers. None if there is none."""
    signals = _signals(loop)
    assert signals is not None
    unit = _peak(signals, loop)
    found = _multipliers(context, replace(loop, performance=loop.performance / unit), signals, accuracy)
    return found and (unit * found[0], unit * found[1])


def _on(signals: Array, form: Array) -> Array:
    return np.asarray(tr(signals.conj()) @ (form @ signals))


def summed_form(loop: GroupLoop, g: float, multipliers: Array) -> Array:
    """What must be negative at every frequency."""
    return np.asarray(loop.performance - g * loop.disturbance + np.tensordot(multipliers, loop.uncertainties, axes=1))


def _multipliers(
    context: SolverContext, loop: GroupLoop, signals: Array, accuracy: Accuracy
) -> tuple[float, Array] | None:
    """The least g with its multipliers, from a few frequencies, to which those that it fails at are added."""
    chosen = {*range(0, len(signals), _FIRST_STRIDE), len(signals) - 1}
    for _ in range(_ROUNDS):
        nodes = [_at_frequency(loop, signals[point], point, len(chosen)) for point in sorted(chosen)]
        at_once = replace(context, site=Site({node.name: () for node in nodes}), listener=None, history=[])
        solve = finish(at_once.solve("proving", AtFrequencies(), nodes, accuracy, np.sqrt))
        if not solve.solution.points:
            return None
        v = solve.values()[nodes[0].name]
        g = v["g"].item()
        multipliers = np.array([v["lambda", k].item() for k in range(len(loop.uncertainties))])
        excess = np.linalg.eigvalsh(_on(signals, summed_form(loop, g, multipliers)))[:, -1]
        padded = np.pad(excess, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((excess >= 0) & (excess >= padded[:-2]) & (excess >= padded[2:]))
        if not len(peaks):
            return g, multipliers
        chosen.update((peaks[:, None] + [-1, 0, 1]).clip(0, len(signals) - 1).ravel().tolist())
    return None


def _at_frequency(loop: GroupLoop, signals: Array, number: int, count: int) -> GroupLoop:
    def real(form: Array) -> Array:
        there = _on(signals, form)
        return np.block([[there.real, -there.imag], [there.imag, there.real]])

    forms = real(loop.performance), real(loop.disturbance), tuple(map(real, loop.uncertainties))
    return GroupLoop(str(number), number, count, np.zeros((0, 0)), *forms)


def riccati_storage(loop: GroupLoop, form: Array) -> Array | None:
    """The P with which the worst disturbance just balances `form`, or None if there is none."""
    from scipy.linalg import solve_discrete_are

    size = len(loop.next_state)
    A, B = np.hsplit(loop.next_state, [size])
    if not (form.diagonal()[size:] < 0).all():
        return None
    scale = np.abs(form[:size, :size]).max()
    form = form / scale
    units = 1 / np.sqrt(-form.diagonal()[size:])
    inputs = B * units
    cost = symmetric(form[size:, size:] * units * units[:, None])
    try:
        P = symmetric(solve_discrete_are(A, inputs, symmetric(form[:size, :size]), cost, s=form[:size, size:] * units))
        np.linalg.cholesky(P)
        np.linalg.cholesky(-cost - inputs.T @ P @ inputs)
    except (np.linalg.LinAlgError, ValueError):
        return None
    # Between two frequencies the bound may fail, and the routine then returns what solves nothing.
    next_state = np.hstack([A, B])
    balance = form + next_state.T @ P @ next_state
    balance[:size, :size] -= P
    return scale * P if np.linalg.eigvalsh(balance)[-1] < _RESIDUAL * np.abs(P).max() else None
