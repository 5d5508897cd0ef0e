"""A certificate for gains that vary over a range."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._design.scheduling.storages import ROOM, NoStorage, Path, Storages, multipliers_at
from dhinf_ros._design.solve.context import Infeasible
from dhinf_ros._design.solve.isolated_group import GroupProof, least_gain, riccati_storage, summed_form
from dhinf_ros._design.solve.proving import Prover, edge_supply
from dhinf_ros._design.tuning.subsystem_model import SubsystemModel
from dhinf_ros._distributed.groups import Group, led_here, told_to_members
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import SolverFailed
from dhinf_ros._lmi.plant import LocalPlant, unscaled
from dhinf_ros._solver.problem import Accuracy

_SHARES = (0.3, 0.03)  # of the slowest decay, that are spent on the place's motion
_ACCURACY = Accuracy(3e-2)
_ABOVE = 1.2  # times the largest g, so that it holds between the places at which it was found
_FURTHER_ANCHORS = 8
_CENTRAL = Accuracy(0.7)  # scales that are far from the best have room in every direction, which other places need
_ROUNDS = 3
_FACTORS = 2.0 ** np.arange(-3, 3.1, 0.5)
_WHAT = "the scheduled gains are not proven over the whole range"


class Proven(NamedTuple):
    """One member's share of its group's proof. `shared` is as for `Prover.in_users_units`, and the rest in those."""

    shared: list[Array]
    places: Array
    storages: Array
    multipliers: Array
    growth: float
    rate: float


def proven_over_range(
    prover: Prover, plants: Sequence[LocalPlant], models: Sequence[Mapping[str, SubsystemModel]]
) -> Steps[dict[str, Proven]]:
    """For each hosted subsystem. Every site raises `Infeasible` or `SolverFailed`, or none does.

    Args:
        plants: Those of the hosted subsystems at the first knot.
        models: At each knot, those of their groups and the neighbours, with their gains.
    """
    site, groups = prover.context.site, prover.tuning.groups
    models = [{name: _in_unit_of(one, models[0][name]) for name, one in knot.items()} for knot in models]
    for share in _SHARES:
        paths = {group: Path(prover.network, group, models, share) for group in led_here(site, groups)}
        try:
            results = yield from _for_members(prover, paths, plants[0].z_unit / plants[0].w_unit)
            break
        except (Infeasible, SolverFailed):
            if share == _SHARES[-1]:
                raise
    results = yield from told_to_members(site, groups, results)
    proven = {}
    for plant in plants:
        g, places, storages, multipliers, (growth, rate), *scales = results[plant.name]
        weight = plant.z_unit**2
        shared = [g, np.zeros((0, 0)), np.ones(1), *scales]
        in_units = weight * storages, weight * multipliers / plant.models.unit**2
        proven[plant.name] = Proven(shared, places, *in_units, float(growth), float(rate))
    return proven


def _in_unit_of(model: SubsystemModel, other: SubsystemModel) -> SubsystemModel:
    """The R of a subsystem's knots differ only by the unit of d."""
    factor = np.linalg.norm(model.blocks[0]) / np.linalg.norm(other.blocks[0])
    return model._replace(blocks=(other.blocks[0], factor * model.blocks[1]))


def _for_members(prover: Prover, paths: Mapping[Group, Path], gamma_unit: float) -> Steps[dict[str, list[Array]]]:
    context = prover.context
    linked = {group: path for group, path in paths.items() if path.subnet.outer_edges}
    found = {group: _isolated(prover, path) for group, path in paths.items() if group not in linked}
    scales: dict[Group, tuple[Array, ...]] = dict.fromkeys(paths, ())
    if (yield from context.site.anywhere(linked)):
        for group, (proof, under) in (yield from _linked(prover, linked, gamma_unit)).items():
            found[group] = (_ABOVE * proof.g, under) if under else None
            scales[group] = proof.scales
    yield from context.refuse_any([name for group, one in found.items() if not one for name in group], _WHAT)
    results = {}
    for group, one in found.items():
        assert one is not None
        (g, own), subnet = one, paths[group].subnet
        storages = np.array([unscaled(storage, subnet.state_units) for storage in own.storages])
        for place, name in enumerate(group):
            held = storages if name == group[0] else storages[:0]
            numbers = np.array([paths[group].growth, own.rate])
            results[name] = [np.array(g), own.places, held, own.multipliers[:, place], numbers]
        for (name, _), scale in zip(subnet.outer_edges, scales[group], strict=True):
            results[name].append(scale)
    return results


