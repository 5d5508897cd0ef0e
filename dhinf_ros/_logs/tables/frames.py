"""A pandas DataFrame, or a Parquet file, as a table."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.cells import ArrayTable
from dhinf_ros._logs.tables.extras import library
from dhinf_ros._logs.unpacking import require_table_size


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
    if series.dtype == np.float64:
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind in "mM":
        return series.to_numpy()
    return np.where(np.asarray(series.isna()), "", series.to_numpy(dtype=object))
