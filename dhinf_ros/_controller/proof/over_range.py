"""The certificate of a schedule: the inequality of `certificate.py` at every place, on the signals' increments.

    growth V(place; next) - V(place; present) + |z|^2 - gamma^2 |w|^2 + uncertainties + Supply < 0

Between two knots the plant is any mixture of a member of each one's set, in the shares of the place. Over a
*cell* between two places of the proof, the loop's rows are quadratic in the place, and V and the multipliers are
straight. So the inequality is a polynomial of degree five, and it holds if each of its six Bernstein coefficients does.

V at the next place is at most `growth` times that at the present one, while the place moves by at most `rate`. The
scales do not depend on the place, so each group may be anywhere. The members of one group are at the same place.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController, Proof
from dhinf_ros._controller.proof.definite import Entries, Terms, clearance, positive_clearance
from dhinf_ros._controller.schedule import RangeProof, Schedule, between

Case = tuple[LocalController, Array, list[tuple[Array, Array, float, float]]]
"""A member with its model and its proof, its Theta, and for each uncertainty R, H, the bound on |d| / |H p| and the
multiplier."""
Inequality = Callable[[Sequence[Case], Entries], Terms]
"""Its first term is that of the next state."""

_LEAST_SHARE = 2.0**-30  # of a multiplier, for the set of a knot that has no share; the inequality must be strict
_ROWS, _WEIGHTS = 2, 1  # the degrees of a term's rows and of its weight


def flaw_of_schedules(parts: Sequence[LocalController]) -> str:
    """What the inequality takes for granted about the schedules of a group."""
    schedules = [part.schedule for part in parts if part.schedule]
    if len(schedules) < len(parts):
        return "only some members of a group have a schedule"
    first = schedules[0].proof
    for part, own in zip(parts, schedules, strict=True):
        knots, proof = own.knots, own.proof
        is_alike = np.array_equal(proof.places, first.places) and (proof.growth, proof.rate) == (
            first.growth,
            first.rate,
        )
        spans_all = (proof.places[0], proof.places[-1]) == (0, len(knots) - 1) and set(range(len(knots))) <= set(
            proof.places
        )
        if not (is_alike and spans_all and (np.diff(proof.places) > 0).all()):
            return "the proof's places do not span the knots"
        if not (proof.growth >= 1 and 0 <= proof.rate <= np.diff(proof.places).min() and (proof.multipliers > 0).all()):
            return "the proof's growth, rate or multipliers are out of range"
        if not np.array_equal(part.theta, own.theta_at(own.place)):
            return "Theta is not that of the schedule"
        if not (own.axis or all(np.array_equal(knot.theta, knots[0].theta) for knot in knots)):
            return "its gains vary, but with no signal"
    states = sum(part.order + part.structure.n for part in parts)
    return "" if first.storages.shape == (len(first.places), states, states) else "the proof is incomplete"


def range_clearance(parts: Sequence[LocalController], inequality: Inequality, depth: int) -> float:
    """The least clearance over rounding error, for a group with no `flaw_of_schedules`. Above 1, the proof holds."""
    schedules = [part.schedule for part in parts if part.schedule]
    proof = schedules[0].proof
    least = min(min(map(positive_clearance, proof.storages)), _clearance_of_moves(proof))
    for cell in range(len(proof.places) - 1):
        corners: dict[Entries, dict[tuple[int, ...], Terms]] = {
            of: {ends: _terms_at(parts, schedules, inequality, cell, ends, of) for ends in product((0, 1), repeat=2)}
            for of in (np.asarray, np.abs)
        }
        for degree in range(2 * _ROWS + _WEIGHTS + 1):
            least = min(least, clearance(partial(_coefficient, corners, degree), depth + 8))
        if not least > 1:
            break
    return float(least)


def _terms_at(
    parts: Sequence[LocalController],
    schedules: Sequence[Schedule],
    inequality: Inequality,
    cell: int,
    ends: tuple[int, ...],
    of: Entries,
) -> Terms:
    """With the model and the weights of one end of a cell, and with the Theta of one end. `ends` says which."""
    proof = schedules[0].proof
    knot = int(proof.places[cell])
    share, theta_share = (proof.places[cell + end] - knot for end in ends)
    cases = []
    for part, schedule in zip(parts, schedules, strict=True):
        first, second = schedule.knots[knot : knot + 2]
        multiplier = schedule.proof.multipliers[cell + ends[0]]
        blocks = [
            (weight * one.models.R, one.models.H, 1.0, multiplier * max(weight, _LEAST_SHARE))
            for one, weight in ((first, 1 - share), (second, share))
        ]
        models = replace(first.models, center=between(first.models.center, second.models.center, share))
        there = Proof(proof.storages[cell + ends[0]], part.proofs["gamma"].scales, [])
        cases.append(
            (
                replace(part, models=models, proofs={"gamma": there}),
                between(first.theta, second.theta, theta_share),
                blocks,
            )
        )
    (following, storage), *others = inequality(cases, of)
    return [(following, proof.growth * storage), *others]


def _coefficient(corners: dict[Entries, dict[tuple[int, ...], Terms]], degree: int, of: Entries) -> Terms:
    """The Bernstein coefficient of this `degree`, of the sum of T(t)' W(t) T(t)."""
    at = corners[of]
    shares = np.zeros((_WEIGHTS + 1, _ROWS + 1, _ROWS + 1))
    for end, left, right in np.ndindex(shares.shape):
        if end + left + right == degree:
            shares[end, left, right] = math.comb(_ROWS, left) * math.comb(_ROWS, right)
    shares /= math.comb(2 * _ROWS + _WEIGHTS, degree)
    terms: Terms = []
    for (first, start), (one, _), (other, _), (last, end) in zip(at[0, 0], at[0, 1], at[1, 0], at[1, 1], strict=True):
        weights = [weight if np.ndim(weight) else weight * np.eye(len(first)) for weight in (start, end)]
        rows = np.vstack([first, (one + other) / 2, last])
        terms.append((rows, np.kron(shares[0], weights[0]) + np.kron(shares[1], weights[1])))
    return terms


def _clearance_of_moves(proof: RangeProof) -> float:
    """A move stays within two cells, and V changes along it by their slopes."""
    identity = np.eye(proof.storages.shape[1])
    least = math.inf
    for cell, (first, second) in enumerate(pairwise(proof.storages)):
        step = proof.rate / (proof.places[cell + 1] - proof.places[cell])
        for storage, sign in product(proof.storages[max(cell - 1, 0) : cell + 3], (step, -step)):
            weights = sign * second, -sign * first, storage, -proof.growth * storage
            terms: Terms = [(identity, weight) for weight in weights]
            least = min(least, clearance(lambda _, terms=terms: terms, 4))  # type: ignore[misc]
    return least
