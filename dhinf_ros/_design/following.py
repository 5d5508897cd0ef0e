"""Making followers follow. Each one's integrators take its leader's error off its own, and the whole is proven anew.

Gains on that error and on a memory of it then make the follower answer as soon as it can with no overshoot. So an
error does not grow down a column. The memory is the follower's own: a proof takes whatever crosses an edge for
independent signals, and with the leader's memory among them gamma would double with each robot.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.candidates import Tuning
from dhinf_ros._design.search.search import Found
from dhinf_ros._design.solve.certifying import Certified
from dhinf_ros._design.solve.context import Infeasible
from dhinf_ros._design.tuning.subsystem_model import gain_of
from dhinf_ros._distributed.groups import Group
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import NoCertificate, SolverFailed, listing
from dhinf_ros._identification.survey import shared_memories
from dhinf_ros._lmi.plant import LocalPlant, local_plants
from dhinf_ros._network.following import followed_states
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.model import Network, Structure

_SAMPLES = 400
_STRONGEST = 4  # times the follower's own largest gain; a feed needs about once that, and more would only pass on noise
_PRICE_OF_OVERSHOOT = 300  # samples of lag; one per cent of it is then worth three


def with_following(designer: Designer, found: Found[Certified]) -> Steps[Found[Certified]]:
    """The design for the `designer`'s network, from what was `found` for it without following."""
    structures = yield from _with_leaders(designer.context.site, designer.network, found)
    tuning = yield from _with_feedforward(designer, found, structures)
    candidate = replace(found.candidate, structures=structures, tuning=tuning)
    try:
        certified = yield from designer.certified(candidate)
    except (Infeasible, SolverFailed):
        if candidate.margin == designer.request.margin:
            raise
        candidate = replace(candidate, margin=designer.request.margin)  # nobody asked for the larger one
        certified = yield from designer.certified(candidate)
    found = yield from designer.judged(candidate, certified)
    found = yield from designer.with_raised_bounds(found)
    record = candidate.attempt("chosen", gamma=found.gamma, gain=found.gain)
    attempts = designer.context.attempts
    attempts[:] = [record if one.outcome == "chosen" else one for one in attempts]
    return found


def _with_leaders(site: Site, network: Network, found: Found[Certified]) -> Steps[dict[str, Structure]]:
    """The network's structures, with the weights and the memories that were `found`."""
    tuned = yield from site.share_documents({name: found.candidate.tuning.keys.get(name) for name in site.hosted})
    weighted = with_keys(network, {name: keys for name, keys in tuned.items() if keys})
    memories = {name: part.structure.memory for name, part in found.result.parts.items()}
    remembering = yield from shared_memories(site, network, memories)
    structures = {name: replace(own, memory=remembering[name].memory) for name, own in weighted.structures.items()}

    def lacks_integrators(name: str) -> bool:
        leader = structures[name].leader
        if leader is None:
            return False
        return len(leader.pairs) < len(followed_states(network.subsystems[name], network.subsystems[leader.name]))

    if lacking := (yield from site.union(list(filter(lacks_integrators, site.hosted)))):
        raise NoCertificate(
            f"{listing(lacking)} cannot follow, as an output has no integrator; see `integral` and `tuning`"
        )
    return structures


def _with_feedforward(
    designer: Designer, found: Found[Certified], structures: Mapping[str, Structure]
) -> Steps[Tuning]:
    """The gains that were `found`, and for each follower those on its leader's error."""
    site = designer.context.site
    parts = found.result.parts
    plants = {plant.name: plant for plant in (yield from local_plants(site, structures, found.candidate.fits))}
    gains = {name: gain_of(parts[name], plant, structures) for name, plant in plants.items()}
    feeds = {name: list(_feeds(structures, plant, gains[name])) for name, plant in plants.items()}
    lags = yield from _lags(site, designer.network, feeds)
    fallbacks = {}
    for name, plant in plants.items():
        gains[name] = gains[name] + sum(feed.gain(lag) for feed, lag in zip(feeds[name], lags[name], strict=False))
        if designer.request.lossy:
            fallbacks[name] = gain_of(parts[name], plant, structures, missing=parts[name].structure.neighbors)
    before = found.candidate.tuning
    singles: dict[str, Group] = {name: (name,) for name in structures}
    return Tuning(before.keys, before.groups if before.gains else singles, gains, fallbacks)


