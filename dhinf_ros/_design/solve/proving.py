"""A certificate for gains that are given."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array, gram, power_of_two, selectors, spans
from dhinf_ros._design.search.candidates import Tuning
from dhinf_ros._design.solve.certifying import Certified, Certifier
from dhinf_ros._design.solve.context import UNCERTIFIED, SolverContext
from dhinf_ros._design.solve.isolated_group import ROOMS, GroupProof, isolated_proof
from dhinf_ros._design.tuning.subnetwork import Subnetwork
from dhinf_ros._design.tuning.subsystem_model import SubsystemModel, model_of, models_around
from dhinf_ros._distributed.graph import with_neighbors
from dhinf_ros._distributed.groups import led_here, told_to_members
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import SolverFailed
from dhinf_ros._lmi.dissipation import GroupLoop, OuterEdge, WithStorage
from dhinf_ros._lmi.draft import Draft, DraftProof
from dhinf_ros._lmi.plant import LocalPlant, local_plants, unscaled
from dhinf_ros._lmi.static import Static
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._solver.problem import Accuracy

_ACCURACY = Accuracy(4e-3)
_FOR_MARGIN = Accuracy(5e-2)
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
        groups = set(self.tuning.groups.values())
        has_isolated = any(len(with_neighbors(self.network.graph, group)) == len(group) for group in groups)
        # A slow loop's proof may be right and yet not clear the bound on rounding. More room cures that.
        for room in ROOMS if has_isolated else ROOMS[:1]:
            if certified := (yield from self._certified(room)):
                return certified
        raise SolverFailed(UNCERTIFIED)

    def _certified(self, room: float) -> Steps[Certified | None]:
        site = self.context.site
        certifier = self.certifier
        plants = yield from local_plants(site, certifier.structures, certifier.fits)
        kept = self.tuning.proofs if room == ROOMS[0] else {}
        of_gamma = kept or (yield from self._proofs(plants, 0.0, room))
        proofs = {name: {"gamma": proof} for name, proof in of_gamma.items()}
        if margin := certifier.request.margin:
            plants = yield from local_plants(site, certifier.structures, certifier.fits, margin)
            for name, proof in (yield from self._proofs(plants, margin, room)).items():
                proofs[name]["gamma_margin"] = proof
        drafts = {plant.name: self.draft(plant, self.tuning.gains[plant.name], proofs[plant.name]) for plant in plants}
        if certified := (yield from certifier.of_drafts(drafts)):
            self.tuning.proofs.update(of_gamma)
        return certified

    def draft(self, plant: LocalPlant, gain: Array, proofs: dict[str, DraftProof]) -> Draft:
        """That of a `gain` on the members' states. It is as the static design's, with Y = I."""

        def draft_of(gain: Array) -> Draft:
            v: dict[object, Array] = {}
            for j, (member, part) in enumerate(zip(plant.members, plant.parts, strict=False)):
                v["Y", j] = np.eye(member.n)
                v["L", (), j] = gain[:, part]
            return Static().unproven_draft(plant, v)

        draft = draft_of(gain)
        own = self.certifier.structures[plant.name]
        if self.tuning.fallbacks:
            unused = tuple(other for other in own.uncoupled if not (own.leader and other == own.leader.name))
            alone = draft_of(self.tuning.fallbacks[plant.name]).thetas[()]
            draft.thetas.update({own.neighbors: alone} | {unused: draft.thetas[()]} | draft.thetas)
            proofs["gamma_lossy"] = replace(
                proofs["gamma"], multipliers=proofs["gamma"].multipliers * len(draft.thetas)
            )
        return replace(draft, proofs=dict(sorted(proofs.items())), group=self.tuning.groups[plant.name])

    def _proofs(self, plants: list[LocalPlant], margin: float, room: float) -> Steps[dict[str, DraftProof]]:
        site = self.context.site
        network = self.network
        own = {}
        for plant in plants:
            model = model_of(network, self.certifier.structures, plant, 0.0, self.certifier.fits[plant.name])
            own[plant.name] = model._replace(gain=self.tuning.gains[plant.name])
        models = yield from models_around(site, self.tuning.groups, own)
        subnets = {group: Subnetwork(network, group, models) for group in led_here(site, self.tuning.groups)}
        loops = {group: group_loop(network, subnet, models) for group, subnet in subnets.items()}
        if self.tuning.fallbacks and not margin:
            for (name,), loop in loops.items():
                deaf = models | {
                    name: _with_no_messages(models[name], self.tuning.fallbacks[name], self.certifier.structures[name])
                }
                loops[name,] = replace(loop, fallback=group_loop(network, Subnetwork(network, [name], deaf), models))

        what = _WHAT + (f" and an actuator error of {margin:g}" if margin else "")
        accuracy = _FOR_MARGIN if margin else _ACCURACY
        isolated = {
            group: isolated_proof(self.context, loop, accuracy, room) for group, loop in loops.items() if not loop.edges
        }
        yield from self.context.refuse_any([name for group, one in isolated.items() if not one for name in group], what)
        proven = {group[0]: one for group, one in isolated.items() if one}
        linked = {group[0]: loop for group, loop in loops.items() if loop.edges}
        if (yield from site.anywhere(linked)):
            proven |= yield from self.proven_together(linked, accuracy, plants[0].z_unit / plants[0].w_unit, what)
        results: dict[str, list[Array]] = {}
        for group, subnet in subnets.items():
            results |= _for_members(subnet, proven[group[0]])
        results = yield from told_to_members(site, self.tuning.groups, results)
        return {plant.name: self.in_users_units(plant, results[plant.name]) for plant in plants}

    def proven_together(
        self, loops: Mapping[str, GroupLoop], accuracy: Accuracy, gamma_unit: float, what: str
    ) -> Steps[dict[str, GroupProof]]:
        """By one set of LMIs. Both mappings are by the first member of each group that has an edge to another."""
        site = self.context.site
        names = self.network.names
        (unit,) = yield from site.maximum(
            [max((_gain(one) for loop in loops.values() for one in loop.places), default=0)]
        )
        nodes = [
            _over(loops[name], unit)
            if name in loops
            else GroupLoop(name, names.index(name), len(names), _NOTHING, _NOTHING, _NOTHING)
            for name in site.hosted
        ]
        solve = yield from self.context.solve(
            "proving", WithStorage(), nodes, accuracy, lambda g: gamma_unit * np.sqrt(unit * max(g, 0))
        )
        if not solve.solution.points:
            raise (yield from self.context.refusal(solve.solution, what))
        values = solve.values()
        proven = {}
        for name, loop in loops.items():
            v = {label: unit * value for label, value in values[name].items()}
            multipliers = np.array([v["lambda", k].item() for k in range(len(loop.uncertainties) * len(loop.places))])
            scales = tuple(_whole_scale(v["S", j], edge, unit) for j, edge in enumerate(loop.edges))
            proven[name] = GroupProof(v["g"].item(), v["P", 0], multipliers, scales, unit * _UNUSED)
        return proven

    def in_users_units(self, plant: LocalPlant, arrays: list[Array]) -> DraftProof:
        """From a subsystem's g, Lyapunov block, multipliers and scales in the units of its `plant`."""
        g, storage, multipliers, *scales = arrays
        weight = plant.z_unit**2
        outer = [j for j, member in enumerate(plant.members) if member.name not in self.tuning.groups[plant.name]]
        converted = {
            plant.members[j].name: unscaled(weight * scale, plant.edge_signal(j) @ plant.p_unit)
            for j, scale in zip(outer, scales, strict=True)
            if plant.lower[j - 1]
        }
        return DraftProof(
            gamma=float(np.sqrt(weight * g.item())) / plant.w_unit,
            storage=weight * storage,
            scales=converted,
            multipliers=[
                weight * one / block.unit**2 for one, block in zip(multipliers.tolist(), plant.blocks, strict=True)
            ],
        )


