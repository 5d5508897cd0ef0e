"""Compressed data, unpacked under a limit on the unpacked size."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from dhinf_ros._errors import BadInput
from dhinf_ros._files import PIECE

MAX_TABLE_BYTES = 8 << 30
MAX_RECORD = 1 << 30
_OPENERS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}


def starts_with(path: Path, magic: bytes | tuple[bytes, ...]) -> bool:
    """Whether the file begins with `magic`, or with one of several."""
    with path.open("rb") as stream:
        return stream.read(64).startswith(magic)


def open_unpacked(path: Path) -> BinaryIO:
    """Open a file that may be compressed."""
    opener = next((opener for magic, opener in _OPENERS.items() if starts_with(path, magic)), open)
    return opener(path, "rb")


def require_table_size(size: int) -> None:
    """Refuse a table of `size` bytes when unpacked, if that is over the limit."""
    if size > MAX_TABLE_BYTES:
        raise BadInput(f"unpacks to more than the limit of {MAX_TABLE_BYTES >> 20} MiB")


def check_packed_file(path: Path) -> None:
    """Refuse a compressed file that is damaged or too large, before any of it is kept."""
    if not any(starts_with(path, magic) for magic in _OPENERS):
        return
    size = 0
    try:
        with open_unpacked(path) as stream:
            while piece := stream.read(PIECE):
                size += len(piece)
                require_table_size(size)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise BadInput(f"the compressed file is damaged or cut short ({error})") from None


def checked_zip_members(path: Path) -> list[str]:
    """The names in a zip archive that is within the limit. `zipfile` gives no more than the sizes that it states."""
    with zipfile.ZipFile(path) as archive:
        require_table_size(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()
