"""Reading and writing users' files, with errors that name them."""

import codecs
import importlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from dhinf_ros._errors import BadInput

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WORTH_A_BAR = 4 << 20


def checked_size(path: Path, limit: int) -> int:
    """The size of a readable file that is neither empty nor over `limit` bytes."""
    try:
        if not path.is_file():
            raise BadInput(f"{path}: {'expected a regular file' if path.exists() else 'no such file'}")
        with path.open("rb"):
            size = path.stat().st_size
    except OSError as error:
        raise BadInput(f"{path}: cannot be read ({error.strerror})") from None
    if size == 0:
        raise BadInput(f"{path}: the file is empty")
    if size > limit:
        raise BadInput(f"{path}: {size >> 20} MiB is over the limit of {limit >> 20} MiB for this kind of file")
    return size


def detect_encoding(stream: BinaryIO) -> str:
    """Follow a byte-order mark; else take UTF-16 or UTF-8 if the bytes fit, else Windows-1252."""
    chunk = stream.read(1 << 18)
    for mark, encoding in _MARKS:
        if chunk.startswith(mark):
            return encoding
    even = chunk[0:400:2].count(0)
    odd = chunk[1:400:2].count(0)
    if max(even, odd) > len(chunk[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk:
            decoder.decode(chunk[:1] if chunk.isascii() else chunk)  # one byte shows an unfinished character
            chunk = stream.read(1 << 18)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, in whichever encoding `detect_encoding` finds."""
    checked_size(path, limit)
    with path.open("rb") as stream:
        encoding = detect_encoding(stream)
        stream.seek(0)
        try:
            with as_text(stream, encoding) as text:
                return text.read()
        except UnicodeError:
            raise BadInput(f"{path}: not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8") from None


def as_text(stream: BinaryIO, encoding: str) -> TextIO:
    """Windows-1252 stands in for any code page: its ASCII is right, and a name that it garbles matches nothing."""
    return io.TextIOWrapper(stream, encoding, errors="replace" if encoding == "cp1252" else "strict")


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so that a failure leaves an existing file whole."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, encoding="utf-8")  # a device or a pipe must not be replaced
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise BadInput(f"{path}: cannot be written ({error.strerror})") from None


@contextmanager
def progress_bar(path: Path, size: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes the number of bytes read so far."""
    if size < _WORTH_A_BAR:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        total=size, desc=f"reading {path.name}", unit="B", unit_scale=True, leave=False, delay=1, mininterval=0.5
    ) as bar:
        yield lambda done: bar.update(done - bar.n)


def library(module: str, needed_for: str) -> Any:
    """Import `module`, or say how to install it. `needed_for` is the kind of file, in words."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise BadInput(
            f"reading {needed_for} needs {package}; install it with `pip install {package}`, or the readers of all "
            "formats with `pip install 'dhinf_ros[formats]'`"
        ) from None
