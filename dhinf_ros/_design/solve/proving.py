"""A certificate for gains that are given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array, power_of_two, selectors, spans, symmetric
from dhinf_ros._design.search.candidates import Tuning
from dhinf_ros._design.solve.certifying import Certified, Certifier
from dhinf_ros._design.solve.context import UNCERTIFIED, Infeasible, SolverContext
from dhinf_ros._design.solve.lone_group import Proven, proven_alone
from dhinf_ros._design.tuning.patch import Patch
from dhinf_ros._design.tuning.sketch import Sketch, sketch_of, sketches_around
from dhinf_ros._distributed.groups import led_here, told_to_members
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import UNSUPPORTED, SolverFailed, listing
from dhinf_ros._lmi.draft import Draft, DraftProof
from dhinf_ros._lmi.given_gains import Loop, OuterEdge, WithStorage
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._lmi.static import Static
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._solver.problem import Accuracy

_ACCURACY, _FOR_MARGIN = Accuracy(4e-3), Accuracy(5e-2)
_UNUSED = 1e-6  # the scale of what crosses an edge to no effect; it only makes the inequalities strict
_NOTHING = np.zeros((0, 0))
_WHAT = "the shaped gains are not proven for every model that fits the log"


@dataclass(frozen=True)
class Prover:
    """Proves the gains of a `tuning`, in which it keeps the proofs of gamma."""

    context: SolverContext
    network: Network
    certifier: Certifier
    tuning: Tuning

    def certified(self) -> Steps[Certified]:
        """Every site gets a result, or all raise `Infeasible` or `SolverFailed`."""
        site, certifier = self.context.site, self.certifier
        plants = yield from local_plants(site, certifier.structures, certifier.fits)
        if not self.tuning.proofs:
            self.tuning.proofs.update((yield from self._proofs(plants, 0.0)))
        proofs = {name: {"gamma": proof} for name, proof in self.tuning.proofs.items()}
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

        def draft_of(gain: Array) -> Draft:
            v: dict[object, Array] = {}
            for j, (member, part) in enumerate(zip(plant.members, plant.parts, strict=False)):
                v["Y", j], v["L", (), j] = np.eye(member.n), gain[:, part]
            return Static().unproven_draft(plant, v)

        draft, own = draft_of(self.tuning.gains[plant.name]), self.certifier.structures[plant.name]
        if self.tuning.fallbacks:
            unused = tuple(other for other in own.uncoupled if not (own.leader and other == own.leader.name))
            alone = draft_of(self.tuning.fallbacks[plant.name]).thetas[()]
            draft.thetas.update({own.neighbors: alone} | {unused: draft.thetas[()]} | draft.thetas)
            proofs["gamma_lossy"] = replace(
                proofs["gamma"], multipliers=proofs["gamma"].multipliers * len(draft.thetas)
            )
        return replace(draft, proofs=dict(sorted(proofs.items())), group=self.tuning.groups[plant.name])

    def _proofs(self, plants: list[LocalPlant], margin: float) -> Steps[dict[str, DraftProof]]:
        site, network = self.context.site, self.network
        own = {}
        for plant in plants:
            sketch = sketch_of(network, self.certifier.structures, plant, 0.0, self.certifier.fits[plant.name])
            own[plant.name] = sketch._replace(gain=self.tuning.gains[plant.name])
        sketches = yield from sketches_around(site, self.tuning.groups, own)
        patches = {group: Patch(network, group, sketches) for group in led_here(site, self.tuning.groups)}
        numbers = {name: number for number, name in enumerate(network.names)}
        loops = {group: _closed(network, patch, sketches, numbers) for group, patch in patches.items()}
        if self.tuning.fallbacks and not margin:
            for (name,), loop in loops.items():
                deaf = sketches | {
                    name: _with_no_messages(
                        sketches[name], self.tuning.fallbacks[name], self.certifier.structures[name]
                    )
                }
                loops[name,] = replace(loop, fallback=_closed(network, Patch(network, [name], deaf), sketches, numbers))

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
        results = yield from told_to_members(site, self.tuning.groups, results)
        return {plant.name: self._in_users_units(plant, results[plant.name]) for plant in plants}

    def _proven_together(
        self, loops: Mapping[str, Loop], accuracy: Accuracy, gamma_unit: float, what: str
    ) -> Steps[dict[str, Proven]]:
        """By one set of LMIs. Both mappings are by the first member of each group that has an edge to another."""
        site, names = self.context.site, self.network.names
        (unit,) = yield from site.maximum([max(map(_gain, loops.values()), default=0)])
        nodes = [
            _over(loops[name], unit)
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
            scales = tuple(_whole_scale(v["S", j], edge, unit) for j, edge in enumerate(loop.edges))
            proven[name] = Proven(v["g"].item(), v["P"], multipliers, scales)
        return proven

    def _in_users_units(self, plant: LocalPlant, arrays: list[Array]) -> DraftProof:
        g, storage, multipliers, *scales = arrays
        weight, own = plant.z_unit**2, plant.members[0]
        outer = [j for j, member in enumerate(plant.members) if member.name not in self.tuning.groups[plant.name]]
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


def _with_no_messages(sketch: Sketch, gain: Array, own: Structure) -> Sketch:
    """Its known states then take the neighbours' outputs for zero."""
    following = sketch.following.copy()
    following[: own.known_size, int(sketch.sizes[0]) : int(sketch.sizes.sum())] = 0
    return sketch._replace(following=following, gain=gain)


