"""The distributed steps of tuning: find the groups, choose the keys, and shape the gains."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController
from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.tuning.grouping import ADDED_STATES, groups_of
from dhinf_ros._design.tuning.keys import Choice, Keys, first_choices, keys_for, stated_weights
from dhinf_ros._design.tuning.shaping import NoGain, response_times, shaped
from dhinf_ros._design.tuning.subnetwork import Subnetwork
from dhinf_ros._design.tuning.subsystem_model import SubsystemModel, model_of, models_around
from dhinf_ros._distributed.groups import Group, Groups, led_here, told_to_members
from dhinf_ros._distributed.site import Steps
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.survey import Survey
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._network.loading import with_keys
from dhinf_ros._network.model import Network, Structure

NO_GAINS = "no gains were found that are stable for every model that fits the log"
_SECONDS_PER_STATE = 0.02  # for the budget
_SECONDS_PER_SQUARE = 4e-4  # of a subnetwork's states; as measured on lines of heaters


@dataclass
class Tuner:
    """Tunes one candidate, whose `structures` hold the memories and whose `fits` are those of the hosted subsystems.

    Attributes:
        settled: The keys of the hosted subsystems that keep theirs, in a change.
    """

    context: SolverContext
    network: Network
    structures: Mapping[str, Structure]
    fits: Mapping[str, Fit]
    surveys: Mapping[str, Survey]
    settled: Mapping[str, Keys] = field(default_factory=dict)

    def weighted(self, keys: Mapping[str, Keys]) -> dict[str, Structure]:
        """The structures with these keys of the hosted subsystems and their neighbours."""
        weighted = with_keys(self.network, keys).structures if keys else self.network.structures
        return {name: replace(own, memory=self.structures[name].memory) for name, own in weighted.items()}

    def groups(self, most: float = np.inf) -> Steps[dict[str, Group]]:
        """Every subsystem's. `most` is as for `groups_of`."""
        site = self.context.site
        models = yield from self.models(self.structures, {name: (name,) for name in site.hosted})
        return (yield from groups_of(site, self.network, models, most))

    def keys(self, groups: Groups, gains: str, integrates: bool, slowness: float = 1.0) -> Steps[dict[str, Keys]]:
        """Those of the hosted subsystems and their neighbours. Raises `Infeasible` on every site.

        The response times that it chooses are multiplied by `slowness`.
        """
        site = self.context.site
        self.context.announce(self.context.foretold("tuning", self._seconds(groups)))
        settled = yield from site.share_documents({name: self.settled.get(name) for name in site.hosted})
        keys = {name: chosen for name, chosen in settled.items() if chosen}
        tuned = yield from site.union(set(site.hosted) - set(keys))
        unit = yield from self._unit(keys)

        def keys_of(choices: Mapping[str, Choice]) -> Steps[dict[str, Keys]]:
            told = yield from told_to_members(site, groups, {name: list(one) for name, one in choices.items()})
            subsystems = self.network.subsystems
            own = {
                name: settled[name] or keys_for(subsystems[name], Choice(*told[name]), gains) for name in site.hosted
            }
            return (yield from site.share_documents(own))

        whole_sets = replace(self, fits={name: fit.whole() for name, fit in self.fits.items()})
        models = yield from whole_sets.models(self.weighted(keys), groups, keys=keys)
        choices: dict[str, Choice] = {}
        for group in led_here(site, groups):
            choices |= first_choices(self.network, Subnetwork(self.network, group, models), tuned, unit, integrates)
        keys = yield from keys_of(choices)

        untimed = {name for name in tuned if not self.network.subsystems[name].response_time}
        if not untimed:
            return keys
        models = yield from self.models(self.weighted(keys), groups, keys=keys)
        failed: list[str] = []
        for group in led_here(site, groups):
            if untimed.intersection(group) and (subnet := self.with_neighbors(group, models)).m:
                try:
                    times = response_times(subnet, untimed)
                except NoGain:
                    failed += group
                    continue
                times |= {name: slowness * times[name] for name in untimed.intersection(group)}
                alone = Subnetwork(self.network, group, models)
                choices |= {name: choices[name].at(alone, name, times[name]) for name in group}
        if gains == "shaped":  # else the guess stands, and the LMIs decide
            yield from self.context.refuse_any(failed, NO_GAINS)
        return (yield from keys_of(choices))

    def gains(
        self, groups: Groups, keys: Mapping[str, Keys], margin: float, kept: Mapping[str, LocalController], room: float
    ) -> Steps[dict[str, Array]]:
        """Each hosted subsystem's gain on its members' states, in normalised units. Raises `Infeasible` on every site.

        The gains leave room for a proof of this `margin`. Those of the parts that are `kept` stay as they are.
        """
        site = self.context.site
        self.context.announce("shaping the gains")
        models = yield from self.models(self.weighted(keys), groups, margin, kept, keys)
        results: dict[str, list[Array]] = {}
        failed: list[str] = []
        for group in led_here(site, groups):
            subnet = self.with_neighbors(group, models)
            gains = {name: models[name].gain for name in group}
            if any(len(models[name].ranges) and not gains[name].size for name in group):
                try:
                    K = shaped(subnet, {name: room * self.network.subsystems[name].needs_room for name in subnet.names})
                except NoGain:
                    failed += group
                    continue
                gains = {name: K[subnet.u[name]] @ subnet.heard_by(name)[:, : subnet.size].T for name in group}
            results |= {name: [gains[name]] for name in group}
        yield from self.context.refuse_any(failed, NO_GAINS)
        results = yield from told_to_members(site, groups, results)
        shapes = {name: (self.structures[name].m, int(models[name].sizes.sum())) for name in site.hosted}
        return {name: results[name][0].reshape(shape) for name, shape in shapes.items()}

    def _seconds(self, groups: Groups) -> float:
        """About how long the response times and the gains of the groups that are led here take."""
        states = {name: own.known_size + own.n + ADDED_STATES * own.m for name, own in self.structures.items()}
        graph = self.network.graph
        subnets = [set(group).union(*(graph[name] for name in group)) for group in led_here(self.context.site, groups)]
        return sum(_SECONDS_PER_SQUARE * sum(states[name] for name in subnet) ** 2 for subnet in subnets)

    def with_neighbors(self, group: Group, models: Mapping[str, SubsystemModel]) -> Subnetwork:
        """A group is shaped together with its neighbours, whose gains are then their own groups' to choose."""
        inside = set(group)
        around = dict.fromkeys(other for name in group for other in self.network.graph[name] if other not in inside)
        subnet = Subnetwork(self.network, [*group, *around], models)
        self.context.budget.spend(_SECONDS_PER_STATE * subnet.size)
        return subnet

    def models(
        self,
        structures: Mapping[str, Structure],
        groups: Groups,
        margin: float = 0.0,
        kept: Mapping[str, LocalController] | None = None,
        keys: Mapping[str, Keys] | None = None,
    ) -> Steps[dict[str, SubsystemModel]]:
        """Those of the hosted subsystems' groups and their neighbours, with the response times of the `keys`."""
        site = self.context.site
        own = {}
        for plant in (yield from local_plants(site, structures, self.fits, margin)):
            name = plant.name
            seconds = self.network.subsystems[name].response_time or (keys or {}).get(name, {}).get("response_time", 0)
            sources = self.fits[name], self.surveys.get(name), (kept or {}).get(name)
            own[name] = model_of(self.network, structures, plant, seconds, *sources)
        return (yield from models_around(site, groups, own))

    def _unit(self, settled: Mapping[str, Keys]) -> Steps[float]:
        """What an output's weight times its size is to be: as for those whose weights are given, or else its size."""
        site = self.context.site
        network = with_keys(self.network, settled) if settled else self.network
        given = []
        open_ones = []
        for name in site.hosted:
            subsystem = network.subsystems[name]
            weights = stated_weights(subsystem)
            sizes = self.fits[name].magnitudes + 1e-300
            given += np.log((weights * sizes[: len(weights)])[weights > 0]).tolist()
            open_ones += [np.log(sizes[subsystem.structure.states.index(one)]) for one in subsystem.controlled]
        sums = np.array([sum(given), len(given), sum(open_ones), len(open_ones)], dtype=float)
        total, count, open_total, open_count = yield from site.agree(sums, np.add)
        return float(f"{np.exp(total / count if count else open_total / max(open_count, 1)):.2g}")
