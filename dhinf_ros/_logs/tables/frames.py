"""Tables that other libraries hold: DataFrames, Parquet files and Excel workbooks.

Each sheet is written out as text, so titles, units and footers are treated as in a CSV file.
"""

import csv
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._files import library
from dhinf_ros._logs.tables.cells import ArrayTable
from dhinf_ros._logs.unpacking import require_table_size
from dhinf_ros._network.schema import LogKeys

_MOST_ROWS = 1 << 20
# A formula that gives an empty text has the type "str", and is a blank on purpose.
_BARE_FORMULA = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


def is_frame(source: object) -> bool:
    """Whether `source` is a DataFrame. This does not import pandas."""
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def frame_table(frame: Any) -> ArrayTable:
    """The columns of a DataFrame, after its index unless that only numbers the rows from 0."""
    headings = []
    columns = []
    for level, name in enumerate(frame.index.names):
        values = frame_column(frame.index.get_level_values(level))
        counts_rows = frame.index.dtype.kind in "iu" and np.array_equal(values, np.arange(len(frame)))
        if name is not None:
            headings.append(str(name))
        elif not counts_rows:
            headings.append("time" if values.dtype.kind in "mM" else "")
        else:
            continue
        columns.append(values)
    for name, series in frame.items():
        levels = name if isinstance(name, tuple) else (name,)
        headings.append("/".join(str(level) for level in levels if not _is_unnamed(level)))
        columns.append(frame_column(series))
    if not columns:
        raise BadInput("found no columns")
    return ArrayTable(headings, columns)


def parquet_table(path: Path) -> ArrayTable:
    """The columns of a Parquet file. The fields of a struct are columns named `struct.field`."""
    parquet = library("pyarrow.parquet", "a Parquet file")
    with path.open("rb") as stream:
        metadata = parquet.read_metadata(stream)
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
        require_table_size(sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks))
        # A dictionary keeps a long text that many rows repeat from being unpacked for each of them.
        texts = sorted({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
        table = parquet.ParquetFile(stream, read_dictionary=texts).read(use_threads=False)
    while (flat := table.flatten()).column_names != table.column_names:
        table = flat
    return frame_table(table.to_pandas(use_threads=False))


def _is_unnamed(level: object) -> bool:
    return str(level) == "" or str(level).startswith("Unnamed: ")


def frame_column(series: Any) -> Array:
    """A Series or an index as floats, numpy's dates or durations, or objects with "" for a blank."""
    if getattr(series.dtype, "tz", None) is not None:
        return series.array.tz_convert(None).to_numpy()
    if series.dtype == np.float64 or series.dtype.kind in "mM":
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.asarray(series.isna()), "", series.to_numpy(dtype=object))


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


def formulas_without_values(path: Path) -> list[str]:
    """A warning if the workbook has any. A script leaves them so, and only a spreadsheet program works them out."""
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")]
        cells = [cell.decode() for name in sheets for cell in _BARE_FORMULA.findall(archive.read(name))]
    if not cells:
        return []
    return [
        f"{len(cells)} cell(s), the first {cells[0]}, hold a formula with no stored value and count as blank; open the "
        "file in a spreadsheet program and save it"
    ]


def _write_sheet(sheet: Any, file: Path, decimal: str, written: int) -> int:
    sheet.reset_dimensions()  # some programs state them wrongly
    with file.open("w", encoding="utf-8", newline="") as stream:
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
