"""Certified dissipativity of the open loop, from the inputs u to the measured outputs y."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, diagonal, power_of_two, selectors, symmetric
from dhinf_ros._controller.definite import Entries, Terms, clearance, positive_clearance
from dhinf_ros._design.solving import Workshop, rounded_up
from dhinf_ros._errors import BadInput, SolverFailed
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.dissipation import Dissipation
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._network.model import Structure
from dhinf_ros._network.validation import Section, matrix, unknown, validated
from dhinf_ros._network.yaml_file import load_yaml
from dhinf_ros._solver.problem import Accuracy
from dhinf_ros._solver.site import Steps
from dhinf_ros._uncertainty.fitting import Fit
from dhinf_ros._uncertainty.sets import ConsistencySet

SUPPLIES = ("hinf", "input_passivity", "output_passivity")


@dataclass(frozen=True)
class Rate:
    """The supply rate (u, y)' (fixed + t varied) (u, y), of which the least t is sought."""

    fixed: Array
    varied: Array


def named_rate(name: str, own: Structure) -> Rate:
    """t is gamma squared, or minus the passivity index."""
    if name not in SUPPLIES:
        raise BadInput(f"supply: {unknown('supply rate', name, SUPPLIES)}")
    u, y = selectors(own.m, len(own.C))
    if name == "hinf":
        return Rate(-y.T @ y, u.T @ u)
    if len(u) != len(y):
        raise BadInput(f"passivity needs as many inputs as outputs, but {own.name} has {len(u)} and {len(y)}")
    return Rate(symmetric(u.T @ y), u.T @ u if name == "input_passivity" else y.T @ y)


def given_rate(weights: Any, own: Structure) -> Rate:
    """(Q, S, R) in u'Qu + 2 u'Sy + y'Ry, which holds if t <= 0. A number stands for that multiple of I."""
    if not isinstance(weights, tuple | list) or len(weights) != 3:
        raise BadInput(f"supply: found {weights!r:.60} for {own.name}, expected (Q, S, R)")
    m, p = own.m, len(own.C)

    def weight(key: str, given: Any, rows: int, columns: int) -> Array:
        label = f"supply {key} of {own.name}"
        if isinstance(given, int | float | str):
            return matrix(given, label, 1, 1) * np.eye(rows, columns)
        return matrix(given, label, rows, columns)

    Q, S, R = weight("Q", weights[0], m, m), weight("S", weights[1], m, p), weight("R", weights[2], p, p)
    return Rate(symmetric(np.block([[Q, S], [S.T, R]])), np.eye(m + p))


class _SupplyKeys(Section):
    Q: Any
    S: Any = 0.0
    R: Any


def read_supply(path: Path) -> tuple[Any, ...]:
    document = load_yaml(path)
    try:
        keys = validated(_SupplyKeys, document)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    return keys.Q, keys.S, keys.R


