"""Signals on a common clock, and one subsystem's transitions cut from them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.model import Network, Signal

LINKED, GAP, TOO_CLOSE, JUMP, NEXT_LOG, NO_TIME = range(6)
_REASONS = {
    GAP: "span a gap",
    TOO_CLOSE: "are shorter than a sample",
    JUMP: "span a jump back of the clock",
    NEXT_LOG: "span two logs",
    NO_TIME: "have no time stamp",
}


@dataclass(frozen=True)
class Transitions:
    """Columns of x(k+1) = M p(k) + w(k). `Z` holds p = (x, the neighbours' x, u), a row for each label."""

    Z: Array
    exogenous: Array
    following: Array
    rows: Array
    labels: list[Signal]
    skipped: dict[str, int]

    @property
    def count(self) -> int:
        return len(self.rows)

    def summary(self) -> str:
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.skipped.items())
        return f"{self.count} transitions used" + (f"; not used: {reasons}" if reasons else "")


@dataclass(frozen=True, repr=False)
class Log:
    """Samples of a network's signals. Make one with `read_log` or `log_from_arrays`.

    `values` has a row per signal and a column per sample, NaN where unknown. `links[k]` is LINKED if
    sample k+1 is one sample time after sample k, and otherwise says why not.
    """

    signals: list[Signal]
    values: Array
    links: Array
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Log of {self.values.shape[1]} samples of {len(self.signals)} signals>"

    @cached_property
    def _position(self) -> dict[Signal, int]:
        return {signal: row for row, signal in enumerate(self.signals)}

    @cached_property
    def complete(self) -> bool:
        return bool(np.isfinite(self.values).all())

    def of(self, signals: Sequence[Signal]) -> Array:
        return self.values[[self._position[signal] for signal in signals]]


def unbroken(signals: list[Signal], values: Array) -> Log:
    """The log of consecutive samples."""
    return Log(signals, values, np.full(max(values.shape[1] - 1, 0), LINKED))


def pooled(logs: Sequence[Log]) -> Log:
    """One data set in which no transition spans two of the logs."""
    if len(logs) == 1:
        return logs[0]
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    filled = [log for log in logs if log.values.shape[1]] or logs[:1]
    links = np.concatenate([np.append(log.links, NEXT_LOG) for log in filled])[:-1]
    return Log(logs[0].signals, np.hstack([log.of(logs[0].signals) for log in filled]), links, notes)


def transitions(network: Network, log: Log, name: str, delay: int | None = None) -> Transitions:
    """Cut out the transitions that are whole. `delay` overrides the subsystem's `input_delay`."""
    subsystem = network.subsystems[name]
    structure = subsystem.structure
    delay = structure.input_delay if delay is None else delay
    state_labels, input_labels = network.state_regressors(name), [(name, signal) for signal in structure.inputs]
    exogenous_labels = [(name, signal) for signal in subsystem.keys.exogenous]
    states, inputs, exogenous = log.of(state_labels), log.of(input_labels), log.of(exogenous_labels)

    rows = np.arange(max(delay, 0), len(log.links))
    link = log.links[rows]
    if delay > 0:
        link = np.where(link == LINKED, log.links[rows - 1], link)
    stacked = np.vstack([states[:, rows], inputs[:, rows - delay], exogenous[:, rows], states[: structure.n, rows + 1]])
    whole = np.isfinite(stacked).all(axis=0)
    usable = whole & (link == LINKED)
    skipped: dict[str, int] = {}
    if not usable.all():
        skipped = {_REASONS[code]: count for code, count in Counter(link[link != LINKED].tolist()).items()}
        if blank := int(np.sum(~whole & (link == LINKED))):
            skipped["have a blank or NaN"] = blank
        stacked, rows = stacked[:, usable], rows[usable]
    q = len(states) + len(inputs)
    labels = state_labels + input_labels + exogenous_labels
    return Transitions(
        stacked[:q], stacked[q : q + len(exogenous)], stacked[q + len(exogenous) :], rows, labels, skipped
    )
