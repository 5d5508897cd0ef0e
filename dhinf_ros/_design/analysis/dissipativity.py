"""Certified dissipativity of the open loop, from the inputs u to the measured outputs y."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, power_of_two, selectors, symmetric
from dhinf_ros._controller.proof.definite import Entries, Terms, clearance, positive_clearance
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.change.scope import ChangeScope
from dhinf_ros._design.search.candidates import Candidate, Candidates
from dhinf_ros._design.search.search import Found, Search
from dhinf_ros._design.solve.context import UNCERTIFIED, SolverContext, rounded_up
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import BadInput, SolverFailed, within
from dhinf_ros._identification.screening.record import Maps
from dhinf_ros._identification.screening.screen import screened
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.premise import Verdict, verdict_of
from dhinf_ros._identification.survey import first_look, look_deeper
from dhinf_ros._lmi.dissipation import GroupLoop, OuterEdge, WithStorage
from dhinf_ros._lmi.plant import LocalPlant, local_plants, unscaled
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.regressor import Regressor
from dhinf_ros._network.validation import Section, matrix, unknown, validated
from dhinf_ros._network.yaml_file import load_yaml
from dhinf_ros._solver.problem import Accuracy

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
    m = own.m
    p = len(own.C)

    def weight(key: str, given: Any, rows: int, columns: int) -> Array:
        label = f"supply {key} of {own.name}"
        if isinstance(given, int | float | str):
            return matrix(given, label, 1, 1) * np.eye(rows, columns)
        return matrix(given, label, rows, columns)

    Q = weight("Q", weights[0], m, m)
    S = weight("S", weights[1], m, p)
    R = weight("R", weights[2], p, p)
    return Rate(symmetric(np.block([[Q, S], [S.T, R]])), np.eye(m + p))


class _SupplyKeys(Section):
    Q: Any
    S: Any = 0.0
    R: Any


def read_supply(path: Path) -> tuple[Any, ...]:
    document = load_yaml(path)
    with within(f"{path}: "):
        keys = validated(_SupplyKeys, document)
    return keys.Q, keys.S, keys.R


def learned_analysis(
    context: SolverContext, network: Network, log: Log, rate_of: Callable[[Structure], Rate], gain: bool
) -> Steps[tuple[float, Verdict]]:
    """`least_supply` for the first structure that gives one, and the verdict on the hosted subsystems' models."""
    site = context.site
    as_logged: Maps = {name: {} for name in site.hosted}  # the result is about the commands, so no map is learned
    surveys = first_look(network, (yield from screened(site, network, log, network.names, kept=as_logged)))
    yield from look_deeper(site, network, surveys)

    def bound(candidate: Candidate) -> Steps[Found[float]]:
        least = yield from least_supply(context, candidate, rate_of, gain)
        return Found(candidate, least, least)

    candidates = Candidates(site, network, ChangeScope.everything(network), surveys, request=None)
    found = yield from Search(context, candidates, bound).best()
    return found.result, verdict_of({name: fit.premise for name, fit in found.candidate.fits.items()})


