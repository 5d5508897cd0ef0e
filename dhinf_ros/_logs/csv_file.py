"""Reading and writing a CSV log."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._files import as_text, detect_encoding, write_text
from dhinf_ros._logs.cells import Cells, Selection, Table, as_texts
from dhinf_ros._logs.columns import Matcher
from dhinf_ros._logs.csv_bulk import read_block
from dhinf_ros._logs.csv_echo import echo_table, is_echo
from dhinf_ros._logs.csv_header import Header, csv_reader, find_header, guess_header, is_filled, stated_header
from dhinf_ros._logs.csv_numbers import NotANumber, Numbers
from dhinf_ros._logs.csv_rows import NumberedRow, RowFilter
from dhinf_ros._logs.headings import escaped
from dhinf_ros._logs.progress import reading
from dhinf_ros._logs.transitions import Log
from dhinf_ros._logs.unpacking import check_packed_file, open_unpacked
from dhinf_ros._network.log_keys import LogKeys

MAX_LINE = 16 << 20
_HEADER_WITHIN = 100
_SMALL_FILE = 1 << 20
"""Up to this many characters, reading row by row is done before pandas has been imported."""
_FIRST_BLOCK = 1 << 16
_BLOCK = 2 << 20


def write_csv(log: Log, sample_time: float, path: Path) -> None:
    """Write a log of consecutive samples, with a column for the time and one for each signal."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *(escaped("/".join(signal)) for signal in log.signals)])
    writer.writerows([f"{k * sample_time:.12g}", *row.tolist()] for k, row in enumerate(log.values.T))
    write_text(path, text.getvalue())


def open_csv(path: Path, keys: LogKeys, matcher: Matcher | None, title: str = "") -> Table:
    """Find the header of a text file, which may be compressed. With no `matcher`, any signals will do."""
    check_packed_file(path)
    with open_unpacked(path) as packed:
        encoding = keys.encoding or detect_encoding(packed)
    with _opened(path, encoding) as stream:
        lines = _first_lines(stream)
        if not keys.header and is_echo(lines):
            return echo_table(chain(lines, _lines(stream)), matcher)
    if matcher is None:
        header = guess_header(lines)
    elif keys.header:
        header = stated_header(lines, keys.header, matcher)
    else:
        header = find_header(lines, matcher)
    if header is None:
        raise BadInput(
            "found no header that names the signals; add one, or list the columns in order under log.header in the "
            "network file"
        )
    return CsvTable(path, encoding, header, keys.decimal, title)


class CsvTable:
    """A text file whose header has been found."""

    def __init__(self, path: Path, encoding: str, header: Header, decimal: str | None, title: str) -> None:
        self.title = title
        self.header = header
        self.headings = header.headings
        self._path = path
        self._encoding = encoding
        self._decimal = decimal

    def read(self, selection: Selection) -> Cells:
        """The selected columns. Plain blocks of a large file go through pandas, and all others row by row."""
        body = _Body(self.header, selection, Numbers(self._decimal))
        size = self._path.stat().st_size
        with _opened(self._path, self._encoding) as stream, reading(self._path, size) as show:
            for _ in range(self.header.lines):
                stream.readline(MAX_LINE)
            block = _next_block(stream, _SMALL_FILE if size <= _SMALL_FILE else _FIRST_BLOCK)
            while block:
                body.add(block, stream)
                show(os.lseek(stream.fileno(), 0, os.SEEK_CUR))
                block = _next_block(stream, _BLOCK)
        return body.cells()


