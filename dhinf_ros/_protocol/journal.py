"""A node's row for each sample: recorded for the bag, and kept as its log during an experiment."""

from collections.abc import Callable

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.recording import row_names
from dhinf_ros._network.model import Subsystem
from dhinf_ros._protocol.control import Control
from dhinf_ros._protocol.sampling import Sample


class Journal:
    """With `await_applied`, a row waits for the next sample, which tells the input that really acted."""

    def __init__(self, subsystem: Subsystem, record: Callable[[str, int, Array], None], await_applied: bool) -> None:
        self._own, self._record, self._await_applied = subsystem.structure, record, await_applied
        self._signals, self._width = len(subsystem.signals), len(row_names(subsystem))
        self._window, self._log = range(0), np.empty((0, self._signals))
        self._open: tuple[str, int, Array] | None = None

    def open_log(self, window: range) -> Array:
        self._window, self._log = window, np.full((len(window), self._signals), np.nan)
        return self._log

    def add(
        self, phase: str, sample: Sample, u: Array, epoch: int, latency: float, saturated: bool, control: Control | None
    ) -> None:
        # The recorded experiment is exactly what the node learns from, so a doubtful state is left out of both.
        x = sample.x if sample.exact or phase != "collecting" else sample.x * np.nan
        row = [*x.tolist(), *u.tolist(), *sample.exogenous.tolist(), sample.k, epoch, latency, saturated]
        if control:
            missing = control.stepper.missing
            row += [*control.y.tolist(), *control.wanted.tolist(), *(control.aimed - u).tolist()]
            row += [other in missing for other in self._own.neighbors]
        self._open = phase, sample.k, np.array(row + [np.nan] * (self._width - len(row)), dtype=float)
        if not self._await_applied:
            self.flush()

    def flush(self, applied: Array | None = None) -> None:
        if self._open:
            (phase, k, row), self._open = self._open, None
            if applied is not None:
                row[self._own.n : self._own.n + self._own.m] = applied
            if phase == "collecting" and k in self._window:
                self._log[k - self._window.start] = row[: self._signals]
            self._record(phase, k, row)
