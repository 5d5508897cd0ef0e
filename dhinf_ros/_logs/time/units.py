"""The units of time, and dates and times of day as text."""

import re
import time
from collections.abc import Sequence
from datetime import timedelta, timezone

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.numerals import BLANKS, NotANumber
from dhinf_ros._logs.time.resampling import LONGEST_ORDINARY, finite, median_step

_UNITS: dict[np.timedelta64, str] = {
    np.timedelta64(1, "ns"): "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
    np.timedelta64(1, "us"): "us \u03bcs usec usecs micros microsec microsecs microsecond microseconds",
    np.timedelta64(1, "ms"): "ms msec msecs millis millisec millisecond milliseconds",
    np.timedelta64(1, "s"): "s sec secs second seconds",
    np.timedelta64(1, "m"): "min mins minutes",
    np.timedelta64(1, "h"): "h hr hrs hours",
    np.timedelta64(1, "D"): "d day days",
}
SECONDS = {name: float(unit / np.timedelta64(1, "s")) for unit, names in _UNITS.items() for name in names.split()}
"""The length of each unit. Its symbol comes before its other names."""
SAME_RATE = 0.02
UNIX_TIME = 1e9
"""The order of magnitude of the seconds since 1970."""
_SERIAL_DAYS = ((29_000, 62_000), (723_000, 756_000))  # 1980 to 2070, as Excel and MATLAB count days
# A logger's usual steps. None of them is also a round fraction of a second when it is counted in days.
_ROUND_SECONDS = (0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 15, 20, 30)
_ROUND_MINUTES = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120)
_LONGEST_PLAIN_STEP = 1000  # from here on, a step is far likelier to count milliseconds or microseconds

ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?")
_TIME_OF_DAY = re.compile(r"(?:(\d{1,18}) days?,? )?(\d{1,18}):(\d\d)(?::(\d\d))?([.,]\d+)?")
_DAY_AND_MONTH = re.compile(r"^(\d\d?)[./-](\d\d?)[./-](?=\d\d)")
_DATE_LIKE = re.compile(r"(?=.{,100}$).*\d([:./ T-]|\d{7}$)")
_NO_YEAR = re.compile(r"(\D*\d\d?(?:[^\d:]+|$)|\d\d?[./-]\d\d?\.?(?: +|$))?(\d\d?:\d\d(?!.* \d{4}\b)|$)")
_ZONE_NAME = re.compile(r"(:\d\d[.,\d]*(?: ?[AP]M)?) ?(?![AP]M)([A-Z]{2,5})(?=( \d{4})?$)")