def _isolated(prover: Prover, path: Path) -> tuple[float, Storages] | None:
    """The multipliers are found at the knots, and wherever those do not serve."""
    anchors: dict[float, Array] = {}
    g = 0.0
    wanted = list(map(float, range(path.knots)))
    for _ in range(_FURTHER_ANCHORS):
        for place in wanted:
            loop = path.hastened(place, 2 * ROOM)
            if place in anchors or not (found := loop and least_gain(prover.context, loop, _ACCURACY)):
                return None
            g, anchors[place] = max(g, _ABOVE * found[0]), found[1]
        try:
            return g, path.storages(anchors, g, lambda _: 0.0)
        except NoStorage as failure:
            wanted = [failure.place]
    return None


def _linked(
    prover: Prover, paths: Mapping[Group, Path], gamma_unit: float
) -> Steps[dict[Group, tuple[GroupProof, Storages | None]]]:
    """The scales are found at the knots, to which each group adds any place at which they fail it."""
    places = {group: list(map(float, range(path.knots))) for group, path in paths.items()}
    for _ in range(_ROUNDS):
        found: dict[Group, tuple[GroupProof, Storages | None]] = {}
        for group, proof in (yield from _scales(prover, paths, places, gamma_unit)).items():
            try:
                found[group] = proof, _under_scales(paths[group], places[group], proof)
            except NoStorage as failure:
                found[group] = proof, None
                places[group].append(failure.place)
        if not (yield from prover.context.site.anywhere(not all(storages for _, storages in found.values()))):
            break
    return found


def _scales(
    prover: Prover, paths: Mapping[Group, Path], places: Mapping[Group, Sequence[float]], gamma_unit: float
) -> Steps[dict[Group, GroupProof]]:
    """One scale for each edge, under which each group has a Lyapunov block of its own at each of its `places`."""
    loops = {group: [path.hastened(place, 4 * ROOM) for place in places[group]] for group, path in paths.items()}
    yield from prover.context.refuse_any([group[0] for group, own in loops.items() if not all(own)], _WHAT)
    joined = {}
    for group, own in loops.items():
        first, *others = filter(None, own)
        joined[group[0]] = replace(first, elsewhere=tuple(others))
    proven = yield from prover.proven_together(joined, _CENTRAL, gamma_unit, _WHAT)
    return {group: proven[group[0]] for group in paths}


def _under_scales(path: Path, places: Sequence[float], proof: GroupProof) -> Storages:
    """The multipliers are those of the `places`, and are sought anew wherever those do not serve.

    Raises `NoStorage` with a place at which none do.
    """
    g, supply = _ABOVE * proof.g, partial(edge_supply, proof=proof)
    anchors = dict(zip(places, proof.multipliers.reshape(len(places), -1), strict=True))
    while True:
        try:
            return path.storages(anchors, g, supply)
        except NoStorage as failure:
            place, loop = failure.place, path.hastened(failure.place, 2 * ROOM)
            if place in anchors or not loop or len(anchors) > 2 * path.knots:
                raise
            trials = np.outer(_FACTORS, multipliers_at(anchors, place))
            fitting = [
                one for one in trials if riccati_storage(loop, summed_form(loop, g, one) + supply(loop)) is not None
            ]
            if not fitting:
                raise
            anchors[place] = fitting[len(fitting) // 2]
