"""The receipt beside a CSV log that this package recorded. It holds the log's digest, so any edit makes it void."""

import hashlib
from pathlib import Path

from dhinf_ros._files import write_text

_SUFFIX = ".recorded"


def write_receipt(log_file: Path) -> None:
    """A device or a pipe gets none."""
    if log_file.is_file():
        write_text(_receipt_of(log_file), _digest(log_file) + "\n")


def has_receipt(log_file: Path) -> bool:
    """Whether the file is still as it was recorded."""
    try:
        return _receipt_of(log_file).read_bytes().strip() == _digest(log_file).encode()
    except OSError:
        return False


def _receipt_of(log_file: Path) -> Path:
    target = log_file.resolve()
    return target.with_name(target.name + _SUFFIX)


def _digest(log_file: Path) -> str:
    return hashlib.sha256(log_file.read_bytes()).hexdigest()
