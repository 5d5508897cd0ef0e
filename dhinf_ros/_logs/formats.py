"""Telling a log's format from its first bytes, and opening the tables in it. Each library loads only when needed."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dhinf_ros._errors import BadInput, within
from dhinf_ros._files import checked_size
from dhinf_ros._logs import unpacking
from dhinf_ros._logs.csv.file import open_csv
from dhinf_ros._logs.tables import array_files
from dhinf_ros._logs.tables.cells import Table
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.frames import formulas_without_values, parquet_table, sheets_as_csv
from dhinf_ros._logs.tables.hdf5 import hdf5_variables
from dhinf_ros._logs.unpacking import checked_zip_members, starts_with
from dhinf_ros._network.schema import LogKeys

_BAG_ENDINGS = (".mcap", ".db3", ".zstd", ".zst", ".bag", ".bag.active", "metadata.yaml")
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

MatcherFor = Callable[[str], Matcher | None]
"""Gives the matcher for a sheet of this name, or None if the signals are not known."""


def is_bag(path: Path) -> bool:
    """Whether `path` names a bag. Raises `BadInput` if it names nothing."""
    if not path.exists():
        raise BadInput(f"{path}: no such file or folder")
    return path.is_dir() or path.name.endswith(_BAG_ENDINGS)


@contextmanager
def open_tables(path: Path, keys: LogKeys, matcher_for: MatcherFor) -> Iterator[list[Table]]:
    """The tables in a file that is no bag. Any `BadInput` while they are in use gets the file's name."""
    checked_size(path, unpacking.MAX_TABLE_BYTES)
    with within(f"{path}: "), tempfile.TemporaryDirectory() as scratch:
        notes: list[str] = []
        try:
            yield _tables(path, keys, matcher_for, Path(scratch), notes)
        except BadInput as error:
            raise BadInput("; ".join([*notes, str(error)])) from None


def _tables(path: Path, keys: LogKeys, matcher_for: MatcherFor, scratch: Path, notes: list[str]) -> list[Table]:
    """It adds to `notes` what may explain a later failure to read the tables."""
    if starts_with(path, _OLD_EXCEL):
        raise BadInput("found an Excel file of the old format, or one with a password; save it as .xlsx or CSV")
    if starts_with(path, _ZIP):
        return _zipped_tables(path, keys, matcher_for, scratch, notes)
    if starts_with(path, b"PAR1\x15"):
        with _reading("a Parquet file"):
            return [parquet_table(path)]
    if read := _matlab_reader(path):
        with _reading("a MATLAB file"):
            return [*array_files.variable_tables(read(path), keys.header)]
    return [open_csv(path, keys, matcher_for(""))]


def _matlab_reader(path: Path) -> Callable[[Path], array_files.Variables] | None:
    """The text at the start of a .mat file is free. Its version and byte order follow, and version 4 has none."""
    with path.open("rb") as stream:
        head = stream.read(128)
    if head[124:] in (b"\0\2IM", b"\2\0MI") or head.startswith((b"MATLAB 7.3 MAT", b"\x89HDF")):
        return hdf5_variables
    is_old = path.suffix == ".mat" and b"\0" in head[:4]
    if is_old or head[124:] in (b"\0\1IM", b"\1\0MI") or head.startswith(b"MATLAB 5.0 MAT"):
        return array_files.mat_variables
    return None


def _zipped_tables(path: Path, keys: LogKeys, matcher_for: MatcherFor, scratch: Path, notes: list[str]) -> list[Table]:
    with _reading("an Excel or .npz file"):
        members = checked_zip_members(path)
        if members and all(name.endswith(".npy") for name in members):
            return [*array_files.variable_tables(array_files.npz_variables(path), keys.header)]
        if "xl/workbook.xml" not in members:
            raise BadInput("found a zip archive that is neither .xlsx nor .npz; unpack it, or save it as .xlsx or CSV")
        sheets = list(sheets_as_csv(path, keys, scratch))
        notes += formulas_without_values(path)
    tables = []
    errors = []
    for name, file in sheets:
        try:
            tables.append(open_csv(file, keys.model_copy(update={"encoding": "utf-8"}), matcher_for(name), name, notes))
        except BadInput as error:  # a sheet of notes or charts
            errors.append(error)
    if not tables:
        raise errors[0]
    return tables


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except BadInput:
        raise
    except Exception as error:  # the libraries raise many kinds on damaged bytes
        raise BadInput(f"found binary data that cannot be read as {kind}; it may be damaged ({error!r:.80})") from None
