"""Reading and writing a CSV log. Its table is found here, and pandas reads it."""

import csv
import io
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput
from dhinf_ros._files import progress_bar, text_blocks, write_text
from dhinf_ros._logs.csv.body import Body
from dhinf_ros._logs.csv.echo import echo_table, is_echo
from dhinf_ros._logs.csv.header import MOST_LINES_AROUND, Header, header_of
from dhinf_ros._logs.csv.receipt import write_receipt
from dhinf_ros._logs.tables.cells import Cells, Selection, Table, as_text
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.frames import frame_column
from dhinf_ros._logs.tables.headings import escaped
from dhinf_ros._logs.tables.numerals import Numbers
from dhinf_ros._logs.unpacking import check_packed_file, open_unpacked
from dhinf_ros._network.schema import LogKeys

MAX_LINE = 16 << 20
_STATE_THE_ENCODING = (
    "if this is a CSV file with no byte-order mark, state its encoding, such as cp1252 for Western European Windows: "
    "add `log: {encoding: cp1252}` to the network file, or give `dhinf init` the flag `--log encoding=cp1252`"
)


def write_csv(log: Log, sample_time: float, path: Path) -> None:
    """Write a log of consecutive samples, with a column for the time and one for each signal."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *(escaped("/".join(signal)) for signal in log.signals)])
    writer.writerows([f"{k * sample_time:.12g}", *row.tolist()] for k, row in enumerate(log.values.T))
    write_text(path, text.getvalue())
    if log.recorded:
        write_receipt(path)


def open_csv(path: Path, keys: LogKeys, matcher: Matcher | None, title: str = "", notes: Sequence[str] = ()) -> Table:
    """Find the header of a text file, which may be compressed. With no `matcher`, any signals will do.

    `notes` are warnings about the file that this one was made of.
    """
    check_packed_file(path)
    try:
        "".encode(keys.encoding or "utf-8")
    except (LookupError, ValueError):
        raise BadInput(f"log.encoding: found {keys.encoding!r}, expected an encoding such as cp1252") from None
    first_lines: list[str] = []
    for line in islice(_lines(path, keys), MOST_LINES_AROUND):
        if sum(map(len, first_lines)) > MAX_LINE:
            break
        first_lines.append(line)
    if not keys.header and is_echo(first_lines):
        return echo_table(_lines(path, keys), matcher)
    header = header_of(first_lines, keys.header, matcher)
    return CsvTable(title, header.headings, header, path, keys, notes)


@dataclass
class CsvTable:
    """A text file whose header has been found."""

    title: str
    headings: list[str]
    header: Header
    path: Path
    keys: LogKeys
    notes: Sequence[str]

    def read(self, selection: Selection) -> Cells:
        """The selected columns."""
        converter = Numbers(self.keys.decimal)
        body = Body(_blocks(self.path, self.keys, self.header.lines), self.header, selection, converter)
        with tempfile.TemporaryDirectory() as scratch:
            table = Path(scratch, "table.csv")
            try:
                with table.open("w", encoding="utf-8", newline="") as stream:
                    body.copy_to(stream)
            except OSError as error:
                raise BadInput(f"its rows cannot be copied to {scratch} ({error.strerror})") from None
            if not body.lines:
                raise BadInput("found a header but no rows of data")
            frame = _read_csv(table, self.header, converter.decimal, selection, body.has_iso_times)
        columns = {int(name): _column(series, converter.decimal) for name, series in frame.items()}
        cells = Cells(self.headings, columns, np.concatenate(body.lines), dict(enumerate(body.units)), converter)
        cells.notes += self.notes
        if body.footer:
            cells.note_unread(f"the text from line {body.footer[0][0]} on was taken for a footer")
        return cells


def _read_csv(table: Path, header: Header, decimal: str | None, selection: Selection, has_iso_times: bool) -> Any:
    """A DataFrame of the selected columns, each named by its index."""
    import pandas as pd

    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)  # older ones may be wrong in the last digit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about columns that mix numbers and words, or time zones
        return pd.read_csv(
            table,
            sep=header.separator,
            decimal=decimal or ".",
            names=list(map(str, range(len(header.headings)))),
            usecols=selection.columns,
            dtype={str(column): object for column in selection.texts} or None,
            parse_dates=[str(selection.time)] if has_iso_times else False,
            date_format="ISO8601",
            keep_default_na=False,
            na_values=[""] if selection.texts else ["", "nan", "NaN", "NA"],  # a long table may have such a name
            skipinitialspace=True,
            **({} if is_exact else {"float_precision": "round_trip"}),
        )


def _column(series: Any, decimal: str | None) -> Array:
    """Where pandas read only some cells of a column, all are text again."""
    cells = frame_column(series)
    if cells.dtype != object or set(map(type, cells)) == {str}:
        return cells
    return np.array([as_text(cell, decimal) for cell in cells], dtype=object)


def _blocks(path: Path, keys: LogKeys, skipped: int = 0) -> Iterator[str]:
    """The text after the first `skipped` lines, in blocks of whole lines."""
    with open_unpacked(path) as stream, progress_bar(path, path.stat().st_size) as show:
        for line, block in text_blocks(stream, keys.encoding or "utf-8", MAX_LINE, _STATE_THE_ENCODING):
            show(os.lseek(stream.fileno(), 0, os.SEEK_CUR))
            if line <= skipped:
                block = "".join(islice(io.StringIO(block), skipped - line + 1, None))
            if block:
                yield block


def _lines(path: Path, keys: LogKeys) -> Iterator[str]:
    return (line for block in _blocks(path, keys) for line in io.StringIO(block))
