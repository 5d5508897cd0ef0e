"""Any log in, one data set out."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Log, pooled, unbroken, with_angles_unwrapped, with_odometry
from dhinf_ros._errors import BadInput, listing, within
from dhinf_ros._logs.csv.receipt import has_receipt
from dhinf_ros._logs.formats import is_bag, open_tables
from dhinf_ros._logs.joining import Part, joined
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.frames import frame_table, is_frame
from dhinf_ros._logs.tables.signals import table_part
from dhinf_ros._network.loading import NetworkLike, load_network
from dhinf_ros._network.model import Network

if TYPE_CHECKING:
    import pandas


_OneLog = Union[Log, str, os.PathLike[str], "pandas.DataFrame"]
LogLike = _OneLog | Sequence[_OneLog]


def read_log(network: NetworkLike, source: LogLike) -> Log:
    """Read the signals of a network from one log or several.

    Args:
        network: a network file, a mapping with the same keys, or a `Network`.
        source: a path, a pandas DataFrame or a `Log`, or a list of them. docs/logs.md lists the formats.
            Sources that each hold every signal are pooled, and no transition spans two of them.
            Sources that each hold some are taken to be of one run, and are joined on time.

    Returns:
        The samples, with any warnings in `notes`. Raises `BadInput` if a source is unreadable or ambiguous.
        The logger `dhinf_ros` says at level INFO where the time came from.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame(log.values.T[:3], columns=["a/t", "a/q", "b/t", "b/q"])
        >>> dh.read_log(network, frame)
        <Log of 3 samples of 4 signals>
    """
    log, account = read_with_account(load_network(network), source)
    for sentence in account:
        logging.getLogger("dhinf_ros").info(sentence)
    return log


def read_with_account(network: Network, source: LogLike) -> tuple[Log, list[str]]:
    """`read_log`, and sentences that say where the time came from and what was joined or pooled."""
    sources: list[Any] = [source]
    if isinstance(source, Iterable) and not _is_one_log(source):
        sources = list(source)
    if not sources or not all(map(_is_one_log, sources)):
        raise BadInput(
            f"log: found {source!r:.60}, expected one or more files, DataFrames or Logs; for arrays use log_from_arrays"
        )
    read = _Sources(network.sensed, several=len(sources) > 1)
    for number, one in enumerate(sources, 1):
        read.add(one, number)
    log, account = read.result()
    return with_odometry(network, log), account


def _is_one_log(source: object) -> bool:
    return isinstance(source, Log | str | os.PathLike) or is_frame(source)


@dataclass
class _Sources:
    """What has been read: whole logs, and parts of one run that wait to be joined."""

    network: Network
    several: bool
    logs: list[Log] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    partial_bags: list[Any] = field(default_factory=list)
    clocks: dict[str, list[str]] = field(default_factory=dict)

    def add(self, source: Any, number: int) -> None:
        if isinstance(source, Log):
            if source.signals != self.network.signals and (absent := set(self.network.signals) - set(source.signals)):
                raise BadInput(f"the log has no signal {listing(sorted(map('/'.join, absent)))}")
            self.logs.append(source)
        elif is_frame(source):
            label = f"DataFrame {number}" if self.several else "the DataFrame"
            with within(f"{label}: "):
                part = table_part(frame_table(source), Matcher(self.network), label)
            self._add_parts([part])
        elif is_bag(Path(source)):
            self._add_bag(Path(source))
        else:
            self._add_tables(Path(source))

    def result(self) -> tuple[Log, list[str]]:
        if self.partial_bags:
            from dhinf_ros._logs.bags.clocks import timed_parts

            self.parts += timed_parts(self.network, self.partial_bags)
        steps = []
        if self.parts:
            self._join(self.parts)
            steps.append(f"Joined on time, as parts of one run: {listing(part.label for part in self.parts)}")
        if len(self.logs) > 1:
            # The same samples twice would pass for twice the evidence.
            if len({log.values.tobytes() for log in self.logs}) < len(self.logs):
                raise BadInput("two of the logs hold the same data; give each once")
            steps.append(f"Pooled {len(self.logs)} logs that each hold every signal")
        if len(self.clocks) == 1:
            times = [f"Time: {clock}" for clock in self.clocks]
        else:
            times = [f"Time in {listing(labels)}: {clock}" for clock, labels in self.clocks.items()]
        return with_angles_unwrapped(self.network, pooled(self.logs)), times + steps

    def _join(self, parts: list[Part]) -> None:
        self.logs.append(joined(self.network, parts))
        for part in parts:
            self.clocks.setdefault(part.clock, []).append(part.label)

    def _add_parts(self, parts: list[Part]) -> None:
        """Take the tables of one source. Those that hold no signal are passed over, unless all are such."""
        useful = [part for part in parts if part.series]
        if not useful:
            raise BadInput(f"{parts[0].label}: {parts[0].lacks}")
        whole = [part for part in useful if not part.lacks]
        if whole and len(useful) > 1:
            labels = listing(part.label for part in useful)
            raise BadInput(f"{labels} hold the same signals; choose a sheet with log.sheet, or save each run apart")
        if whole:
            self._join(whole)
        else:
            self.parts += useful

    def _add_tables(self, path: Path) -> None:
        # A file's name says whose signals it holds only where other files hold the rest.
        names = [path.name.partition(".")[0], path.absolute().parent.name] if self.several else []

        @cache
        def matcher_for(title: str) -> Matcher:
            return Matcher(self.network, [title, *names] if title else names)

        parts = []
        with open_tables(path, self.network.keys.log, matcher_for) as tables:
            for table in tables:
                label = f"{path} ({table.title})" if len(tables) > 1 and table.title else str(path)
                parts.append(table_part(table, matcher_for(table.title), label))
        whole = len(self.logs)
        self._add_parts(parts)
        if has_receipt(path):
            self.logs[whole:] = [replace(log, recorded=True) for log in self.logs[whole:]]

    def _add_bag(self, path: Path) -> None:
        from dhinf_ros._logs.bags.clocks import timed_parts  # the bag libraries are slow to import
        from dhinf_ros._logs.bags.signals import read_bag

        bag = read_bag(path, self.network)
        if isinstance(bag, Log):
            self.logs.append(bag)
            self.clocks.setdefault("the sample numbers of the recorded run", []).append(str(path))
        elif not bag.tracks:
            raise BadInput(f"{path}: {bag.lacks}")
        elif bag.lacks:
            self.partial_bags.append(bag)
        else:
            self._join(timed_parts(self.network, [bag]))


def log_from_arrays(network: NetworkLike, x: Any, u: Any, exogenous: Any = None) -> Log:
    """Make a log of arrays with a row per sample, in which u[k] acts between x[k] and x[k + 1].

    Each of `x`, `u` and `exogenous` is one array, whose columns follow the subsystems and their signals in order,
    or a mapping from subsystem names to arrays. NaN marks an unknown value.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        x: The logged outputs, of shape (samples, outputs).
        u: The inputs, of shape (samples, inputs). It may have one row fewer than `x`.
        exogenous: The exogenous signals, if the network has any, with rows as `u`.

    Example:
        >>> dh.log_from_arrays(network, np.zeros((11, 2)), {"a": np.ones(10), "b": np.ones(10)})
        <Log of 11 samples of 4 signals>
    """
    network = load_network(network).sensed
    columns: dict[tuple[str, str], Array] = {}
    for argument, kind, given in (("x", "states", x), ("u", "inputs", u), ("exogenous", "exogenous", exogenous)):
        signals = {name: [(name, one) for one in getattr(own.keys, kind)] for name, own in network.subsystems.items()}
        groups = [(argument, [one for own in signals.values() for one in own], given)]
        if isinstance(given, Mapping):
            groups = [(f"{argument}['{name}']", own, given.get(name)) for name, own in signals.items()]
        for label, wanted, values in groups:
            if wanted:
                samples = len(next(iter(columns.values()))) if columns else None
                rows = _columns(values, label, len(wanted), samples, may_be_short=kind != "states")
                columns.update(zip(wanted, rows, strict=True))
    values = np.array([columns[signal] for signal in network.signals])
    return with_angles_unwrapped(network, unbroken(network.signals, values))


def _columns(given: Any, label: str, width: int, samples: int | None, may_be_short: bool) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise BadInput(f"{label}: found {given!r:.60}, expected an array of numbers") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim == 2 and may_be_short and len(values) + 1 == samples:
        values = np.vstack([values, np.full(values.shape[1], np.nan)])
    if values.ndim != 2 or values.shape != (samples or len(values), width):
        raise BadInput(
            f"{label}: found the shape {np.shape(given)}, expected ({samples or 'samples'}, {width}): a row per sample"
        )
    return values.T
