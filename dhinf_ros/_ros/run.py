"""A run's description, which every one of its processes reads from run.json."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from dhinf_ros._files import write_text
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._ros.launch.options import DEFAULT_BAG_LIMIT
from dhinf_ros._simulation.simulator import SetPointChanges

_STORED_AS_THEY_ARE = ("local", "plant", "controller", "logs", "quiet", "verbose", "storage", "bag_limit", "set_points")
_SMALL_SIMULATION = 8


@dataclass(frozen=True)
class Run:
    """`local` are the subsystems on this machine. Only the simulator reads `plant`, and only the player `logs`.

    `set_points` are those of the plant file's scenario, by subsystem.
    """

    network: Network
    settings: Settings
    out: Path
    local: list[str]
    plant: dict[str, Any] | None = None
    controller: str | None = None
    logs: list[str] = field(default_factory=list)
    quiet: bool = False
    verbose: bool = False
    storage: str = "sqlite3"
    bag_limit: int = DEFAULT_BAG_LIMIT
    set_points: dict[str, SetPointChanges] = field(default_factory=dict)

    @property
    def is_large_simulation(self) -> bool:
        """Whether the nodes keep to what the run needs, since every process must discover each topic and service."""
        return not self.settings.on_hardware and len(self.network.names) > _SMALL_SIMULATION

    def document(self) -> dict[str, Any]:
        """The content of run.json, which the bag holds too."""
        described = {"format": 1, "network": self.network.document, "settings": asdict(self.settings)}
        return described | {key: getattr(self, key) for key in _STORED_AS_THEY_ARE}

    def of_network(self, network: Network) -> "Run":
        """The run after its nodes have switched to this network. No deployed controller is for that one."""
        local = [name for name in self.local if name in network.subsystems]
        return replace(self, network=network, local=local, controller=None)

    def save(self) -> Path:
        """Write run.json, and return its path."""
        write_text(self.out / "run.json", json.dumps(self.document()))
        return self.out / "run.json"

    @classmethod
    def load(cls, path: Path) -> "Run":
        """Read what `save` wrote."""
        stored = json.loads(path.read_text(encoding="utf-8"))
        rest = {key: stored[key] for key in _STORED_AS_THEY_ARE}
        return cls(load_network(stored["network"]), Settings(**stored["settings"]), path.parent, **rest)