def _with_no_messages(model: SubsystemModel, gain: Array, own: Structure) -> SubsystemModel:
    """Its known states then take the neighbours' outputs for zero."""
    next_state = model.next_state.copy()
    next_state[: own.known_size, int(model.sizes[0]) : int(model.sizes.sum())] = 0
    return model._replace(next_state=next_state, gain=gain)


def _over(loop: GroupLoop, unit: float) -> GroupLoop:
    performance = loop.performance / unit + _UNUSED * loop.unheard
    elsewhere = tuple(_over(one, unit) for one in loop.elsewhere)
    return replace(
        loop, performance=performance, fallback=loop.fallback and _over(loop.fallback, unit), elsewhere=elsewhere
    )


def edge_supply(loop: GroupLoop, proof: GroupProof) -> Array:
    """What the edges add to a loop's inequality under the scales of a `proof`."""
    supply = proof.unused * loop.unheard
    for edge, scale in zip(loop.edges, proof.scales, strict=True):
        used = edge.unused == 0
        supply = supply + edge.sign * edge.signal.T @ scale[np.ix_(used, used)] @ edge.signal
    return np.asarray(supply)


def _whole_scale(scale: Array, edge: OuterEdge, unit: float) -> Array:
    whole = np.diag(unit * _UNUSED * edge.unused)
    used = edge.unused == 0
    whole[np.ix_(used, used)] = scale
    return whole