def least_supply(
    context: SolverContext,
    candidate: Candidate,
    rate_of: Callable[[Structure], Rate],
    gain: bool,
) -> Steps[float]:
    """The least certified t. With `gain`, t is gamma squared, and gamma is returned."""
    site = context.site
    structures = candidate.structures
    fits = candidate.fits
    if not any(own.m for own in structures.values()):
        raise BadInput("the network has no input, so there is nothing to analyse")
    # With no memory, a delay on every input of a subsystem leaves the gain as it is.
    undelayed = gain and not candidate.has_memory and not any(own.D.any() for own in structures.values())
    structures = {
        name: replace(own, integrators=(), weightings=(), input_delay=0 if undelayed else own.input_delay)
        for name, own in structures.items()
    }
    rates = {name: rate_of(structures[name]) for name in site.hosted}
    plants = yield from local_plants(site, structures, fits)
    forms = {}
    for plant in plants:
        signals = _input_and_output(structures[plant.name], plant) * plant.p_unit
        rate = rates[plant.name]
        forms[plant.name] = signals.T @ rate.fixed @ signals, signals.T @ rate.varied @ signals
    largest = np.max([[np.abs(form).max() for form in pair] for pair in forms.values()], axis=0)
    unit, varied_unit = power_of_two((yield from site.maximum(largest)))
    loops = [_open_loop(p, forms[p.name][0] / unit, forms[p.name][1] / varied_unit) for p in plants]

    def shown(t: float) -> float:
        return float(np.sqrt(max(t, 0) * unit / varied_unit) if gain else t * unit / varied_unit)

    solve = yield from context.solve("analysis", WithStorage(), loops, Accuracy(2e-4, 0.0 if gain else 0.01), shown)
    if not solve.solution.points:
        what = "some model that fits the log is unstable, or cannot be proven to meet the supply rate"
        raise (yield from context.refusal(solve.solution, what))
    for values in solve.candidates():
        (found,) = yield from site.maximum([shown(values[plants[0].name]["g"].item())])
        found = rounded_up(found)
        ours = {
            (plant.name, other.name): unscaled(values[plant.name]["S", j - 1], plant.edge_signal(j) @ plant.p_unit)
            * unit
            for plant in plants
            for j, other in enumerate(plant.members[1:], 1)
        }
        theirs = yield from site.exchange({edge: scale.ravel() for edge, scale in ours.items()})
        holds = all(np.array_equal(scale.ravel(), theirs[other, name]) for (name, other), scale in ours.items())
        for plant in plants:
            v = values[plant.name]
            own = structures[plant.name]
            storage = unscaled(v["P", 0], plant.members[0].x_unit) * unit
            multiplier = v["lambda", 0].item() * unit / plant.models.unit**2
            scales = [ours[own.name, other] for other in own.neighbors]
            t = found * found if gain else found
            regressor = Regressor(structures, own.name)
            terms = partial(
                _inequality, regressor, fits[own.name].models, storage, multiplier, scales, rates[own.name], t
            )
            depth = 2 * plant.Mhat.shape[1]
            holds = holds and multiplier > 0 and min(positive_clearance(storage), clearance(terms, depth)) > 1
        if not (yield from site.anywhere(not holds)):
            return found
    raise SolverFailed(UNCERTIFIED)


def _open_loop(plant: LocalPlant, fixed: Array, varied: Array) -> GroupLoop:
    """x+ = Mhat p + R d with the supply rate p' (fixed + g varied) p, as forms on (p, d)."""
    R, H = plant.models.R, plant.models.H
    p, d = selectors(plant.Mhat.shape[1], R.shape[1])
    own = plant.members[0].number
    edges = tuple(
        OuterEdge((min(own, other.number), max(own, other.number)), 1 if lower else -1, plant.edge_signal(j) @ p)
        for j, (other, lower) in enumerate(zip(plant.members[1:], plant.lower, strict=True), 1)
    )
    uncertainty = p.T @ H.T @ H @ p - d.T @ d
    forms = -p.T @ fixed @ p, p.T @ varied @ p, (uncertainty,)
    return GroupLoop(plant.name, own, plant.network_size, np.hstack([plant.Mhat, R]), *forms, edges)


def _input_and_output(own: Structure, plant: LocalPlant) -> Array:
    """The matrix from the LMI's p to (u, y)."""
    p = np.eye(plant.Mhat.shape[1])
    x = p[own.known_size : plant.n]
    u = p[plant.parts[-1]]
    return np.vstack([u, own.C @ x + own.D @ u])


def _inequality(
    regressor: Regressor,
    models: ConsistencySet,
    storage: Array,
    multiplier: float,
    scales: list[Array],
    rate: Rate,
    t: float,
    of: Entries,
) -> Terms:
    """The dissipation inequality in the user's units, rebuilt apart from the LMI that was solved."""
    own = regressor.own
    members = regressor.members
    name = regressor.own.name
    sizes = [
        (member.known_size, member.n, member.m * (member is own or own.hears_input_of(member))) for member in members
    ]
    *picks, d = selectors(*(size for three in sizes for size in three), own.n)
    known, x, u = ({member.name: picks[3 * j + part] for j, member in enumerate(members)} for part in range(3))
    p = regressor.from_known_states(x, known, u)
    y = of(own.C) @ x[name]
    known_next = of(own.known.A) @ known[name] + of(own.known.Bu) @ u[name] + of(own.known.By[name]) @ y
    signals = np.vstack([u[name], y + of(own.D) @ u[name]])
    terms: Terms = [
        (np.vstack([known_next, of(models.center) @ p + of(models.R) @ d]), storage),
        (np.vstack([known[name], x[name]]), -storage),
        (signals, -rate.fixed),
        (signals, -t * rate.varied),
        (of(models.H) @ p, multiplier),
        (d, -multiplier),
    ]
    for other, scale in zip(members[1:], scales, strict=True):
        ours = [known[name], x[name], u[name][: own.m * other.hears_input_of(own)]]
        theirs = [known[other.name], x[other.name], u[other.name]]
        terms.append((np.vstack(ours + theirs), scale) if name < other.name else (np.vstack(theirs + ours), -scale))
    return terms