def _over(loop: Loop, unit: float) -> Loop:
    performance = loop.performance / unit + _UNUSED * loop.unheard
    return replace(loop, performance=performance, fallback=loop.fallback and _over(loop.fallback, unit))


def _whole_scale(scale: Array, edge: OuterEdge, unit: float) -> Array:
    whole, used = np.diag(unit * _UNUSED * edge.unused), edge.unused == 0
    whole[np.ix_(used, used)] = scale
    return whole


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
    """The `sketches` tell what crosses each edge."""

    def hears(name: str, other: str) -> bool:
        return network.graph[name].index(other) + 1 in sketches[name].hears

    def used(name: str, other: str) -> Array:
        """Marks those of the other's states that reach the subsystem, and any inputs of the other's that it hears."""
        sketch, place = sketches[name], network.graph[name].index(other) + 1
        columns = spans(map(int, sketch.sizes))[place]
        matrices = sketch.following, sketch.z, sketch.gain, *sketch.blocks[1::2]
        states = np.any([matrix[:, columns].any(axis=0) for matrix in matrices if matrix.size], axis=0)
        return np.r_[states, np.ones(network.structures[other].m * hears(name, other), dtype=bool)]

    def rows_of(name: str, hearer: str) -> Array:
        return np.vstack([patch.states[name]] + [patch.inputs[name]] * hears(hearer, name))

    heard = np.zeros(patch.following.shape[1], dtype=bool)
    for name, other in patch.outer_edges:
        heard |= rows_of(other, name)[used(name, other)].any(axis=0)
    s, w, *uncertain, outside = selectors(patch.size, patch.n, *(R.shape[1] for R, _ in patch.blocks), heard.sum())

    # The patch's vector, from these variables.
    vector = np.eye(len(heard), patch.size) @ s
    vector[heard] = outside
    for name, sketch in patch.sketches.items():
        vector += patch.inputs[name].T @ sketch.gain @ patch.heard_by(name) @ vector

    edges, unheard = [], 0 * _square(s)
    for name, other in patch.outer_edges:
        sign, ours, theirs = 1 if name < other else -1, used(other, name), used(name, other)
        rows = [rows_of(name, other)[ours], rows_of(other, name)[theirs]]
        unused = [sign * (1.0 - ours), -sign * (1.0 - theirs)]
        ends = min(numbers[name], numbers[other]), max(numbers[name], numbers[other])
        edges.append(OuterEdge(ends, sign, np.vstack(rows[::sign]) @ vector, np.concatenate(unused[::sign])))
        unheard += _square(rows_of(name, other)[~ours] @ vector)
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
        unheard=unheard,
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
