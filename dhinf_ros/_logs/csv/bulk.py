"""The fast way through a CSV file: pandas reads lines that are so plain that they have only one reading."""

import io
import mmap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.csv.header import Header
from dhinf_ros._logs.tables.cells import Selection
from dhinf_ros._logs.tables.frames import frame_column
from dhinf_ros._logs.tables.numerals import Numbers
from dhinf_ros._logs.time.candidates import TIME_LIKE

_BLANKS = ["", "nan", "NaN", "NA"]
_CACHED = 1 << 18
"""Bytes that are compared at a time, so that the result stays in the processor's cache."""


@dataclass(frozen=True)
class BulkReader:
    """Reads the selected columns, with a row for each line. Its methods give None if the rows need a closer look."""

    header: Header
    selection: Selection
    converter: Numbers

    def block(self, text: str) -> dict[int, Array] | None:
        """The columns of some whole lines."""
        data = text.encode(errors="replace")
        return self._columns(io.BytesIO(data), data, 0, {})

    def file(self, path: Path, skipped: int, iso_dates: bool) -> dict[int, Array] | None:
        """The columns of a UTF-8 file after `skipped` lines. Given a path, pandas may use several cores."""
        options: dict[str, Any] = {"skiprows": skipped, "compression": None}
        if iso_dates:
            options |= {"parse_dates": [self.selection.time], "date_format": "ISO8601"}
        with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            start = 0
            for _ in range(skipped):
                start = data.find(b"\n", start) + 1
            return self._columns(path.absolute(), data, start, options)

    def _columns(self, source: Any, data: Any, start: int, options: dict[str, Any]) -> dict[int, Array] | None:
        """`data` holds the bytes of `source`, in which the rows begin at `start`."""
        if self.header.separator == " " or data.find(b"\0", start) >= 0:
            return None
        frame = self._frame(source, options)
        selected = [*self.selection.numbers, *self.selection.texts, *self.selection.others]
        if frame is None or frame.shape[1] <= max(selected) or not self._has_a_row_a_line(frame, data, start):
            return None
        if any(frame[column].dtype.kind not in "iuf" for column in self.selection.numbers):
            return None
        if any(map(_is_mixed, (frame[column] for column in selected))) or not self._all_are_data(frame, data, start):
            return None
        columns = {column: frame_column(frame[column]) for column in selected}
        numbers = (columns[column] for column in self.selection.numbers)
        if self.converter.decimal is None and any(np.any(np.modf(values)[0] > 0) for values in numbers):
            self.converter.decimal = "."
        return columns

    def _frame(self, source: Any, options: dict[str, Any]) -> Any:
        import pandas as pd

        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # older ones may be wrong in the last digit
            options = options | {"float_precision": "round_trip"}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about columns of mixed types, which are found out later
                return pd.read_csv(
                    source,
                    sep=self.header.separator,
                    header=None,
                    decimal=self.converter.decimal or ".",
                    dtype=dict.fromkeys(self.selection.texts, object) or None,
                    keep_default_na=False,
                    na_values=[""] if self.selection.texts else _BLANKS,
                    skipinitialspace=True,
                    **options,
                )
        except (ValueError, OverflowError):
            return None

    def _has_a_row_a_line(self, frame: Any, data: Any, start: int) -> bool:
        lines = _count(data, start, "\n") + (0 if data[-1:] == b"\n" else 1)
        if len(frame) != lines or frame.iloc[:, len(self.header.headings) :].notna().any(axis=None):
            return False
        # pandas refuses a row that is longer than the first, but fills a shorter one with blanks.
        if not frame.iloc[:, -1].hasnans:
            return True
        return _count(data, start, self.header.separator) == lines * (frame.shape[1] - 1)

    def _all_are_data(self, frame: Any, data: Any, start: int) -> bool:
        """Whether every row has a time, or with no time column a number in its first cell, and none is a comment."""
        if frame[0].dtype.kind not in "iufM" and any(data.find(mark, start) >= 0 for mark in (b"#", b"//", b"\x1a")):
            return False
        times = frame[self.selection.time or 0]
        if times.hasnans:
            return False
        if times.dtype.kind in "iufM":
            return True
        # A footer would be last, and other text among the times is refused when they are read.
        return self.selection.time is not None and bool(TIME_LIKE.search(str(times.iloc[-1])))


def _is_mixed(series: Any) -> bool:
    """Whether pandas turned some cells of a column of text into numbers."""
    from pandas.api.types import infer_dtype

    return series.dtype == object and infer_dtype(series) not in ("string", "empty")


def _count(data: Any, start: int, character: str) -> int:
    codes = np.frombuffer(data, np.uint8)
    places = range(start, len(codes), _CACHED)
    return sum(int(np.count_nonzero(codes[place : place + _CACHED] == ord(character))) for place in places)
