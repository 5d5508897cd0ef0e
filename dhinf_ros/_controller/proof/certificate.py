"""The certificate: each node's closed-loop inequality, rebuilt from what is stored.

For all xi, x, v, w, d and neighbours' signals,

    V(xi+, x+) - V(xi, x) + |z|^2 - gamma^2 (|w|^2 + |v|^2) + lambda (|H p|^2 - |d|^2) + sum_j +-e_j' S_j e_j < 0

with x+ = center p + R d + w. Every consistent model has |d| <= |H p|, and the two ends of an edge cancel,
so the sum over the nodes proves stability and the bound gamma. `gamma_margin` has a further d for each error of an
actuator. For the H2 norm there is no w, and gamma^2 is above the summed traces of V on x.

With the LMIs it shares only the description of the plant: the regressor, the known states and the uncertainties.
"""

import math
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from dhinf_ros._arrays import Array, selectors, spans
from dhinf_ros._controller.local import Claim, LocalController, Proof
from dhinf_ros._controller.proof.definite import Entries, Terms, clearance, positive_clearance
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.consistency import actuator_errors
from dhinf_ros._network.model import Structure

_Block = tuple[Array, Array, float, float]
"""R, H, the bound on |d| / |H p|, and the multiplier."""

_EPSILON = float(np.finfo(float).eps)


def check_local(part: LocalController, claim: Claim) -> float:
    """Return the least clearance over rounding error, or raise `NoCertificate`.

    The caller must also see to it that both ends of each edge hold the same scales and structures, and must
    call `check_sums`.
    """
    own = part.structure
    if flaw := _flaw_of_claim(part, claim) or _flaw_of_theta(part, claim):
        raise NoCertificate(f"{own.name}: {flaw}")
    least = np.inf
    for bound, gamma in claim.bounds.items():
        proof = part.proofs[bound]
        if not positive_clearance(proof.storage) > 1:
            raise NoCertificate(f"{own.name}: the Lyapunov block is not positive definite")
        for theta, blocks in _cases(part, claim, bound):
            terms = partial(_inequality, part, theta, proof, blocks, gamma, claim)
            depth = 2 * theta.shape[1] + part.regressor.size + 4 * own.n + sum(R.shape[1] for R, *_ in blocks[1:])
            least = min(least, found := clearance(terms, depth))
            if not found > 1:
                raise NoCertificate(f"{own.name}: the closed-loop inequality does not hold for {bound} = {gamma:g}")
    return float(least)


def check_sums(site: Site, parts: Iterable[LocalController], claim: Claim) -> Steps[None]:
    """The part of an H2 certificate that no node can check alone. Every site raises `NoCertificate`, or none."""
    if claim.objective != "h2":
        return
    traces = [[part.proofs[bound].storage.diagonal()[part.order :].sum() for bound in claim.bounds] for part in parts]
    totals = yield from site.agree(np.array([math.fsum(column) for column in zip(*traces, strict=True)]), np.add)
    for (bound, gamma), total in zip(claim.bounds.items(), totals, strict=True):
        if not total * (1 + 1e-10) < gamma * gamma:
            raise NoCertificate(f"the Lyapunov blocks do not prove {bound} = {gamma:g}")


def _cases(part: LocalController, claim: Claim, bound: str) -> list[tuple[Array, list[_Block]]]:
    """Each Theta that a bound covers, with its uncertainties."""
    thetas = list(part.thetas.values()) if bound == "gamma_lossy" else [part.theta]
    blocks = [(part.models.R, part.models.H, 1.0)]
    if bound == "gamma_margin":
        blocks += [(R, H, claim.margin) for R, H in actuator_errors(part.regressor, part.models)]
    if len(part.proofs[bound].multipliers) != len(thetas) * len(blocks):
        raise NoCertificate(f"{part.structure.name}: the proof of {bound} is incomplete")
    multipliers = iter(part.proofs[bound].multipliers)
    return [(theta, [(*block, next(multipliers)) for block in blocks]) for theta in thetas]


