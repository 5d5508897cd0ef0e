"""The certificate: each node's closed-loop inequality, rebuilt from what is stored.

For all xi, x, v, w, d and neighbours' signals,

    V(xi+, x+) - V(xi, x) + |z|^2 - gamma^2 (|w|^2 + |v|^2) + lambda (|H p|^2 - |d|^2) + sum_j +-e_j' S_j e_j < 0

with x+ = center p + R d + w. Every consistent model has |d| <= |H p|, and the two ends of an edge cancel,
so the sum over the nodes proves stability and the bound gamma. `gamma_margin` has a further d for each error of an
actuator. For the H2 norm there is no w, and gamma^2 is above the summed traces of V on x.

The members of a group share one inequality: the sum of theirs, with one V on all their states and no inner scales.

With the LMIs it shares only the description of the plant: the regressor, the known states and the uncertainties.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from dhinf_ros._arrays import Array, selectors, spans
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._controller.proof.definite import Entries, Terms, clearance, positive_clearance
from dhinf_ros._controller.proof.over_range import Case, flaw_of_schedules, range_clearance
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.sets.consistency import actuator_errors
from dhinf_ros._network.model import Structure

_EPSILON = float(np.finfo(float).eps)


def check_groups(parts: Mapping[str, LocalController], names: Iterable[str], claim: Claim) -> float:
    """Check the inequalities that the subsystems `names` take part in. `parts` holds all members of their groups.

    Return the least clearance over rounding error, or raise `NoCertificate`. The caller must also see to it that
    both ends of each edge hold the same scales and structures, and must call `check_sums`.
    """
    groups = {}
    for name in names:
        group = parts[name].proven_with
        agree = all(member in parts and parts[member].proven_with == group for member in group)
        if not (agree and name in group and len(set(group)) == len(group)):
            raise NoCertificate(f"{name}: the members of its group do not agree on who belongs to it")
        groups[group] = [parts[member] for member in group]
    return min(_check_group(members, claim) for members in groups.values())


def _check_group(parts: list[LocalController], claim: Claim) -> float:
    for part in parts:
        if (
            flaw := _flaw_of_claim(part, claim)
            or (not part.schedule and _flaw_of_theta(part, claim))
            or _flaw_of_member(part, parts, claim)
        ):
            raise NoCertificate(f"{part.structure.name}: {flaw}")
    names = listing(part.structure.name for part in parts)
    if any(part.schedule for part in parts):
        return _check_range(parts, claim, names)
    least = np.inf
    for bound, gamma in claim.bounds.items():
        storage = parts[0].proofs[bound].storage
        if len(storage) != sum(part.order + part.structure.n for part in parts) or not positive_clearance(storage) > 1:
            raise NoCertificate(f"{names}: the Lyapunov block is not positive definite")
        for cases in zip(*(_cases(part, claim, bound) for part in parts), strict=True):
            least = min(least, found := clearance(partial(_inequality, cases, bound, gamma, claim), _depth(cases)))
            if not found > 1:
                raise NoCertificate(f"{names}: the closed-loop inequality does not hold for {bound} = {gamma:g}")
    return float(least)


def _depth(cases: Iterable[Case]) -> int:
    """The most terms of a sum in a group's inequality."""
    return sum(
        2 * theta.shape[1] + part.regressor.size + 4 * part.structure.n + sum(R.shape[1] for R, *_ in blocks[1:])
        for part, theta, blocks in cases
    )


def _check_range(parts: list[LocalController], claim: Claim, names: str) -> float:
    if (claim.method, claim.objective, list(claim.bounds)) != ("static", "hinf", ["gamma"]):
        raise NoCertificate(f"{names}: a schedule's certificate covers only the static method's gamma")
    knots = (knot for part in parts for knot in part.at_knots)
    flaws = chain([flaw_of_schedules(parts)], (_flaw_of_theta(part, claim) for part in knots))
    if flaw := next(filter(None, flaws), ""):
        raise NoCertificate(f"{names}: {flaw}")
    depth = _depth((part, part.theta, [(part.models.R, part.models.H, 1.0, 1.0)] * 2) for part in parts)
    found = range_clearance(parts, lambda cases, of: _inequality(cases, "gamma", claim.gamma, claim, of), depth)
    if not found > 1:
        raise NoCertificate(
            f"{names}: the closed-loop inequality does not hold over the range for gamma = {claim.gamma:g}"
        )
    return found


