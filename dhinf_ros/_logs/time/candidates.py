"""The columns that may be the time: what their headings say, and how far their values behave like a clock."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.cells import Cells
from dhinf_ros._logs.tables.headings import loose, split_unit, unitless, words_of
from dhinf_ros._logs.tables.numerals import BLANKS, NotANumber, looks_numeric
from dhinf_ros._logs.time.resampling import MOST, finite, is_ordinary, period_of
from dhinf_ros._logs.time.units import SECONDS, from_text

_SURE = ("time", "timestamp", "datetime", "stamp", "date", "zeit", "xvalue", "millis", "micros")
_LIKELY = ("seconds", "elapsed", "clock", "epoch", "utc", "tout", "sec", "secs", "ms", "us", "ns", "minutes", "hours")
_PREFERENCE = {name: rank for rank, name in enumerate((*_SURE, "t", *_LIKELY))}
_COUNTERS = ("k", "sample", "step", "index")
_DURATIONS = {
    *("solve", "solver", "cpu", "compute", "computation", "calc", "exec", "execution", "processing", "inference"),
    *("loop", "cycle", "step", "delta", "dead", "delay", "rise", "settling", "response", "on", "off", "timeout"),
}
_WITH_UNIT = re.compile(r"(time|timestamp|stamp|elapsed|t)(?:in|/)?(s|secs?|seconds|ms|us|ns|min|h)")
_FRACTION = re.compile(r"(.*?)(nanosec(?:ond)?s?|nsecs?|nanos|ns|microsec(?:ond)?s?|usecs?|us|msecs?|millis|ms)")
TIME_LIKE = re.compile(r"^[^#a-zA-Z]*\d|\d:\d\d")
_LARGEST = 1e100


class Trust(IntEnum):
    """How far a heading alone shows that its column is the time. The best is first."""

    SURE = auto()
    LIKELY = auto()
    DOUBTFUL = auto()
    COUNTER = auto()
    UNNAMED = auto()
    NONE = auto()


class Regularity(IntEnum):
    """How far its values alone show that a column is the time. The best is last."""

    NONE = auto()
    MONOTONIC = auto()
    STEADY_IF_SORTED = auto()
    STEADY = auto()
    DATED = auto()


_NEEDED = {
    Trust.SURE: Regularity.NONE,
    Trust.LIKELY: Regularity.MONOTONIC,
    Trust.UNNAMED: Regularity.MONOTONIC,
    Trust.COUNTER: Regularity.STEADY_IF_SORTED,
    Trust.DOUBTFUL: Regularity.STEADY,
    Trust.NONE: Regularity.DATED,
}


@dataclass(frozen=True)
class TimeColumn:
    """One column, or two: a date and a time of day, or whole seconds and a fraction in `fraction_unit`."""

    columns: tuple[int, ...]
    trust: Trust
    fraction_unit: str = ""

    def is_meant_as_time(self, cells: Cells) -> bool:
        """Whether the heading says so, or suggests it over a first cell that looks like a time."""
        if self.trust in (Trust.SURE, Trust.DOUBTFUL, Trust.NONE):
            return self.trust == Trust.SURE
        return bool(TIME_LIKE.search(_first_text(cells, self.columns[0])))


def time_candidates(headings: Sequence[str], taken: Collection[int] = ()) -> list[TimeColumn]:
    """The columns outside `taken` whose headings suggest a time, the likeliest first."""
    trusts = {column: _trust(heading, column) for column, heading in enumerate(headings) if column not in taken}
    by_name = {unitless(headings[column]): column for column in reversed(trusts)}
    pairs = []
    for name, column in by_name.items():
        if found := _FRACTION.fullmatch(name):
            wholes = [found[1] + ending for ending in ("sec", "secs", "seconds", "s", "")]
            whole = next((by_name[name] for name in wholes if name and name in by_name), None)
            if whole is not None and trusts[whole] != Trust.NONE:
                pairs.append(TimeColumn((whole, column), Trust.SURE, found[2]))
    if "date" in by_name and "time" in by_name:
        pairs.append(TimeColumn((by_name["date"], by_name["time"]), Trust.SURE))
        del trusts[by_name["date"]], trusts[by_name["time"]]
    singles = [column for column, trust in trusts.items() if trust != Trust.NONE]
    singles.sort(key=lambda column: (trusts[column], _PREFERENCE.get(unitless(headings[column]), len(_PREFERENCE))))
    return pairs + [TimeColumn((column,), trusts[column]) for column in singles]


def _trust(heading: str, column: int) -> Trust:
    name, bracketed = split_unit(heading)
    packed = loose(name)
    words = words_of(name)
    last = re.split(r"[/.]", name)[-1]
    with_unit = _WITH_UNIT.fullmatch(packed)
    if packed in _SURE or (with_unit and with_unit[1] != "t"):
        return Trust.SURE
    if packed == "t" or with_unit:  # a capital T is as often a temperature, and so are th and tmin
        if bracketed:
            return Trust.LIKELY if loose(bracketed) in SECONDS else Trust.NONE
        return Trust.DOUBTFUL if "T" in name or name.strip() in ("th", "tmin") else Trust.LIKELY
    ends_as_a_time = loose(last) in _LIKELY or last == "t" or words[-1:] in (["sec"], ["secs"], ["millis"])
    if "time" in packed or "stamp" in packed or ends_as_a_time or (packed in SECONDS and len(packed) > 3):
        return Trust.DOUBTFUL if _DURATIONS.intersection(words) else Trust.LIKELY
    if packed in _COUNTERS:
        return Trust.COUNTER
    return Trust.UNNAMED if column == 0 and packed in ("", "unnamed:0") else Trust.NONE


def _unit_of(heading: str) -> str:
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


@dataclass(frozen=True)
class Stamps:
    """The values of a candidate.

    Attributes:
        values: of shape (rows,), in `unit`, which may be unknown; NaN where blank.
        dated: whether they were written as dates, times of day, or seconds and a fraction.
        origin: seconds to add to the values.
    """

    candidate: TimeColumn
    values: Array
    unit: str = "s"
    dated: bool = True
    origin: float = 0.0

    @cached_property
    def monotonic(self) -> bool:
        """Whether they move, and mostly one way."""
        steps = np.diff(finite(self.values))
        return bool(max(np.sum(steps > 0), np.sum(steps < 0)) > MOST * np.count_nonzero(steps))

    def regularity(self, repeats: bool) -> Regularity:
        """The best that is true of them. With `repeats`, several rows belong to each instant."""
        if self.monotonic and self.dated:
            return Regularity.DATED
        if self.monotonic and _is_steady(self.values, repeats):
            return Regularity.STEADY
        if _is_steady(np.sort(self.values), repeats):
            return Regularity.STEADY_IF_SORTED
        return Regularity.MONOTONIC if self.monotonic else Regularity.NONE

    def score(self, repeats: bool) -> int:
        """0 for no clock, 1 if the values make up for what the heading lacks, and 2 if both show a clock."""
        if self.candidate.trust <= Trust.LIKELY and self.monotonic:
            return 2
        return int(self.regularity(repeats) >= _NEEDED[self.candidate.trust])


def tick_of(values: Array) -> float:
    """The size of the ordinary step of `values`, which may fall."""
    return period_of(np.r_[0, np.cumsum(np.abs(np.diff(finite(values))))])


def _is_steady(values: Array, repeats: bool) -> bool:
    steps = np.abs(np.diff(finite(values)))
    counted = np.count_nonzero(steps) if repeats else len(steps)
    return bool(np.sum(is_ordinary(steps, tick_of(values))) > MOST * counted)


def _first_text(cells: Cells, column: int) -> str:
    """The first cell of a column of text that is not blank, or an empty string."""
    texts = cells.columns[column] if cells.columns[column].dtype.kind == "O" else ()
    return next((text.strip() for text in texts if text.strip().casefold() not in BLANKS), "")


def stamps_of(cells: Cells, candidate: TimeColumn, day_first: bool | None) -> Stamps | None:
    """Read a candidate. None if its two columns turn out to be no pair; `BadInput` at a cell that is no time."""
    if candidate.fraction_unit:
        return _seconds_and_fraction(cells, candidate)
    last = candidate.columns[-1]
    column = cells.columns[last]
    if column.dtype.kind in "mM":
        return Stamps(candidate, (column - np.zeros((), column.dtype)) / np.timedelta64(1, "s"))
    first = _first_text(cells, last)
    if not first or (looks_numeric(first) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", first)):
        values = cells.numbers(last)  # a date beside a count of seconds adds nothing
        unit = _unit_of(cells.headings[last]) or loose(cells.units.get(last, "").strip("()[] "))
        return Stamps(candidate, np.where(np.abs(values) > _LARGEST, np.nan, values), unit, dated=False)
    texts = list(map(" ".join, zip(*map(cells.texts, candidate.columns), strict=True)))
    try:
        return Stamps(candidate, from_text(texts, day_first))
    except NotANumber as error:
        raise BadInput(f"{cells.place(error.position, last)}: {error}") from None


def _seconds_and_fraction(cells: Cells, candidate: TimeColumn) -> Stamps | None:
    first, second = candidate.columns
    if cells.columns[first].dtype.kind != "f" and not looks_numeric(_first_text(cells, first)):
        return None
    whole = cells.numbers(first)
    fraction = cells.numbers(second) * SECONDS[candidate.fraction_unit]
    known = (np.abs(whole) < _LARGEST) & np.isfinite(fraction)
    if not known.any() or np.any(whole[known] % 1) or np.any((fraction[known] < 0) | (fraction[known] > 1)):
        return None
    origin = float(whole[known][0])
    values = np.full(len(whole), np.nan)
    values[known] = whole[known] - origin + fraction[known]
    return Stamps(candidate, values, origin=origin)
