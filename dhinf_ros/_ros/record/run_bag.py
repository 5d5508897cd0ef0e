"""A bag whose failure costs only the recording."""

import shutil
import sqlite3
from collections.abc import Callable
from pathlib import Path

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.writing import BagWriter
from dhinf_ros._ros.message_types import installed_definition


class TolerantBag:
    """As `BagWriter`. At the first error it calls `warn`, and from then on it drops every message."""

    def __init__(self, folder: Path, storage: str, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = folder, warn
        self._writer: BagWriter | None = None
        try:
            self._writer = BagWriter(folder, storage)
        except (OSError, sqlite3.Error) as error:
            self._give_up(error)

    def add_topic(self, topic: str, kind: str) -> None:
        self._try(lambda writer: writer.add_topic(topic, kind, installed_definition(kind)))

    def write(self, topic: str, received: int, data: bytes) -> None:
        if self._writer:
            self._writer.write(topic, received, data)

    def flush(self) -> None:
        self._try(BagWriter.flush)

    def close(self) -> None:
        self._try(BagWriter.close)

    def _try(self, action: Callable[[BagWriter], None]) -> None:
        try:
            if self._writer:
                action(self._writer)
        except (OSError, sqlite3.Error, BadInput) as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        self._writer = None
        disk = next(folder for folder in self._folder.resolve().parents if folder.is_mount())
        free = shutil.disk_usage(disk).free >> 20
        self._warn(
            f"warning: recording has ended, and control goes on: {self._folder} cannot be written ({error}). "
            f"It is on the disk at {disk}, which has {free} MiB free"
        )