class _Body:
    """Collects the selected columns from the blocks of lines below the header."""

    def __init__(self, header: Header, selection: Selection, converter: Numbers) -> None:
        self._header = header
        self._selection = selection
        self._converter = converter
        self._filter = RowFilter(header.headings, selection)
        self._line = header.lines
        self._line_numbers: list[Array] = []
        self._pieces: dict[int, list[Array]] = defaultdict(list)

    def add(self, block: str, rest: TextIO) -> None:
        """Take in `block`, and from `rest` what completes a quoted cell that is open at its end."""
        columns = None
        if self._filter.started and not self._filter.doubtful:
            columns = read_block(block, self._header, self._selection, self._converter)
        if columns is None:
            self._add_rows(list(self._filter.data(self._rows(block, rest))))
            return
        count = len(next(iter(columns.values())))
        self._keep(columns, np.arange(self._line + 1, self._line + 1 + count))
        self._line += count

    def cells(self) -> Cells:
        """All that was added."""
        if not self._line_numbers:
            raise BadInput("found a header but no rows of data")
        columns = {column: self._joined(self._pieces.pop(column)) for column in list(self._pieces)}
        lines = np.concatenate(self._line_numbers)
        cells = Cells(self._header.headings, columns, lines, dict(enumerate(self._filter.units)), self._converter)
        if self._filter.doubtful:
            cells.notes.append(f"the text from line {self._filter.doubtful[0][0]} on was taken for a footer")
        return cells

    def _rows(self, block: str, rest: TextIO) -> Iterator[NumberedRow]:
        lines = list(_lines(io.StringIO(block)))
        reader = csv_reader(chain(lines, _lines(rest)), self._header.separator)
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
        except NotANumber as error:
            index, place = divmod(error.position, len(wanted))
            raise BadInput(f"line {rows[index][0]}, column '{self._header.headings[wanted[place]]}': {error}") from None
        columns = dict(zip(wanted, numbers.reshape(len(rows), len(wanted)).T, strict=True))
        for column in (*self._selection.texts, *self._selection.others):
            columns[column] = np.array([row[column] for _, row in rows], dtype=object)
        self._keep(columns, np.array([line for line, _ in rows]))

    def _keep(self, columns: dict[int, Array], line_numbers: Array) -> None:
        self._line_numbers.append(line_numbers)
        for column, values in columns.items():
            self._pieces[column].append(values)

    def _joined(self, pieces: list[Array]) -> Array:
        """One column. Where pandas found numbers in some blocks, the others are numbers too if they can be."""
        if all(piece.dtype == pieces[0].dtype for piece in pieces):
            return np.concatenate(pieces)
        try:
            convert = self._converter.convert
            return np.concatenate([convert(piece.tolist()) if piece.dtype == object else piece for piece in pieces])
        except NotANumber:
            return np.concatenate([as_texts(piece, self._converter.decimal) for piece in pieces])


@contextmanager
def _opened(path: Path, encoding: str) -> Iterator[TextIO]:
    try:
        with open_unpacked(path) as packed, as_text(packed, encoding) as stream:
            yield stream
    except (UnicodeError, LookupError) as error:
        if isinstance(error, IndexError | KeyError):
            raise
        raise BadInput(f"cannot be read as {encoding} text; expected a CSV file, or set log.encoding") from None
    except csv.Error as error:
        raise BadInput(str(error)) from None


def _first_lines(stream: TextIO) -> list[str]:
    lines: list[str] = []
    size = 0
    for line in islice(_lines(stream), _HEADER_WITHIN):
        lines.append(line)
        size += len(line)
        if size > 2 * MAX_LINE:
            break
    return lines


def _next_block(stream: TextIO, size: int) -> str:
    """About `size` characters, up to the end of a line."""
    block = stream.read(size)
    end = stream.readline(MAX_LINE)
    _require_short(end)
    return block + end


def _lines(stream: TextIO) -> Iterable[str]:
    while line := stream.readline(MAX_LINE):
        _require_short(line)
        line = line.rstrip("\0")  # a logger that lost power leaves these at the end
        if "\0" in line:
            raise BadInput("found binary data, expected a CSV file, or a log in another known format")
        yield line


def _require_short(line: str) -> None:
    if len(line) >= MAX_LINE:
        raise BadInput(f"a line is longer than the limit of {MAX_LINE >> 20} MiB")
