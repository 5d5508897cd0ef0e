"""The lines below a CSV file's header, collected into columns by the fast way, or row by row by the careful one."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.csv.bulk import BulkReader
from dhinf_ros._logs.csv.header import Header, csv_reader, is_filled
from dhinf_ros._logs.tables.cells import Cells, Selection, as_texts
from dhinf_ros._logs.tables.numerals import BLANKS, SWITCHES, NotANumber, Numbers, looks_numeric
from dhinf_ros._logs.time.candidates import TIME_LIKE
from dhinf_ros._logs.time.units import ISO_STAMP

NumberedRow = tuple[int, list[str]]
_LONGEST_FOOTER = 100
_UNKNOWN = {*BLANKS, "inf", "-inf"}
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count|"
    r"st(an)?d(ard)?\.? ?(dev(iation)?)?)\W*",
    re.IGNORECASE,
)
MAX_LINE = 16 << 20


class RowFilter:
    """Passes on the rows of data of one file, which it must see in order.

    A row that stands in the place of a sample but gives none becomes a blank one, so that no transition bridges it.

    Attributes:
        units: the first row of text between the header and the data.
        doubtful: rows of text since the last row of data. They are a footer if no data follow.
    """

    def __init__(self, headings: list[str], selection: Selection) -> None:
        self.units: list[str] = []
        self.doubtful: list[NumberedRow] = []
        self.started = False
        self._headings = headings
        self._time = selection.time
        self._timed = False
        self._signals = selection.numbers
        self._probes = sorted(selection.numbers)[:1] or selection.others
        self._needed = max([*selection.numbers, *selection.texts, selection.time or 0]) + 1
        self._blank = [""] * len(headings)

    def data(self, rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
        """The rows of data among the next `rows`, each as wide as the header at least."""
        width = len(self._headings)
        for line, row in rows:
            is_comment = row[0].startswith("#") and row[0].casefold() not in BLANKS
            if len(row) > width and any(map(str.strip, row[width:])) and not is_comment:
                raise BadInput(
                    f"line {line}: found {len(row)} cells under {width} headings; "
                    "with decimal commas, use another separator or quote the numbers"
                )
            whole = len(row) >= self._needed
            row += [""] * (width - len(row))
            if self._is_data(row, is_comment):
                self.started = True
                yield from self._release()
                yield line, row if whole else self._blank
            elif is_comment:
                if not self._timed and self._signals and all(looks_numeric(row[column]) for column in self._signals):
                    yield line, self._blank  # a sample that was commented out, and no clock to show it
            elif not self.started and not any(map(looks_numeric, row)):
                self.units = self.units or row
            else:
                repeated = [cell.strip() for cell in row[:width]] == self._headings
                usable = whole and not repeated and (self._timed or not _SUMMARY.fullmatch(row[0]))
                self.doubtful.append((line, row if usable else self._blank))
                if len(self.doubtful) > _LONGEST_FOOTER:
                    yield from self._release()

    def _release(self) -> list[NumberedRow]:
        rows = self.doubtful
        self.doubtful = []
        return rows

    def _is_data(self, row: list[str], is_comment: bool) -> bool:
        """Judge by the time once a row has shown one, and else by the first signal."""
        if self._time is not None and TIME_LIKE.search(row[self._time]) and not (is_comment and self._time == 0):
            self._timed = True
            return True
        if is_comment:
            return False
        if self._timed:
            return not row[self._time or 0].strip()
        if _SUMMARY.fullmatch(row[0]):
            return False
        if any(TIME_LIKE.match(row[column]) or row[column].strip().casefold() in SWITCHES for column in self._probes):
            return self.started or any(map(looks_numeric, row))
        blank = all(row[column].strip().casefold() in _UNKNOWN for column in self._probes)
        return blank and any(looks_numeric(row[column]) for column in self._signals)


class Body:
    """Collects the selected columns from the blocks of lines below the header."""

    def __init__(self, header: Header, selection: Selection, converter: Numbers) -> None:
        self._header = header
        self._selection = selection
        self._converter = converter
        self._filter = RowFilter(header.headings, selection)
        self._bulk = BulkReader(header, selection, converter)
        self._line = header.lines
        self._line_numbers: list[Array] = []
        self._pieces: dict[int, list[Array]] = defaultdict(list)
        self._words: dict[int, list[tuple[int, str]]] = defaultdict(list)

    def add(self, block: str, rest: TextIO) -> None:
        """Take in `block`, and from `rest` what completes a quoted cell that is open at its end."""
        columns = None
        if self._filter.started and not self._filter.doubtful:
            columns = self._bulk.block(block)
        if columns is None:
            self._add_rows(list(self._filter.data(self._rows(block, rest))))
        else:
            self._keep_lines(columns)

    def replace_by_file(self, path: Path) -> bool:
        """Try to take all of a UTF-8 file at once, now that its first block has shown where the data start."""
        if not self._line_numbers:
            return False
        skipped = int(self._line_numbers[0][0]) - 1
        first_time = "" if self._selection.time is None else self._pieces[self._selection.time][0][0]
        columns = self._bulk.file(path, skipped, iso_dates=bool(ISO_STAMP.fullmatch(first_time)))
        if columns is None:
            return False
        self._pieces.clear()
        self._line_numbers.clear()
        self._filter.doubtful.clear()
        self._line = skipped
        self._keep_lines(columns)
        return True

    def cells(self, notes: Sequence[str]) -> Cells:
        """All that was added, with these warnings."""
        if not self._line_numbers:
            raise BadInput("found a header but no rows of data")
        columns = {column: self._joined(self._pieces.pop(column)) for column in list(self._pieces)}
        lines = self._joined(self._line_numbers)
        cells = Cells(self._header.headings, columns, lines, dict(enumerate(self._filter.units)), self._converter)
        cells.words = self._words
        cells.notes += notes
        if self._filter.doubtful:
            cells.note_unread(f"the text from line {self._filter.doubtful[0][0]} on was taken for a footer")
        return cells

    def _rows(self, block: str, rest: TextIO) -> Iterator[NumberedRow]:
        lines = list(lines_of(io.StringIO(block)))
        reader = csv_reader(chain(lines, lines_of(rest)), self._header.separator)
        for row in reader:
            if is_filled(row):
                yield self._line + reader.line_num, row
            if reader.line_num >= len(lines):
                break
        self._line += reader.line_num

    def _add_rows(self, rows: list[NumberedRow]) -> None:
        if not rows:
            return
        wanted = self._selection.numbers
        try:
            numbers = self._converter.convert([row[column] for _, row in rows for column in wanted])
            columns = dict(zip(wanted, numbers.reshape(len(rows), len(wanted)).T, strict=True))
        except NotANumber:
            columns = {column: self._readings(rows, column) for column in wanted}
        for column in (*self._selection.texts, *self._selection.others):
            columns[column] = np.array([row[column] for _, row in rows], dtype=object)
        self._keep(columns, np.array([line for line, _ in rows]))

    def _readings(self, rows: list[NumberedRow], column: int) -> Array:
        try:
            values, words = self._converter.readings([row[column] for _, row in rows])
        except NotANumber as error:
            raise BadInput(
                f"line {rows[error.position][0]}, column '{self._header.headings[column]}': {error}"
            ) from None
        earlier = sum(map(len, self._line_numbers))
        self._words[column] += [(earlier + place, rows[place][1][column]) for place in words]
        return values

    def _keep_lines(self, columns: dict[int, Array]) -> None:
        count = len(next(iter(columns.values())))
        self._keep(columns, np.arange(self._line + 1, self._line + 1 + count))
        self._line += count

    def _keep(self, columns: dict[int, Array], line_numbers: Array) -> None:
        self._line_numbers.append(line_numbers)
        for column, values in columns.items():
            self._pieces[column].append(values)

    def _joined(self, pieces: list[Array]) -> Array:
        """One column. Where pandas found numbers in some blocks, the others are numbers too if they can be."""
        if len(pieces) == 1:
            return pieces[0]
        if all(piece.dtype == pieces[0].dtype for piece in pieces):
            return np.concatenate(pieces)
        try:
            convert = self._converter.convert
            return np.concatenate([convert(piece.tolist()) if piece.dtype == object else piece for piece in pieces])
        except NotANumber:
            return np.concatenate([as_texts(piece, self._converter.decimal) for piece in pieces])


def next_block(stream: TextIO, size: int) -> str:
    """About `size` characters, up to the end of a line."""
    block = stream.read(size)
    end = stream.readline(MAX_LINE)
    _require_short(end)
    return block + end


def lines_of(stream: TextIO) -> Iterator[str]:
    """The remaining lines. Raises `BadInput` at one that is too long, or is no text."""
    while line := stream.readline(MAX_LINE):
        _require_short(line)
        line = line.rstrip("\0")  # a logger that lost power leaves these at the end
        if "\0" in line:
            raise BadInput("found binary data, expected a CSV file, or a log in another known format")
        yield line


def _require_short(line: str) -> None:
    if len(line) >= MAX_LINE:
        raise BadInput(f"a line is longer than the limit of {MAX_LINE >> 20} MiB")
