"""A table of any format: its headings first, and then the columns that turn out to be needed."""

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
        words: by column, the row and the text of each word that stands for no reading.
        unread: those of the `notes` that tell of text which was passed over.
    """

    headings: list[str]
    columns: dict[int, Array]
    lines: Array | None = None
    units: dict[int, str] = field(default_factory=dict)
    converter: Numbers = field(default_factory=lambda: Numbers(None))
    notes: list[str] = field(default_factory=list)
    words: dict[int, list[tuple[int, str]]] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)

    def note_unread(self, note: str) -> None:
        """Warn of text that was passed over."""
        self.notes.append(note)
        self.unread.append(note)

    def numbers(self, column: int, rows: Array | slice = slice(None)) -> Array:
        """These rows of a column as floats, NaN where blank. Raises `BadInput` at a cell that is no number."""
        cells = self.columns[column][rows]
        if cells.dtype.kind == "f":
            return cells
        try:
            return self.converter.convert(list(map(str, cells.tolist())))
        except NotANumber as error:
            row = np.arange(len(self.columns[column]))[rows][error.position]
            raise BadInput(f"{self.place(row, column)}: {error}") from None

    def readings(self, column: int, rows: Array | slice = slice(None), name: str = "") -> Array:
        """`numbers` for a signal, called `name` if not by its heading. A word is unknown, and is counted in `notes`."""
        cells = self.columns[column][rows]
        places = np.arange(len(self.columns[column]))[rows]
        values, words = cells, self.words.pop(column, [])
        if cells.dtype.kind != "f":
            texts = list(map(str, cells.tolist()))
            try:
                values, found = self.converter.readings(texts)
            except NotANumber as error:
                raise BadInput(f"{self.place(places[error.position], column)}: {error}") from None
            words = [(places[place], texts[place]) for place in found]
        if words:
            row, text = words[0]
            if len(words) > np.isfinite(values).sum():
                raise BadInput(f"{self.place(row, column)}: found {text!r:.60}, expected a number or a blank")
            self.note_unread(
                f"{len(words)} cell(s) of '{name or self.headings[column]}' hold a word in place of a number and count "
                f"as unknown, such as {text.strip()!r:.40} in {self.place(row, column).partition(',')[0]}"
            )
        return values

    def texts(self, column: int) -> list[str]:
        """A column as text."""
        return as_texts(self.columns[column], self.converter.decimal).tolist()

    def place(self, row: int, column: int) -> str:
        """Where a cell is, in words."""
        line = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{line}, column '{self.headings[column]}'"


def as_texts(column: Array, decimal: str | None) -> Array:
    """A column of any type as objects that are text, in which a number keeps its exact value."""
    if column.dtype.kind == "O":
        return column
    if column.dtype.kind != "f":
        return column.astype(str).astype(object)
    texts = [repr(number).removesuffix(".0").replace(".", decimal or ".") for number in column.tolist()]
    return np.array(texts, dtype=object)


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
        selected = (*selection.numbers, *selection.texts, *selection.others)
        return Cells(self.headings, {index: _plain(self._columns[index]) for index in selected})


def _plain(column: Array) -> Array:
    if column.dtype.kind in "biuf":
        with np.errstate(all="ignore"):  # a signalling NaN is a NaN
            return column.astype(float)
    if column.dtype.kind in "mM":
        return column
    cells = column.tolist()
    return np.array([cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells], object)