def _lags(site: Site, network: Network, feeds: Mapping[str, list["_Feed"]]) -> Steps[dict[str, Array]]:
    """Each followed output's lag in samples: the least that the subsystem and all behind it can keep.

    A gap's error is about the leader's speed times that lag. So no follower may lag more than the one ahead.
    """
    numbers = {name: number for number, name in enumerate(network.names)}
    lags = np.zeros((len(numbers), max(own.n for own in network.structures.values())))
    for name, own in feeds.items():
        least = [feed.lag(feed.weights()) for feed in own]
        ahead: str | None = name
        while ahead is not None:
            row = lags[numbers[ahead], : len(least)]
            np.maximum(row, least, out=row)
            ahead = network.subsystems[ahead].keys.leader
    agreed = (yield from site.agree(lags.ravel(), np.maximum)).reshape(lags.shape)
    return {name: agreed[numbers[name]] for name in feeds}


@dataclass(frozen=True)
class _Feed:
    """From one output of the leader's to the follower's, with the impulse response `base` + `options` @ weights.

    A weight is at most of the size `most`. It adds its entry of `gains` (weights, inputs, states) to the gain.
    """

    base: Array
    options: Array
    most: float
    gains: Array

    def gain(self, lag: float) -> Array:
        return np.tensordot(self.weights(lag), self.gains, axes=1)

    def lag(self, weights: Array) -> float:
        """The step's summed error."""
        return float(np.sum(1 - np.cumsum(self.base + self.options @ weights)))

    def weights(self, lag: float | None = None) -> Array:
        """Those for the quickest step with no overshoot, or for the one that is most like a plain `lag`."""
        from scipy import sparse
        from scipy.optimize import linprog

        count = self.options.shape[1]
        identity = sparse.identity(_SAMPLES)
        steps = self.options.cumsum(axis=0)
        short = 1 - self.base.cumsum()
        at_lag: tuple[Any, ...] = ()
        if lag is not None:
            at_lag = [np.r_[steps.sum(axis=0), np.zeros(2 * _SAMPLES)]], [short.sum() - lag]
            short = short - (max(lag, 0) / (abs(lag) + 1)) ** np.arange(1, _SAMPLES + 1)
        rows = sparse.bmat([[steps, -identity, None], [-steps, -identity, None], [-self.options, None, -identity]])
        costs = np.repeat([0, 1, _PRICE_OF_OVERSHOOT], [count, _SAMPLES, _SAMPLES])
        bounds = [(-self.most, self.most)] * count + [(0, None)] * (2 * _SAMPLES)
        solution = linprog(costs, rows, np.concatenate([short, -short, self.base]), *at_lag, bounds=bounds)
        return np.asarray(solution.x[:count]) if solution.success else np.zeros(count)


def _feeds(structures: Mapping[str, Structure], plant: LocalPlant, gain: Array) -> Iterator[_Feed]:
    """One for each output that it follows. The leader's moves the inputs as the follower's own integrator does."""
    own = structures[plant.name]
    if own.leader is None:
        return
    leader = structures[own.leader.name]
    states = plant.parts[0]
    B = plant.Mhat[:, plant.parts[-1]]
    leaders_first = plant.parts[1 + own.neighbors.index(leader.name)].start + leader.known_size
    A = plant.Mhat[:, states] + B @ gain[:, states]
    impulse = np.eye(1, _SAMPLES)
    units = np.concatenate([member.x_unit for member in plant.members])
    signals = np.vstack([impulse, own.memory.bank.states(impulse)])
    for (index, row), remembered in zip(own.leader.pairs, own.leaders_memory(own.known.of_leader), strict=True):
        columns = np.r_[leaders_first + leader.C[row].argmax(), remembered]
        output = np.eye(len(A))[own.known_size + own.C[own.integrators[index][0]].argmax()]
        kicks = np.column_stack([plant.Mhat[index, columns[0]] * np.eye(len(A))[index], B @ gain[:, index]])
        rest = output @ np.linalg.solve(np.eye(len(A)) - A, kicks[:, 0])
        answers = []
        for _ in range(_SAMPLES):
            answers.append(output @ kicks / rest)
            kicks = A @ kicks
        integrated, direct = np.transpose(answers)
        picks = np.eye(len(units))[columns] * units / units[columns[0]]
        yield _Feed(
            base=integrated,
            options=np.transpose([np.convolve(signal, direct)[:_SAMPLES] for signal in signals]),
            most=_STRONGEST * np.abs(gain[:, states]).max() / np.abs(gain[:, index]).max(),
            gains=gain[:, index, None] * picks[:, None],
        )
