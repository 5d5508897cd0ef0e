"""Which headings may be those of a time column, and in which unit."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum

from dhinf_ros._logs.tables.headings import loose, split_unit, unitless, words_of
from dhinf_ros._logs.time.units import SECONDS

_SURE = ("time", "timestamp", "datetime", "stamp", "date", "zeit", "xvalue", "millis", "micros")
_LIKELY = ("seconds", "elapsed", "clock", "epoch", "utc", "tout", "sec", "secs", "ms", "us", "ns", "minutes", "hours")
_COUNTERS = ("k", "sample", "step", "index")
_DURATIONS = {
    *("solve", "solver", "cpu", "compute", "computation", "calc", "exec", "execution", "processing", "inference"),
    *("loop", "cycle", "step", "delta", "dead", "delay", "rise", "settling", "response", "on", "off", "timeout"),
}
_WITH_UNIT = re.compile(r"(time|timestamp|stamp|elapsed|t)(?:in|/)?(s|secs?|seconds|ms|us|ns|min|h)")
_FRACTION = re.compile(r"(.*?)(nanosec(?:ond)?s?|nsecs?|nanos|ns|microsec(?:ond)?s?|usecs?|us|msecs?|millis|ms)")


class Trust(IntEnum):
    """How far a heading alone shows that its column is the time. The best is first."""

    SURE = 0
    LIKELY = 1
    DOUBTFUL = 2
    COUNTER = 3
    UNNAMED = 4


@dataclass(frozen=True)
class TimeColumn:
    """One column, or two: a date and a time of day, or whole seconds and a fraction in `unit`."""

    columns: tuple[int, ...]
    trust: Trust
    unit: str = ""

    @property
    def has_fraction(self) -> bool:
        """Whether it is whole seconds and a fraction."""
        return len(self.columns) == 2 and bool(self.unit)


def time_candidates(headings: Sequence[str], taken: Collection[int] = ()) -> list[TimeColumn]:
    """The columns outside `taken` whose headings suggest a time, the likeliest first."""
    free = [column for column in range(len(headings)) if column not in taken]
    by_name = {unitless(headings[column]): column for column in reversed(free)}
    pairs = []
    for name, column in by_name.items():
        if found := _FRACTION.fullmatch(name):
            wholes = [found[1] + ending for ending in ("sec", "secs", "seconds", "s", "")]
            whole = next((by_name[name] for name in wholes if name and name in by_name), None)
            if whole is not None and _trust(headings[whole], whole) is not None:
                pairs.append(TimeColumn((whole, column), Trust.SURE, found[2]))
    if "date" in by_name and "time" in by_name:
        pairs.append(TimeColumn((by_name["date"], by_name["time"]), Trust.SURE))
        free = [column for column in free if column not in pairs[-1].columns]
    singles = [
        TimeColumn((column,), trust, unit_of(headings[column]))
        for column in free
        if (trust := _trust(headings[column], column)) is not None
    ]
    return pairs + sorted(singles, key=lambda one: (one.trust, _preference(headings[one.columns[0]])))


def unit_of(heading: str) -> str:
    """The unit that a time column's heading gives, or an empty string."""
    name, bracketed = split_unit(heading)
    if bracketed:
        return loose(bracketed)
    if loose(name) in _COUNTERS:
        return "samples"
    if loose(name) == "ts":  # a time stamp, in any unit
        return ""
    if found := _WITH_UNIT.fullmatch(loose(name)):
        return found[2]
    last = "".join(words_of(name)[-1:])
    return last if last in SECONDS else ""


def _preference(heading: str) -> int:
    order = (*_SURE, "t", *_LIKELY)
    return order.index(unitless(heading)) if unitless(heading) in order else len(order)


def _trust(heading: str, column: int) -> Trust | None:
    name, bracketed = split_unit(heading)
    packed = loose(name)
    words = words_of(name)
    with_unit = _WITH_UNIT.fullmatch(packed)
    if packed in _SURE or (with_unit and with_unit[1] != "t"):
        return Trust.SURE
    if packed == "t" or with_unit:  # a capital T is as often a temperature
        if bracketed:
            return Trust.LIKELY if loose(bracketed) in SECONDS else None
        return Trust.DOUBTFUL if "T" in name else Trust.LIKELY
    if "time" in packed or "stamp" in packed:
        return Trust.DOUBTFUL if _DURATIONS.intersection(words) else Trust.LIKELY
    last = loose(re.split(r"[/.]", name)[-1])
    if packed in SECONDS and len(packed) > 3:
        return Trust.LIKELY
    if last in _LIKELY or re.split(r"[/.]", name)[-1] == "t" or words[-1:] in (["sec"], ["secs"], ["millis"]):
        return Trust.DOUBTFUL if _DURATIONS.intersection(words) else Trust.LIKELY
    if packed in _COUNTERS:
        return Trust.COUNTER
    return Trust.UNNAMED if column == 0 and packed in ("", "unnamed:0") else None
