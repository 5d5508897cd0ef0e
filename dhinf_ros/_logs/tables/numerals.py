"""Numbers as spreadsheets and dashboards write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from dhinf_ros._arrays import Array

_SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#num!", "#nv"}
BLANKS = {"", "na", "n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "?", *_SPREADSHEET_ERRORS}
SWITCHES = {"on": 1, "true": 1, "yes": 1, "open": 1, "high": 1, "off": 0, "false": 0, "no": 0, "closed": 0, "low": 0}
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER_MARK = {",": ".", ".": ","}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_SYMBOL = r"([^\W\d_]|[%\u2030\u00b0\u2103\u2109])"
_UNIT = re.compile(rf"(?<=\d)\s*((deg |\u00b0 )?{_SYMBOL}({_SYMBOL}|[23/*^.\u00b7])*)")
_PREFIXES = {"\u00b5": -6, "\u03bc": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}  # and their powers of ten
_PREFIXED = re.compile(rf"({'|'.join(_PREFIXES)})(Wh?|VA?|A|var|Pa|bar|Nm?|J|Hz|[gmslL\u03a9])")
# Text that starts as a number does may be a slip, and is left to the user.
_WORD = re.compile(r"(?![+-]?(inf|infinity)$)[^\d+\-.,]|[+\-.]+[^\d.,]*$", re.IGNORECASE)


class NotANumber(ValueError):
    """The cell at `position` among those given cannot be read."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def unit_in(cell: str) -> str | None:
    """What follows the number in a cell such as `20.4 kW`. It is empty for a bare number, and None for other text."""
    text = _tidy(cell)
    number = _SPACED.match(text) or _NUMBER.match(text)
    if not number:
        return None
    if unit := _UNIT.fullmatch(text, number.end()):
        return unit[1]
    return "" if number.end() == len(text) else None


def has_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return unit_in(cell) is not None


def _tidy(cell: str) -> str:
    cell = cell.strip().lstrip("'").replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED.fullmatch(cell) else cell


class Numbers:
    """Converts the cells of one file, which has one `decimal` mark. That is None until some cells show it."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal

    def settle_decimal_mark(self, cells: Iterable[str]) -> None:
        """Take the mark that most of `cells` show, if there is none yet. They may be any text."""
        if self.decimal is not None:
            return
        marked = [cell for cell in cells if "," in cell or "." in cell]
        if any("," in cell and has_number(cell) for cell in marked):
            votes = Counter(filter(None, map(_decimal_mark, marked)))
            self.decimal = max(votes, key=votes.__getitem__, default=None)
        elif any(map(has_number, marked)):
            self.decimal = "."

    def convert(self, cells: Sequence[str]) -> Array:
        """A float for each cell. A blank is NaN, never zero. Raises `NotANumber` at any other text."""
        self.settle_decimal_mark(cells)
        return np.array([self._number(cell, position) for position, cell in enumerate(cells)])

    def readings(self, cells: Sequence[str]) -> tuple[Array, list[int], str]:
        """Convert the cells of one signal, which may hold words and units.

        Returns:
            The values; the places of the words that stand for no reading; and the unit to which the values were
            scaled, if the cells have several. `on` and `off` are 1 and 0, unless the signal has other values too.
        """
        numerals = list(cells)
        words: dict[int, str] = {}
        units: dict[int, str] = {}
        for place, cell in enumerate(cells):
            if cell.lstrip("-").replace(".", "").isdigit():  # most cells need no closer look
                continue
            text = _tidy(cell)
            if unit := unit_in(text):
                units[place] = unit
                numerals[place] = text.removesuffix(unit)
            elif text.casefold() not in BLANKS and _WORD.match(text):
                words[place] = text.casefold()
                numerals[place] = ""
        values = self.convert(numerals)
        scaled_to = _scale_to_one_unit(values, units, cells) if units else ""
        if np.isin(values[np.isfinite(values)], (0, 1)).all():
            values[list(words)] = [SWITCHES.get(word, math.nan) for word in words.values()]
        return values, [place for place in words if np.isnan(values[place])], scaled_to

    def _number(self, cell: str, position: int) -> float:
        grouping = _OTHER_MARK[self.decimal or "."]
        if grouping not in cell and "_" not in cell:  # which float() would take between digits
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        text = _tidy(cell)
        if text.casefold() in BLANKS:
            return math.nan
        if _GROUPED[grouping].fullmatch(text):
            if self.decimal is None:
                advice = "set log.decimal in the network file"
                raise NotANumber(position, f"'{cell}' may have a decimal comma or a thousands separator; {advice}")
            text = text.replace(grouping, "")
        if text != cell:
            with suppress(NotANumber):
                return self._number(text, position)
        mark = f" with the decimal mark '{self.decimal or '.'}'" if looks_numeric(cell) else " or a blank"
        raise NotANumber(position, f"found {cell!r:.60}, expected a number{mark}")


def _decimal_mark(cell: str) -> str | None:
    """The mark that a cell shows. `1,234` shows none, and neither does a date."""
    unit = unit_in(cell)
    if unit is None:
        return None
    text = _tidy(cell.strip().removesuffix(unit))
    last = max(".,", key=text.rfind)
    if _GROUPED[last].fullmatch(text):
        return _OTHER_MARK[last] if text.count(last) > 1 else None
    return last if text.count(last) == 1 else None


def _scale_to_one_unit(values: Array, units: dict[int, str], cells: Sequence[str]) -> str:
    """Where `units` differ in their prefixes, scale `values` in place to the unit with none, and return that."""
    first = min(units)
    if any(place not in units for place in np.flatnonzero(np.abs(values) > 0)):
        raise NotANumber(first, f"found {cells[first]!r:.60}, expected a number with no unit, as in other rows")
    if len(set(units.values())) == 1:
        return ""
    parts = {unit: found.groups() for unit in set(units.values()) if (found := _PREFIXED.fullmatch(unit))}
    _, common = parts.get(units[first], ("", units[first]))
    for place, unit in units.items():
        prefix, base = parts.get(unit, ("", unit))
        if base != common:
            raise NotANumber(place, f"found the unit {unit!r:.20} after {units[first]!r:.20}; use one in a column")
        values[place] = Decimal(str(values[place])).scaleb(_PREFIXES[prefix])  # 1.001 * 1000 is not 1001 in floats
    return common
