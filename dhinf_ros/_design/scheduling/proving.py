"""A certificate for gains that vary over a range."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._design.scheduling.storages import ROOM, Anchor, NoStorage, Path, Storages
from dhinf_ros._design.solve.context import Infeasible
from dhinf_ros._design.solve.isolated_group import GroupProof, least_gain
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
_LINKED_KNOTS = 5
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
        for group, proof in (yield from _scales(prover, linked, gamma_unit)).items():
            found[group] = _under_scales(linked[group], proof)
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
    anchors: dict[float, Anchor] = {}
    wanted = list(map(float, range(path.knots)))
    for _ in range(_FURTHER_ANCHORS):
        for place in wanted:
            loop = path.hastened(place, 2 * ROOM)
            if place in anchors or not (found := loop and least_gain(prover.context, loop, _ACCURACY)):
                return None
            anchors[place] = Anchor(*found)
        g = _ABOVE * max(one.g for one in anchors.values())
        try:
            return g, path.storages(anchors, g, lambda _: 0.0)
        except NoStorage as failure:
            wanted = [failure.place]
    return None


def _anchored(path: Path) -> list[float]:
    return list(map(float, np.linspace(0, path.knots - 1, _LINKED_KNOTS)))


def _scales(prover: Prover, paths: Mapping[Group, Path], gamma_unit: float) -> Steps[dict[Group, GroupProof]]:
    """One scale for each edge, under which each group has a Lyapunov block of its own at some of its knots."""
    loops = {group: [path.hastened(place, 4 * ROOM) for place in _anchored(path)] for group, path in paths.items()}
    yield from prover.context.refuse_any([group[0] for group, own in loops.items() if not all(own)], _WHAT)
    joined = {}
    for group, own in loops.items():
        first, *others = filter(None, own)
        joined[group[0]] = replace(first, elsewhere=tuple(others))
    proven = yield from prover.proven_together(joined, _ACCURACY, gamma_unit, _WHAT)
    return {group: proven[group[0]] for group in paths}


def _under_scales(path: Path, proof: GroupProof) -> tuple[float, Storages] | None:
    multipliers = proof.multipliers.reshape(_LINKED_KNOTS, -1)
    anchors = {place: Anchor(proof.g, own) for place, own in zip(_anchored(path), multipliers, strict=True)}
    try:
        return _ABOVE * proof.g, path.storages(anchors, _ABOVE * proof.g, lambda loop: edge_supply(loop, proof))
    except NoStorage:
        return None
