"""A certificate for gains that are given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array, power_of_two, selectors, spans, symmetric
from dhinf_ros._design.solve.certifying import Certified, Certifier
from dhinf_ros._design.solve.context import UNCERTIFIED, Infeasible, SolverContext
from dhinf_ros._design.solve.lone_group import Proven, proven_alone
from dhinf_ros._design.tuning.patch import Patch
from dhinf_ros._design.tuning.sketch import Sketch, sketch_of, sketches_around
from dhinf_ros._distributed.groups import Groups, led_here, told_to_members
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import UNSUPPORTED, SolverFailed, listing
from dhinf_ros._lmi.draft import Draft, DraftProof
from dhinf_ros._lmi.given_gains import Loop, OuterEdge, WithStorage
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._network.model import Network
from dhinf_ros._solver.problem import Accuracy

_ACCURACY, _FOR_MARGIN = Accuracy(4e-3), Accuracy(5e-2)
_NOTHING = np.zeros((0, 0))
_WHAT = "the shaped gains are not proven for every model that fits the log"


@dataclass(frozen=True)
class Prover:
    """`gains` are each hosted subsystem's, on its members' states in normalised units.

    `known` keeps the proofs of gamma, which are the same with any margin.
    """

    context: SolverContext
    network: Network
    certifier: Certifier
    groups: Groups
    gains: Mapping[str, Array]
    known: dict[str, DraftProof]

    def certified(self) -> Steps[Certified]:
        """Every site gets a result, or all raise `Infeasible` or `SolverFailed`."""
        site, certifier = self.context.site, self.certifier
        plants = yield from local_plants(site, certifier.structures, certifier.fits)
        if not self.known:
            self.known.update((yield from self._proofs(plants, 0.0)))
        proofs = {name: {"gamma": proof} for name, proof in self.known.items()}
        if margin := certifier.request.margin:
            plants = yield from local_plants(site, certifier.structures, certifier.fits, margin)
            for name, proof in (yield from self._proofs(plants, margin)).items():
                proofs[name]["gamma_margin"] = proof
        drafts = {plant.name: self._draft(plant, proofs[plant.name]) for plant in plants}
        if certified := (yield from self.certifier.of_drafts(drafts)):
            return certified
        raise SolverFailed(UNCERTIFIED)

    def _draft(self, plant: LocalPlant, proofs: dict[str, DraftProof]) -> Draft:
        """As the static design's, with Y = I."""
        v: dict[object, Array] = {}
        for j, (member, part) in enumerate(zip(plant.members, plant.parts, strict=False)):
            v["Y", j], v["L", (), j] = np.eye(member.n), self.gains[plant.name][:, part]
        return replace(Static().unproven_draft(plant, v), proofs=proofs, group=self.groups[plant.name])

    def _proofs(self, plants: list[LocalPlant], margin: float) -> Steps[dict[str, DraftProof]]:
        site, network = self.context.site, self.network
        own = {}
        for plant in plants:
            sketch = sketch_of(network, self.certifier.structures, plant, 0.0, self.certifier.fits[plant.name])
            own[plant.name] = sketch._replace(gain=self.gains[plant.name])
        sketches = yield from sketches_around(site, self.groups, own)
        patches = {group: Patch(network, group, sketches) for group in led_here(site, self.groups)}
        numbers = {name: number for number, name in enumerate(network.names)}
        loops = {group: _closed(network, patch, sketches, numbers) for group, patch in patches.items()}

        what = _WHAT + (f" and an actuator error of {margin:g}" if margin else "")
        accuracy = _FOR_MARGIN if margin else _ACCURACY
        alone = {group: proven_alone(self.context, loop, accuracy) for group, loop in loops.items() if not loop.edges}
        if blocking := (yield from site.union([name for group, one in alone.items() if not one for name in group])):
            raise Infeasible(f"{UNSUPPORTED} {what}; blocked at {listing(blocking)}", blocking)
        proven = {group[0]: one for group, one in alone.items() if one}
        linked = {group[0]: loop for group, loop in loops.items() if loop.edges}
        if (yield from site.anywhere(linked)):
            proven |= yield from self._proven_together(linked, accuracy, plants[0].z_unit / plants[0].w_unit, what)
        results: dict[str, list[Array]] = {}
        for group, patch in patches.items():
            results |= _for_members(patch, proven[group[0]])
        results = yield from told_to_members(site, self.groups, results)
        return {plant.name: self._in_users_units(plant, results[plant.name]) for plant in plants}

    def _proven_together(
        self, loops: Mapping[str, Loop], accuracy: Accuracy, gamma_unit: float, what: str
    ) -> Steps[dict[str, Proven]]:
        """By one set of LMIs. Both mappings are by the first member of each group that has an edge to another."""
        site, names = self.context.site, self.network.names
        (unit,) = yield from site.maximum([max(map(_gain, loops.values()), default=0)])
        nodes = [
            replace(loops[name], performance=loops[name].performance / unit)
            if name in loops
            else Loop(name, names.index(name), len(names), _NOTHING, _NOTHING, _NOTHING)
            for name in site.hosted
        ]
        solve = yield from self.context.solve(
            "proving", WithStorage(), nodes, accuracy, lambda g: gamma_unit * np.sqrt(unit * max(g, 0))
        )
        if not solve.solution.points:
            raise (yield from self.context.refusal(solve.solution, what))
        values, proven = next(solve.candidates()), {}
        for name, loop in loops.items():
            v = {label: unit * value for label, value in values[name].items()}
            multipliers = np.array([v["lambda", k].item() for k in range(len(loop.doubts))])
            proven[name] = Proven(v["g"].item(), v["P"], multipliers, tuple(v["S", j] for j in range(len(loop.edges))))
        return proven

    def _in_users_units(self, plant: LocalPlant, arrays: list[Array]) -> DraftProof:
        g, storage, multipliers, *scales = arrays
        weight, own = plant.z_unit**2, plant.members[0]
        outer = [j for j, member in enumerate(plant.members) if member.name not in self.groups[plant.name]]
        converted = {}
        for j, scale in zip(outer, scales, strict=True):
            other = plant.members[j]
            units = [
                own.x_unit,
                own.u_unit[: own.m * (j in plant.tells)],
                other.x_unit,
                other.u_unit[: other.m * (j in plant.hears)],
            ]
            if plant.lower[j - 1]:
                converted[other.name] = _unscaled(weight * scale, np.concatenate(units))
        return DraftProof(
            gamma=float(np.sqrt(weight * g.item())) / plant.w_unit,
            storage=weight * storage,
            scales=converted,
            multipliers=[
                weight * one / block.unit**2 for one, block in zip(multipliers.tolist(), plant.blocks, strict=True)
            ],
        )


