"""The path from a node's newest sample to its actuators, and to the journal's row for it."""

import math
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.floor.vehicle_actuator import actuator_for
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._logs.bags.rows import PHASES, row_layout
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._protocol.transport.messages import BEACON, Message
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.ports import Ports

WARMING_SAMPLES = 400
_LONGEST_HOLD = 5


@dataclass(slots=True)
class JournalEntry:
    """`applied` is the command, unless a simulator reports that another input acted.

    `step` holds the parts of its row that a controller gave.
    """

    phase: str
    sample: Sample
    command: Array
    applied: Array
    epoch: int
    latency: float
    saturated: bool
    step: Mapping[str, Any]

    @property
    def x(self) -> Array:
        """The recorded experiment is what the node learns from, so an inexact state is left out of both."""
        return self.sample.x if self.sample.exact or self.phase != "collecting" else self.sample.x * np.nan


class Journal:
    """Works through its entries `batch` at a time: at high rates that costs a fraction of doing so each sample.

    `record` gets a row for each: the number of its phase, then the values of `row_layout`.
    With `await_applied`, the newest entry waits for the next sample, which tells the input that really acted.
    """

    def __init__(self, subsystem: Subsystem, record: Callable[[Array], None], batch: int, await_applied: bool) -> None:
        self._record = record
        self._batch = batch
        self._held = int(await_applied)
        self._layout = row_layout(subsystem)
        self._entries: list[JournalEntry] = []
        self.recent: deque[JournalEntry] = deque(maxlen=WARMING_SAMPLES)  # a controller's filters start from these
        # Nodes take turns, so that they do not all pause in the same sample.
        self._turn = zlib.crc32(subsystem.structure.name.encode())

    def describe(self, subsystem: Subsystem) -> None:
        """Write out what is there, and then rows for the same signals among other neighbours."""
        self.flush()
        self._layout = row_layout(subsystem)

    def note_applied(self, sample: Sample) -> None:
        if sample.applied is not None and self._entries and self._entries[-1].sample.k + 1 == sample.k:
            self._entries[-1].applied = np.where(np.isfinite(sample.applied), sample.applied, self._entries[-1].command)

    def add(self, entry: JournalEntry) -> None:
        self._entries.append(entry)
        self.recent.append(entry)
        due = (entry.sample.k + self._turn) % self._batch == 0 or len(self._entries) > self._batch + self._held
        if due:
            self.flush(self._held)

    def flush(self, keep: int = 0) -> None:
        count = len(self._entries) - keep
        done, self._entries = self._entries[:count], self._entries[count:]
        if done:
            self._record(self._block(done))

    def _block(self, entries: list[JournalEntry]) -> Array:
        """A row for each entry. A part that an entry lacks is NaN."""
        block = np.full((len(entries), 1 + len(self._layout.names)), np.nan)
        for row, entry in zip(block, entries, strict=True):
            row[0] = PHASES.index(entry.phase)
            values, sample = row[1:], entry.sample
            parts = {
                "states": entry.x,
                "inputs": entry.applied,
                "exogenous": sample.exogenous,
                "sample": sample.k,
                "epoch": entry.epoch,
                "latency": entry.latency,
                "saturated": entry.saturated,
                "pose": np.nan if sample.pose is None else sample.pose,
                "placed": np.nan if sample.placed is None else sample.placed,
            }
            for part, value in {**parts, **entry.step}.items():
                values[self._layout.places[part]] = value
        return block


def unbroken_history(samples: Array, rows: Array, start: int) -> Array:
    """A row for each sample up to the one before `start`, back to the last long gap. `samples` numbers the `rows`.

    A row that is missing or not finite repeats the one before it.
    """
    known = np.isfinite(rows).all(axis=1) & (samples < start)
    samples, rows = samples[known], rows[known]
    steps = np.diff(samples, append=start)
    breaks = np.flatnonzero((steps > _LONGEST_HOLD) | (steps < 1))
    first = breaks[-1] + 1 if len(breaks) else 0
    return np.repeat(rows[first:], steps[first:], axis=0)


class Drive:
    """Every command leaves through here. `k` is the newest sample, and `answered` the newest that has its command.

    `clock_moved_at` is when a simulator's clock last advanced. A node that is never told has a clock that cannot stop.
    """

    def __init__(self, network: Network, name: str, journal: Journal, peers: Peers, ports: Ports) -> None:
        self._name = name
        self._patience = (network.keys.runtime.silent_after or math.inf) / network.sample_time
        self._safe_for = 0
        vehicle = network.subsystems[name].vehicle
        self._renamed = vehicle.rate_names if vehicle else {}
        self.actuator = actuator_for(network, name)
        self.actuator.rest()
        self.journal = journal
        self.sample: Sample | None = None
        self.sampled_at = 0.0
        self.clock_moved_at = math.inf
        self.k = -1
        self.answered = -1
        self.has_commanded = False
        self._peers = peers
        self._ports = ports

    def serve(self, network: Network, peers: Peers) -> None:
        """Go on with the same actuators in a changed network."""
        self.journal.describe(network.subsystems[self._name])
        if self.actuator.lookout:
            self.actuator.lookout.serve(network, self._name)
        self._peers = peers

    def take(self, sample: Sample) -> None:
        """Make this the sample that the next command answers."""
        self.journal.note_applied(sample)
        self.sample = sample
        self.k = self.actuator.sample = sample.k
        self.sampled_at = self._ports.now()

    def locate(self, x: Array) -> None:
        """Take the newest believed states, at which a stop is to hold a position."""
        self.actuator.standstill.note(x)
        if self.actuator.standstill.holds_positions and not self.has_commanded:
            self.actuator.rest()

    def answer(self, u: Array, label: str, step: Mapping[str, Any] | None = None) -> float:
        """Command `u` and journal it under a phase's name. Return the latency."""
        assert self.sample is not None
        self.has_commanded = True
        self.answered = self.k
        self._safe_for = self._safe_for + 1 if label == "safe" else 0
        sent = self.actuator.as_sent(u)
        if self._safe_for <= self._patience:  # then the inputs below this one in a multiplexer get their turn
            self._ports.command(sent, self.k)
        latency = self._ports.now() - self.sampled_at
        if lookout := self.actuator.lookout:
            step = {"commands": sent[list(self._renamed)], **(step or {})}
            packed, addressees = lookout.beacons(u)
            for other, asks in addressees.items():
                self._ports.send(other, Message(BEACON, 0, 0, 0, 0, 0, self.k, asks, packed, self._name))
        entry = JournalEntry(
            label, self.sample, u, u, self._peers.order.epoch, latency, self.actuator.saturated, step or {}
        )
        self.journal.add(entry)
        return latency

    def make_safe(self) -> None:
        """Send the safe input now, between samples. A node that never commanded stays silent."""
        if self.has_commanded and self._safe_for <= self._patience:
            if self.actuator.standstill.holds_positions and (newest := self._ports.preview()):
                self.locate(newest.x)
            self._ports.command(self.actuator.as_sent(self.actuator.safe()), self.k)