def check_sums(site: Site, parts: Iterable[LocalController], claim: Claim) -> Steps[None]:
    """The part of an H2 certificate that no node can check alone. Every site raises `NoCertificate`, or none."""
    if claim.objective != "h2":
        return
    traces = [[part.proofs[bound].storage.diagonal()[part.order :].sum() for bound in claim.bounds] for part in parts]
    totals = yield from site.agree(np.array([math.fsum(column) for column in zip(*traces, strict=True)]), np.add)
    for (bound, gamma), total in zip(claim.bounds.items(), totals, strict=True):
        if not total * (1 + 1e-10) < gamma * gamma:
            raise NoCertificate(f"the Lyapunov blocks do not prove {bound} = {gamma:g}")


def _cases(part: LocalController, claim: Claim, bound: str) -> list[Case]:
    """Each Theta that a bound covers, with its uncertainties."""
    thetas = list(part.thetas.values()) if bound == "gamma_lossy" else [part.theta]
    blocks = [(part.models.R, part.models.H, 1.0)]
    if bound == "gamma_margin":
        blocks += [(R, H, claim.margin) for R, H in actuator_errors(part.regressor, part.models)]
    if len(part.proofs[bound].multipliers) != len(thetas) * len(blocks):
        raise NoCertificate(f"{part.structure.name}: the proof of {bound} is incomplete")
    multipliers = iter(part.proofs[bound].multipliers)
    return [(part, theta, [(*block, next(multipliers)) for block in blocks]) for theta in thetas]


def _inequality(cases: Sequence[Case], bound: str, gamma: float, claim: Claim, of: Entries) -> Terms:
    """Of a group, with one case for each member."""
    messaging = claim.messaging
    inner = {part.structure.name: part.structure for part, *_ in cases}
    outer = {
        other: (part.structures[other], size)
        for part, *_ in cases
        for other, size in zip(part.structure.neighbors, part.receives, strict=True)
        if other not in inner
    }
    sizes = []
    for part, _, blocks in cases:
        own = part.structure
        disturbed = own.n if claim.objective == "hinf" else 0
        sizes += [part.order, own.n, own.sensor_noises, disturbed, *(R.shape[1] for R, *_ in blocks)]
    for them, size in outer.values():
        is_heard = any(own.hears_input_of(them) for own in inner.values())
        sizes += [messaging.signal_size(them, size), them.m * is_heard]

    # The variables, each as the rows that pick it out of all of them.
    picks = iter(selectors(*sizes))
    xi, x, v, w, y, known, messages, u, signals = (dict[str, Array]() for _ in range(9))
    uncertain: dict[str, list[Array]] = {}
    for part, _, blocks in cases:
        own, name = part.structure, part.structure.name
        xi[name], x[name], v[name], w[name] = islice(picks, 4)
        uncertain[name] = list(islice(picks, len(blocks)))
        known[name] = xi[name][part.order - own.known_size :]
        y[name] = of(own.C) @ x[name] + of(own.Dv) @ v[name]
        messages[name] = np.concatenate([xi[name], y[name]])
    for name, (them, _) in outer.items():
        signals[name], u[name] = islice(picks, 2)
        known[name], x[name], messages[name] = messaging.heard(them, signals[name], of)

    xi_next: dict[str, Array] = {}
    sent: dict[str, list[Array]] = {}
    for part, theta, _ in cases:
        own, name = part.structure, part.structure.name
        outputs = of(theta) @ np.concatenate([xi[name], *(messages[other] for other in own.neighbors), y[name]])
        xi_next[name], *sent[name], u[name] = (outputs[span] for span in spans([part.order, *part.sends, own.m]))

    terms: Terms = []
    following = []
    for part, _, blocks in cases:
        own, name = part.structure, part.structure.name
        p = part.regressor.from_known_states(x, known, u)
        x_next = of(part.models.center) @ p + w[name] if len(w[name]) else of(part.models.center) @ p
        for (R, H, extent, multiplier), d in zip(blocks, uncertain[name], strict=True):
            x_next = x_next + of(R) @ d
            terms += [(of(H) @ p, multiplier * extent * extent), (d, -multiplier)]
        following += [xi_next[name], x_next]
        weighted = np.concatenate([*(x[member] for member in part.structures), u[name]])
        z = of(own.known.z_direct if own.known_size else own.Cz) @ weighted
        terms += [
            (z + of(own.known.z_k) @ known[name] if own.known_size else z, 1.0),
            (np.concatenate([w[name], v[name]]), -gamma * gamma),
        ]
        for other, message in zip(own.neighbors, sent[name], strict=True):
            if other in outer:
                them, scale = part.structures[other], part.proofs[bound].scales[other]
                ours = messaging.signal(own, xi[name], x[name], v[name], message) + [u[name]] * them.hears_input_of(own)
                theirs = [signals[other]] + [u[other]] * own.hears_input_of(them)
                terms.append(
                    (np.concatenate(ours + theirs), scale) if name < other else (np.concatenate(theirs + ours), -scale)
                )
    storage = cases[0][0].proofs[bound].storage
    present = [rows for name in inner for rows in (xi[name], x[name])]
    return [(np.concatenate(following), storage), (np.concatenate(present), -storage), *terms]