def _unscaled(form: Array, units: Array) -> Array:
    return symmetric(form / units / units[:, None])


def _for_members(patch: Patch, proven: Proven) -> dict[str, list[Array]]:
    """Each member's share of a group's proof. The first holds the Lyapunov block, on states in the user's units."""
    storage = _unscaled(proven.storage, patch.joined("state_units"))
    blocks = spans(len(sketch.blocks) // 2 for sketch in patch.sketches.values())
    results = {
        name: [np.array(proven.g), storage if name == patch.names[0] else _NOTHING, proven.multipliers[own]]
        for name, own in zip(patch.names, blocks, strict=True)
    }
    for (name, _), scale in zip(patch.outer_edges, proven.scales, strict=True):
        results[name].append(scale)
    return results


def _closed(network: Network, patch: Patch, sketches: Mapping[str, Sketch], numbers: Mapping[str, int]) -> Loop:
    def hears(name: str, other: str) -> bool:
        return network.graph[name].index(other) + 1 in sketches[name].hears

    heard = {other for name, other in patch.outer_edges if hears(name, other)}
    outer = [len(patch.states[name]) for name in patch.outer]
    outer += [len(patch.inputs[name]) * (name in heard) for name in patch.outer]
    s, w, *rest = selectors(patch.size, patch.n, *(R.shape[1] for R, _ in patch.blocks), *outer)
    uncertain, outside = rest[: len(patch.blocks)], rest[len(patch.blocks) :]

    # The patch's vector, from these variables.
    vector = np.eye(patch.following.shape[1], patch.size) @ s
    for picks, rows in zip(
        [*map(patch.states.get, patch.outer), *map(patch.inputs.get, patch.outer)], outside, strict=True
    ):
        if picks is not None and len(rows):
            vector += picks.T @ rows
    for name, sketch in patch.sketches.items():
        vector += patch.inputs[name].T @ sketch.gain @ patch.heard_by(name) @ vector

    edges = []
    for name, other in patch.outer_edges:
        ours = [patch.states[name]] + [patch.inputs[name]] * hears(other, name)
        theirs = [patch.states[other]] + [patch.inputs[other]] * hears(name, other)
        ends = min(numbers[name], numbers[other]), max(numbers[name], numbers[other])
        edges.append(
            OuterEdge(
                ends, 1 if name < other else -1, np.vstack(ours + theirs if name < other else theirs + ours) @ vector
            )
        )
    pairs = list(zip(patch.blocks, uncertain, strict=True))
    return Loop(
        name=patch.names[0],
        number=numbers[patch.names[0]],
        nodes=len(numbers),
        following=patch.following @ vector + patch.Bw @ w + sum(R @ d for (R, _), d in pairs),
        performance=_square(patch.stacked("z") @ vector),
        disturbance=_square(w),
        doubts=tuple(_square(H @ vector) - _square(d) for (_, H), d in pairs),
        edges=tuple(edges),
    )


def _square(rows: Array) -> Array:
    return np.asarray(rows.T @ rows)


def _gain(loop: Loop) -> float:
    """About the square of gamma, as a power of two: the group's own gain at a few frequencies, with all else still."""
    size = len(loop.following)
    B = loop.following[:, loop.disturbance.diagonal() > 0]
    states = np.linalg.solve(
        np.exp(1j * np.geomspace(1e-3, 3, 9))[:, None, None] * np.eye(size) - loop.following[:, :size], B[None]
    )
    return float(
        power_of_two(np.einsum("fsw,st,ftw->f", states.conj(), loop.performance[:size, :size], states).real.max())
    )
