"""Taking a controller to a changed network in one process, from a log that may hold only a part of it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhinf_ros._controller.controller import Controller
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.proof.checks import verify
from dhinf_ros._data.transitions import Log, transitions, unbroken
from dhinf_ros._design.change.relearning import stored_fit, surveys_of
from dhinf_ros._design.change.scope import ChangeScope, Previous, change_of, why_not_incremental, with_neighbors
from dhinf_ros._design.change.widening import GROWTH, adapted_design
from dhinf_ros._design.offline import Listener, design_from_log, offline_context, solve_record
from dhinf_ros._design.search.selection import judge_on_log
from dhinf_ros._design.solve.methods.base import Request
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import BadInput, NoCertificate, SolverFailed, listing
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._identification.sets.noise_test import Monitor
from dhinf_ros._logs.reading import LogLike, read_with_account
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown


@dataclass(frozen=True)
class Evidence:
    """A log with sentences on how it was read. It is `whole` if it holds every subsystem."""

    log: Log
    account: list[str]
    whole: bool


@dataclass
class OfflineChange:
    """One change of `controller` to `network`. Call `read`, and then `designed`.

    `relearn` names subsystems whose plant has changed, and `growth` is the share by which gamma may grow.
    """

    network: Network
    controller: Controller
    request: Request
    relearn: Collection[str] = ()
    growth: float = GROWTH

    def __post_init__(self) -> None:
        network, controller = self.network, self.controller
        if not 0 <= self.growth < np.inf:
            raise BadInput(f"growth: found {self.growth}, expected a share of 0 or more, such as {GROWTH}")
        for name in self.relearn:
            if name not in network.subsystems:
                raise BadInput(f"relearn: {unknown('subsystem', name, network.names)}")
        self._former = Previous(controller._claim, controller._parts, len(controller._parts))
        self._site = Site(network.graph)
        self._obstacle = why_not_incremental(network, self.request, self._former)
        self._change = self._change_with(self.relearn)
        if len(self._change.relearned) == len(network.names):
            self._obstacle = self._obstacle or "every subsystem needs new data"

    def read(self, source: LogLike | None) -> Evidence:
        """The whole network's signals if the source has them, and else those around the change."""
        if not self._obstacle:
            return read_around(self.network, self._change.relearned, source)
        try:
            return read_around(self.network, self.network.names, source)
        except BadInput as error:
            raise BadInput(f"no Theta can be kept, as {self._obstacle}. So {error}") from None

    def designed(self, evidence: Evidence, solver: str = "message_passing", listener: Listener = None) -> Controller:
        """With a whole log, a full design takes the place of one that fails or is approximate."""
        obstacle = self._obstacle
        if not obstacle:
            try:
                controller = self._adapted(evidence, solver, listener)
                if not (controller.premise_refuted and evidence.whole):
                    return controller
                obstacle = "the log refutes the models on the former memory"
            except (NoCertificate, SolverFailed) as error:
                if not evidence.whole:
                    raise
                obstacle = f"with the former sets, {error}"
        full = design_from_log(self.network, evidence.log, self.request, solver, listener)
        return replace(full, _solve=full._solve | {"full_design_because": obstacle})

    def _adapted(self, evidence: Evidence, solver: str, listener: Listener) -> Controller:
        network, former, change = self.network, self._former, self._change
        if evidence.whole:
            kept = [former.parts[name] for name in network.names if name not in change.relearned]
            drifted = [part.structure.name for part in kept if contradicts(network, evidence.log, part)]
            change = self._change_with([*self.relearn, *drifted]) if drifted else change
        with offline_context(network, solver, listener) as context:
            adapted = finish(adapted_design(context, network, former, change, evidence.log, self.growth))
        certified = adapted.certified
        record = solve_record(solver, context, certified) | {"change": adapted.record(former, change)}
        return Controller(certified.claim, {name: certified.parts[name] for name in network.names}, record)

    def _change_with(self, drifted: Collection[str]) -> ChangeScope:
        return finish(change_of(self._site, self.network, self._former, drifted))


def read_around(network: Network, names: Sequence[str], source: LogLike | None) -> Evidence:
    """Read every signal if the source has them, and else those of these subsystems and their neighbours."""
    needed = with_neighbors(network.graph, names)
    wanted = f"the log must hold the signals of {'every subsystem' if needed == network.names else listing(needed)}"
    if source is None or (isinstance(source, Sequence) and not source):
        if needed:
            raise BadInput(f"{wanted}, but none was given")
        return Evidence(unbroken([], np.zeros((0, 0))), [], whole=False)
    try:
        return Evidence(*read_with_account(network, source), whole=True)
    except BadInput as error:
        if needed == network.names:
            raise BadInput(f"{wanted}: {error}") from None
    if not needed:
        raise BadInput("this change needs no new data, and the log is not one of the whole network; leave it out")
    around = Network(network.keys, {name: network.subsystems[name] for name in needed})
    try:
        return Evidence(*read_with_account(around, source), whole=False)
    except BadInput as error:
        raise BadInput(f"{wanted}: {error}") from None


def contradicts(network: Network, log: Log, part: LocalController) -> bool:
    """Whether a running node's monitor would find that this log does not fit the part's set."""
    if part.noise_test is None:
        return False
    data = transitions(network, log, part.structure.name, part.structures)
    data = data.settled(max(member.memory.bank.settling(1e-4) for member in part.structures.values()))
    _, excesses = part.noise_test.residual_and_excess(np.vstack([data.Z, data.exogenous]), data.following)
    return any(map(Monitor(part.noise_test).alarms, excesses.tolist()))


def recorded_names(controller: Controller, key: str) -> list[str] | None:
    """Those `relearned` or `solved` in the change that gave this controller. None for a full design."""
    change: Any = controller._solve.get("change")
    names = change.get(key) if isinstance(change, dict) else None
    return [name for name in controller.subsystems if name in names] if isinstance(names, list) else None


def verify_around(controller: Controller, network: Network, log: Log, names: list[str]) -> None:
    """Check the certificate with the sets of these subsystems rebuilt from the log, and judge the loop again."""
    parts, structures = controller._parts, controller._structures
    fits = {name: stored_fit(part) for name, part in parts.items()}
    for name in names:
        fits[name] = fit_subsystem(network, name, transitions(network, log, name, structures))
    verify(controller._claim, parts, {name: fit.models for name, fit in fits.items()})
    if network.estimated:
        with offline_context(network, "message_passing") as context:
            surveys = surveys_of(network, log, names, structures, fresh=[])
            judge = finish(judge_on_log(context.site, network, controller._claim, parts, fits, surveys))
            if not finish(judge.finds_stable()):
                raise NoCertificate("the loop is not stable on a richer model of the log; design it again")
