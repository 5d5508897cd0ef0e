"""Reading and writing users' files, with errors that name them."""

import codecs
import importlib
import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import webencodings

from dhinf_ros._errors import BadInput, within

PIECE = 1 << 18
"""Bytes that are read at a time."""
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


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, which is in UTF-8 unless it has a byte-order mark."""
    checked_size(path, limit)
    with path.open("rb") as stream, within(f"{path}: "):
        return "".join(block for _, block in text_blocks(stream, "utf-8", limit, "save the file as UTF-8"))


def text_blocks(stream: BinaryIO, encoding: str, longest_line: int, advice: str) -> Iterator[tuple[int, str]]:
    """Decode `stream` strictly: by its byte-order mark, or else as `encoding`, which is the name of a Python codec.

    Yields:
        The number of a line, and a block of whole lines that starts with it. Every kind of line break is a newline.

    Raises:
        BadInput: with the line and `advice` at bytes that are no text, and at a line over `longest_line` characters.
    """
    piece = stream.read(PIECE)
    decoder: Any = webencodings.IncrementalDecoder(webencodings.Encoding(encoding, codecs.lookup(encoding)), "strict")
    if piece.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # the one mark that the web's standard lacks
        decoder = codecs.getincrementaldecoder("utf-32")()
    decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
    line = 1
    text = ""
    while piece:
        following = stream.read(PIECE)
        try:
            text += decoder.decode(piece, final=not following)
        except UnicodeDecodeError as error:
            line += len(re.findall(r"\r\n?|\n", error.object[: error.start].decode(error.encoding)))
            name = encoding if error.encoding == "charmap" else error.encoding
            raise BadInput(f"line {line}: found bytes that are not {name} text; {advice}") from None
        except UnicodeError as error:  # the stated encoding needs a mark
            raise BadInput(f"line {line}: {error}; {advice}") from None
        end = text.rfind("\n") + 1 if following else len(text.rstrip("\0"))  # a logger that lost power leaves zeros
        block = text[:end]
        text = text[end:]
        if "\0" in block:
            line += block.count("\n", 0, block.index("\0"))
            raise BadInput(f"line {line}: found binary data, expected text; {advice}")
        yield line, block
        line += block.count("\n")
        if len(text) > longest_line:
            raise BadInput(f"line {line} is longer than the limit of {longest_line >> 20} MiB")
        piece = following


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
