"""What a run is asked to do, and the timing that follows from it."""

import zlib
from dataclasses import dataclass
from typing import Literal

from dhinf_ros._design.searches import Alpha
from dhinf_ros._network.model import Network

Mode = Literal["lockstep", "realtime", "playback", "hardware"]
_PACKET_VALUES = 150  # fits one Ethernet frame, so a lost frame costs one small message
_LOCAL_VALUES = 7000
_BOOKKEEPING = 0.1  # seconds of samples that are recorded and monitored together


@dataclass(frozen=True)
class Settings:
    """`nonce` tells one simulation from any other; hardware nodes start apart, so theirs is zero."""

    mode: Mode
    samples: int = 200
    steps: int | None = None
    seed: int = 0
    method: str | None = None
    alpha: Alpha = None
    loss: float = 0.0
    analyze: bool = False
    nonce: int = 0

    @property
    def paced_by_nodes(self) -> bool:
        """The next sample comes only when every node has answered this one."""
        return self.mode in ("lockstep", "playback")

    def fingerprint(self, network: Network) -> int:
        """Nodes work together only if this is the same."""
        shared = self.mode, self.samples, self.steps, self.method, self.alpha, self.analyze, self.nonce
        return network.fingerprint ^ zlib.crc32(repr(shared).encode())


@dataclass(frozen=True)
class Timing:
    """Seconds. `deadline` is for neighbours' controller messages, `lead` is the notice before a common start.

    `chunk` is the most values in one message, and `batch` the samples that the journal writes together.
    """

    heartbeat: float
    peer_timeout: float
    resend: float
    deadline: float
    lead: float
    sample_silence: float
    chunk: int
    batch: int


def timing_for(network: Network, settings: Settings) -> Timing:
    keys, sample_time, never = network.keys.runtime, network.sample_time, float("inf")
    deadline = keys.deadline * sample_time
    batch = max(1, int(_BOOKKEEPING / sample_time))
    if settings.mode == "hardware":
        heartbeat = keys.peer_timeout / 12
        return Timing(heartbeat, keys.peer_timeout, min(0.04, heartbeat), deadline, 0.5, never, _PACKET_VALUES, batch)
    # One machine runs every node, and a busy process is not a dead one.
    patience = max(keys.peer_timeout, 20 + len(network.names) / 2)
    if settings.paced_by_nodes:
        return Timing(patience / 20, patience, patience / 10, never, 0.0, never, _LOCAL_VALUES, 1)
    return Timing(patience / 20, patience, 0.5, deadline, 0.2, patience + 3 * sample_time, _LOCAL_VALUES, batch)
