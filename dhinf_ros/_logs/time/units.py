"""The units of time, and dates and times of day as text."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import datetime, timezone

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.numerals import BLANKS, NotANumber
from dhinf_ros._logs.time.resampling import finite

_UNITS = {
    1e-9: ("ns", "nsec", "nsecs", "nanos", "nanosec", "nanosecs", "nanosecond", "nanoseconds"),
    1e-6: ("us", "\u03bcs", "usec", "usecs", "micros", "microsec", "microsecs", "microsecond", "microseconds"),
    1e-3: ("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"),
    1.0: ("s", "sec", "secs", "second", "seconds"),
    60.0: ("min", "mins", "minutes"),
    3600.0: ("h", "hr", "hrs", "hours"),
    86400.0: ("d", "day", "days"),
}
SECONDS = {name: factor for factor, names in _UNITS.items() for name in names}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-]\d{2,4}")
ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?")
_SERIAL_DAYS = ((29_000, 62_000), (723_000, 756_000))  # 1980 to 2070, as Excel and MATLAB count days
# Seconds between a logger's rows. None of them is also a round fraction of a second when it is counted in days.
_ROUND_STEPS = (
    0.1,
    0.2,
    0.25,
    0.5,
    1,
    2,
    3,
    4,
    5,
    6,
    10,
    15,
    20,
    30,
    60,
    120,
    180,
    300,
    600,
    900,
    1200,
    1800,
    3600,
    7200,
)
_LONG_STEPS = (10_800, 14_400, 21_600, 43_200, 86_400, 604_800)
_LONGEST_PLAIN_STEP = 1000  # any other from here on is far likelier to count milliseconds or microseconds
_WORTH_A_LIBRARY = 20_000
_ENOUGH_FOR_A_STEP = 50_000


def seconds_per_count(stamps: Array, unit: str, sample_time: float | None) -> float:
    """The length of the unit of `stamps`, of which one at least is finite. `sample_time` is None if not known yet.

    With no known `unit`, stamps are seconds, unless their size makes them a finer count since 1970, or the days
    of a spreadsheet.
    """
    if unit == "samples":
        return sample_time or 1.0
    if unit in SECONDS:
        return SECONDS[unit]
    known = finite(stamps)
    typical = abs(float(known[len(known) // 2]))
    for least, factor in ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3)):
        if least < typical < 100 * least and np.ptp(known) < typical / 10:
            return factor
    steps = np.abs(np.diff(known[:_ENOUGH_FOR_A_STEP]))
    steps = steps[steps > 0]
    if not len(steps):
        return 1.0
    step = float(np.quantile(steps, 0.5, method="lower"))
    if sample_time and abs(step / sample_time - 1) < 0.02:
        return 1.0
    if any(first < typical < last for first, last in _SERIAL_DAYS) and _is_round(86400 * step):
        return 86400.0
    if sample_time is None:
        if step >= _LONGEST_PLAIN_STEP and not _is_round(step) and step not in _LONG_STEPS:
            raise BadInput(
                f"the time column steps by {step:g} and names no unit; set log.time_unit to us, ms or whichever it is"
            )
        return 1.0
    for factor, (name, *_) in _UNITS.items():
        # Whole nanoseconds that match the sample time can be nothing else; other units are the user's to state.
        if factor != 1 and abs(step * factor / sample_time - 1) < 0.02:
            if factor == 1e-9:
                return factor
            raise BadInput(
                f"the time column steps by {step:g}, which fits sample_time {sample_time:g} only if it counts in "
                f"{name}; set log.time_unit to {name} or s in the network file"
            )
    return 1.0


def _is_round(seconds: float) -> bool:
    return any(abs(seconds / round_one - 1) < 0.01 for round_one in _ROUND_STEPS)


def from_text(cells: Sequence[str], day_first: bool | None) -> Array:
    """Dates and times, with or without an offset, or times of day, as seconds. Raises `NotANumber` at any other."""
    if len(cells) > _WORTH_A_LIBRARY and (seconds := _from_iso(cells)) is not None:
        return seconds
    texts = [cell.strip() for cell in cells]
    dates = {(int(found[1]), int(found[2])) for text in texts if (found := _DAY_AND_MONTH.match(text))}
    if day_first is None and dates and max(map(max, dates)) > 12:
        day_first = max(first for first, _ in dates) > 12
    if day_first is not None or len(dates) <= 1:
        return _parse(texts, bool(day_first))
    # Either order parses. The right one shows itself only if midnight is then an ordinary step.
    readings = [_parse(texts, order) for order in (True, False)]
    steps = [np.abs(np.diff(reading[np.isfinite(reading)])) for reading in readings]
    differ = steps[0] != steps[1]
    smooth = [bool(np.all(step[differ] <= 1.5 * np.median(step))) for step in steps]
    if not any(smooth):
        example = next(index for index, text in enumerate(texts) if _DAY_AND_MONTH.match(text))
        raise NotANumber(
            example, f"'{texts[example]}' may have the day or the month first; set log.day_first in the network file"
        )
    return readings[smooth.index(True)]


def _from_iso(cells: Sequence[str]) -> Array | None:
    """The same for a long column of ISO stamps in one go, or None if it is not one."""
    found = ISO_STAMP.fullmatch(cells[0])
    if not found:
        return None
    import pandas as pd

    try:
        moments = pd.to_datetime(np.array(cells, dtype=object), format="ISO8601", utc=bool(found[3]), cache=False)
        if not found[3] and getattr(moments, "tz", "mixed") is not None:
            return None
        return (moments.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    except (ValueError, OverflowError):
        return None


def _parse(texts: list[str], day_first: bool) -> Array:
    seconds = np.empty(len(texts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an unknown zone name leaves local time, whose shifts show as jumps
        for position, text in enumerate(texts):
            try:
                seconds[position] = _one(text, day_first)
            except (ValueError, ArithmeticError):
                raise NotANumber(
                    position, f"found {text!r:.60}, expected a number, a clock time or a date and time"
                ) from None
    return seconds


def _one(text: str, day_first: bool) -> float:
    if text.casefold() in BLANKS:
        return math.nan
    if clock := _CLOCK.fullmatch(text):
        days, first, second, third, fraction = clock.groups()
        start = 86400 * int(days or 0)
        if third is None and fraction:  # minutes and seconds
            return start + 60 * int(first) + float(f"{second}.{fraction}")
        return start + 3600 * int(first) + 60 * int(second) + float(f"{third or 0}.{fraction or 0}")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        from dateutil import parser

        if len(text) > 100 or not re.search(r"\d[:./ -]", text):
            raise
        moment = parser.parse(
            text, dayfirst=day_first and bool(_DAY_AND_MONTH.match(text)), default=datetime(2000, 1, 1)
        )
    return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()
