"""Numbers as spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dhinf_ros._arrays import Array

BLANKS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "#div/0!",
    "#value!",
    "#num!",
    "#nv",
}
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
SWITCHES = {"on": 1, "true": 1, "yes": 1, "open": 1, "high": 1, "off": 0, "false": 0, "no": 0, "closed": 0, "low": 0}
# Text that starts as a number does may be a number with a unit or a slip, and is left to the user.
_WORD = re.compile(r"(?![+-]?(inf|infinity)$)[^\d+\-.,]|[+\-.]+[^\d.,]*$", re.IGNORECASE)


class NotANumber(ValueError):
    """The cell at `position` among those given cannot be read."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def _tidy(cell: str) -> str:
    cell = cell.strip().lstrip("'").replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED.fullmatch(cell) else cell


class Numbers:
    """Converts a file's cells chunk by chunk. The first cell that settles the decimal mark settles it for the file."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal

    def convert(self, cells: Sequence[str]) -> Array:
        """A float for each cell. A blank is NaN, never zero. Raises `NotANumber` at any other text."""
        joined = "\n".join(cells)
        if self.decimal is None and "," not in joined and "." in joined:
            self.decimal = "."
        elif self.decimal is None and "," in joined:
            self.decimal = _decimal_mark(cells)
        if "_" not in joined and (self.decimal != "," or "." not in joined):
            plain = [cell.replace(",", ".") for cell in cells] if self.decimal == "," else cells
            try:
                return np.array([cell or "nan" for cell in plain] if "" in plain else plain, dtype=float)
            except ValueError:
                pass
        return np.array([self._one(cell, position) for position, cell in enumerate(cells)])

    def readings(self, cells: Sequence[str]) -> tuple[Array, list[int]]:
        """One signal's cells as floats, and the places of the words among them that stand for no reading.

        Words such as `on` and `off` are 1 and 0, unless the signal has other values too.
        """
        with suppress(NotANumber):
            return self.convert(cells), []
        texts = [_tidy(cell).casefold() for cell in cells]
        words = [place for place, text in enumerate(texts) if text not in BLANKS and _WORD.match(text)]
        plain = list(cells)
        for place in words:
            plain[place] = ""
        values = self.convert(plain)
        if np.isin(values[np.isfinite(values)], (0, 1)).all():
            values[words] = [SWITCHES.get(texts[place], math.nan) for place in words]
        return values, [place for place in words if np.isnan(values[place])]

    def notice_commas(self, cells: Sequence[str]) -> None:
        """Settle on a decimal comma if `cells`, which may be any text, show one beyond doubt."""
        numbers = [cell for cell in cells if "," in cell and looks_numeric(cell)]
        with suppress(NotANumber):
            if self.decimal is None and _decimal_mark(numbers) == ",":
                self.decimal = ","

    def _one(self, cell: str, position: int) -> float:
        text = _tidy(cell)
        grouping = "." if self.decimal == "," else ","
        if text.casefold() in BLANKS:
            return math.nan
        if _GROUPED[grouping].fullmatch(text):
            text = text.replace(grouping, "")
        if grouping not in text and "_" not in text:
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        mark = f" with the decimal mark '{self.decimal}'" if looks_numeric(cell) else " or a blank"
        raise NotANumber(position, f"found {cell!r:.60}, expected a number{mark}")


def _decimal_mark(cells: Sequence[str]) -> str | None:
    doubtful = None
    for position, cell in enumerate(map(_tidy, cells)):
        last = max(".,", key=cell.rfind)
        if last in cell and _NUMBER.fullmatch(cell):
            if not _GROUPED[last].fullmatch(cell):
                return last
            if cell.count(last) > 1:
                return "." if last == "," else ","
            doubtful = position if doubtful is None and last == "," else doubtful
    if doubtful is not None:
        reason = (
            f"'{cells[doubtful]}' may have a decimal comma or a thousands separator; set log.decimal in the network "
            "file"
        )
        raise NotANumber(doubtful, reason)
    return None
