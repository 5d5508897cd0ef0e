"""A table of any format: its headings first, and then the columns that turn out to be needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.headings import unescaped
from dhinf_ros._logs.tables.numerals import NotANumber, Numbers


@dataclass(frozen=True)
class Selection:
    """The indices of the columns to read.

    Attributes:
        numbers: those that must hold numbers.
        texts: those to keep as text.
        others: those that may hold anything.
        time: the one that is expected to hold the time, by which a row of data is told from other rows.
    """

    numbers: Sequence[int] = ()
    texts: Sequence[int] = ()
    others: Sequence[int] = ()
    time: int | None = None

    @property
    def columns(self) -> list[int]:
        """All of them."""
        return sorted({*self.numbers, *self.texts, *self.others})


@dataclass
class Cells:
    """The columns that were read.

    Attributes:
        headings: of all the table's columns.
        columns: by index, each of shape (rows,): floats, numpy's dates or durations, or objects that are text.
        lines: each row's line in a text file, for messages.
        units: by index, what a row of units says.
        converter: knows the file's decimal mark.
        notes: warnings.
        unread: those of the `notes` that tell of text which was passed over.
    """

    headings: list[str]
    columns: dict[int, Array]
    lines: Array | None = None
    units: dict[int, str] = field(default_factory=dict)
    converter: Numbers = field(default_factory=lambda: Numbers(None))
    notes: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)

    def note_unread(self, note: str) -> None:
        """Warn of text that was passed over."""
        self.notes.append(note)
        self.unread.append(note)

    def numbers(self, column: int) -> Array:
        """A column as floats, NaN where blank. Raises `BadInput` at a cell that is no number."""
        cells = self.columns[column]
        try:
            return cells if cells.dtype.kind == "f" else self.converter.convert(list(map(str, cells.tolist())))
        except NotANumber as error:
            raise BadInput(f"{self.place(error.position, column)}: {error}") from None

    def readings(self, column: int, rows: Array | slice = slice(None), name: str = "") -> Array:
        """These rows of a signal, called `name` if not by its heading. A word is unknown, and is counted in `notes`."""
        cells = self.columns[column][rows]
        if cells.dtype.kind == "f":
            return cells
        name = name or self.headings[column]
        places = np.arange(len(self.columns[column]))[rows]
        texts = list(map(str, cells.tolist()))
        try:
            values, words, scaled_to = self.converter.readings(texts)
        except NotANumber as error:
            raise BadInput(f"{self.place(places[error.position], column)}: {error}") from None
        if scaled_to:
            self.notes.append(f"the units of '{name}' differ in their prefixes, and all were read in {scaled_to}")
        if words:
            word = texts[words[0]].strip()
            place = self.place(places[words[0]], column)
            if len(words) > np.isfinite(values).sum():
                raise BadInput(f"{place}: found {word!r:.60}, expected a number or a blank")
            self.note_unread(
                f"{len(words)} cell(s) of '{name}' hold a word in place of a number and count as unknown, such as "
                f"{word!r:.40} in {place.partition(',')[0]}"
            )
        return values

    def texts(self, column: int) -> list[str]:
        """A column as text."""
        cells = self.columns[column]
        if cells.dtype.kind == "f":
            return [as_text(number, self.converter.decimal) for number in cells.tolist()]
        return (cells if cells.dtype == object else cells.astype(str)).tolist()

    def place(self, row: int, column: int) -> str:
        """Where a cell is, in words."""
        line = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{line}, column '{self.headings[column]}'"


def as_text(cell: object, decimal: str | None) -> str:
    """A cell as a file with this decimal mark would have it. A float keeps its exact value, and NaN is a blank."""
    if not isinstance(cell, float):
        return str(cell)
    return "" if math.isnan(cell) else repr(cell).removesuffix(".0").replace(".", decimal or ".")


class Table(Protocol):
    """`title` is the name of its sheet or struct, or empty if it is the whole file."""

    title: str
    headings: list[str]

    def read(self, selection: Selection) -> Cells:
        """The selected columns."""


class ArrayTable:
    """A table that is in memory: a heading and an array of shape (rows,) for each column.

    In a `sparse` one, a NaN means that the row's message did not carry that signal.
    """

    def __init__(self, headings: Sequence[str], columns: Sequence[Array], title: str = "", sparse: bool = False):
        self.title = title
        self.headings = [unescaped(heading).strip() for heading in headings]
        self.sparse = sparse
        self._columns = columns

    def read(self, selection: Selection) -> Cells:
        """The selected columns."""
        if not len(self._columns[0]):
            raise BadInput("found headings but no rows of data")
        columns = {}
        for column in selection.columns:
            # Names must be right, but a column of binary data that nothing needs must not stop the reading.
            errors = "strict" if column in selection.texts else "backslashreplace"
            try:
                columns[column] = _plain(self._columns[column], errors)
            except UnicodeDecodeError as error:
                found = f"column '{self.headings[column]}': found {error.object!r:.60}"
                raise BadInput(f"{found}, expected text; save the names as UTF-8") from None
        return Cells(self.headings, columns)


def _plain(column: Array, errors: str) -> Array:
    if column.dtype.kind in "biuf":
        with np.errstate(all="ignore"):  # a signalling NaN is a NaN
            return column.astype(float)
    if column.dtype.kind in "mM":
        return column
    cells = column.tolist()
    return np.array([cell.decode(errors=errors) if isinstance(cell, bytes) else str(cell) for cell in cells], object)
