"""The paper's synthesis: two projected LMIs and a coupling condition, then Theta from extended scales.

With a = (x, the neighbours' x, d, w and sensor noise) and b = (x+, a copy of x per neighbour, q, z), the
uncertain plant is b = T a + U u. The multiplier alpha is given.

Pi(P, X, alpha, g) is the quadratic form of the analysis, with z in place of y and w in place of u. Wp spans the open
loop's signals on which y is zero, and Wd those of its transpose on which u has no effect. The LMIs are

    Wp' Pi(P, X, alpha, g) Wp < 0,    Wd' Pi(Pb, Xb, 1/alpha, h) Wd > 0,    [P, I; I, Pb] > 0,    [g, 1; 1, h] > 0
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, above, beside, block, diagonal, kernel, root, selectors, spans, symmetric, tr
from dhinf_ros._lmi.affine import Values, Variable, Variables
from dhinf_ros._lmi.draft import Draft, DraftProof
from dhinf_ros._lmi.plant import LocalPlant


@dataclass(frozen=True)
class _EdgeRows:
    """The rows of a matrix on (a, b), by name. An edge has its lower end's state first."""

    x: Array
    following: Array
    edges: list[Array]
    d: Array
    w: Array
    q: Array
    z: Array

    def form(self, plant: LocalPlant, P: Array, scales: Sequence[Array], alpha: Array, g: Array) -> Array:
        """The matrix Pi, restricted to these rows."""
        total = tr(self.following) @ P @ self.following - tr(self.x) @ P @ self.x
        for edge, scale, lower in zip(self.edges, scales, plant.lower, strict=True):
            total = total + (1 if lower else -1) * tr(edge) @ scale @ edge
        uncertain = tr(self.q) @ self.q - tr(self.d) @ self.d
        return symmetric(total + alpha * uncertain + tr(self.z) @ self.z - g * (tr(self.w) @ self.w))


def _signals(plant: LocalPlant, rows: Array) -> _EdgeRows:
    n, degree = plant.n, len(plant.lower)
    a = [*(member.n for member in plant.members), plant.models.R.shape[-1], plant.Bw.shape[-1] + plant.Bv.shape[-1]]
    b = [*[n] * (degree + 1), plant.models.H.shape[-2], plant.Cz.shape[-2]]
    parts = [rows[..., span, :] for span in spans(a + b)]
    (x, *neighbors, d, w), (following, *copies, q, z) = parts[: len(a)], parts[len(a) :]
    edges = [above(r, v) if lower else above(v, r) for r, v, lower in zip(copies, neighbors, plant.lower, strict=True)]
    return _EdgeRows(x, following, edges, d, w, q, z)


def _open_loop(plant: LocalPlant) -> tuple[Array, Array, Array]:
    """T, U, and the matrix from a to y."""
    states, own = plant.parts[-1].start, plant.members[0]
    copies = [np.eye(plant.n, states + plant.m)] * len(plant.lower)
    from_p = above(plant.Mhat, *copies, plant.models.H, plant.Cz)
    disturbances = beside(plant.models.R, plant.Bw, plant.Bv)
    T = beside(from_p[:, :states], np.eye(len(from_p), plant.n) @ disturbances)
    return T, from_p[:, states:], beside(own.C, np.zeros((len(own.C), T.shape[1] - plant.n - own.Dv.shape[1])), own.Dv)


def with_projections(plant: LocalPlant) -> LocalPlant:
    """The plant with Wp = [I; T] ker(C) and Wd = [-T'; I] ker(U') among its given matrices, where y = C a."""
    T, U, C = _open_loop(plant)
    primal = above(np.eye(T.shape[1]), T) @ kernel(C)
    dual = above(-T.T, np.eye(len(T))) @ kernel(U.T)
    return plant.with_given({"Wp": primal, "Wd": dual})