def _inequality(
    part: LocalController, theta: Array, proof: Proof, blocks: list[_Block], gamma: float, claim: Claim, of: Entries
) -> Terms:
    own, *neighbors = part.structures.values()
    messaging, name = claim.messaging, own.name
    sizes = [
        messaging.signal_size(other, size) + other.m * own.hears_input_of(other)
        for other, size in zip(neighbors, part.receives, strict=True)
    ]
    disturbed = own.n if claim.objective == "hinf" else 0
    xi, x, v, w, *rest = selectors(
        part.order, own.n, own.sensor_noises, disturbed, *(R.shape[1] for R, *_ in blocks), *sizes
    )
    uncertain, signals = rest[: len(blocks)], rest[len(blocks) :]

    states, known, inputs, received = {name: x}, {name: xi[part.order - own.known_size :]}, {}, []
    for other, signal in zip(neighbors, signals, strict=True):
        end = len(signal) - other.m * own.hears_input_of(other)
        heard = messaging.heard(other, signal[:end], of)
        states[other.name], known[other.name], inputs[other.name] = heard.x, heard.known, signal[end:]
        received.append(heard.message)
    outputs = of(theta) @ np.concatenate([xi, *received, of(own.C) @ x + of(own.Dv) @ v])
    xi_next, *sent, u = (outputs[span] for span in spans([part.order, *part.sends, own.m]))
    inputs[name] = u

    p = part.regressor.from_known_states(states, known, inputs)
    x_next = of(part.models.center) @ p + w if disturbed else of(part.models.center) @ p
    for (R, *_), d in zip(blocks, uncertain, strict=True):
        x_next = x_next + of(R) @ d
    weighted = np.concatenate([*states.values(), u])
    z = of(own.known.z_direct) @ weighted + of(own.known.z_k) @ known[name] if own.known_size else of(own.Cz) @ weighted
    terms: Terms = [
        (np.concatenate([xi_next, x_next]), proof.storage),
        (np.concatenate([xi, x]), -proof.storage),
        (z, 1.0),
        (np.concatenate([w, v]), -gamma * gamma),
    ]
    for (_, H, size, multiplier), d in zip(blocks, uncertain, strict=True):
        terms += [(of(H) @ p, multiplier * size * size), (d, -multiplier)]
    for other, message, theirs in zip(neighbors, sent, signals, strict=True):
        ours = messaging.signal(own, xi, x, v, message) + ([u] if other.hears_input_of(own) else [])
        if name < other.name:
            terms.append((np.concatenate([*ours, theirs]), proof.scales[other.name]))
        else:
            terms.append((np.concatenate([theirs, *ours]), -proof.scales[other.name]))
    return terms


def _flaw_of_claim(part: LocalController, claim: Claim) -> str:
    """What the inequality takes for granted about the plant and the proofs."""
    own, *neighbors = part.structures.values()
    if own.D.any():
        return "the measurement has a feedthrough, which the certificate does not cover"
    if part.order < own.known_size or min(claim.bounds.values()) <= 0:
        return "the order or gamma is out of range"
    if own.memory_size and not own.can_have_memory:
        return "the memory filters signals that the controller does not measure"
    if claim.objective == "h2" and own.sensor_noises:
        return "the H2 certificate does not cover a sensor weight"
    if (claim.gamma_margin is None) != (not claim.margin):
        return "margin and gamma_margin must come together"
    for bound in claim.bounds:
        if bound not in part.proofs:
            return f"the proof of {bound} is incomplete"
        if min(part.proofs[bound].multipliers, default=1) <= 0:
            return "a multiplier is not positive"
    if claim.gamma_lossy is None and len(part.thetas) > 1:
        return "there is a Theta for lost messages but no gamma_lossy"
    if claim.gamma_lossy is not None and not (claim.messaging.broadcasts and own.neighbors in part.thetas):
        return "no Theta covers the loss of every message"
    if not claim.messaging.broadcasts:
        return "a filter reads a neighbour that does not broadcast" if own.reads_neighbors else ""
    if any(size < other.known_size + len(other.C) for other, size in zip(neighbors, part.receives, strict=True)):
        return "a message is too short for the known states of its sender"
    return ""


def _flaw_of_theta(part: LocalController, claim: Claim) -> str:
    """What the inequality takes for granted about Theta."""
    own, order = part.structure, part.order
    xi, *s, y = selectors(order, *part.receives, len(own.C))
    for missing, theta in part.thetas.items():
        if any((theta @ s[own.neighbors.index(other)].T).any() for other in missing):
            return "a Theta for lost messages uses one of them"
        if own.known_size and not _updates_known_states(part, theta):
            return "Theta does not update its integrators, filters and delayed inputs as it must"
        sent = theta[order : len(theta) - own.m]
        if claim.messaging.broadcasts and not np.array_equal(sent, np.concatenate([xi[:0], *[xi, y] * len(s)])):
            return "Theta does not broadcast (xi, y)"
    return ""


def _updates_known_states(part: LocalController, theta: Array) -> bool:
    """Exactly, but for a filter's rows, where another processor may round a sum of products differently."""
    own = part.structure
    known, outputs = known_state_inputs(part.structures, part.order, part.receives)
    u = theta[len(theta) - own.m :]
    error = theta[part.order - own.known_size : part.order] - own.known.following(known, outputs, u)
    magnitude = own.m * np.abs(own.known.Bu) @ np.abs(u) + np.abs(own.known.following(known, outputs, 0 * u))
    allowed = 4 * _EPSILON * magnitude
    allowed[own.known.integrators] = allowed[own.known.delayed] = 0
    return bool((np.abs(error) <= allowed).all())


def known_state_inputs(
    structures: Mapping[str, Structure], order: int, receives: list[int]
) -> tuple[Array, dict[str, Array]]:
    """The rows that pick the known states, and each y that drives them, out of Theta's (xi, s, y)."""
    own, *neighbors = structures.values()
    xi, *messages, y = selectors(order, *receives, len(own.C))
    outputs = {other.name: message[-len(other.C) :] for other, message in zip(neighbors, messages, strict=True)}
    return xi[order - own.known_size :], outputs | {own.name: y}