def _for_members(subnet: Subnetwork, proven: GroupProof) -> dict[str, list[Array]]:
    """Each member's share of a group's proof. The first holds the Lyapunov block, on states in the user's units."""
    storage = unscaled(proven.storage, subnet.state_units)
    blocks = spans(len(model.blocks) // 2 for model in subnet.models.values())
    results = {
        name: [np.array(proven.g), storage if name == subnet.names[0] else _NOTHING, proven.multipliers[own]]
        for name, own in zip(subnet.names, blocks, strict=True)
    }
    for (name, _), scale in zip(subnet.outer_edges, proven.scales, strict=True):
        results[name].append(scale)
    return results


def group_loop(network: Network, subnet: Subnetwork, models: Mapping[str, SubsystemModel]) -> GroupLoop:
    """A group under its gains. The `models` tell what crosses each edge."""
    numbers = network.numbers

    def hears(name: str, other: str) -> bool:
        return network.graph[name].index(other) + 1 in models[name].hears

    def used(name: str, other: str) -> Array:
        """Marks those of the other's states that reach the subsystem, and any inputs of the other's that it hears."""
        model = models[name]
        place = network.graph[name].index(other) + 1
        columns = spans(map(int, model.sizes))[place]
        matrices = model.next_state, model.z, model.gain, *model.blocks[1::2]
        states = np.any([matrix[:, columns].any(axis=0) for matrix in matrices if matrix.size], axis=0)
        return np.r_[states, np.ones(network.structures[other].m * hears(name, other), dtype=bool)]

    def rows_of(name: str, hearer: str) -> Array:
        return np.vstack([subnet.states[name], subnet.inputs[name]]) if hears(hearer, name) else subnet.states[name]

    heard = np.zeros(subnet.next_state.shape[1], dtype=bool)
    for name, other in subnet.outer_edges:
        heard |= rows_of(other, name)[used(name, other)].any(axis=0)
    s, w, *uncertain, outside = selectors(subnet.size, subnet.n, *(R.shape[1] for R, _ in subnet.blocks), heard.sum())

    # The subnetwork's vector, from these variables.
    vector = np.eye(len(heard), subnet.size) @ s
    vector[heard] = outside
    for name, model in subnet.models.items():
        vector += subnet.inputs[name].T @ model.gain @ subnet.heard_by(name) @ vector

    edges = []
    unheard = 0 * gram(s)
    for name, other in subnet.outer_edges:
        sign = 1 if name < other else -1
        ours = used(other, name)
        theirs = used(name, other)
        rows = [rows_of(name, other)[ours], rows_of(other, name)[theirs]]
        unused = [sign * (1.0 - ours), -sign * (1.0 - theirs)]
        ends = min(numbers[name], numbers[other]), max(numbers[name], numbers[other])
        edges.append(OuterEdge(ends, sign, np.vstack(rows[::sign]) @ vector, np.concatenate(unused[::sign])))
        unheard += gram(rows_of(name, other)[~ours] @ vector)
    pairs = list(zip(subnet.blocks, uncertain, strict=True))
    return GroupLoop(
        name=subnet.names[0],
        number=numbers[subnet.names[0]],
        nodes=len(numbers),
        next_state=subnet.next_state @ vector + subnet.Bw @ w + sum(R @ d for (R, _), d in pairs),
        performance=gram(subnet.z @ vector),
        disturbance=gram(w),
        uncertainties=tuple(gram(H @ vector) - gram(d) for (_, H), d in pairs),
        edges=tuple(edges),
        unheard=unheard,
    )


def _gain(loop: GroupLoop) -> float:
    """About the square of gamma, as a power of two: the group's own gain at a few frequencies, with all else still."""
    size = len(loop.next_state)
    B = loop.next_state[:, loop.disturbance.diagonal() > 0]
    states = np.linalg.solve(
        np.exp(1j * np.geomspace(1e-3, 3, 9))[:, None, None] * np.eye(size) - loop.next_state[:, :size], B[None]
    )
    return float(
        power_of_two(np.einsum("fsw,st,ftw->f", states.conj(), loop.performance[:size, :size], states).real.max())
    )