@dataclass(frozen=True)
class Elimination:
    """The LMIs leave some variables free to grow, which can spoil Theta. `reach` bounds them, relative to g and h."""

    reach: float | None = None

    def variables(self, plant: LocalPlant) -> dict[Hashable, Variable]:
        v = Variables(plant)
        v.everyones("g", kind=0, cost=1.0)
        v.everyones("h", kind=1, cost=0.0)
        v.edges("X", kind=2, sizes=[member.n for member in plant.members])
        v.edges("Xb", kind=3, sizes=[member.n for member in plant.members])
        v.private("P", plant.n)
        v.private("Pb", plant.n)
        return v

    def formula(self, plant: LocalPlant, v: Values) -> list[Array]:
        neighbors, alpha, identity = range(1, len(plant.members)), plant.given["alpha"], np.eye(plant.n)
        primal, dual = _signals(plant, plant.given["Wp"]), _signals(plant, plant.given["Wd"])
        pairs = [(v["P"], v["g"]), (v["Pb"], v["h"])]
        pairs += [(sign * v[X, j], v[g]) for X, g in (("X", "g"), ("Xb", "h")) for j in neighbors for sign in (1, -1)]
        bounds = [g * np.eye(X.shape[-1]) - X / self.reach for X, g in pairs] if self.reach else []
        return [
            -primal.form(plant, v["P"], [v["X", j] for j in neighbors], alpha, v["g"]),
            dual.form(plant, v["Pb"], [v["Xb", j] for j in neighbors], 1 / alpha, v["h"]),
            block([[v["P"], identity], [identity, v["Pb"]]]),
            block([[v["g"], np.eye(1)], [np.eye(1), v["h"]]]),
            *bounds,
        ]

    def draft(self, plant: LocalPlant, v: Values) -> Draft:
        """`v` also holds each edge's `extended_scale` as ("Xe", j), with the same bits at both ends."""
        n, own = plant.n, plant.members[0]
        N = root(v["P"] - np.linalg.inv(v["Pb"]))
        Pe = block([[np.eye(n), N], [N, v["P"]]])  # on (xi, x)
        sizes = [n + member.n for member in plant.members[1:]]
        theta = _complete_square(plant, Pe, [v["Xe", j] for j in range(1, len(plant.members))], v["g"], sizes)
        theta[-plant.m or len(theta) :] *= plant.u_unit[:, None]
        theta[:, -len(own.C) :] /= own.y_unit

        state_unit, weight, scales = np.r_[np.ones(n), own.x_unit], plant.z_unit**2, {}
        for j, (other, size, lower) in enumerate(zip(plant.members[1:], sizes, plant.lower, strict=True), 1):
            if lower:
                x_low, o_low, x_high, o_high = selectors(n, size, other.n, size)
                change = above(x_low / own.x_unit[:, None], x_high / other.x_unit[:, None], o_low, o_high)
                scales[other.name] = weight * change.T @ v["Xe", j] @ change
        proof = DraftProof(
            gamma=float(np.sqrt(v["g"].item() * weight)) / plant.w_unit,
            storage=symmetric(weight * Pe / np.outer(state_unit, state_unit)),
            scales=scales,
            multipliers=[weight * plant.given["alpha"].item() / plant.models.unit**2],
        )
        return Draft(n, sizes, sizes, {(): theta}, {"gamma": proof})


def extended_scale(v: Values, j: int) -> Array:
    """Xe on (e, the lower end's message, the higher end's). Its inverse has Xb as its leading block."""
    E = v["X", j] - np.linalg.inv(v["Xb", j])
    N, identity = beside(root(E), root(-E)), np.eye(len(E))
    return symmetric(block([[v["X", j], N], [N.T, diagonal(identity, -identity)]]))


def _complete_square(plant: LocalPlant, Pe: Array, scales: list[Array], g: Array, sizes: list[int]) -> Array:
    """The Theta from (xi, s, y) to (xi+, o, u) that makes the extended form negative."""
    T, U, C = _open_loop(plant)
    a, xi, s, xi_next, o, u = selectors(T.shape[1], plant.n, sum(sizes), plant.n, sum(sizes), plant.m)
    plain = _signals(plant, above(a, T @ a + U @ u))
    edges = [
        above(edge, o[span], s[span]) if lower else above(edge, s[span], o[span])
        for edge, span, lower in zip(plain.edges, spans(sizes), plant.lower, strict=True)
    ]
    closed = _EdgeRows(above(xi, plain.x), above(xi_next, plain.following), edges, plain.d, plain.w, plain.q, plain.z)
    form = closed.form(plant, Pe, scales, plant.given["alpha"], g)
    free = len(a) + len(xi) + len(s)
    # The form is [F, L'; L, H] on what is free and Theta's outputs, and V takes the former to Theta's inputs.
    F, L, H = form[:free, :free], form[free:, :free], form[free:, free:]
    V = above(xi, s, C @ a)[:, :free]
    ideal = np.linalg.solve(H, L)
    weighted = np.linalg.solve(L.T @ ideal - F, V.T)
    return -ideal @ weighted @ np.linalg.inv(V @ weighted)
