"""Taking a controller to a changed network in one process, from a log that may hold only a part of it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.transitions import NO_LOG, Log
from dhinf_ros._design.change.scope import ChangeScope, Previous, scope_of
from dhinf_ros._design.learning import learned_design
from dhinf_ros._design.offline import Listener, design_from_fits, design_from_log, offline_context
from dhinf_ros._design.solve.methods.base import DesignRequest
from dhinf_ros._design.validation.on_log import contradicts
from dhinf_ros._distributed.graph import with_neighbors
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import BadInput, NoCertificate, SolverFailed, listing, within
from dhinf_ros._logs.reading import LogLike, read_with_account
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown
from dhinf_ros._thresholds import FAR_ABOVE, GROWTH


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
    controller: NetworkController
    request: DesignRequest
    relearn: Collection[str] = ()
    growth: float = GROWTH

    def __post_init__(self) -> None:
        if not 0 <= self.growth < np.inf:
            raise BadInput(f"growth: found {self.growth}, expected a share of 0 or more, such as {GROWTH}")
        for name in self.relearn:
            if name not in self.network.subsystems:
                raise BadInput(f"relearn: {unknown('subsystem', name, self.network.names)}")
        self._scope = self._scope_with(self.relearn)

    def read(self, source: LogLike | None) -> Evidence:
        """The whole network's signals if the source has them, and else those around the change."""
        try:
            return read_around(self.network, self._scope.relearned, source)
        except BadInput as error:
            if self._scope.obstacle:
                raise BadInput(f"no Theta can be kept, as {self._scope.obstacle}. So {error}") from None
            raise

    def designed(
        self, evidence: Evidence, solver: str = "message_passing", listener: Listener = None
    ) -> NetworkController:
        """With a whole log, a full design takes the place of one that fails or is approximate."""
        controller = self._changed(evidence, solver, listener)
        if (change := controller.solve.change) and (afresh := self._gamma_afresh(controller, evidence, solver)):
            change = change.model_copy(update={"gamma_afresh": afresh})
            controller = replace(controller, solve=controller.solve.with_keys(change=change))
        return controller

    def _gamma_afresh(self, changed: NetworkController, evidence: Evidence, solver: str) -> float | None:
        """A full design's gamma, if that is far lower. It is sought only where what limited gamma has changed."""
        before, network = self.controller, self.network
        touched = set(with_neighbors(network.graph, changed.solve.change.solved if changed.solve.change else []))
        limiting = before.solve.bottleneck or list(before.parts)
        was_high = before.solve.change and before.solve.change.gamma_afresh
        if not (was_high or any(name in touched or name not in changed.parts for name in limiting)):
            return None
        try:
            if not any(part.group for part in changed.parts.values()):  # shaping needs the log
                fits = {name: part.stored_fit() for name, part in changed.parts.items()}
                full = design_from_fits(network, fits, self.request, solver, changed.structures)
                if changed.claim.gamma <= FAR_ABOVE * full.claim.gamma:
                    return None
                if not (evidence.whole or network.estimated):
                    return full.claim.gamma
            # A full design fits, searches and judges anew, so only it tells what it gives.
            full = design_from_log(network, evidence.log, self.request, solver) if evidence.whole else changed
        except (NoCertificate, SolverFailed):
            return None
        return full.claim.gamma if changed.claim.gamma > FAR_ABOVE * full.claim.gamma else None

    def _changed(self, evidence: Evidence, solver: str, listener: Listener) -> NetworkController:
        network, log, scope = self.network, evidence.log, self._scope
        if evidence.whole and scope.previous:
            kept = {name: part for name, part in scope.staying.items() if name not in scope.relearned}
            drifted = [name for name, part in kept.items() if contradicts(network, part, log)]
            scope = self._scope_with([*self.relearn, *drifted]) if drifted else scope
        with offline_context(network, solver, listener) as context:
            design = partial(learned_design, context, network, log, self.request, growth=self.growth)
            if not (evidence.whole and scope.previous):
                return finish(design(scope))
            try:
                controller = finish(design(scope))
                if not controller.verdict.premise_refuted:
                    return controller
                obstacle = "the log refutes the models on the former memory"
            except (NoCertificate, SolverFailed) as error:
                obstacle = f"with the former sets, {error}"
            context.attempts[:] = [attempt.passed_over(obstacle) for attempt in context.attempts]
            return finish(design(ChangeScope.everything(network, obstacle)))

    def _scope_with(self, drifted: Collection[str]) -> ChangeScope:
        parts = self.controller.parts
        previous = Previous(self.controller.claim, parts, len(parts), any(part.group for part in parts.values()))
        return finish(scope_of(Site(self.network.graph), self.network, self.request, previous, drifted))


def read_around(network: Network, names: Sequence[str], source: LogLike | None) -> Evidence:
    """Read every signal if the source has them, and else those of these subsystems and their neighbours."""
    needed = with_neighbors(network.graph, names)
    wanted = f"the log must hold the signals of {'every subsystem' if needed == network.names else listing(needed)}"
    if source is None or (isinstance(source, Sequence) and not source):
        if needed:
            raise BadInput(f"{wanted}, but none was given")
        return Evidence(NO_LOG, [], whole=False)
    try:
        return Evidence(*read_with_account(network, source), whole=True)
    except BadInput as error:
        if needed == network.names:
            raise BadInput(f"{wanted}: {error}") from None
    if not needed:
        raise BadInput("this change needs no new data, and the log is not one of the whole network; leave it out")
    around = Network(network.keys, {name: network.subsystems[name] for name in needed})
    with within(f"{wanted}: "):
        return Evidence(*read_with_account(around, source), whole=False)
