"""The fast way through a CSV file: pandas reads a block of lines, if it is so plain that it has only one reading."""

import io
import warnings
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.cells import Selection
from dhinf_ros._logs.csv_header import Header
from dhinf_ros._logs.csv_numbers import Numbers
from dhinf_ros._logs.time_values import TIME_LIKE

_SPECIAL = ("#", "\0", "\x1a")
_BLANKS = ["", "nan", "NaN", "NA", "N/A", "null"]


def read_block(block: str, header: Header, selection: Selection, converter: Numbers) -> dict[int, Array] | None:
    """The selected columns of `block`, with a row for each of its lines, or None if its rows need a closer look."""
    if header.separator == " " or any(mark in block for mark in _SPECIAL) or ("/" in block and "//" in block):
        return None
    data = block.encode(errors="replace")
    characters = np.frombuffer(data, np.uint8)
    rows = np.count_nonzero(characters == ord("\n")) + (0 if block.endswith("\n") else 1)
    separators = np.count_nonzero(characters == ord(header.separator))
    frame = _frame(data, header.separator, selection, converter.decimal)
    # pandas refuses a row that is longer than the first, and the count of separators shows one that is shorter.
    if frame is None or len(frame) != rows or separators != rows * (frame.shape[1] - 1):
        return None
    selected = [*selection.numbers, *selection.texts, *selection.others]
    if frame.shape[1] <= max(selected) or frame.iloc[:, len(header.headings) :].notna().any(axis=None):
        return None
    columns = {column: _column(frame[column]) for column in selected}
    if any(columns[column].dtype.kind != "f" for column in selection.numbers):
        return None
    if not _all_are_data(frame, columns, selection):
        return None
    if converter.decimal is None and any(np.any(np.modf(columns[column])[0] > 0) for column in selection.numbers):
        converter.decimal = "."
    return columns


def _frame(data: bytes, separator: str, selection: Selection, decimal: str | None) -> Any:
    import pandas as pd

    options = {}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # older ones round the last digit wrongly by default
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.read_csv(
                io.BytesIO(data),
                sep=separator,
                header=None,
                decimal=decimal or ".",
                dtype=dict.fromkeys(selection.texts, object),
                keep_default_na=False,
                na_values=dict.fromkeys((*selection.numbers, *selection.others), _BLANKS),
                skipinitialspace=True,
                low_memory=False,
                **options,
            )
    except (ValueError, OverflowError):
        return None


def _column(series: Any) -> Array:
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float)
    return series.fillna("").astype(str).to_numpy(dtype=object)


def _all_are_data(frame: Any, columns: dict[int, Array], selection: Selection) -> bool:
    """Whether every row has a time, or with no time column its first cell is a number."""
    first = frame[0] if selection.time is None else frame[selection.time]
    if first.dtype.kind in "iuf":
        return not first.isna().any()
    if selection.time is None:
        return False
    # A footer would be last, and other text among the times is refused when they are read.
    times = columns[selection.time]
    return bool(TIME_LIKE.search(times[-1])) and not np.any(times == "")