def unit_from_values(stamps: Array, sample_time: float | None) -> str:
    """The unit of `stamps` whose heading names none, or an empty string if nothing speaks against seconds.

    One of them at least is finite. `sample_time` is None if it is not known yet.
    """
    known = finite(stamps)
    size = abs(float(known[len(known) // 2]))
    for unit in ("ns", "us", "ms"):
        if size and abs(np.log10(size * SECONDS[unit] / UNIX_TIME)) < 1 and np.ptp(known) < size / 10:
            return unit
    step = median_step(np.abs(np.diff(known)))
    if sample_time and _is_near(step, sample_time):
        return ""
    if any(first < size < last for first, last in _SERIAL_DAYS) and _is_round(step * SECONDS["d"]):
        return "d"
    if sample_time is None:
        fits_a_week = not step % SECONDS["h"] and not timedelta(weeks=1).total_seconds() % step
        if step >= _LONGEST_PLAIN_STEP and not _is_round(step) and not fits_a_week:
            raise BadInput(
                f"the time column steps by {step:g} and names no unit; set log.time_unit to us, ms or whichever it is"
            )
        return ""
    fitting = next((unit for unit, length in SECONDS.items() if _is_near(step * length, sample_time)), "")
    if fitting not in ("", "ns"):  # nanoseconds can be nothing else, but other units are the user's to state
        raise BadInput(
            f"the time column steps by {step:g}, which fits sample_time {sample_time:g} only if it counts in "
            f"{fitting}; set log.time_unit to {fitting} or s in the network file"
        )
    return fitting


def _is_near(seconds: float, other: float) -> bool:
    return abs(seconds / other - 1) < SAME_RATE


def _is_round(seconds: float) -> bool:
    steps = [*_ROUND_SECONDS, *(minutes * SECONDS["min"] for minutes in _ROUND_MINUTES)]
    return any(_is_near(seconds, step) for step in steps)


def from_text(cells: Sequence[str], day_first: bool | None) -> Array:
    """Dates and times, with or without an offset, or times of day, as seconds. Raises `NotANumber` at any other."""
    texts = [cell.strip() for cell in cells]
    dates = {(int(found[1]), int(found[2])) for text in texts if (found := _DAY_AND_MONTH.match(text))}
    beyond_the_months = [date for date in dates if max(date) > 12]
    if day_first is None and beyond_the_months:
        day_first = any(first > second for first, second in beyond_the_months)
    if day_first is not None or len(dates) <= 1:
        return _parse(texts, bool(day_first))
    # Either order parses. The right one shows itself only if midnight is then an ordinary step.
    readings = [_parse(texts, order) for order in (True, False)]
    steps = [np.abs(np.diff(finite(reading))) for reading in readings]
    for reading, own in zip(readings, steps, strict=True):
        if np.all(own[steps[0] != steps[1]] <= LONGEST_ORDINARY * np.median(own)):
            return reading
    example = next(index for index, text in enumerate(texts) if _DAY_AND_MONTH.match(text))
    raise NotANumber(
        example, f"'{texts[example]}' may have the day or the month first; set log.day_first in the network file"
    )


def _parse(texts: list[str], day_first: bool) -> Array:
    import pandas as pd

    seconds = np.full(len(texts), np.nan)
    dates = {}
    for row, text in enumerate(texts):
        if ISO_STAMP.fullmatch(text):
            dates[row] = text
        elif found := _TIME_OF_DAY.fullmatch(text):
            seconds[row] = _since_midnight(*found.groups())
        elif text.casefold() not in BLANKS:
            dates[row] = _completed(text, day_first)
    for rows in (list(dates)[:1], list(dates)):  # pandas is slow to refuse a whole column of other text
        moments = pd.to_datetime([dates[row] for row in rows], format="mixed", utc=True, errors="coerce")
        if moments.hasnans:
            row = rows[np.argmax(moments.isna())]
            raise NotANumber(row, f"found {texts[row]!r:.60}, expected a number, a clock time or a date and time")
        seconds[rows] = (moments.to_numpy("datetime64[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return seconds


def _since_midnight(days: str | None, hours: str, minutes: str, seconds: str | None, fraction: str | None) -> float:
    if fraction and not seconds:  # as a stopwatch shows it
        return _since_midnight(days, "0", hours, minutes, fraction)
    whole = float(days or 0) * SECONDS["d"] + float(hours) * SECONDS["h"] + float(minutes) * SECONDS["min"]
    return whole + float(f"{seconds or 0}{fraction or ''}".replace(",", "."))


def _completed(text: str, day_first: bool) -> str:
    """A date with the month first, a year and a numeric zone. Empty for a word such as "now", which pandas takes."""
    text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text.replace("_", " "))  # pandas 2 drops what follows a decimal comma
    if not _DATE_LIKE.match(text):
        return ""
    text = _ZONE_NAME.sub(lambda found: f"{found[1]} {_offset(found[2])}".strip(), text)
    if found := _NO_YEAR.match(text):
        return f"{text} 2000" if found[1] else f"2000-01-01 {text}"  # a leap year has every day
    return _DAY_AND_MONTH.sub(r"\2/\1/" if day_first else r"\1/\2/", text)


def _offset(zone: str) -> str:
    """That of this machine's zone. Any other name leaves local time, whose shifts show as jumps."""
    west = dict(zip(time.tzname, (time.timezone, time.altzone), strict=True)).get(zone, 0)
    return str(timezone(timedelta(seconds=-west))).removeprefix("UTC")
