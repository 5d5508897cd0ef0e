"""A time column, as seconds."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import datetime, timezone

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.csv_numbers import BLANKS, NotANumber

_UNITS = {
    1e-9: ("ns", "nsec", "nanoseconds"),
    1e-6: ("us", "\u03bcs", "usec", "microseconds"),
    1e-3: ("ms", "msec", "milliseconds"),
    1.0: ("s", "sec", "secs", "second", "seconds"),
    60.0: ("min", "mins", "minutes"),
    3600.0: ("h", "hr", "hrs", "hours"),
    86400.0: ("d", "day", "days"),
}
_SECONDS = {name: factor for factor, names in _UNITS.items() for name in names}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-]\d{2,4}")


def in_seconds(stamps: Array, unit: str, sample_time: float) -> Array:
    """Without a unit, stamps are seconds, unless their size makes them a finer count since 1970."""
    known = stamps[np.isfinite(stamps)]
    if not len(known):
        raise BadInput("the time column is empty")
    since_start, typical = stamps - known[0], abs(float(known[len(known) // 2]))
    if unit == "samples":
        return since_start * sample_time
    if unit in _SECONDS:
        return since_start * _SECONDS[unit]
    for least, factor in ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3)):
        if least < typical < 100 * least and np.ptp(known) < typical / 10:
            return since_start * factor
    step = float(np.sort(np.abs(np.diff(known)))[len(known) // 2 - 1]) if len(known) > 1 else sample_time
    for factor, (name, *_) in _UNITS.items():
        # Whole nanoseconds that match the sample time can be nothing else; other units are the user's to state.
        if factor != 1 and abs(step * factor / sample_time - 1) < 0.02:
            if factor == 1e-9:
                return since_start * factor
            raise BadInput(
                f"the time column steps by {step:g}, which fits sample_time {sample_time:g} only if it counts in "
                f"{name}; "
                f"set log.time_unit to {name} or s in the network file"
            )
    return since_start


def from_text(cells: Sequence[str], day_first: bool | None) -> Array:
    """Date-time stamps, with or without an offset, or clock times."""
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


def _parse(texts: list[str], day_first: bool) -> Array:
    seconds = np.empty(len(texts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an unknown zone name leaves local time, whose shifts show as jumps
        for position, text in enumerate(texts):
            try:
                seconds[position] = _one(text, day_first)
            except (ValueError, OverflowError):
                raise NotANumber(
                    position, f"found {text!r:.60}, expected a number, a clock time or a date and time"
                ) from None
    return seconds


def _one(text: str, day_first: bool) -> float:
    if text.casefold() in BLANKS:
        return math.nan
    if clock := _CLOCK.fullmatch(text):
        days, first, second, third, fraction = clock.groups()
        hours, minutes, seconds = (0, first, second) if third is None and fraction else (first, second, third or 0)
        return 86400 * int(days or 0) + 3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction or 0}")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        from dateutil import parser

        if not re.search(r"\d[:./ -]", text):
            raise
        moment = parser.parse(
            text, dayfirst=day_first and bool(_DAY_AND_MONTH.match(text)), default=datetime(2000, 1, 1)
        )
    return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()
