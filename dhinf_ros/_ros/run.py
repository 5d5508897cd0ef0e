"""A run's description, which every one of its processes reads from run.json."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dhinf_ros._files import write_text
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.settings import Settings


@dataclass(frozen=True)
class Run:
    """`local` are the subsystems on this machine. Only the simulator reads `plant`, and only the player `logs`."""

    network: Network
    settings: Settings
    out: Path
    local: list[str]
    plant: dict[str, Any] | None = None
    controller: str | None = None
    logs: list[str] = field(default_factory=list)
    quiet: bool = False

    def document(self) -> dict[str, Any]:
        described = {
            "format": 1,
            "network": self.network.document,
            "settings": asdict(self.settings),
            "local": self.local,
        }
        return described | {"plant": self.plant, "controller": self.controller, "logs": self.logs, "quiet": self.quiet}

    def save(self) -> Path:
        write_text(self.out / "run.json", json.dumps(self.document()))
        return self.out / "run.json"

    @classmethod
    def load(cls, path: Path) -> "Run":
        stored = json.loads(path.read_text(encoding="utf-8"))
        rest = {key: stored[key] for key in ("local", "plant", "controller", "logs", "quiet")}
        return cls(load_network(stored["network"]), Settings(**stored["settings"]), path.parent, **rest)
