"""Reading and writing a CSV log."""

import csv
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput
from dhinf_ros._files import as_text, detect_encoding, progress_bar, write_text
from dhinf_ros._logs.csv.body import MAX_LINE, Body, lines_of, next_block
from dhinf_ros._logs.csv.echo import echo_table, is_echo
from dhinf_ros._logs.csv.header import Header, find_header, guess_header, stated_header, with_wrapped_cells_joined
from dhinf_ros._logs.tables.cells import Cells, Selection, Table
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.headings import escaped
from dhinf_ros._logs.tables.numerals import Numbers
from dhinf_ros._logs.unpacking import check_packed_file, is_packed, open_unpacked
from dhinf_ros._network.schema import LogKeys

_HEADER_WITHIN = 100
_SMALL_FILE = 1 << 20
"""Up to this many characters, reading row by row is done before pandas has been imported."""
_SMALL_COLUMN = 1 << 13
"""Each column allows this many more, since long rows are read quickly and pandas must set every column up."""
_FIRST_BLOCK = 1 << 14
_BLOCK = 2 << 20
_AT_ONCE = 512 << 20
"""A larger file is read in blocks, so that the columns that are not needed never fill the memory."""


def write_csv(log: Log, sample_time: float, path: Path) -> None:
    """Write a log of consecutive samples, with a column for the time and one for each signal."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *(escaped("/".join(signal)) for signal in log.signals)])
    writer.writerows([f"{k * sample_time:.12g}", *row.tolist()] for k, row in enumerate(log.values.T))
    write_text(path, text.getvalue())


def open_csv(path: Path, keys: LogKeys, matcher: Matcher | None, title: str = "", notes: Sequence[str] = ()) -> Table:
    """Find the header of a text file, which may be compressed. With no `matcher`, any signals will do.

    `notes` are warnings about the file that this one was made of.
    """
    check_packed_file(path)
    with open_unpacked(path) as packed:
        encoding = keys.encoding or detect_encoding(packed)
    with _opened(path, encoding) as stream:
        lines = _first_lines(stream)
        if not keys.header and is_echo(lines):
            return echo_table(chain(lines, lines_of(stream)), matcher)
    lines = with_wrapped_cells_joined(lines)
    header: Header | None
    if keys.header:
        header = stated_header(lines, keys.header, matcher)
    elif matcher is None:
        header = guess_header(lines)
    else:
        header = find_header(lines, matcher)
    if header is None:
        raise BadInput(
            "found no header that names the signals; add one, or list the columns in order under log.header in the "
            "network file"
        )
    return CsvTable(path, encoding, header, keys.decimal, title, notes)


class CsvTable:
    """A text file whose header has been found."""

    def __init__(
        self, path: Path, encoding: str, header: Header, decimal: str | None, title: str, notes: Sequence[str]
    ) -> None:
        self._notes = notes
        self.title = title
        self.header = header
        self.headings = header.headings
        self._path = path
        self._encoding = encoding
        self._decimal = decimal

    def read(self, selection: Selection) -> Cells:
        """The selected columns. pandas reads a large file at once if it is plain, and else its plain blocks."""
        body = Body(self.header, selection, Numbers(self._decimal))
        size = self._path.stat().st_size
        with _opened(self._path, self._encoding) as stream, progress_bar(self._path, size) as show:
            for _ in range(self.header.lines):
                stream.readline(MAX_LINE)
            small = _SMALL_FILE + _SMALL_COLUMN * len(self.headings)
            body.add(next_block(stream, small if size <= small else _FIRST_BLOCK), stream)
            is_utf8 = self._encoding in ("utf-8", "utf-8-sig") and not is_packed(self._path)
            if is_utf8 and small < size <= _AT_ONCE and body.replace_by_file(self._path):
                return body.cells(self._notes)
            while block := next_block(stream, max(_BLOCK, small)):
                body.add(block, stream)
                show(os.lseek(stream.fileno(), 0, os.SEEK_CUR))
        return body.cells(self._notes)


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
    for line in islice(lines_of(stream), _HEADER_WITHIN):
        lines.append(line)
        size += len(line)
        if size > 2 * MAX_LINE:
            break
    return lines
