"""The signals that a report draws of a run, in the same room however long that is."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.bags.recording import Rows
from dhinf_ros._logs.bags.rows import PHASES, row_layout
from dhinf_ros._network.model import Network, Subsystem

_MOST_STRETCHES = 1500
_BLOCKS_AT_ONCE = 100


@dataclass(frozen=True)
class PhasedSignals:
    """One subsystem's signals, a row per point in `time`. `wanted` is where each state was to be, or NaN."""

    time: Array
    states: Array
    inputs: Array
    phases: Array
    wanted: Array


class Trace:
    """The extremes of one subsystem's signals over stretches of samples, which double in length as the run goes on."""

    def __init__(self, subsystem: Subsystem) -> None:
        self._own = subsystem.structure
        self._layout = row_layout(subsystem)
        self._blocks: list[Array] = []
        self._low = self._high = np.empty((0, 2 + 2 * self._own.n + self._own.m))
        self._stretch = 1

    def add(self, block: Array) -> None:
        """`block` has a row per sample: the phase's number, and then the values of `row_layout`."""
        self._blocks.append(block)
        if len(self._blocks) >= _BLOCKS_AT_ONCE:
            self._fold()

    def add_recorded(self, rows: Rows) -> None:
        """The same from a bag, which an earlier release may have written with fewer values."""
        absent = np.full(len(rows.phase), np.nan)
        columns = dict(zip(rows.names, rows.values.T, strict=True))
        self.add(np.column_stack([rows.phase, *(columns.get(name, absent) for name in self._layout.names)]))

    def points(self) -> Array:
        """Rows of the sample, the phase, the states, the wanted states and the inputs: each stretch's extremes."""
        self._fold()
        if self._stretch == 1:
            return self._low
        return np.stack([self._low, self._high], axis=1).reshape(-1, self._low.shape[1])

    def _fold(self) -> None:
        if not self._blocks:
            return
        block = np.vstack(self._blocks)
        self._blocks = []
        sample, states, errors, inputs = (
            block[:, 1:][:, self._layout.places[part]] for part in ("sample", "states", "y", "inputs")
        )
        wanted = np.full(states.shape, np.nan)
        measured = self._own.C.argmax(axis=1)
        wanted[:, measured] = states[:, measured] - errors
        new = np.hstack([sample, block[:, :1], states, wanted, inputs])
        low, high = np.vstack([self._low, new]), np.vstack([self._high, new])
        while len(starts := np.flatnonzero(np.diff(low[:, 0] // self._stretch, prepend=-1))) > _MOST_STRETCHES:
            self._stretch *= 2
        self._low, self._high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def traces_of(network: Network, rows: Mapping[str, Rows], kept: Mapping[str, Trace] | None) -> dict[str, PhasedSignals]:
    """Those of the subsystems that have these `rows`, or those that the recorder has `kept` of them."""
    points = {}
    for name, own_rows in rows.items():
        trace = kept[name] if kept else Trace(network.subsystems[name])
        if not kept:
            trace.add_recorded(own_rows)
        points[name] = trace.points()
    first = min(own[0, 0] for own in points.values())
    traces = {}
    for name, own in points.items():
        n = network.structures[name].n
        sample, phase, states, wanted, inputs = np.hsplit(own, [1, 2, 2 + n, 2 + 2 * n])
        phases = np.array(PHASES)[phase[:, 0].astype(int)]
        traces[name] = PhasedSignals((sample[:, 0] - first) * network.sample_time, states, inputs, phases, wanted)
    return traces
