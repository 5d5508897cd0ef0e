"""The certificate: each node's closed-loop inequality, rebuilt from what is stored.

It shares nothing with the LMIs that were solved. For all xi, x, v, w, d and neighbours' signals,

    V(xi+, x+) - V(xi, x) + |z|^2 - gamma^2 (|w|^2 + |v|^2) + lambda (|H p|^2 - |d|^2) + sum_j +-e_j' S_j e_j < 0

with x+ = center p + R d + w. Every consistent model has |d| <= |H p|, and the two ends of an edge cancel,
so the sum over the nodes proves stability and the bound gamma.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array, selectors, spans
from dhinf_ros._controller.definite import Entries, Terms, clearance, positive_clearance
from dhinf_ros._controller.local import Claim, LocalController, Proof
from dhinf_ros._errors import NoCertificate
from dhinf_ros._network.model import Structure


def check_local(part: LocalController, claim: Claim, structures: Mapping[str, Structure]) -> float:
    """Return the least clearance over rounding error, or raise `NoCertificate`.

    The caller must also see to it that both ends of each edge hold the same scales.
    """
    own = part.structure
    if flaw := _structural_flaw(part, claim, structures):
        raise NoCertificate(f"{own.name}: {flaw}")
    least = np.inf
    for bound, gamma in claim.bounds.items():
        proof = part.proofs[bound]
        if not positive_clearance(proof.storage) > 1:
            raise NoCertificate(f"{own.name}: the Lyapunov block is not positive definite")
        for theta, multiplier in zip(part.thetas.values(), proof.multipliers, strict=False):
            terms = partial(_inequality, part, theta, proof, multiplier, gamma, claim, structures)
            least = min(least, clearance(terms, depth=2 * theta.shape[1] + own.Cz.shape[1] + 4 * own.n))
            if not least > 1:
                raise NoCertificate(f"{own.name}: the closed-loop inequality does not hold for {bound} = {gamma:g}")
    return float(least)


def signal_size(structure: Structure, message: int, claim: Claim) -> int:
    """The size of what a subsystem puts on an edge's scale, if its message has this size.

    That is (xi, x, v) if it broadcasts (xi, y), and else (its known states, x, the message).
    """
    if claim.method == "elimination":
        return structure.known_states + structure.n + message
    return message - len(structure.C) + structure.n + structure.sensor_noises


def _inequality(
    part: LocalController,
    theta: Array,
    proof: Proof,
    multiplier: float,
    gamma: float,
    claim: Claim,
    structures: Mapping[str, Structure],
    of: Entries,
) -> Terms:
    own, models = part.structure, part.models
    neighbors = [structures[name] for name in own.neighbors]
    sizes = [signal_size(other, size, claim) for other, size in zip(neighbors, part.receives, strict=True)]
    xi, x, v, w, d, *signals = selectors(part.order, own.n, own.sensor_noises, own.n, own.n, *sizes)
    states, received = [x], list[Array]()
    for other, signal, size in zip(neighbors, signals, part.receives, strict=True):
        first = other.known_states if claim.method == "elimination" else size - len(other.C)
        x_j, rest = signal[first : first + other.n], signal[first + other.n :]
        states.append(x_j)
        received += (
            [rest] if claim.method == "elimination" else [signal[:first], of(other.C) @ x_j + of(other.Dv) @ rest]
        )
    outputs = of(theta) @ np.concatenate([xi, *received, of(own.C) @ x + of(own.Dv) @ v])
    xi_next, *sent, u = (outputs[span] for span in spans([part.order, *part.sends, own.m]))
    known = xi[part.order - own.known_states :]
    integrators, delayed = known[: len(own.integrators)], known[len(own.integrators) :]
    p = np.concatenate([*states, delayed if own.input_delay else u])
    x_next = of(models.center) @ p + of(models.R) @ d + w
    terms: Terms = [
        (np.concatenate([xi_next, x_next]), proof.storage),
        (np.concatenate([xi, x]), -proof.storage),
        (np.concatenate([of(own.Cz) @ np.concatenate([*states, u]), of(own.integral_weights) @ integrators]), 1.0),
        (np.concatenate([w, v]), -gamma * gamma),
        (of(models.H) @ p, multiplier),
        (d, -multiplier),
    ]
    for name, message, theirs in zip(own.neighbors, sent, signals, strict=True):
        ours = [known, x, message] if claim.method == "elimination" else [xi, x, v]
        if own.name < name:
            terms.append((np.concatenate([*ours, theirs]), proof.scales[name]))
        else:
            terms.append((np.concatenate([theirs, *ours]), -proof.scales[name]))
    return terms


def _structural_flaw(part: LocalController, claim: Claim, structures: Mapping[str, Structure]) -> str:
    """What the inequality takes for granted about Theta."""
    own, order = part.structure, part.order
    if own.D.any():
        return "the measurement has a feedthrough, which the certificate does not cover"
    if order < own.known_states or min(claim.bounds.values()) <= 0:
        return "the order or gamma is out of range"
    for bound in claim.bounds:
        covered = len(part.thetas) if bound == "gamma_lossy" else 1
        if bound not in part.proofs or len(part.proofs[bound].multipliers) != covered:
            return f"the proof of {bound} is incomplete"
        if min(part.proofs[bound].multipliers) <= 0:
            return "a multiplier is not positive"
    if claim.gamma_lossy is None and len(part.thetas) > 1:
        return "there is a Theta for lost messages but no gamma_lossy"
    if claim.gamma_lossy is not None and (claim.method == "elimination" or own.neighbors not in part.thetas):
        return "no Theta covers the loss of every message"
    xi, *s, y = selectors(order, *part.receives, len(own.C))
    for missing, theta in part.thetas.items():
        if any((theta @ s[own.neighbors.index(other)].T).any() for other in missing):
            return "a Theta for lost messages uses one of them"
        u, known = theta[len(theta) - own.m :], slice(order - own.known_states, order)
        if not np.array_equal(theta[known], known_state_rows(own, xi[known], y, u)):
            return "Theta does not update its integrators and delayed inputs as it must"
        sent = theta[order : len(theta) - own.m]
        if claim.method != "elimination" and not np.array_equal(sent, np.concatenate([xi[:0], *[xi, y] * len(s)])):
            return "Theta does not broadcast (xi, y)"
    return ""


def known_state_rows(own: Structure, known: Array, y: Array, u: Array) -> Array:
    """The rows of Theta that update the known states, from its rows that pick them and y, and that give u."""
    return np.concatenate([known[: len(own.integrators)] + own.integration @ y, u[: own.input_delay * own.m]])
