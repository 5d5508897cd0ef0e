"""Reading and writing a CSV log."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import TextIO

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._files import checked_size, detect_encoding, open_text, write_text
from dhinf_ros._logs.csv_columns import Columns, match_columns, unit_of
from dhinf_ros._logs.csv_numbers import BLANKS, NotANumber, Numbers, looks_numeric
from dhinf_ros._logs.csv_times import from_text, in_seconds
from dhinf_ros._logs.progress import reading
from dhinf_ros._logs.table import from_table
from dhinf_ros._logs.transitions import Log, unbroken
from dhinf_ros._network.model import Network

MAX_BYTES = 8 << 30
MAX_LINE = 16 << 20
_HEADER_WITHIN = 100
_SEPARATORS = ",;\t| "
_CHUNK_CELLS = 200_000
_NumberedRow = tuple[int, list[str]]


def write_csv(log: Log, sample_time: float, path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *("/".join(signal) for signal in log.signals)])
    writer.writerows([f"{k * sample_time:.12g}", *row.tolist()] for k, row in enumerate(log.values.T))
    write_text(path, text.getvalue())


def read_csv(path: Path, network: Network) -> Log:
    size = checked_size(path, MAX_BYTES)
    encoding = network.keys.log.encoding or detect_encoding(path)
    try:
        with open_text(path, encoding) as stream, reading(path, size) as show:
            table = _Table(network, *_find_header(_lines(stream), network))
            while table.read_chunk():
                show(os.lseek(stream.fileno(), 0, os.SEEK_CUR))
        return table.log()
    except (UnicodeError, LookupError):
        raise BadInput(f"{path}: cannot be read as {encoding} text; expected a CSV file, or set log.encoding") from None
    except (BadInput, csv.Error) as error:
        raise BadInput(f"{path}: {error}") from None


def _lines(stream: TextIO) -> Iterator[str]:
    while line := stream.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise BadInput(f"a line is longer than the limit of {MAX_LINE >> 20} MiB")
        if "\0" in line and "\0" in (line := line.rstrip("\0")):
            raise BadInput("found binary data, expected a CSV file or a rosbag2; export a spreadsheet as CSV")
        yield line


def _rows(lines: Iterable[str], separator: str, first: int) -> Iterator[_NumberedRow]:
    reader = csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    for row in reader:
        if row and (row[0] or any(map(str.strip, row))) and not row[0].startswith(("//", "\x1a")):
            yield first + reader.line_num, row


def _find_header(lines: Iterator[str], network: Network) -> tuple[Columns, Iterator[_NumberedRow]]:
    """The header is the first line that names every signal, under any separator."""
    stated, best, numeric = network.keys.log.header, None, 0
    for number, line in enumerate(islice(lines, _HEADER_WITHIN)):
        for separator in [mark for mark in _SEPARATORS if mark in line.strip()] or [","]:
            for _, row in _rows([line], separator, 0):
                is_data = 2 * sum(map(looks_numeric, row[:10])) > len(row[:10])
                if stated and is_data and len(row) >= len(stated) and any(row[len(stated) - 1 : len(stated)]):
                    if any(row[len(stated) :]):
                        continue
                    columns = match_columns(network, stated)
                    columns.require_all(network)
                    return columns, _rows(chain([line], lines), separator, number)
                numeric += is_data
                columns = match_columns(network, row)
                if not columns.missing:
                    columns.require_all(network)
                    return columns, _rows(lines, separator, number + 1)
                score = len(columns.signals), 0 if separator == " " else len(row)
                if (
                    (columns.signals or not is_data)
                    and not any(map(looks_numeric, row[:10]))
                    and (not best or score > best[0])
                ):
                    best = score, columns
        if numeric > 5:
            break
    if stated:
        raise BadInput(f"found no row of {len(stated)} numbers, which log.header expects")
    if best and (best[0][0] or best[0][1] > 1):
        best[1].require_all(network)
    raise BadInput(
        "found no header that names the signals; add one, or list the columns in order under log.header in the "
        "network file"
    )


@dataclass
class _Table:
    network: Network
    columns: Columns
    rows: Iterator[_NumberedRow]
    chunks: list[Array] = field(default_factory=list)
    stamps: list[str] = field(default_factory=list)
    lines: list[Array] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        keys = self.network.keys.log
        self.time = self.columns.time(keys.time_column)
        self.unit = keys.time_unit or (unit_of(self.columns.headings[self.time[-1]]) if self.time else "")
        self.wanted = [self.columns.signals[signal] for signal in self.network.signals]
        self.numbers = Numbers(keys.decimal)
        self.rows = self._data_rows(self.rows)

    def _data_rows(self, rows: Iterator[_NumberedRow]) -> Iterator[_NumberedRow]:
        """Drop comments, a row of units and a footer. A short row or a repeated header becomes a blank one."""
        headings, needed = self.columns.headings, max(self.wanted + self.time) + 1
        blank, started = [""] * len(headings), False
        text: list[_NumberedRow] = []
        for line, row in rows:
            if len(row) > len(headings) and any(map(str.strip, row[len(headings) :])) and not row[0].startswith("#"):
                raise BadInput(
                    f"line {line}: found {len(row)} cells under {len(headings)} headings; "
                    "with decimal commas, use another separator or quote the numbers"
                )
            first = row[self.time[0] if self.time and len(row) > self.time[0] else 0]
            if first[:1].isdigit() or re.search(r"^[^#a-zA-Z]*\d|\d:\d\d", first) or (not first.strip() and started):
                started = True
                yield from text
                text.clear()
                yield line, row if len(row) >= needed else blank
            elif row[0].startswith("#") and row[0].casefold() not in BLANKS:
                continue
            elif not started and not any(map(looks_numeric, row)):
                self.unit = self.unit or unit_of(f"({first.strip('()[] ')})") * bool(self.time)
            else:
                repeated = [cell.strip() for cell in row] == headings
                text.append((line, blank if repeated or len(row) < needed else row))
                if len(text) > _HEADER_WITHIN:
                    yield from text
                    text.clear()
        if text:
            self.notes.append(f"the text from line {text[0][0]} on was taken for a footer")

    def read_chunk(self) -> bool:
        chunk = list(islice(self.rows, 1 + _CHUNK_CELLS // len(self.columns.headings)))
        if not chunk:
            return False
        pick = itemgetter(*self.wanted)
        picked = (pick(row) for _, row in chunk)
        cells = list(chain.from_iterable(picked) if len(self.wanted) > 1 else picked)
        try:
            self.chunks.append(self.numbers.convert(cells).reshape(len(chunk), -1).T)
        except NotANumber as error:
            row, column = divmod(error.position, len(self.wanted))
            raise BadInput(
                f"line {chunk[row][0]}, column '{self.columns.headings[self.wanted[column]]}': {error}"
            ) from None
        self.lines.append(np.array([line for line, _ in chunk]))
        if self.time:
            self.stamps += [" ".join(row[column] for column in self.time) for _, row in chunk]
        return True

    def log(self) -> Log:
        if not self.chunks:
            raise BadInput("found a header but no rows of data")
        values = np.hstack(self.chunks)
        self.chunks.clear()
        if self.time:
            log = from_table(
                self.network, self._seconds(), values, sparse=self.columns.headings[self.time[0]] == "__time"
            )
        else:
            log = unbroken(self.network.signals, values)
            self.notes.append("there is no time column, so the rows were taken as consecutive samples")
        log.notes.extend(self.notes)
        return log

    def _seconds(self) -> Array:
        heading, sample_time = self.columns.headings[self.time[-1]], self.network.sample_time
        try:
            if len(self.time) == 2 and looks_numeric(last := self.stamps[0].split(" ")[-1]) and "." not in last[-5:-4]:
                self.stamps = [stamp.split(" ")[-1] for stamp in self.stamps]  # a date beside a count of seconds
            first = next((stamp for stamp in self.stamps if stamp.strip().casefold() not in BLANKS), "")
            if not looks_numeric(first) or re.fullmatch(r"\d\d?\.\d\d?\.\d+", first.strip()):
                return from_text(self.stamps, self.network.keys.log.day_first)
            stamps = self.numbers.convert(self.stamps)
        except NotANumber as error:
            raise BadInput(f"line {np.concatenate(self.lines)[error.position]}, column '{heading}': {error}") from None
        if not self.unit and heading.casefold() in ("", "unnamed: 0") and np.median(np.diff(stamps)) == 1:
            self.notes.append("the unnamed first column was taken as a count of samples")
            return stamps * sample_time
        return in_seconds(stamps, self.unit, sample_time)
