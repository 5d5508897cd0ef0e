"""From time-stamped rows to samples."""

from collections.abc import Sequence

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import NO_TIME, Log
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.time.resampling import (
    Series,
    finite,
    links_of,
    matches_sample_time,
    merged_duplicates,
    period_of,
    resampled,
)
from dhinf_ros._network.model import Network, Signal


def from_table(network: Network, time: Array, values: Array, sparse: bool) -> Log:
    """The log of a table that holds all of the network's signals.

    Args:
        time: of shape (rows,), in seconds.
        values: of shape (signals, rows).
        sparse: whether a blank is known to mean "no message". Otherwise it is "unknown", unless the pattern shows it.
    """
    notes: list[str] = []
    time, values = _in_order(time, values, notes)
    if _is_sparse(network, network.signals, values, sparse):
        return resampled(network, [_messages(time, row) for row in values], notes)
    time, values = _without_repeats(time, values, notes)
    if not matches_sample_time(period_of(finite(time)), network.sample_time, "the log", notes):
        known = np.flatnonzero(np.isfinite(time))
        return resampled(network, [Series(time[known], row[known], known) for row in values], notes)
    links = links_of(time, network.sample_time)
    blank = np.isnan(time)
    links[blank[:-1] | blank[1:]] = NO_TIME
    return Log(network.signals, values, links, notes)


def separate_series(
    network: Network, rows: dict[Signal, Series], sparse: bool, notes: list[str]
) -> dict[Signal, Series]:
    """Prepare some of the network's signals, as a table's `rows` give them, for resampling beside others."""
    if share_times(list(rows.values()), 0.0):
        sparse = _is_sparse(network, list(rows), np.array([one.values for one in rows.values()]), sparse)
    series = {}
    for signal, one in rows.items():
        time, values = _in_order(one.time, one.values[None], notes)
        if sparse:
            series[signal] = _messages(time, values[0])
            continue
        time, values = _without_repeats(time, values, notes)
        known = np.flatnonzero(np.isfinite(time))
        series[signal] = Series(time[known], values[0, known], one.order[known])
    for signal, one in series.items():
        if not np.isfinite(one.values).any():
            raise BadInput(f"no row has both a time and a number for {'/'.join(signal)}")
    return series


def share_times(series: Sequence[Series], tolerance: float) -> bool:
    """Whether all of `series` have the same times, to within `tolerance` seconds."""
    first = series[0].time
    others = [one.time for one in series if one.time is not first]
    return all(len(time) == len(first) and np.allclose(time, first, 0, tolerance, equal_nan=True) for time in others)


def _in_order(time: Array, values: Array, notes: list[str]) -> tuple[Array, Array]:
    """Sort rows that are shuffled or newest first. A few steps back are jumps of the clock, and stay."""
    known = finite(time)
    if np.count_nonzero(known[1:] < known[:-1]) <= max(5, 0.2 * (len(known) - 1)):
        return time, values
    order = np.argsort(time, kind="stable") if np.any(known[1:] > known[:-1]) else np.arange(len(time))[::-1]
    notes.append("the rows were out of order, and were sorted by time")
    return time[order], values[:, order]


def _without_repeats(time: Array, values: Array, notes: list[str]) -> tuple[Array, Array]:
    count = len(time)
    time, values, conflicts = merged_duplicates(time, values)
    if 2 * conflicts > len(time):
        raise BadInput("most time stamps repeat with other values, so they are too coarse; save them with more digits")
    if len(time) < count:
        notes.append(f"{count - len(time)} rows repeat a time stamp; values that differ between such rows are not used")
    return time, values


def _messages(time: Array, values: Array) -> Series:
    rows = np.flatnonzero(~np.isnan(values) & np.isfinite(time))
    if not len(rows):
        raise BadInput("a signal has numbers only in rows that have no time")
    return Series(time[rows], values[rows], rows)


def _is_sparse(network: Network, signals: list[Signal], values: Array, known_to_be: bool) -> bool:
    """Whether signals mostly arrive in rows of their own, as they do when each row is a message."""
    present = ~np.isnan(values)
    for signal, has in zip(signals, present, strict=True):
        if not has.any():
            raise BadInput(f"the column of {'/'.join(signal)} holds no number")
    if present.all():
        return False
    is_state = np.array([name in network.structures[owner].states for owner, name in signals])
    if known_to_be or not is_state.any():
        return known_to_be
    every_state = present[is_state].all(axis=0)
    some_state = present[is_state].any(axis=0)
    other = present[~is_state].any(axis=0)
    return bool(np.sum(other & ~some_state) > 0.5 * other.sum() or every_state.sum() < 0.05 * some_state.sum())