def _flaw_of_member(part: LocalController, members: list[LocalController], claim: Claim) -> str:
    """What the inequality of a group takes for granted."""
    if len(members) == 1:
        return ""
    if claim.method != "static" or claim.objective != "hinf" or claim.gamma_lossy is not None:
        return "a group's certificate covers only the static method, the H-infinity norm and no lost messages"
    for other, size in zip(part.structure.neighbors, part.receives, strict=True):
        if size != part.structures[other].known_size + len(part.structures[other].C):
            return f"the message of {other} is not its known states and outputs"
    return "" if part.order == part.structure.known_size else "Theta has states beside the known ones"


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
        return "a filter reads a neighbour that does not broadcast" if own.reads_neighbors or own.leader else ""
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
        if own.known_size and not _updates_known_states(part, theta, missing):
            return "Theta does not update its integrators, filters and delayed inputs as it must"
        sent = theta[order : len(theta) - own.m]
        if claim.messaging.broadcasts and not np.array_equal(sent, np.concatenate([xi[:0], *[xi, y] * len(s)])):
            return "Theta does not broadcast (xi, y)"
    return ""


def _updates_known_states(part: LocalController, theta: Array, missing: tuple[str, ...]) -> bool:
    """Exactly, but for a filter's rows, where another processor may round a sum of products differently."""
    own = part.structure
    known, outputs = known_state_inputs(part.structures, part.order, part.receives, missing)
    u = theta[len(theta) - own.m :]
    error = theta[part.order - own.known_size : part.order] - own.known.following(known, outputs, u)
    magnitude = own.m * np.abs(own.known.Bu) @ np.abs(u) + np.abs(own.known.following(known, outputs, 0 * u))
    allowed = 4 * _EPSILON * magnitude
    allowed[own.known.integrators] = allowed[own.known.delayed] = 0
    return bool((np.abs(error) <= allowed).all())


def known_state_inputs(
    structures: Mapping[str, Structure], order: int, receives: list[int], missing: tuple[str, ...]
) -> tuple[Array, dict[str, Array]]:
    """The rows that pick the known states, and each y that drives them, out of Theta's (xi, s, y).

    The y of a neighbour whose message is `missing` counts as zero.
    """
    own, *neighbors = structures.values()
    xi, *messages, y = selectors(order, *receives, len(own.C))
    outputs = {other.name: message[-len(other.C) :] for other, message in zip(neighbors, messages, strict=True)}
    outputs |= {name: 0 * outputs[name] for name in missing}
    return xi[order - own.known_size :], outputs | {own.name: y}
