"""What the nodes of this package record: a row per subsystem and sample, their controllers, and the run's settings."""

import json
import re
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import GAP, LINKED, Log
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.bags.gaps import Gap, gaps_from
from dhinf_ros._logs.bags.rows import PHASES
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import PREFIX, token

_OWN = re.compile(rf"(?:^|/){PREFIX}/(?:(?P<subsystem>\w+)/(?P<kind>sample|controller)|(?P<whole>run|gaps))$")


def is_own_topic(topic: str) -> bool:
    return bool(_OWN.search(topic))


@dataclass(frozen=True)
class Rows:
    names: list[str]
    values: Array
    phase: Array

    def signals(self, names: list[str] | tuple[str, ...]) -> Array:
        if absent := [name for name in names if name not in self.names]:
            raise BadInput(f"the recording has no signal {listing(absent)}; it has {listing(self.names)}")
        return self.values[:, [self.names.index(name) for name in names]]

    def extra(self, prefix: str) -> Array:
        """The columns whose name starts so."""
        first = len(self.names) - self.names[::-1].index("#sample") - 1
        return self.values[:, [i for i in range(first, len(self.names)) if self.names[i].startswith(prefix)]]

    @property
    def sample(self) -> Array:
        return self.extra("#sample")[:, 0].astype(np.int64)

    @property
    def epoch(self) -> Array:
        return self.extra("#epoch")[:, 0].astype(np.int64)

    def during(self, phase: str, epoch: int | None = None) -> "Rows":
        kept = (self.phase == PHASES.index(phase)) & (True if epoch is None else self.epoch == epoch)
        return Rows(self.names, self.values[kept], self.phase[kept])


@dataclass
class Recording:
    settings: dict[str, Any] | None = None
    controllers: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    gaps: list[Gap] = field(default_factory=list)
    _names: dict[str, list[str]] = field(default_factory=dict)
    _values: dict[str, "array[float]"] = field(default_factory=lambda: defaultdict(lambda: array("d")))
    _phases: dict[str, bytearray] = field(default_factory=lambda: defaultdict(bytearray))

    def add(self, topic: str, message: Any) -> None:
        found = _OWN.search(topic)
        assert found
        name = found["subsystem"]
        try:
            if found["whole"] == "gaps":  # the newest message has them all
                self.gaps = gaps_from(message.data)
            elif found["whole"]:
                self.settings = json.loads(message.data)
            elif found["kind"] == "controller":
                self.controllers[name].append(json.loads(message.data))
            elif len(message.position) == len(self._names.setdefault(name, list(message.name))):
                self._phases[name].append(PHASES.index(message.header.frame_id))
                self._values[name].extend(message.position.tolist())
        except (ValueError, AttributeError, TypeError) as error:
            raise BadInput(f"{topic} holds a message that this package did not write ({error})") from None

    def has_experiment(self) -> bool:
        return any(PHASES.index("collecting") in phases for phases in self._phases.values())

    def rows(self, name: str) -> Rows:
        key = token(name)
        if key not in self._names:
            raise BadInput(f"the recording has no subsystem {name}; it has {listing(self._names)}")
        values = np.array(self._values[key]).reshape(-1, len(self._names[key]))
        return Rows(self._names[key], values, np.array(self._phases[key]))

    def experiment(self, network: Network, epoch: int | None = None) -> Log:
        if epoch is None:
            epoch = max(int(self.rows(name).during("collecting").epoch.max(initial=0)) for name in network.names)
        return self.log(network, "collecting", epoch)

    def log(self, network: Network, phase: str, epoch: int) -> Log:
        stated = (self.settings or {}).get("network", {}).get("sample_time", network.sample_time)
        if stated != network.sample_time:
            raise BadInput(
                f"the run was recorded at sample_time {stated:g}, but the network has {network.sample_time:g}"
            )
        rows = {name: self.rows(name).during(phase, epoch) for name in network.names}
        samples = np.unique(np.concatenate([own.sample for own in rows.values()]))
        blocks = []
        for name, own in rows.items():
            signals = network.subsystems[name].signals
            blocks.append(np.full((len(signals), len(samples)), np.nan))
            blocks[-1][:, np.searchsorted(samples, own.sample)] = own.signals(signals).T
        links = np.where(np.diff(samples) == 1, LINKED, GAP)
        is_played = (self.settings or {}).get("settings", {}).get("mode") == "playback"  # and timed by another logger
        return Log(network.signals, np.vstack(blocks), links, recorded=not is_played)
