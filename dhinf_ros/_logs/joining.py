"""From time-stamped rows to samples, for one table or for the parts of one run, which are joined on time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import NO_TIME, Log, unbroken
from dhinf_ros._errors import BadInput, listing, within
from dhinf_ros._logs.time.resampling import (
    JITTER,
    MOST,
    Series,
    finite,
    links_of,
    matches_sample_time,
    merged_duplicates,
    period_of,
    resampled,
)
from dhinf_ros._logs.time.stored_points import on_every_sample
from dhinf_ros._network.angles import unwrapped
from dhinf_ros._network.model import Network, Signal

_SAME_INSTANT = 1e-3
"""As a share of the sample time."""


@dataclass(frozen=True)
class Part:
    """Signals with their times, before they are put on one clock.

    Attributes:
        label: the file's name, for messages.
        series: the signals that it holds. Their times are in seconds since `origin`.
        origin: in seconds on the file's clock; None if it has no clock.
        layout: "rows" if a blank means that the value is unknown, "sparse" if it means that no message came,
            and "messages" for a bag.
        clock: where the times came from, in words.
        lacks: why the network's other signals are not there; empty if all are.
        notes: warnings.
        spare: by heading, the columns of numbers that the network does not use.
    """

    label: str
    series: dict[Signal, Series]
    origin: float | None
    layout: Literal["rows", "sparse", "messages"]
    clock: str
    lacks: str = ""
    notes: list[str] = field(default_factory=list)
    spare: dict[str, Array] = field(default_factory=dict)


class _Piece(NamedTuple):
    part: Part
    series: Series


def joined(network: Network, parts: Sequence[Part]) -> Log:
    """The log of `parts`, which between them must hold every signal. It may be a single one."""
    parts = [replace(part, series=_unwrapped(network, part.series)) for part in parts]
    held = {signal for part in parts for signal in part.series}
    missing = [signal for signal in network.signals if signal not in held]
    if missing and len(parts) == 1:
        raise BadInput(f"{parts[0].label}: {parts[0].lacks}")
    labels = listing(part.label for part in parts)
    with within(f"{labels}: "):
        if missing:
            raise BadInput(
                f"none of these holds {listing(map('/'.join, missing))}. In {parts[0].label}: {parts[0].lacks}"
            )
        notes = [note for part in parts for note in part.notes]
        try:
            log = _log_of(network, parts if len(parts) == 1 else _on_one_origin(parts))
        except BadInput as error:  # a warning may be its cause
            raise BadInput("; ".join([str(error), *notes])) from None
    notes += log.notes
    # Spare columns fit the log only if its samples are the table's rows.
    signal, first = next(iter(parts[0].series.items()))
    same_rows = parts[0].spare and np.array_equal(log.of([signal])[0], first.values, equal_nan=True)
    return replace(log, notes=list(dict.fromkeys(notes)), _spare=parts[0].spare if same_rows else {})


def _unwrapped(network: Network, series: dict[Signal, Series]) -> dict[Signal, Series]:
    """A value that is interpolated across a jump of a turn would be wrong, so this comes before resampling."""
    angles = [signal for signal in series if signal[1] in network.subsystems[signal[0]].keys.angles]
    return series | {one: replace(series[one], values=unwrapped(series[one].values, None)) for one in angles}


def _on_one_origin(parts: Sequence[Part]) -> list[Part]:
    moved = []
    for part in parts:
        if part.origin is None:
            raise BadInput(f"each holds only some of the signals, and {part.label} has no time column to join them on")
        shift = part.origin - (parts[0].origin or 0.0)
        series = {signal: replace(one, time=one.time + shift) for signal, one in part.series.items()}
        moved.append(replace(part, series=series))
    return moved


def _log_of(network: Network, parts: Sequence[Part]) -> Log:
    every = [one for part in parts for one in part.series.values()]
    tables = all(part.layout != "messages" for part in parts)
    if tables and len(every) == len(network.signals) and _share_times(every, _SAME_INSTANT * network.sample_time):
        columns = {signal: one.values for part in parts for signal, one in part.series.items()}
        values = np.array([columns[signal] for signal in network.signals])
        if parts[0].origin is None:
            return unbroken(network.signals, values)
        return _from_table(network, every[0].time, values, all(part.layout == "sparse" for part in parts))

    notes: list[str] = []
    pieces: dict[Signal, list[_Piece]] = defaultdict(list)
    for part in parts:
        series = part.series
        if part.layout != "messages":
            series = _separate_series(network, series, part.layout == "sparse", notes)
        for signal, one in series.items():
            pieces[signal].append(_Piece(part, one))
    if len(parts) == 1:
        return _on_one_clock(network, [pieces[signal][0].series for signal in network.signals], notes)
    whole = {signal: _one_series(network, signal, pieces[signal]) for signal in network.signals}
    _require_overlap(network, whole, pieces)
    return _on_one_clock(network, list(whole.values()), notes)


def _on_one_clock(network: Network, series: list[Series], notes: list[str]) -> Log:
    return resampled(network, on_every_sample(network, series, notes), notes)


def _one_series(network: Network, signal: Signal, pieces: list[_Piece]) -> Series:
    """A signal from all the parts that hold it: they follow each other in time, or they agree."""
    if network.kind_of(signal) == "exogenous":
        # Each subsystem's file may have its own reading of the weather.
        states = {(signal[0], state) for state in network.structures[signal[0]].states}
        pieces = [piece for piece in pieces if states & piece.part.series.keys()] or pieces
    pieces = sorted(map(_in_one_stretch, pieces), key=lambda piece: piece.series.time[0])
    time = pieces[0].series.time
    values = pieces[0].series.values
    for earlier, later in zip(pieces, pieces[1:], strict=False):
        near = JITTER * np.fmin(later.series.period, network.sample_time)
        new = later.series.time > time[-1] + near
        if not new.all():
            expected = Series(time, values, time).at(later.series.time, network.sample_time)
            if np.any(np.abs(expected - later.series.values) > 1e-6 * np.abs(later.series.values)):
                raise BadInput(
                    f"{earlier.part.label} and {later.part.label} give different values of {'/'.join(signal)} for the "
                    "same times; files that hold only some of the signals must be of one run"
                )
        elif (end := time[-1] + np.fmin(earlier.series.period, network.sample_time)) < later.series.time[0] - near:
            time = np.r_[time, end]  # nothing is held from one file into a later one
            values = np.r_[values, np.nan]
        time = np.r_[time, later.series.time[new]]
        values = np.r_[values, later.series.values[new]]
    return Series(time, values, time)


def _in_one_stretch(piece: _Piece) -> _Piece:
    stretches = piece.series.stretches()
    if len(stretches) > 1:
        raise BadInput(f"the clock of {piece.part.label} jumps back, so its times match no one row of the others")
    return _Piece(piece.part, stretches[0])


def _require_overlap(network: Network, whole: dict[Signal, Series], pieces: dict[Signal, list[_Piece]]) -> None:
    """Refuse clocks that have nothing in common, on which a held input would pass for a constant one."""
    states = [signal for signal in whole if network.kind_of(signal) == "state"]
    first_to_end = min(whole, key=lambda signal: whole[signal].time[-1] if len(whole[signal].time) > 1 else np.inf)
    last_to_start = max(states, key=lambda signal: whole[signal].time[0])
    state_to_end = min(states, key=lambda signal: whole[signal].time[-1])
    any_to_start = max(whole, key=lambda signal: whole[signal].time[0])
    for early, late in ((first_to_end, last_to_start), (state_to_end, any_to_start)):
        apart = whole[late].time[0] - whole[early].time[-1]
        if apart > 0 and len(whole[early].time) > 1:
            raise BadInput(
                f"they share no time: {pieces[early][0].part.label} ends {apart:.6g} s before "
                f"{pieces[late][0].part.label} starts. Files are joined only if they are of one run, on one clock"
            )


def _from_table(network: Network, time: Array, values: Array, sparse: bool) -> Log:
    """The log of a table that holds all of the network's signals.

    Args:
        time: of shape (rows,), in seconds.
        values: of shape (signals, rows).
        sparse: whether a blank is known to mean "no message". Otherwise it is "unknown", unless the pattern shows it.
    """
    notes: list[str] = []
    time, values = _in_order(time, values, notes)
    if _is_sparse(network, network.signals, values, sparse):
        return _on_one_clock(network, [_messages(time, row) for row in values], notes)
    time, values = _without_repeats(time, values, notes)
    if not matches_sample_time(period_of(finite(time)), network.sample_time, "the log", notes):
        known = np.flatnonzero(np.isfinite(time))
        return _on_one_clock(network, [Series(time[known], row[known], known) for row in values], notes)
    links = links_of(time, network.sample_time)
    blank = np.isnan(time)
    links[blank[:-1] | blank[1:]] = NO_TIME
    return Log(network.signals, values, links, notes)


def _separate_series(
    network: Network, rows: dict[Signal, Series], sparse: bool, notes: list[str]
) -> dict[Signal, Series]:
    """Prepare some of the network's signals, as a table's `rows` give them, for resampling beside others."""
    if _share_times(list(rows.values()), 0.0):
        sparse = _is_sparse(network, list(rows), np.array([one.values for one in rows.values()]), sparse)
    series = {}
    for signal, one in rows.items():
        time, values = _in_order(one.time, one.values[None], notes)
        if sparse:
            series[signal] = _messages(time, values[0])
            continue
        time, values = _without_repeats(time, values, notes)
        known = np.flatnonzero(np.isfinite(time))
        if not np.isfinite(values[0, known]).any():
            raise BadInput(f"no row has both a time and a number for {'/'.join(signal)}")
        series[signal] = Series(time[known], values[0, known], one.order[known])
    return series


def _share_times(series: Sequence[Series], tolerance: float) -> bool:
    """Whether all of `series` have the same times, to within `tolerance` seconds."""
    first = series[0].time
    others = [one.time for one in series if one.time is not first]
    return all(len(time) == len(first) and np.allclose(time, first, 0, tolerance, equal_nan=True) for time in others)


def _in_order(time: Array, values: Array, notes: list[str]) -> tuple[Array, Array]:
    """Sort rows that are shuffled or newest first. A few steps back are jumps of the clock, and stay."""
    known = finite(time)
    back = known[1:] < known[:-1]
    if back.sum() <= 5 or np.mean(~back) >= MOST:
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
    is_state = np.array([network.kind_of(signal) == "state" for signal in signals])
    if known_to_be or not is_state.any():
        return known_to_be
    every_state = present[is_state].all(axis=0)
    some_state = present[is_state].any(axis=0)
    other = present[~is_state].any(axis=0)
    mostly_apart = np.sum(other & ~some_state) > np.sum(other & some_state)
    return bool(mostly_apart or every_state.sum() < 0.05 * some_state.sum())
