"""A node's row for each sample: recorded for the bag, kept as its log in an experiment, and shown to the monitor."""

import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.bags.recording import PHASES, row_names
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.control.history import WARMING_SAMPLES
from dhinf_ros._protocol.control.sampling import Sample


@dataclass(slots=True)
class ControlStep:
    """What the controller did in one sample. `traces` are its own, and its neighbours' where they came."""

    y: Array
    wanted: Array
    aimed: Array
    offset: Array
    missing: set[str]
    traces: dict[str, Array]


@dataclass(slots=True)
class JournalEntry:
    """`applied` is the command, unless a simulator reports that another input acted."""

    phase: str
    sample: Sample
    command: Array
    applied: Array
    epoch: int
    latency: float
    saturated: bool
    step: ControlStep | None

    @property
    def x(self) -> Array:
        """The recorded experiment is exactly what the node learns from, so a doubtful state is left out of both."""
        return self.sample.x if self.sample.exact or self.phase != "collecting" else self.sample.x * np.nan


class Journal:
    """Works through its entries `batch` at a time: at high rates that costs a fraction of doing so each sample.

    `record` gets a row for each: the number of its phase, then the values of `row_names`.
    With `await_applied`, the newest entry waits for the next sample, which tells the input that really acted.
    """

    def __init__(self, subsystem: Subsystem, record: Callable[[Array], None], batch: int, await_applied: bool) -> None:
        self._own, self._record, self._batch, self._held = subsystem.structure, record, batch, int(await_applied)
        self._signals, self._width = len(subsystem.signals), 1 + len(row_names(subsystem))
        self._window, self._log = range(0), np.empty((0, self._signals))
        self._entries: list[JournalEntry] = []
        self.recent: deque[JournalEntry] = deque(maxlen=WARMING_SAMPLES)  # a controller's filters start from these
        # Nodes take turns, so that they do not all pause in the same sample.
        self._turn = zlib.crc32(self._own.name.encode())

    def describe(self, subsystem: Subsystem) -> None:
        """Write out what is there, and then rows for the same signals among other neighbours."""
        self.flush()
        self._own = subsystem.structure
        self._width = 1 + len(row_names(subsystem))

    def open_log(self, window: range) -> Array:
        self._window, self._log = window, np.full((len(window), self._signals), np.nan)
        return self._log

    def note_applied(self, sample: Sample) -> None:
        if sample.applied is not None and self._entries and self._entries[-1].sample.k + 1 == sample.k:
            self._entries[-1].applied = sample.applied

    def add(self, entry: JournalEntry) -> list[JournalEntry]:
        """Return the entries that were written out."""
        self._entries.append(entry)
        self.recent.append(entry)
        due = (entry.sample.k + self._turn) % self._batch == 0 or len(self._entries) > self._batch + self._held
        return self.flush(self._held) if due else []

    def flush(self, keep: int = 0) -> list[JournalEntry]:
        count = len(self._entries) - keep
        done, self._entries = self._entries[:count], self._entries[count:]
        if done:
            block = np.array([self._row(entry) for entry in done], dtype=float)
            for index, entry in enumerate(done):
                if entry.phase == "collecting" and entry.sample.k in self._window:
                    self._log[entry.sample.k - self._window.start] = block[index, 1 : 1 + self._signals]
            self._record(block)
        return done

    def _row(self, entry: JournalEntry) -> list[float]:
        sample, step = entry.sample, entry.step
        row = [PHASES.index(entry.phase), *entry.x.tolist(), *entry.applied.tolist(), *sample.exogenous.tolist()]
        row += [sample.k, entry.epoch, entry.latency, entry.saturated]
        if step:
            row += [*step.y.tolist(), *step.wanted.tolist(), *(step.aimed - entry.command).tolist()]
            row += [other in step.missing for other in self._own.neighbors]
            row += step.offset.tolist()
        return row + [np.nan] * (self._width - len(row))
