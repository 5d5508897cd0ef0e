"""Whether a node is fit to leave its safe input, and what its operator should be warned of."""

import copy
import math
from typing import NamedTuple

from dhinf_ros._controller.runtime.sensing.senses import Senses
from dhinf_ros._errors import listing
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.control.drive import Drive
from dhinf_ros._protocol.control.sampling import NOT_ARRIVED
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.ports import Ports
from dhinf_ros._protocol.transport.twins import Twins

_STILL_CLOCK_WARNING = 1.0


class Obstacle(NamedTuple):
    """Why a node cannot start. A fault refuses an enable at once; anything else has merely not come yet."""

    text: str
    is_fault: bool


class Health:
    """Judges the node's signals by its `senses`, and its peers, its clock and its command topics."""

    def __init__(
        self, network: Network, name: str, senses: Senses, peers: Peers, twins: Twins, drive: Drive, ports: Ports
    ) -> None:
        keys = network.subsystems[name].keys
        self._senses = senses
        self._clock_timeout = network.keys.runtime.clock_timeout or math.inf
        self._clock_moved_at = math.inf
        self._exogenous = keys.exogenous
        self._fed = keys.feedforward
        self._peers = peers
        self._twins = twins
        self._drive = drive
        self._ports = ports

    def note_clock_moved(self) -> None:
        """A simulator's clock has advanced. A node that is never told so has a clock that cannot stop."""
        self._clock_moved_at = self._ports.now()

    def lasting_fault(self, now: float) -> str:
        """A fault that no sample would show: of a peer, or of the clock."""
        if now - self._clock_moved_at > self._clock_timeout:
            return f"/clock has stood still for over {self._clock_timeout:g} s (runtime.clock_timeout)"
        return self._peers.flaw(now)

    def obstacle(self, purpose: str = "waiting", joining: bool = False) -> Obstacle | None:
        """What keeps this node from the phase named `purpose`. Faults come first.

        A node that is `joining` does not wait for its peers, who still run another network file.
        """
        now = self._ports.now()
        signal_flaw = self._signal_flaw(purpose)
        signal_is_late = signal_flaw.endswith(NOT_ARRIVED)
        faults = [self.lasting_fault(now), "" if signal_is_late else signal_flaw, *self._ports.check_topics().refusals]
        if fault := next(filter(None, faults), ""):
            return Obstacle(fault, is_fault=True)
        awaited = self._awaited(now, signal_flaw, joining)
        return Obstacle(awaited, is_fault=False) if awaited else None

    def among(self, peers: Peers) -> "Health":
        """That of the same node in a changed network."""
        revised = copy.copy(self)
        revised._peers = peers
        return revised

    def warnings(self) -> list[str]:
        """What is suspect, but stops nothing."""
        now = self._ports.now()
        topics = self._ports.check_topics()
        found = [*topics.refusals, *topics.warnings, self._twins.named(now)]
        if sample := self._drive.sample:
            found += [f"{name} {NOT_ARRIVED}, so it is not fed forward" for name in self._fed if name in sample.flaws]
        if now - self._clock_moved_at > _STILL_CLOCK_WARNING:
            found.append("/clock has stopped, so no sample is taken and the last command stays applied")
        return list(filter(None, found))

    def _signal_flaw(self, purpose: str) -> str:
        if (sample := self._drive.sample) is None:
            return ""
        if newer := self._ports.preview():
            sample = self._senses.preview(newer)
        absent = [name for name in self._exogenous if sample.flaws.get(name) == NOT_ARRIVED and purpose == "collecting"]
        late = f"the exogenous signal {absent[0]} {NOT_ARRIVED}" if absent else ""
        return self._senses.flaw(sample, purpose) or late

    def _awaited(self, now: float, late_signal: str, joining: bool) -> str:
        if twin := self._twins.named(now):
            return twin
        if not joining and (unheard := self._peers.unheard()):
            return f"waiting for {listing(unheard)}"
        if self._drive.sample is None:
            return "waiting for the first sample"
        if not late_signal and self._twins.still_listening(now):
            return "listening for another node of the same name"
        return late_signal
