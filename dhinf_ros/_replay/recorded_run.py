"""Reading a recorded run from its bag."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.messages import Bag
from dhinf_ros._logs.bags.recording import Recording, Rows, is_own_topic
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import RUN_TOPIC, token
from dhinf_ros._protocol.design import NodeDesign, assembled
from dhinf_ros._protocol.settings import Settings


@dataclass(frozen=True)
class RecordedRun:
    """`controller` is the newest one, and is not verified yet. `notes` are the warnings of the bag's reader.

    `first_states` holds each node's xi where that controller took over from another.
    """

    network: Network
    settings: Settings
    plant: dict[str, Any] | None
    recording: Recording
    controller: NetworkController | None
    notes: list[str]
    namespace: str
    first_states: dict[str, list[float] | None]

    @cached_property
    def rows(self) -> dict[str, Rows]:
        """Of each subsystem that has any. A node that never commanded has none."""
        rows = {}
        for name in self.network.names:
            with suppress(BadInput):
                rows[name] = self.recording.rows(name)
        return rows

    @property
    def switch_epoch(self) -> int | None:
        """The epoch in which the controller took over from another, if it did."""
        return self.controller.solve.switch.epoch if self.controller and self.controller.solve.switch else None

    @cached_property
    def first_epoch(self) -> int:
        """The controller ran in no earlier one. It is zero for a controller that the nodes were started with."""
        if any(state is not None for state in self.first_states.values()):
            return self.switch_epoch or 0
        epoch = self.controller.solve.experiment if self.controller else None
        return epoch if epoch and epoch in self.epochs("collecting") else 0

    def epochs(self, phase: str) -> set[int]:
        """Those in which any node has a row of this phase."""
        return {epoch for rows in self.rows.values() for epoch in rows.during(phase).epoch.tolist()}

    def spell(self, epoch: int) -> dict[str, Rows]:
        """The `rows` of one spell of control."""
        return {name: rows.during("controlling", epoch) for name, rows in self.rows.items()}

    def experiment(self) -> Log | None:
        """The log that the controller was designed from, or with no controller the newest one."""
        epochs = self.epochs("collecting")
        epoch = self.controller.solve.experiment if self.controller else max(epochs, default=None)
        if epoch not in epochs or len(self.rows) < len(self.network.names):
            return None
        return self.recording.experiment(self.network, epoch)

    def control_epochs(self) -> list[int]:
        """The spells of control under the newest controller."""
        if not self.controller:
            return []
        return sorted(epoch for epoch in self.epochs("controlling") if epoch >= self.first_epoch)


def read_run(path: Path, only: Sequence[Path] = ()) -> RecordedRun:
    """`path` is a run's folder or its bag, and `only` as for a `Bag`. Raises `BadInput` for any other bag."""
    if not path.exists():
        raise BadInput(f"{path}: no such file or folder")
    bag, recording, namespace = Bag(path, only), Recording(), "/"
    for topic, _, message in bag.messages(is_own_topic):
        recording.add(topic, message)
        if topic.endswith(f"/{RUN_TOPIC}"):
            namespace = topic.removesuffix(f"/{RUN_TOPIC}") or "/"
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
    return RecordedRun(network, settings, plant, recording, controller, bag.storage.notes, namespace, first_states)
