"""Putting the signals of bags on the header clock or the receive clock.

A signal's stamps come only from the messages that carry it, as other publishers on its topic may have other clocks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.bags.signals import BagSignals, Track
from dhinf_ros._logs.joining import Part
from dhinf_ros._logs.time.resampling import Series, period_of
from dhinf_ros._network.model import Network, Signal


class _BagTrack(NamedTuple):
    bag: BagSignals
    signal: Signal
    track: Track


def timed_parts(network: Network, bags: Sequence[BagSignals]) -> list[Part]:
    """A part for each of `bags`, which are of one run, on the clock that `log.time` chooses."""
    held = [_BagTrack(bag, signal, track) for bag in bags for signal, track in bag.tracks.items()]
    stamped = [one for one in held if one.track.stamped]
    by_header = bool(stamped) and network.keys.log.time == "header"
    known = stamped[0].track.stamps if by_header else held[0].track.received
    origin = int(known[len(known) // 2])
    warnings = _disagreements(network, stamped)
    parts = []
    for bag in bags:
        steady = all(np.all(np.diff(track.received) >= 0) for track in bag.tracks.values())
        series = {}
        for signal, track in bag.tracks.items():
            time = times_of(track, _guide(_BagTrack(bag, signal, track), stamped) if by_header else None, origin)
            series[signal] = Series(time, track.values, track.received if steady else track.position)
        clock = "header time" if by_header else "receive time"
        parts.append(Part(bag.label, series, _seconds(origin), "messages", clock, bag.lacks, warnings + bag.notes))
    return parts


def _guide(held: _BagTrack, stamped: list[_BagTrack]) -> Track:
    """The stamped signal that is likeliest to share a clock with `held`."""
    times = held.track.received

    def closeness(other: _BagTrack) -> tuple[bool, bool, bool, int]:
        overlaps = other.track.received[0] <= times[-1] and times[0] <= other.track.received[-1]
        same_subsystem = other.signal[0] == held.signal[0]
        return overlaps, other.bag is held.bag, same_subsystem, len(other.track.values)

    return held.track if held.track.stamped else max(stamped, key=closeness).track


def times_of(track: Track, guide: Track | None, origin: int = 0) -> Array:
    """In seconds since `origin` nanoseconds: receive times if there is no `guide`, and else header times.

    A message with no stamp gets that of the guide's nearest, plus the time between their arrivals.
    """
    if guide is None or track.stamped:
        return _seconds((track.stamps if guide else track.received) - origin)
    received = _seconds(track.received - guide.received[0])
    arrivals = _seconds(guide.received - guide.received[0])
    stamps = _seconds(guide.stamps - origin)
    period = period_of(stamps)
    steps = np.diff(stamps)
    ordinary = np.abs(steps - period) < period
    elapsed = np.diff(arrivals)[ordinary].sum()
    rate = steps[ordinary].sum() / elapsed if elapsed > 0 else 1.0
    by_arrival = np.argsort(arrivals, kind="stable")
    places = np.interp(received, arrivals[by_arrival], np.arange(len(arrivals)))
    nearest = by_arrival[np.rint(places).astype(int)]
    return stamps[nearest] + (received - arrivals[nearest]) * rate


def _seconds(nanoseconds: Any) -> Any:
    return nanoseconds / 1e9


def _disagreements(network: Network, stamped: list[_BagTrack]) -> list[str]:
    """Warnings about header clocks that differ from the receive clock, or from each other."""
    used = f"{network.keys.log.time} time was used (see log.time)"
    warnings: dict[str, str] = {}
    offsets: dict[str, float] = {}
    for _, signal, track in stamped:
        lag = track.received - track.stamps
        drift = float(np.ptp(np.quantile(_seconds(lag - lag[0]), [0.01, 0.99])))
        offset = float(np.median(_seconds(lag)))
        disagree = f"header and receive time disagree on {track.topic}"
        if drift > network.sample_time:
            warnings.setdefault(track.topic, f"{disagree}: they drift apart by {drift:.3g} s; {used}")
            continue
        if abs(offset) > network.sample_time:
            warnings.setdefault(track.topic, f"{disagree}: they are {abs(offset):.4g} s apart; {used}")
        offsets["/".join(signal)] = offset
    by_offset = sorted(offsets, key=offsets.__getitem__)
    if offsets and (apart := offsets[by_offset[-1]] - offsets[by_offset[0]]) > network.sample_time / 2:
        behind = f"the stamps of {by_offset[-1]} are {apart:.4g} s behind those of {by_offset[0]} on arrival"
        return [*warnings.values(), f"{behind}, so their publishers may have different clocks; {used}"]
    return list(warnings.values())
