"""Signals on a common clock, and one subsystem's transitions cut from them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._network.angles import unwrapped
from dhinf_ros._network.memory import Bank
from dhinf_ros._network.model import Network, Signal, Structure
from dhinf_ros._network.regressor import Regressor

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
    """Columns of x(k+1) = M p(k) + w(k). `Z` holds p, and `labels` the signal behind each row of it and of `exogenous`.

    `rows` are the columns' places in the log. `age` is the number of unbroken samples before each, over which
    the memory has run.
    """

    regressor: Regressor
    Z: Array
    exogenous: Array
    following: Array
    rows: Array
    age: Array
    labels: list[Signal]
    skipped: dict[str, int]

    @property
    def count(self) -> int:
        return len(self.rows)

    def settled(self, samples: int) -> "Transitions":
        """Without those that have fewer unbroken samples before them."""
        kept = self.age >= samples
        columns = {key: getattr(self, key)[..., kept] for key in ("Z", "exogenous", "following", "rows")}
        return replace(self, age=self.age[kept] - samples, **columns)

    def summary(self) -> str:
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.skipped.items())
        return f"{self.count} transitions used" + (f"; not used: {reasons}" if reasons else "")


@dataclass(frozen=True, repr=False)
class Log:
    """Samples of a network's signals. Make one with `read_log` or `log_from_arrays`.

    `values` has a row per signal and a column per sample, NaN where unknown. `links[k]` is LINKED if
    sample k+1 is one sample time after sample k, and otherwise says why not. `signals` names the rows, as
    (subsystem, signal), and `notes` holds the warnings of the reader. A log is `recorded` if the nodes or `simulate`
    made it, so that its timing is known.

    Example:
        >>> log.signals[0], log.values.shape
        (('a', 't'), (4, 201))
    """

    signals: list[Signal]
    values: Array
    links: Array
    notes: list[str] = field(default_factory=list)
    _spare: dict[str, Array] = field(default_factory=dict, compare=False)
    recorded: bool = False

    def __repr__(self) -> str:
        return f"<Log of {self.values.shape[1]} samples of {len(self.signals)} signals>"

    @cached_property
    def _position(self) -> dict[Signal, int]:
        return {signal: row for row, signal in enumerate(self.signals)}

    @cached_property
    def complete(self) -> bool:
        return bool(np.isfinite(self.values).all())

    def holds(self, signal: Signal) -> bool:
        return signal in self._position

    def of(self, signals: Sequence[Signal]) -> Array:
        return self.values.take([self._position[signal] for signal in signals], axis=0)


def spare_columns(log: Log) -> dict[str, Array]:
    """By heading, the numbers beside each sample that the network file leaves out."""
    return {heading: values for heading, values in log._spare.items() if len(values) == log.values.shape[1]}


def unbroken(signals: list[Signal], values: Array) -> Log:
    """The log of consecutive samples."""
    return Log(signals, values, np.full(max(values.shape[1] - 1, 0), LINKED))


NO_LOG = unbroken([], np.zeros((0, 0)))


def with_odometry(network: Network, log: Log) -> Log:
    """With rows for the states and the rates of each vehicle whose pose and commands it holds, unless it has them."""
    signals, rows = list(log.signals), [log.values]
    for name, own in network.subsystems.items():
        pose = [(name, output) for output in own.sensed.keys.states]
        if own.vehicle and all(map(log.holds, pose)) and not log.holds((name, own.keys.states[0])):
            poses, states = log.of(pose).T, np.full((log.values.shape[1], own.structure.n), np.nan)
            if (known := np.isfinite(poses).all(axis=1)).any():
                states[known] = own.vehicle.odometry(poses[known])
            signals += [(name, state) for state in own.keys.states]
            rows.append(states.T)
        commands = [(name, one) for one in own.sensed.keys.inputs]
        for place, rate in own.vehicle.rate_names.items() if own.vehicle else ():
            if own.vehicle and all(map(log.holds, commands)) and not log.holds((name, rate)):
                signals.append((name, rate))
                rows.append(own.vehicle.rates(log.of(commands).T)[:, place])
    return replace(log, signals=signals, values=np.vstack(rows)) if len(rows) > 1 else log


def pooled(logs: Sequence[Log]) -> Log:
    """One data set in which no transition spans two of the logs."""
    if len(logs) == 1:
        return logs[0]
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    filled = [log for log in logs if log.values.shape[1]] or logs[:1]
    links = np.concatenate([np.append(log.links, NEXT_LOG) for log in filled])[:-1]
    values = np.hstack([log.of(logs[0].signals) for log in filled])
    return Log(logs[0].signals, values, links, notes, recorded=all(log.recorded for log in filled))


def transitions(
    network: Network, log: Log, name: str, structures: Mapping[str, Structure] | None = None
) -> Transitions:
    """Cut out a subsystem's transitions that are whole.

    `structures` replace those of the network file, for the subsystem and its neighbours. Their memory runs on over
    a gap, so what it holds just after one is off by a free response of its bank.
    """
    regressor = Regressor(structures or network.structures, name)
    own = regressor.own
    exogenous_labels = [(name, signal) for signal in network.subsystems[name].keys.exogenous]
    filtered = []

    def states(member: Structure) -> Array:
        return log.of([(member.name, state) for state in member.states])

    def acting(member: Structure) -> Array:
        return delayed(log.of([(member.name, signal) for signal in member.inputs]), log.links, member.delay)

    def memory(member: Structure) -> Array:
        filtered.append(np.vstack([states(member), acting(member)]))
        return _remembered(member.memory.bank, filtered[-1])

    Z = regressor.stack(states, memory, acting)
    exogenous = log.of(exogenous_labels)
    if own.memory_size and exogenous_labels:
        exogenous = np.vstack([exogenous, _remembered(own.memory.bank, exogenous)])
        exogenous_labels += [label for label in exogenous_labels for _ in range(own.memory.bank.order)]
    stacked = np.vstack([Z[:, :-1], exogenous[:, :-1], states(own)[:, 1:]])
    link = log.links.copy()
    for lag in range(1, min(own.delay, len(link)) + 1):
        link[lag:] = np.where(link[lag:] == LINKED, log.links[:-lag], link[lag:])
    whole = np.isfinite(stacked).all(axis=0)
    for signals in filtered:
        whole &= np.isfinite(signals[:, :-1]).all(axis=0)
    usable = whole & (link == LINKED)
    rows = np.flatnonzero(usable)
    skipped: dict[str, int] = {}
    if len(rows) < len(usable):
        link, whole = link[own.delay :], whole[own.delay :]
        skipped = {_REASONS[code]: count for code, count in Counter(link[link != LINKED].tolist()).items()}
        if blank := int(np.sum(~whole & (link == LINKED))):
            skipped["have a blank or NaN"] = blank
        stacked = stacked[:, rows]
    labels = regressor.signal_of_each_entry() + exogenous_labels
    Z, exogenous, following = stacked[: len(Z)], stacked[len(Z) : len(labels)], stacked[len(labels) :]
    return Transitions(regressor, Z, exogenous, following, rows, ages(rows), labels, skipped)


def _remembered(bank: Bank, signals: Array) -> Array:
    """The bank's states, which start at rest under each signal's mean."""
    deviations, means = centred(signals)
    return bank.states(deviations) + np.kron(means, bank.at_rest)[:, None]


def ages(rows: Array) -> Array:
    """For each of these ascending sample numbers, how many came directly before it."""
    places = np.arange(len(rows))
    if not len(rows) or rows[-1] - rows[0] == len(rows) - 1:
        return places
    starts = np.where(np.diff(rows, prepend=-2) == 1, 0, places)
    return places - np.maximum.accumulate(starts)


def delayed(signals: Array, links: Array, delay: int) -> Array:
    """The signals `delay` samples earlier (later if negative), and NaN where a gap or an end of the log is between."""
    if not delay:
        return signals
    stretch = np.r_[0, np.cumsum(links != LINKED)][: signals.shape[1]]
    source = np.arange(signals.shape[1]) - delay
    within = np.clip(source, 0, signals.shape[1] - 1)
    return np.where((source == within) & (stretch[within] == stretch), signals[:, within], np.nan)


def centred(signals: Array) -> tuple[Array, Array]:
    """Each row less its mean, with zero where it is unknown, and the means."""
    known = np.isfinite(signals)
    means = np.where(known, signals, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, signals - means[:, None], 0), means


def with_angles_unwrapped(network: Network, log: Log) -> Log:
    """The log with no jump of a turn in its `angles`, each around its operating point if the file states one."""
    angles = [(name, angle) for name, own in network.subsystems.items() for angle in own.keys.angles]
    if not angles:
        return log
    values = log.values.copy()
    for name, angle in filter(log.holds, angles):
        row = log._position[name, angle]
        values[row] = unwrapped(values[row], network.subsystems[name].keys.operating_point.get(angle))
    return replace(log, values=values)
