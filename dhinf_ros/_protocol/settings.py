"""What a run is asked to do, and the timing that follows from it."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Literal

from dhinf_ros._design.solve.methods.base import Alpha
from dhinf_ros._logs.time.resampling import JITTER
from dhinf_ros._network.model import Network

Mode = Literal["lockstep", "realtime", "playback", "hardware"]
_PACKET_VALUES = 150  # fits one Ethernet frame, so a lost frame costs one small message
_LOCAL_VALUES = 7000
_LONGEST_PRESENCE = 1 / 6
_BOOKKEEPING = 0.1  # seconds of samples that are recorded together


@dataclass(frozen=True)
class Settings:
    """`nonce` tells one simulation from any other; hardware nodes start apart, so theirs is zero.

    An `unbroken` simulation is not put at rest for control, which then switches on as it does on hardware.
    An `open_ended` experiment chooses its own length, in place of `samples`.
    """

    mode: Mode
    samples: int = 200
    steps: int | None = None
    seed: int = 0
    method: str | None = None
    alpha: Alpha = None
    loss: float = 0.0
    analyze: bool = False
    nonce: int = 0
    unbroken: bool = False
    open_ended: bool = False

    @property
    def paced_by_nodes(self) -> bool:
        """The next sample comes only when every node has answered this one."""
        return self.mode in ("lockstep", "playback")

    @property
    def on_hardware(self) -> bool:
        """The user's topics stand for the plant, and an operator gives the orders."""
        return self.mode == "hardware"

    @property
    def actuates(self) -> bool:
        """The commands move a plant, real or simulated. In a playback they move nothing."""
        return self.mode != "playback"

    @property
    def learns_applied_input(self) -> bool:
        """A command may come too late for a simulator on the clock, which then tells the input that acted."""
        return self.mode == "realtime"

    @property
    def point_from_log(self) -> bool:
        """Only a simulated plant is known to rest at the operating point of the network file."""
        return self.mode in ("hardware", "playback")

    @property
    def starts_at_rest(self) -> bool:
        """Control starts with the plant at its operating point."""
        return not (self.on_hardware or self.unbroken)

    def fingerprint(self, network: Network) -> int:
        """Nodes work together only if this is the same."""
        shared = (
            self.mode,
            0 if self.open_ended else self.samples,
            self.steps,
            self.method,
            self.alpha,
            self.analyze,
            self.nonce,
        )
        return network.fingerprint ^ zlib.crc32(repr(shared).encode())


@dataclass(frozen=True)
class Timing:
    """Seconds. `deadline` is for neighbours' controller messages, `lead` is the notice before a common start.

    `check_timeout` is the time in which all must prove healthy after an enable. `presence` is the period of a node's
    announcements to others of its name, and zero in a simulation, which has a domain to itself.
    `chunk` is the most values in one message, and `batch` the samples that the journal writes together.
    A command that takes `latest_command` or longer does not act for its whole sample, and is not learned from.
    """

    heartbeat: float
    peer_timeout: float
    resend: float
    deadline: float
    lead: float
    sample_silence: float
    check_timeout: float
    presence: float
    chunk: int
    latest_command: float
    batch: int


def timing_for(network: Network, settings: Settings) -> Timing:
    """The timing of this network in this mode."""
    keys = network.keys.runtime
    heartbeat = keys.peer_timeout / 12
    hardware = Timing(
        heartbeat=heartbeat,
        peer_timeout=keys.peer_timeout,
        resend=min(0.04, heartbeat),
        deadline=keys.deadline * network.sample_time,
        lead=0.5,
        sample_silence=math.inf,
        check_timeout=keys.enable_timeout,
        presence=min(heartbeat, _LONGEST_PRESENCE),
        chunk=_PACKET_VALUES,
        latest_command=JITTER * network.sample_time,
        batch=max(1, int(_BOOKKEEPING / network.sample_time)),
    )
    if settings.on_hardware:
        return hardware
    # One machine runs every node, and a busy process is not a dead one.
    patience = max(keys.peer_timeout, 20 + len(network.names) / 2)
    simulated = replace(
        hardware,
        heartbeat=patience / 20,
        peer_timeout=patience,
        check_timeout=max(keys.enable_timeout, patience),
        presence=0.0,
        chunk=_LOCAL_VALUES,
        latest_command=math.inf,
    )
    if settings.paced_by_nodes:
        return replace(simulated, resend=patience / 10, deadline=math.inf, lead=0.0, batch=1)
    return replace(simulated, resend=0.5, lead=0.2, sample_silence=patience + 3 * network.sample_time)
