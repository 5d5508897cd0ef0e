"""The careful way through a CSV file: row by row, telling data from comments, units and a footer."""

import re
from collections.abc import Iterable, Iterator

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.cells import Selection
from dhinf_ros._logs.tables.numerals import BLANKS, looks_numeric
from dhinf_ros._logs.time.values import TIME_LIKE

NumberedRow = tuple[int, list[str]]
_LONGEST_FOOTER = 100
_UNKNOWN = {*BLANKS, "inf", "-inf"}
_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count|"
    r"st(an)?d(ard)?\.? ?(dev(iation)?)?)\W*",
    re.IGNORECASE,
)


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
        if any(TIME_LIKE.match(row[column]) for column in self._probes):
            return self.started or any(map(looks_numeric, row))
        blank = all(row[column].strip().casefold() in _UNKNOWN for column in self._probes)
        return blank and any(looks_numeric(row[column]) for column in self._signals)
