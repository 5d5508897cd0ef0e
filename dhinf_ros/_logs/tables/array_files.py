"""Files of named arrays as tables: MATLAB's .mat and numpy's .npz."""

import pickle
import struct
import subprocess
import sys
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._files import PIECE
from dhinf_ros._logs.tables import mat_process
from dhinf_ros._logs.tables.cells import ArrayTable
from dhinf_ros._logs.time.candidates import Trust, time_candidates
from dhinf_ros._logs.unpacking import require_table_size

Variables = dict[str, Array]
"""Arrays by name. A field of a struct is named `struct/field`."""

_FEWEST_SAMPLES = 20
"""A shorter vector is more likely a list of settings than a signal."""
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
    with path.open("rb") as stream:
        _check_mat_size(stream)
    with path.open("rb") as stream:
        done = subprocess.run([sys.executable, mat_process.__file__], stdin=stream, capture_output=True, check=False)
    if done.returncode:
        complaints = done.stderr.decode(errors="backslashreplace").splitlines()
        raise ValueError(complaints[-1] if complaints else "scipy's reader crashed")
    content = pickle.loads(done.stdout)
    return named_arrays({name: value for name, value in content.items() if not name.startswith("__")})


def named_arrays(content: dict[str, Any]) -> Variables:
    """The arrays among a file's variables, in which a struct is a dictionary, and an array of structs a list."""
    return dict(_flattened("", content))


def variable_tables(variables: Variables, header: list[str] | None) -> list[ArrayTable]:
    """A table for each length of array, and for each struct that has its own time.

    The columns of a matrix are `name[0]` and so on, unless `header` or a list of names in the file fits its width.
    """
    title = _only_struct(variables)
    columns = _columns({name.removeprefix(f"{title}/"): value for name, value in variables.items()}, header)
    if not columns:
        raise BadInput("found no array of numbers; save a MATLAB table with table2struct(T, 'ToScalar', true)")
    candidates = time_candidates([name for name, _ in columns])
    clocks = [columns[one.columns[0]] for one in candidates if one.trust <= Trust.LIKELY]
    timed = {(_struct_of(name), len(value)) for name, value in clocks}
    groups: dict[tuple[str, int], list[tuple[str, Array]]] = defaultdict(list)
    for name, value in columns:
        holder = _struct_of(name)
        while holder and (holder, len(value)) not in timed:
            holder = _struct_of(holder)
        groups[holder, len(value)].append((name, value))
    return [
        ArrayTable([name for name, _ in group], [value for _, value in group], holder or title)
        for (holder, _), group in groups.items()
    ]


def _columns(variables: Variables, header: list[str] | None) -> list[tuple[str, Array]]:
    vectors = [value for value in variables.values() if value.ndim == 1]
    lengths = {len(vector) for vector in vectors if vector.dtype.kind not in "OSU"}
    lists = [header] if header else [vector.astype(str).tolist() for vector in vectors if vector.dtype.kind in "OU"]
    matrices = sum(value.ndim == 2 for value in variables.values())
    columns: list[tuple[str, Array]] = []
    for name, value in variables.items():
        if value.ndim == 1:
            columns.append((name, value))
        elif value.ndim == 2:
            matrix = _samples_first(value, lengths)
            fitting = [names for names in lists if len(names) == matrix.shape[1]]
            numbered = [f"{name}[{index}]" for index in range(matrix.shape[1])]
            columns += zip(fitting[0] if matrices == len(fitting) == 1 else numbered, matrix.T, strict=True)
    return [(name, value) for name, value in columns if len(value) > 1]


def _struct_of(name: str) -> str:
    return name.rpartition("/")[0]


def _only_struct(variables: Variables) -> str:
    """The name of the struct that holds everything, if there is one."""
    tops = {name.partition("/")[0] if "/" in name else "" for name in variables}
    return tops.pop() if len(tops) == 1 else ""


def _samples_first(matrix: Array, lengths: set[int]) -> Array:
    """Turn a matrix so that its rows are samples: its longer side, unless only the other fits the longest vector."""
    tall = matrix if len(matrix) >= len(matrix.T) else matrix.T
    if len(tall) > len(tall.T) == max(lengths, default=0) > _FEWEST_SAMPLES:
        return tall.T
    return tall


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    fields = _by_label(value) if isinstance(value, dict) else {}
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


def _by_label(struct: dict[str, Any]) -> dict[str, Any]:
    """Simulink saves a list of `signals`, each with its `values` and a `label`, which then names them too."""
    signals = struct.get("signals")
    signals = [signals] if isinstance(signals, dict) else signals
    if not (isinstance(signals, list) and all(isinstance(one, dict) and "values" in one for one in signals)):
        return struct
    labels = [one["label"].strip("<> ") if isinstance(one.get("label"), str) else "" for one in signals]
    distinct = {label for label in labels if label and labels.count(label) == 1 and label not in struct}
    return struct | {label: one["values"] for label, one in zip(labels, signals, strict=True) if label in distinct}


def _check_mat_size(stream: BinaryIO) -> None:
    """Count what the file's compressed variables unpack to, as scipy would unpack any amount."""
    order = "<" if stream.read(_MAT_HEADER).endswith(b"IM") else ">"
    size = 0
    layout = struct.Struct(f"{order}II")
    while len(tag := stream.read(layout.size)) == layout.size:
        kind, length = layout.unpack(tag)
        end = stream.tell() + length
        unpacker = zlib.decompressobj()
        while kind == _MAT_COMPRESSED and not unpacker.eof:
            packed = unpacker.unconsumed_tail or stream.read(min(PIECE, end - stream.tell()))
            if not packed:
                break
            size += len(unpacker.decompress(packed, PIECE))
            require_table_size(size)
        stream.seek(end)
