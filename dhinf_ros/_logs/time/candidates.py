"""The columns that may be the time: what their headings say, and whether their values behave like a clock."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.cells import Cells
from dhinf_ros._logs.tables.headings import loose, split_unit, unitless, words_of
from dhinf_ros._logs.tables.numerals import BLANKS, NotANumber, looks_numeric
from dhinf_ros._logs.time.resampling import finite, period_of
from dhinf_ros._logs.time.units import SECONDS, from_text

_SURE = ("time", "timestamp", "datetime", "stamp", "date", "zeit", "xvalue", "millis", "micros")
_LIKELY = ("seconds", "elapsed", "clock", "epoch", "utc", "tout", "sec", "secs", "ms", "us", "ns", "minutes", "hours")
_COUNTERS = ("k", "sample", "step", "index")
_DURATIONS = {
    *("solve", "solver", "cpu", "compute", "computation", "calc", "exec", "execution", "processing", "inference"),
    *("loop", "cycle", "step", "delta", "dead", "delay", "rise", "settling", "response", "on", "off", "timeout"),
}
_WITH_UNIT = re.compile(r"(time|timestamp|stamp|elapsed|t)(?:in|/)?(s|secs?|seconds|ms|us|ns|min|h)")
_FRACTION = re.compile(r"(.*?)(nanosec(?:ond)?s?|nsecs?|nanos|ns|microsec(?:ond)?s?|usecs?|us|msecs?|millis|ms)")
TIME_LIKE = re.compile(r"^[^#a-zA-Z]*\d|\d:\d\d")
_MOST = 0.8
_LARGEST = 1e100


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
    if packed == "t" or with_unit:  # a capital T is as often a temperature, and so are th and tmin
        if bracketed:
            return Trust.LIKELY if loose(bracketed) in SECONDS else None
        return Trust.DOUBTFUL if "T" in name or name.strip() in ("th", "tmin") else Trust.LIKELY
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


@dataclass(frozen=True)
class Counts:
    """A candidate's values.

    Attributes:
        columns: the indices of its one or two columns.
        heading: that of the first.
        name: its headings, quoted.
        trust: what the headings say.
        values: of shape (rows,), in `unit`, which may be unknown; NaN where blank.
        dated: whether they were written as dates, times of day, or seconds and a fraction.
        origin: seconds to add to the values.
    """

    columns: tuple[int, ...]
    heading: str
    name: str
    trust: Trust
    values: Array
    unit: str
    dated: bool = False
    origin: float = 0.0

    @cached_property
    def _steps(self) -> Array:
        return np.diff(finite(self.values))

    @cached_property
    def runs(self) -> bool:
        """Whether it moves, and mostly one way."""
        rising = np.count_nonzero(self._steps > 0)
        falling = np.count_nonzero(self._steps < 0)
        return bool(max(rising, falling) > _MOST * (rising + falling))

    @cached_property
    def period(self) -> float:
        """Its ordinary step."""
        return period_of(np.r_[0, np.cumsum(np.abs(self._steps))])

    @property
    def in_order(self) -> "Counts":
        """The same with its values sorted."""
        return replace(self, values=np.sort(self.values))

    def is_steady(self, repeats: bool) -> bool:
        """Whether most steps are alike. With `repeats`, steps of zero do not count."""
        steps = np.abs(self._steps[self._steps != 0] if repeats else self._steps)
        return self.runs and bool(np.mean(np.abs(steps - self.period) <= 0.5 * self.period) > _MOST)

    def first_break(self, repeats: bool) -> int | None:
        """The first row that is not one ordinary step after the one before."""
        steps = np.diff(self.values)
        broken = ~(np.abs(steps - self.period) <= 0.5 * self.period)
        if repeats:
            broken &= steps != 0
        return int(np.argmax(broken)) + 1 if broken.any() else None


def looks_like_time(cells: Cells, column: int) -> bool:
    """Whether the first cell that is not blank is a number, a date or a time of day."""
    return cells.columns[column].dtype.kind != "O" or bool(TIME_LIKE.search(_first_filled(cells.columns[column])))


def counts_of(cells: Cells, candidate: TimeColumn, day_first: bool | None) -> Counts | None:
    """Read a candidate. None if its two columns turn out to be no pair; `BadInput` at a cell that is no time."""
    headings = [cells.headings[column] for column in candidate.columns]
    last = candidate.columns[-1]
    unit = candidate.unit or loose(cells.units.get(last, "").strip("()[] "))
    name = " and ".join(f"'{heading}'" for heading in headings)
    counts = Counts(candidate.columns, headings[0], name, candidate.trust, np.empty(0), unit)
    if candidate.has_fraction:
        return _seconds_and_fraction(cells, candidate, counts)
    column = cells.columns[last]
    if column.dtype.kind in "mM":
        zero = np.zeros((), column.dtype)
        return replace(counts, values=(column - zero) / np.timedelta64(1, "s"), unit="s", dated=True)
    first = _first_filled(column) if column.dtype.kind == "O" else ""
    if not first or (looks_numeric(first) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", first)):
        values = cells.numbers(last)  # a date beside a count of seconds adds nothing
        absurd = (values > _LARGEST) | (values < -_LARGEST)
        return replace(counts, values=np.where(absurd, np.nan, values) if absurd.any() else values)
    texts = cells.texts(last)
    if len(candidate.columns) == 2:
        texts = [f"{date} {time}" for date, time in zip(cells.texts(candidate.columns[0]), texts, strict=True)]
    try:
        return replace(counts, values=from_text(texts, day_first), unit="s", dated=True)
    except NotANumber as error:
        raise BadInput(f"{cells.place(error.position, last)}: {error}") from None


def _first_filled(texts: Iterable[str]) -> str:
    return next((text.strip() for text in texts if text.strip().casefold() not in BLANKS), "")


def _seconds_and_fraction(cells: Cells, candidate: TimeColumn, counts: Counts) -> Counts | None:
    first = cells.columns[candidate.columns[0]]
    if first.dtype.kind != "f" and not looks_numeric(_first_filled(cells.texts(candidate.columns[0]))):
        return None
    whole = cells.numbers(candidate.columns[0])
    fraction = cells.numbers(candidate.columns[1]) * SECONDS[candidate.unit]
    known = (np.abs(whole) < _LARGEST) & np.isfinite(fraction)
    if not known.any() or np.any(whole[known] % 1) or np.any((fraction[known] < 0) | (fraction[known] > 1)):
        return None
    origin = float(whole[known][0])
    values = np.full(len(whole), np.nan)
    values[known] = whole[known] - origin + fraction[known]
    return replace(counts, values=values, unit="s", dated=True, origin=origin)
