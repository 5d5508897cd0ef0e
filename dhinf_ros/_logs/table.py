"""From time-stamped rows to samples."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.resampling import Series, links_of, matches_sample_time, merged_duplicates, period_of, resampled
from dhinf_ros._logs.transitions import NO_TIME, Log
from dhinf_ros._network.model import Network


def from_table(network: Network, time: Array, values: Array, sparse: bool) -> Log:
    """`values` has a row per signal. In a sparse table a blank means "no message"; in any other, "unknown"."""
    notes = []
    steps = np.diff(time[np.isfinite(time)])
    if np.sum(steps < 0) > max(5, 0.2 * len(steps)):
        order = np.argsort(time, kind="stable") if np.any(steps > 0) else np.arange(len(time))[::-1]
        time, values = time[order], values[:, order]
        notes.append("the rows were out of order, and were sorted by time")
    present = ~np.isnan(values)
    for signal, has in zip(network.signals, present, strict=True):
        if not has.any():
            raise BadInput(f"the column of {'/'.join(signal)} holds no number")
    if not present.all() and (sparse or _is_sparse(network, present)):
        rows = [np.flatnonzero(has & np.isfinite(time)) for has in present]
        series = [Series(time[at], row[at], at) for row, at in zip(values, rows, strict=True)]
        return resampled(network, series, notes)

    count = len(time)
    time, values, conflicts = merged_duplicates(time, values)
    if 2 * conflicts > len(time):
        raise BadInput("most time stamps repeat with other values, so they are too coarse; save them with more digits")
    if len(time) < count:
        notes.append(f"{count - len(time)} rows repeat a time stamp; values that differ between such rows are not used")
    known = np.flatnonzero(np.isfinite(time))
    if not matches_sample_time(period_of(time[known]), network.sample_time, "the log", notes):
        return resampled(network, [Series(time[known], row[known], known) for row in values], notes)
    links = links_of(time, network.sample_time)
    links[np.isnan(np.diff(time))] = NO_TIME
    return Log(network.signals, values, links, notes)


def _is_sparse(network: Network, present: Array) -> bool:
    """Whether signals mostly arrive in rows of their own, as they do when each row is a message."""
    is_state = np.array([name in network.structures[owner].states for owner, name in network.signals])
    every_state, some_state = present[is_state].all(axis=0), present[is_state].any(axis=0)
    other = present[~is_state].any(axis=0)
    return bool(np.sum(other & ~some_state) > 0.5 * other.sum() or every_state.sum() < 0.05 * some_state.sum())
