"""MATLAB's .mat files of version 7.3, which are HDF5: numbers, structs, lists of names, dates and durations.

An object such as a `datetime` is only a number in its variable. Its properties are in a list of cells, whose first
one is an index of all objects. The library that reads those needs a newer numpy than ROS distributions have.
"""

import io
import struct
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._files import library
from dhinf_ros._logs.tables.array_files import Variables, named_arrays
from dhinf_ros._logs.unpacking import require_table_size

_NUMERIC = ("double", "single", "logical", "int", "uint")
_DEEPEST = 16  # references may form a loop
_MOST_CELLS = 100_000
_CELL_BYTES = 1000  # what following one reference counts as, so that the limit on size also limits the time
_FIRST_VALUE = 2  # the cell that holds the properties' value of number 0
_IN_A_CELL = 1
_INDEX_HEADER = "<8x4I16x"
_OBJECT = "<12x2I4x"  # which of the saved lists of properties is the object's, or else which of the plain ones


def hdf5_variables(path: Path) -> Variables:
    """The arrays of the file. What is no signal, time or list of names is left out."""
    h5py = library("h5py", "a MATLAB 7.3 file")
    with h5py.File(path, "r") as file:
        return named_arrays(_Reader(h5py, file).value(file, 0))


class _Reader:
    def __init__(self, h5py: Any, file: Any) -> None:
        self._h5py = h5py
        self._file = file
        self._bytes = 0

    def value(self, item: Any, depth: int) -> Any:
        """As scipy gives it for an older file, or None."""
        if depth > _DEEPEST:
            return None
        if isinstance(item, self._h5py.Group):
            return self._struct(item, depth)
        if not isinstance(item, self._h5py.Dataset) or item.external or item.is_virtual or "MATLAB_empty" in item.attrs:
            return None
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if item.dtype == self._h5py.ref_dtype:
            references = self._read(item).ravel().tolist() if item.size <= _MOST_CELLS else []
            cells = [self.value(self._file[reference], depth + 1) for reference in references]
            are_names = cells and all(isinstance(one, str) for one in cells)
            return np.array(cells, dtype=object) if are_names else cells
        if kind == "char":
            rows = ["".join(map(chr, row)).rstrip() for row in np.atleast_2d(self._read(item)).tolist()]
            return rows[0] if len(rows) == 1 else np.array(rows, dtype=object)
        if kind in ("datetime", "duration", "string"):
            return self._object(kind, int(self._read(item).ravel()[-2]))
        return np.squeeze(self._read(item)) if kind.startswith(_NUMERIC) and item.dtype.kind in "biuf" else None

    def _struct(self, group: Any, depth: int) -> Any:
        """In an array of structs, each field is a list of references with no class."""
        hard = [name for name in group if isinstance(group.get(name, getlink=True), self._h5py.HardLink)]
        items = {name: group[name] for name in hard if not name.startswith("#")}
        fields = {name: self.value(item, depth + 1) for name, item in items.items()}
        listed = [getattr(item, "dtype", None) == self._h5py.ref_dtype for item in items.values()]
        if fields and all(listed) and not any("MATLAB_class" in item.attrs for item in items.values()):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields

    def _read(self, item: Any) -> Array:
        self._bytes += 8 * int(item.size or 0) + _CELL_BYTES
        require_table_size(self._bytes)
        return np.asarray(item[()]).T  # MATLAB stores columns first

    def _object(self, kind: str, number: int) -> Array | None:
        properties = self._properties(number)
        if kind == "string":
            return _strings(properties["any"].ravel()) if "any" in properties else None
        counts = properties.get("data" if kind == "datetime" else "millis")
        if counts is None:
            return None
        milliseconds = np.squeeze(counts["real"] + counts["imag"] if counts.dtype.names else counts)
        spans = np.where(np.isfinite(milliseconds), np.round(1e3 * milliseconds), np.nan).astype("timedelta64[us]")
        return np.asarray(np.datetime64(0, "us") + spans if kind == "datetime" else spans)

    @cached_property
    def _cells(self) -> Array:
        return self._read(self._file["#subsystem#/MCOS"]).ravel()

    def _properties(self, number: int) -> dict[str, Array]:
        """Of the object with this number. The index has a header, names, and tables at the offsets in its header."""
        index = io.BytesIO(self._read(self._file[self._cells[0]]).tobytes())

        def unpack(layout: str) -> tuple[int, ...]:
            return struct.unpack(layout, index.read(struct.calcsize(layout)))

        names_end, saved_at, objects_at, plain_at = unpack(_INDEX_HEADER)
        names = ["", *index.read(names_end - index.tell()).decode().split("\0")]
        index.seek(objects_at + number * struct.calcsize(_OBJECT))
        saved, plain = unpack(_OBJECT)
        index.seek(saved_at if saved else plain_at)
        for _ in range((saved or plain) + 1):
            (count,) = unpack("<I")
            triples = [unpack("<III") for _ in range(count)]
            if count % 2 == 0:  # each list is padded to an even number of words
                unpack("<I")
        return {
            names[name]: self._read(self._file[self._cells[_FIRST_VALUE + value]])
            for name, where, value in triples
            if where == _IN_A_CELL
        }


def _strings(words: Array) -> Array:
    """From 64-bit words: a version, the shape, each string's length, and then all their UTF-16 characters."""
    first = 2 + int(words[1])
    count = int(np.prod(words[2:first]))
    lengths = words[first : first + count].astype(np.int64).clip(0)  # a missing string has the length -1
    text = words[first + count :].tobytes()
    ends = (2 * np.cumsum(lengths)).tolist()
    return np.array([text[start:end].decode("utf-16-le") for start, end in zip([0, *ends], ends, strict=False)], object)
