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
_ROOMS = (2e-3, 1e-2, 5e-2)  # by which z and the sets are overstated, so that the bound holds between the frequencies


class GroupProof(NamedTuple):
    """The square of gamma, the Lyapunov block, the multipliers and the outer edges' scales, in the loop's units."""

    g: float
    storage: Array
    multipliers: Array
    scales: tuple[Array, ...] = ()


def isolated_proof(context: SolverContext, loop: GroupLoop, accuracy: Accuracy) -> GroupProof | None:
    """None if no proof is found. Only the certificate decides whether one holds."""
    A, B = np.hsplit(loop.next_state, [len(loop.next_state)])
    poles = np.linalg.eigvals(A)
    if not np.abs(poles).max() < 1:
        return None
    angles = np.union1d(_GRID, np.abs(np.angle(poles[np.abs(poles) > 0.8])))
    states = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B[None])
    signals = np.hstack([states, np.broadcast_to(np.eye(B.shape[1]), (len(angles), B.shape[1], B.shape[1]))])
    is_state = np.arange(signals.shape[1]) < len(A)
    gain = np.einsum("fii->f", _on(signals, loop.performance)).real.max()
    sizes = np.sum(np.abs(states) ** 2, axis=2).max(axis=0)
    of_states = np.zeros(len(is_state))
    of_states[is_state] = 1 / (len(A) * np.maximum(sizes, np.median(sizes)) + 1e-300)
    for room in _ROOMS:
        roomy = replace(
            loop,
            # Counting each state a little in z, by its own size, leaves every direction some clearance.
            performance=(loop.performance / gain + np.diag(room * of_states)),
            uncertainties=tuple(form - np.diag(room * form.diagonal() * ~is_state) for form in loop.uncertainties),
        )
        if (found := _multipliers(context, roomy, signals, accuracy)) is None:
            return None
        g = found[0] * (1 + room)
        multipliers = found[1]
        if (storage := _storage(A, B, _form(roomy, g, multipliers))) is not None:
            return GroupProof(gain * g, gain * storage, gain * multipliers)
    return None


def _on(signals: Array, form: Array) -> Array:
    return np.asarray(tr(signals.conj()) @ (form @ signals))


def _form(loop: GroupLoop, g: float, multipliers: Array) -> Array:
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
        excess = np.linalg.eigvalsh(_on(signals, _form(loop, g, multipliers)))[:, -1]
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


def _storage(A: Array, B: Array, form: Array) -> Array | None:
    """The P with which the worst disturbance just balances `form`, or None if there is none."""
    from scipy.linalg import solve_discrete_are

    size = len(A)
    units = 1 / np.sqrt(-form.diagonal()[size:])
    inputs = B * units
    cost = symmetric(form[size:, size:] * units * units[:, None])
    try:
        P = symmetric(solve_discrete_are(A, inputs, symmetric(form[:size, :size]), cost))
        np.linalg.cholesky(P)
        np.linalg.cholesky(-cost - inputs.T @ P @ inputs)
    except (np.linalg.LinAlgError, ValueError):
        return None
    # Between two frequencies the bound may fail, and the routine then returns what solves nothing.
    next_state = np.hstack([A, B])
    balance = form + next_state.T @ P @ next_state
    balance[:size, :size] -= P
    return P if np.linalg.eigvalsh(balance)[-1] < _RESIDUAL * np.abs(P).max() else None
