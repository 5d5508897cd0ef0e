"""Reading a recorded run, and designing its controller again from its bag."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._design.offline import design_as_stated, design_from_log
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.validation.on_log import data_of
from dhinf_ros._errors import BadInput
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._logs.bags.messages import Bag
from dhinf_ros._logs.bags.recording import Recording, is_own_topic
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import token
from dhinf_ros._network.schema import LogKeys
from dhinf_ros._protocol.design import NodeDesign, assembled
from dhinf_ros._protocol.settings import Settings

SAME = 1e-5
"""Relative differences below this come from the order of sums."""
_NEVER_SAME = 1e-2
_SAME_FIT = 1e-7
_ROUNDINGS, _SPREAD = 3, 10  # tries, and how far the effects of rounding differ from one try to the next


@dataclass(frozen=True)
class RecordedRun:
    network: Network
    settings: Settings
    plant: dict[str, Any] | None
    recording: Recording
    controller: NetworkController | None
    notes: list[str]
    first_states: dict[str, list[float] | None] = field(default_factory=dict)

    @property
    def switch_epoch(self) -> int | None:
        """The epoch in which the controller took over from another, if it did."""
        return self.controller.solve.switch.epoch if self.controller and self.controller.solve.switch else None

    def experiment(self) -> Log | None:
        """The log that the controller was designed from, or with no controller the newest one."""
        epoch = self.controller.solve.experiment if self.controller else None
        if not self.recording.has_experiment() or (self.controller and epoch is None):
            return None
        log = self.recording.experiment(self.network, epoch)
        return log if log.values.size else None

    def control_epochs(self) -> list[int]:
        """The spells of control under the newest controller."""
        if not self.controller:
            return []
        designed = (self.controller.solve.experiment or 0) if self.experiment() else 0
        if any(state is not None for state in self.first_states.values()):
            designed = self.switch_epoch or 0
        epochs = set(self.recording.rows(self.network.names[0]).during("controlling").epoch.tolist())
        return sorted(epoch for epoch in epochs if epoch >= designed)


def read_run(path: Path) -> RecordedRun:
    if not path.exists():
        raise BadInput(f"{path}: no such file or folder")
    bag, recording = Bag(path), Recording()
    for topic, _, message in bag.messages(is_own_topic):
        recording.add(topic, message)
    if recording.settings is None:
        raise BadInput(
            f"{path}: this bag was not recorded by `dhinf up`; give it to `dhinf check` or `dhinf synthesize`"
        )
    try:
        network = load_network(recording.settings["network"])
        settings, plant = Settings(**recording.settings["settings"]), recording.settings["plant"]
        newest = {
            name: documents[-1] for name in network.names if (documents := recording.controllers.get(token(name)))
        }
        designs = {name: NodeDesign.from_document(document, network, name) for name, document in newest.items()}
    except (KeyError, TypeError) as error:
        raise BadInput(f"{path}: the run's description is damaged ({error!r})") from None
    controller = assembled(designs) if len(designs) == len(network.names) else None
    first_states = {name: design.first_state for name, design in designs.items()}
    return RecordedRun(network, settings, plant, recording, controller, bag.storage.notes, first_states)


def designed_again(run: RecordedRun, log: Log) -> NetworkController:
    request = request_for(run.network, run.settings.method, run.settings.alpha)
    from_log = run.settings.point_from_log
    if run.controller and run.network.estimated and run.controller.claim.richer_gain is None:
        return design_as_stated(run.network, log, request, from_log)  # as the release that recorded it did
    network = run.network
    if (
        run.controller
        and network.estimated
        and not any(part.premise.screening for part in run.controller.parts.values())
    ):
        network = Network(network.keys.model_copy(update={"log": LogKeys(screen=False)}), network.subsystems)
    return design_from_log(network, log, request, point_from_log=from_log)


def difference(first: NetworkController, second: NetworkController) -> float:
    """The largest relative difference in gamma or in any Theta."""
    pairs = [(part.theta, second.parts[name].theta) for name, part in first.parts.items()]
    if any(ours.shape != theirs.shape for ours, theirs in pairs):
        return 1.0
    thetas = [np.abs(ours - theirs).max(initial=0) / np.abs(ours).max(initial=1e-300) for ours, theirs in pairs]
    return float(max(abs(first.claim.gamma / second.claim.gamma - 1), *thetas))


def within_rounding(run: RecordedRun, log: Log, again: NetworkController, found: float) -> bool:
    """Whether the order of sums explains a `difference` of `found` from the controller that was designed `again`.

    With memory many controllers come near the least gamma, and the solver's last steps among them magnify rounding.
    So a difference is held against those that changing the log's last digit makes.
    """
    if not SAME <= found < _NEVER_SAME:
        return found < SAME
    for seed in range(_ROUNDINGS):
        last_digits = 1e-15 * np.random.default_rng(seed).normal(size=log.values.shape)
        rounded = designed_again(run, replace(log, values=log.values * (1 + last_digits)))
        if found < _SPREAD * difference(again, rounded):
            return True
    return False


def only_the_memory_differs(run: RecordedRun, log: Log, again: NetworkController) -> bool:
    """Whether the design made `again` chose other filters, while the recorded ones give the recorded fits.

    Releases may fit the poles differently. A log that lacks samples gives other fits with any filters.
    """
    assert run.controller is not None
    recorded = run.controller.structures
    banks = [(own.memory.bank.A, again.structures[name].memory.bank.A) for name, own in recorded.items()]
    if all(ours.shape == theirs.shape and np.allclose(ours, theirs, atol=SAME) for ours, theirs in banks):
        return False
    for name, part in run.controller.parts.items():
        data = transitions(run.network, data_of(run.network, part, log), name, recorded)
        center = fit_subsystem(run.network, name, data, point_from_log=run.settings.point_from_log).models.center
        if not np.abs(center - part.models.center).max() <= _SAME_FIT * np.abs(center).max():
            return False
    return True
