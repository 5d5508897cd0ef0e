"""Finding the rows of data below a CSV file's header, among comments, units and a footer."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.csv.header import MOST_LINES_AROUND, Header, csv_reader, is_filled
from dhinf_ros._logs.tables.cells import Selection
from dhinf_ros._logs.tables.numerals import BLANKS, SWITCHES, Numbers, has_number
from dhinf_ros._logs.time.candidates import TIME_LIKE
from dhinf_ros._logs.time.units import ISO_STAMP

NumberedRow = tuple[int, list[str]]
_UNKNOWN = {*BLANKS, "inf", "-inf"}
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count|"
    r"st(an)?d(ard)?\.? ?(dev(iation)?)?)\W*",
    re.IGNORECASE,
)


class Body:
    """Picks the rows of data out of `blocks`, which hold the whole lines below the header.

    A row that stands in the place of a sample but gives none becomes a blank one, so that no transition bridges it.

    Attributes:
        lines: the line in the file of each row so far, as an array for each block.
        has_iso_times: whether each row that was looked at has a date and time in the form of ISO 8601.
        units: the first row of text between the header and the data.
        footer: the rows of text since the last row of data. They count as data if more data follow.
    """

    def __init__(self, blocks: Iterator[str], header: Header, selection: Selection, converter: Numbers) -> None:
        self.lines: list[Array] = []
        self.has_iso_times = selection.time is not None
        self.units: list[str] = []
        self.footer: list[NumberedRow] = []
        self._blocks = blocks
        self._header = header
        self._selection = selection
        self._converter = converter
        self._line = header.lines
        self._started = False
        self._timed = False
        self._probes = sorted(selection.numbers)[:1] or selection.others
        self._needed = max([*selection.numbers, *selection.texts, selection.time or 0]) + 1

    def copy_to(self, table: TextIO) -> None:
        """Write the rows of data to `table`, and let them settle the decimal mark."""
        writer = csv.writer(table, delimiter=self._header.separator, quoting=csv.QUOTE_ALL)
        columns = self._selection.numbers or self._selection.others
        for block in self._blocks:
            if count := self._count_if_plain(block):
                self.lines.append(self._line + 1 + np.arange(count))
                self._line += count
                table.write(block)
            elif numbered := list(self._data(self._rows(block))):
                lines, rows = zip(*numbered, strict=True)
                self.lines.append(np.array(lines))
                self._converter.settle_decimal_mark(row[column] for row in rows for column in columns)
                self.has_iso_times &= all(ISO_STAMP.fullmatch(row[self._selection.time or 0]) for row in rows)
                writer.writerows(rows)

    def _count_if_plain(self, block: str) -> int:
        """The number of lines if `_data` would keep each as it is, and else 0. Most of a large file is so."""
        separator = self._header.separator
        may_show_mark = self._converter.decimal is None and separator != "," and "," in block
        is_under_way = self._started and not self.footer and self._timed == (self._selection.time is not None)
        if may_show_mark or not is_under_way or separator == " " or not block.endswith("\n"):
            return 0
        # Without the cells' content and their pairs of quotes, every line must be the same run of separators.
        content = bytes.maketrans(b"", b"").translate(None, f'{separator}"\n'.encode())
        outline = block.encode().translate(None, content).replace(b'""', b"").decode()
        width = outline.index("\n") + 1
        count = len(outline) // width
        if outline != f"{separator * (width - 1)}\n" * count or width < self._needed:
            return 0
        if (extra := width - len(self._header.headings)) > 0 and block.count(f"{separator * extra}\n") < count:
            return 0
        # No line may be a comment, and the cells by which `_is_data` judges must start as numbers do.
        columns = {self._selection.time or 0} if self._timed else {0, *self._probes[:1]}
        cell = f"[^{separator}]*[{separator}]"
        numeric = "".join(rf'(?={cell * column} *"?[-+.]?\d)' for column in columns)
        return 0 if re.search(rf"\n(?!\Z|(?![#/\x1a]){numeric})", "\n" + block) else count

    def _rows(self, block: str) -> Iterator[NumberedRow]:
        """The filled rows of `block`. A quoted cell that is open at its end draws in the next block."""
        waiting = deque(io.StringIO(block))

        def lines() -> Iterator[str]:
            while waiting:
                self._line += 1
                yield waiting.popleft()
                if not waiting:
                    waiting.extend(io.StringIO(next(self._blocks, "")))

        try:
            for row in csv_reader(lines(), self._header.separator):
                if is_filled(row):
                    yield self._line, row
                if not waiting:
                    return
        except csv.Error as error:
            raise BadInput(f"line {self._line}: {error}; look above it for a quote that is not closed") from None

    def _data(self, rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
        """The rows of data among `rows`, each as wide as the header."""
        headings = self._header.headings
        width = len(headings)
        blank = [""] * width
        signals = self._selection.numbers
        for line, cells in rows:
            is_comment = cells[0].startswith("#") and cells[0].casefold() not in BLANKS
            if any(map(str.strip, cells[width:])) and not is_comment:
                raise BadInput(
                    f"line {line}: found {len(cells)} cells under {width} headings; "
                    "with decimal commas, use another separator or quote the numbers"
                )
            row = (cells + blank)[:width]
            is_cut = len(cells) < self._needed  # perhaps within a number
            is_data = self._is_data(row, is_comment)
            if is_data:
                self._started = True
                self.footer.append((line, blank if is_cut else row))
            elif is_comment:
                if not self._timed and signals and all(has_number(row[column]) for column in signals):
                    yield line, blank  # a sample that was commented out, and no clock to show it
            elif not self._started and not any(map(has_number, row)):
                self.units = self.units or row
            else:
                is_header = list(map(str.strip, row)) == headings
                is_summary = not self._timed and _SUMMARY.fullmatch(row[0])
                self.footer.append((line, blank if is_cut or is_header or is_summary else row))
            if is_data or len(self.footer) > MOST_LINES_AROUND:
                yield from self.footer
                self.footer.clear()

    def _is_data(self, row: list[str], is_comment: bool) -> bool:
        """Judge by the time once a row has shown one, and else by the first signal."""
        time = self._selection.time
        if time is not None and TIME_LIKE.search(row[time]) and not (is_comment and time == 0):
            self._timed = True
            return True
        if is_comment:
            return False
        if self._timed:
            return not row[time or 0].strip()
        if _SUMMARY.fullmatch(row[0]):
            return False
        probes = [row[column].strip().casefold() for column in self._probes]
        if any(TIME_LIKE.match(cell) or cell in SWITCHES for cell in probes):
            return self._started or any(map(has_number, row))
        return _UNKNOWN.issuperset(probes) and any(has_number(row[column]) for column in self._selection.numbers)
