"""Each method's sequence of solves. The multipliers that make a design non-convex are searched here."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from dhinf_ros._arrays import power_of_two
from dhinf_ros._design.solving import Attempt, Workshop
from dhinf_ros._lmi.affine import Inequalities, Values
from dhinf_ros._lmi.dynamic import Dynamic
from dhinf_ros._lmi.elimination import Elimination, with_projections
from dhinf_ros._lmi.one_hop import Case
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static
from dhinf_ros._solver.problem import Accuracy
from dhinf_ros._solver.site import Steps

Alpha = float | Literal["common"] | None
Attempts = list[Attempt[Any]]

_ONE_HOP = Accuracy(1e-3)
# Building Theta by elimination needs room inside the LMIs; this gap leaves it, at 0.25% of gamma.
_ELIMINATION = Accuracy(5e-3)


def _solve(shop: Workshop, stage: str, design: Inequalities, plants: list[LocalPlant]) -> Steps[Attempt[Any]]:
    bounds, unit = len(getattr(design, "bounds", "g")), plants[0].z_unit / plants[0].w_unit
    accuracy = _ELIMINATION if isinstance(design, Elimination) else _ONE_HOP
    return shop.solve(stage, design, plants, accuracy, lambda g: float(np.sqrt(max(g, 0) / bounds) * unit))


def static_attempts(shop: Workshop, plants: list[LocalPlant], lossy: bool, stage: str = "static") -> Steps[Attempts]:
    return [(yield from _solve(shop, stage, Static(lossy), plants))]


def dynamic_attempts(shop: Workshop, plants: list[LocalPlant], lossy: bool) -> Steps[Attempts]:
    """Take lambda = 1/beta from state feedback, which must be feasible if output feedback is."""
    (static,) = yield from static_attempts(shop, plants, lossy, "multipliers")
    if not static.solution.points:
        return [static]
    design, found = Dynamic(lossy), next(static.candidates())

    def scaled(exponent: float) -> Steps[Attempt[Any]]:
        factor, prepared = 2.0**exponent, []
        for plant in plants:
            v = found[plant.name]
            given: dict[object, Any] = {
                ("lambda", case): 1 / (factor * v["beta", case]) for case in design.cases(plant)
            }
            if lossy:
                given |= {("X", j): factor * v["Y", j] for j in range(len(plant.members))}
            prepared.append(plant.with_given(given))
        return _solve(shop, "dynamic", design, prepared)

    if not lossy:
        first = yield from scaled(0)
        if first.solution.points:
            return [first]
        return [first, *(yield from _line_search(scaled, [2, -2, 4, -4, 7, -7, 10, 14], step=1, refinements=0))]
    attempts = yield from _line_search(scaled, [1.1, 3.1, 6.1, 9.1, 13.1], step=1, refinements=2, lowest=0)
    for turn, held in enumerate("YX" * 4):
        best = min(attempts, key=lambda attempt: attempt.objective)
        if not best.solution.points or (turn > 2 and best.objective > 0.995 * attempts[-3].objective):
            break
        values = next(best.candidates())
        prepared = [plant.with_given(_held(values[plant.name], held)) for plant in plants]
        attempts.append((yield from _solve(shop, "dynamic", design, prepared)))
    return attempts


def _held(v: Values, held: str) -> dict[object, Any]:
    return {key: value for key, value in v.items() if (key[0] if isinstance(key, tuple) else key) in ("lambda", held)}


def elimination_attempts(shop: Workshop, plants: list[LocalPlant], alpha: Alpha) -> Steps[Attempts]:
    """A number is the paper's alpha. Else search a common one, or a factor on each node's own."""
    (static,) = yield from static_attempts(shop, plants, False, "multipliers")
    if not static.solution.points:
        return [static]
    # State feedback tells the units in which P and g are near 1, which these LMIs need.
    found, projected, own = next(static.candidates()), [], {}
    for plant in plants:
        v = found[plant.name]
        z_factor = float(power_of_two(np.sqrt(v["gamma"].item())))
        x_factors = [power_of_two(np.sqrt(v["Y", j].diagonal())) for j in range(len(plant.members))]
        projected.append(with_projections(plant.in_units(x_factors, z_factor)))
        own[plant.name] = _own_alpha(plant, v) / z_factor**2
    base = {plant.name: (plant.d_unit / plant.z_unit) ** 2 for plant in projected}

    def scaled(exponent: float) -> Steps[Attempt[Any]]:
        prepared = [plant.with_given({"alpha": base[plant.name] * 2.0**exponent}) for plant in projected]
        return _solve(shop, "elimination", Elimination(), prepared)

    if isinstance(alpha, float):
        return [(yield from scaled(np.log2(alpha)))]
    if alpha is None:
        base, start = own, 0.0
    else:
        (bottleneck, *_) = (yield from shop.blamed(static.solution)) or [next(iter(shop.site.graph))]
        (start,) = yield from shop.site.maximum(
            [np.log2(own[bottleneck] / base[bottleneck]) if bottleneck in own else -np.inf]
        )
    starts = [start + shift for shift in (0, 1, -1, 2, -2, 4, -4, 7, -7, 10)]
    return (yield from _line_search(scaled, starts, step=1, refinements=1 if alpha is None else 2))


def bounded_attempt(shop: Workshop, unbounded: Attempt[Any], reach: float) -> Steps[Attempt[Any]]:
    return _solve(shop, "elimination", Elimination(reach), unbounded.plants)


def _own_alpha(plant: LocalPlant, v: Values) -> float:
    """g / beta. With next to no uncertainty beta is arbitrary, and an alpha of the size of P is best conditioned."""
    if np.abs(plant.R).max() * np.abs(plant.H).max() < 1e-6:
        return float(v["gamma"].item() / np.linalg.eigvalsh(v["Y", 0])[0])
    return float((v["gamma"] / v["beta", Case("gamma", ())]).item())


def _line_search(
    solve: Callable[[float], Steps[Attempt[Any]]],
    starts: list[float],
    step: float,
    refinements: int,
    lowest: float = -np.inf,
) -> Steps[Attempts]:
    """Find a feasible start, walk downhill from it, and halve the step `refinements` times."""
    tried: dict[float, Attempt[Any]] = {}
    for best in starts:
        tried[best] = yield from solve(best)
        if tried[best].solution.points:
            break
    else:
        return list(tried.values())
    for _ in range(refinements + 1):
        for direction in (step, -step):
            while lowest < (ahead := round(best + direction, 9)) and len(tried) < 40:
                if ahead not in tried:
                    tried[ahead] = yield from solve(ahead)
                if not tried[ahead].objective < 0.998 * tried[best].objective:
                    break
                best = ahead
        step /= 2
    return list(tried.values())
