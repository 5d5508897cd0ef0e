"""Files of named arrays as tables: MATLAB's .mat and numpy's .npz."""

import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.cells import ArrayTable
from dhinf_ros._logs.extras import library
from dhinf_ros._logs.time_headings import Trust, time_candidates
from dhinf_ros._logs.unpacking import PIECE, require_table_size

Variables = dict[str, Array]
"""Arrays by name. A field of a struct is named `struct/field`."""

_MAT_HEADER = 128
_MAT_COMPRESSED = 15


def npz_variables(path: Path) -> Variables:
    """The arrays of a .npz file. Arrays of objects are left out, since to unpickle them would run code."""
    variables: Variables = {}
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                value = archive[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
            else:
                variables.update(_flattened(name, value))
    return variables


def mat_variables(path: Path) -> Variables:
    """The arrays of a .mat file before version 7.3."""
    from scipy.io import loadmat

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are left out
        _check_mat_size(stream)
        stream.seek(0)
        content = loadmat(stream, simplify_cells=True)
    return dict(_flattened("", {name: value for name, value in content.items() if not name.startswith("__")}))


def hdf5_variables(path: Path) -> Variables:
    """The numeric arrays of a .mat file of version 7.3, which is HDF5."""
    h5py = library("h5py", "a MATLAB 7.3 file")
    datasets = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.external or item.is_virtual:
            return
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        is_numeric = kind.startswith(("double", "single", "logical", "int", "uint"))
        if is_numeric and item.dtype.kind in "biuf" and "MATLAB_empty" not in item.attrs:
            datasets[name] = item

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        require_table_size(sum(8 * int(item.size or 0) for item in datasets.values()))
        return {name: np.squeeze(item[()]).T for name, item in datasets.items()}  # MATLAB stores columns first


def variable_tables(variables: Variables, header: list[str] | None) -> list[ArrayTable]:
    """A table for each length of array, and for each struct that has its own time.

    The columns of a matrix are `name[0]` and so on, unless `header` or a list of names in the file fits its width.
    """
    title = _only_struct(variables)
    variables = {name.removeprefix(f"{title}/"): value for name, value in variables.items()}
    lengths = {len(value) for value in variables.values() if value.ndim == 1 and value.dtype.kind not in "OSU"}
    lists = [value.astype(str).tolist() for value in variables.values() if value.ndim == 1 and value.dtype.kind in "OU"]
    matrices = [name for name, value in variables.items() if value.ndim == 2]
    columns: list[tuple[str, Array]] = []
    for name, value in variables.items():
        if value.ndim == 1:
            columns.append((name, value))
        elif value.ndim == 2:
            matrix = _samples_first(value, lengths)
            names = [one for one in ([header] if header else lists) if len(one) == matrix.shape[1]]
            if len(matrices) > 1 or len(names) != 1:
                names = [[f"{name}[{index}]" for index in range(matrix.shape[1])]]
            columns += zip(names[0], matrix.T, strict=True)
    columns = [(name, value) for name, value in columns if len(value) > 1]
    if not columns:
        raise BadInput("found no array of numbers; save a MATLAB table with table2struct(T, 'ToScalar', true)")
    clocks = [one for one in time_candidates([name for name, _ in columns]) if one.trust <= Trust.LIKELY]
    timed = {(_struct_of(columns[one.columns[0]][0]), len(columns[one.columns[0]][1])) for one in clocks}
    groups: dict[tuple[str, int], list[tuple[str, Array]]] = defaultdict(list)
    for name, value in columns:
        holder = _struct_of(name)
        while holder and (holder, len(value)) not in timed:
            holder = _struct_of(holder)
        groups[holder, len(value)].append((name, value))
    tables = []
    for (holder, length), group in groups.items():
        label = holder or title or (f"{length} rows" if len(groups) > 1 else "")
        tables.append(ArrayTable([name for name, _ in group], [value for _, value in group], label))
    return tables


def _struct_of(name: str) -> str:
    return name.rpartition("/")[0]


def _only_struct(variables: Variables) -> str:
    """The name of the struct that holds everything, if there is one."""
    tops = {name.partition("/")[0] if "/" in name else "" for name in variables}
    return tops.pop() if len(tops) == 1 else ""


def _samples_first(matrix: Array, lengths: set[int]) -> Array:
    """Turn a matrix so that its rows are samples: as many as some vector has, or else its longer side."""
    rows, columns = matrix.shape
    if (rows in lengths) != (columns in lengths) and min(rows, columns) in lengths and min(rows, columns) > 20:
        return matrix if rows in lengths else matrix.T
    return matrix if rows >= columns else matrix.T


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    fields = value if isinstance(value, dict) else {}
    if isinstance(value, np.ndarray) and value.dtype.names:
        if type(value) is not np.ndarray:  # an object of MATLAB's, such as a table
            return
        fields = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
        fields = {str(index): item for index, item in enumerate(value)}
    elif isinstance(value, np.ndarray) and (value.dtype.kind != "O" or all(isinstance(x, str) for x in value.flat)):
        yield name, np.squeeze(value)
    for field, item in fields.items():
        yield from _flattened(f"{name}/{field}" if name else field, item)


def _check_mat_size(stream: BinaryIO) -> None:
    """Count what the file's compressed variables unpack to, as scipy would unpack any amount."""
    order = "<" if stream.read(_MAT_HEADER).endswith(b"IM") else ">"
    size = 0
    while len(tag := stream.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end = stream.tell() + length
        unpacker = zlib.decompressobj()
        while kind == _MAT_COMPRESSED and not unpacker.eof:
            packed = unpacker.unconsumed_tail or stream.read(min(PIECE, end - stream.tell()))
            if not packed:
                break
            size += len(unpacker.decompress(packed, PIECE))
            require_table_size(size)
        stream.seek(end)