def least_supply(
    shop: Workshop,
    structures: Mapping[str, Structure],
    fits: Mapping[str, Fit],
    rate_of: Callable[[Structure], Rate],
    gain: bool,
) -> Steps[float]:
    """The least certified t. With `gain`, t is gamma squared, and gamma is returned."""
    site = shop.site
    for own in structures.values():
        # A delay on every input of a subsystem leaves the gain as it is, but nothing else.
        if own.input_delay and (not gain or own.D.any()):
            raise BadInput(f"{own.name} has an input delay, with which only a gain without feedthrough can be analysed")
    if not any(own.m for own in structures.values()):
        raise BadInput("the network has no input, so there is nothing to analyse")
    structures = {name: replace(own, integrators=(), input_delay=0) for name, own in structures.items()}
    rates = {name: rate_of(structures[name]) for name in site.hosted}
    plants = yield from local_plants(site, structures, fits)
    forms = {}
    for plant in plants:
        units = np.concatenate([*(member.x_unit for member in plant.members), plant.u_unit])
        signals, rate = _input_and_output(structures[plant.name], len(units)) * units, rates[plant.name]
        forms[plant.name] = signals.T @ rate.fixed @ signals, signals.T @ rate.varied @ signals
    largest = np.max([[np.abs(form).max() for form in pair] for pair in forms.values()], axis=0)
    unit, varied_unit = power_of_two((yield from site.maximum(largest)))
    plants = [
        p.with_given({"fixed": forms[p.name][0] / unit, "varied": forms[p.name][1] / varied_unit}) for p in plants
    ]

    def shown(t: float) -> float:
        return float(np.sqrt(max(t, 0) * unit / varied_unit) if gain else t * unit / varied_unit)

    attempt = yield from shop.solve("analysis", Dissipation(), plants, Accuracy(2e-4, 0.0 if gain else 0.01), shown)
    if not attempt.solution.points:
        what = "some model that fits the log is unstable, or cannot be proven to meet the supply rate"
        raise (yield from shop.refusal(attempt.solution, what))
    for values in attempt.candidates():
        (found,) = yield from site.maximum([shown(values[plants[0].name]["t"].item())])
        found = rounded_up(found)
        ours = {
            (plant.name, other.name): _scale(plant, values[plant.name], j) * unit
            for plant in plants
            for j, other in enumerate(plant.members[1:], 1)
        }
        theirs = yield from site.exchange({edge: scale.ravel() for edge, scale in ours.items()})
        holds = all(np.array_equal(scale.ravel(), theirs[other, name]) for (name, other), scale in ours.items())
        for plant in plants:
            v, own = values[plant.name], structures[plant.name]
            storage = v["P"] * unit / np.outer(plant.members[0].x_unit, plant.members[0].x_unit)
            multiplier = v["lambda"].item() * unit / plant.d_unit**2
            edges = [(structures[other], ours[own.name, other]) for other in own.neighbors]
            t = found * found if gain else found
            terms = partial(_inequality, own, fits[own.name].models, storage, multiplier, edges, rates[own.name], t)
            depth = 2 * plant.Mhat.shape[1]
            holds = holds and multiplier > 0 and min(positive_clearance(storage), clearance(terms, depth)) > 1
        if not (yield from site.maximum([not holds]))[0]:
            return found
    raise SolverFailed("the solver failed: none of its solutions passed the certificate. This does not rule one out")


def _input_and_output(own: Structure, width: int) -> Array:
    """The matrix from p to (u, y)."""
    x, _, u = selectors(own.n, width - own.n - own.m, own.m)
    return np.vstack([u, own.C @ x + own.D @ u])


def _scale(plant: LocalPlant, v: Values, j: int) -> Array:
    ends = (plant.members[0], plant.members[j])[:: 1 if plant.lower[j - 1] else -1]
    change = diagonal(*(np.diag(1 / member.x_unit) for member in ends))
    return change @ v["S", j] @ change


def _inequality(
    own: Structure,
    models: ConsistencySet,
    storage: Array,
    multiplier: float,
    edges: list[tuple[Structure, Array]],
    rate: Rate,
    t: float,
    of: Entries,
) -> Terms:
    """The dissipation inequality in the user's units, rebuilt apart from the LMI that was solved."""
    x, *neighbors, u, d = selectors(own.n, *(other.n for other, _ in edges), own.m, own.n)
    p = np.vstack([x, *neighbors, u])
    signals = of(_input_and_output(own, len(p))) @ p
    terms: Terms = [
        (of(models.center) @ p + of(models.R) @ d, storage),
        (x, -storage),
        (signals, -rate.fixed),
        (signals, -t * rate.varied),
        (of(models.H) @ p, multiplier),
        (d, -multiplier),
    ]
    for (other, scale), x_j in zip(edges, neighbors, strict=True):
        terms.append((np.vstack([x, x_j]), scale) if own.name < other.name else (np.vstack([x_j, x]), -scale))
    return terms
