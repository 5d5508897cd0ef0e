"""The path from a node's newest sample to its actuators and its journal."""

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.actuator import Actuator
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.control.journal import ControlStep, Journal, JournalEntry
from dhinf_ros._protocol.control.sampling import Sample
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.ports import Ports


class Drive:
    """Every command leaves through here. `k` is the newest sample, and `answered` the newest that has its command."""

    def __init__(self, subsystem: Subsystem, journal: Journal, peers: Peers, ports: Ports) -> None:
        self.actuator = Actuator(subsystem)
        self._safe_input = self.actuator.safe()
        self.journal = journal
        self.sample: Sample | None = None
        self.sampled_at = 0.0
        self.k = -1
        self.answered = -1
        self.has_commanded = False
        self._peers = peers
        self._ports = ports

    def serve(self, subsystem: Subsystem, peers: Peers) -> None:
        """Go on with the same actuators in a changed network."""
        self.journal.describe(subsystem)
        self._peers = peers

    def take(self, sample: Sample) -> None:
        """Make this the sample that the next command answers."""
        self.journal.note_applied(sample)
        self.sample = sample
        self.k = sample.k
        self.sampled_at = self._ports.now()

    def answer(self, u: Array, label: str, step: ControlStep | None = None) -> tuple[float, list[JournalEntry]]:
        """Command `u` and journal it under a phase's name. Return the latency, and the entries just written out."""
        assert self.sample is not None
        self.has_commanded = True
        self.answered = self.k
        self._ports.command(u, self.k)
        latency = self._ports.now() - self.sampled_at
        entry = JournalEntry(label, self.sample, u, u, self._peers.order.epoch, latency, self.actuator.saturated, step)
        return latency, self.journal.add(entry)

    def is_off_safe_input(self) -> bool:
        """Whether the last command was another input than the safe one."""
        return self.actuator.last.tolist() != self._safe_input.tolist()

    def make_safe(self) -> None:
        """Send the safe input now, between samples. A node that never commanded stays silent."""
        if self.has_commanded:
            self._ports.command(self.actuator.safe(), self.k)
