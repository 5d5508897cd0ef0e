"""Excel workbooks. Each sheet is written out as text, so titles, units and footers are treated as in a CSV file."""

import csv
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.tables.extras import library
from dhinf_ros._logs.unpacking import require_table_size
from dhinf_ros._network.schema import LogKeys

_MOST_ROWS = 1 << 20


def sheets_as_csv(path: Path, keys: LogKeys, scratch: Path) -> Iterator[tuple[str, Path]]:
    """The name of each sheet, or of the one that `keys.sheet` names, and a UTF-8 file of it in `scratch`."""
    openpyxl = library("openpyxl", "an Excel file")
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as workbook:
            sheets = [sheet for sheet in workbook.worksheets if keys.sheet in (None, sheet.title)]
            if not sheets:
                raise BadInput(f"log.sheet: found '{keys.sheet}', expected one of {listing(workbook.sheetnames)}")
            written = 0
            for number, sheet in enumerate(sheets):
                file = scratch / f"sheet{number}.csv"
                written = _write_sheet(sheet, file, keys.decimal or ".", written)
                yield sheet.title, file


def _write_sheet(sheet: Any, file: Path, decimal: str, written: int) -> int:
    sheet.reset_dimensions()  # some programs state them wrongly
    with file.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        width = 0
        for row in islice(sheet.iter_rows(values_only=True), _MOST_ROWS):
            # A row ends at its last filled cell, but in a text file a short row is one that was cut.
            width = max(width, len(row))
            cells = [_text(cell, decimal) for cell in row] + [""] * (width - len(row))
            written += writer.writerow(cells if row else [])
            require_table_size(written)
    return written


def _text(cell: Any, decimal: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, float):
        text = repr(cell).replace(".", decimal)
        return text if "e" in text else text + "e0"  # so that 1.234 is never taken for a thousand and more
    return " ".join(str(cell).splitlines())
