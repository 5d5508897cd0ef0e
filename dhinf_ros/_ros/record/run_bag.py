"""A run's bag, which stays within its limit, and whose failure costs only the recording."""

import shutil
import sqlite3
import time
from collections.abc import Callable

from rclpy.serialization import serialize_message
from std_msgs.msg import String

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.bags.gaps import text_of
from dhinf_ros._logs.bags.retention import Retention
from dhinf_ros._logs.bags.writing import BagWriter
from dhinf_ros._ros.message_types import installed_definition
from dhinf_ros._ros.run import Run


class RunBag:
    """As `BagWriter`. At the first error it calls `warn`, and from then on it drops every message.

    Tell its `retention` what the messages mean. What that drops is written to `gaps_topic`.
    """

    def __init__(self, run: Run, gaps_topic: str, warn: Callable[[str], None]) -> None:
        self._folder = run.out / "bag"
        self._gaps_topic = gaps_topic
        self._warn = warn
        self._limit = run.bag_limit
        self._writer: BagWriter | None = None
        self.retention = Retention(run.bag_limit * 10**6)
        try:
            self._writer = BagWriter(self._folder, run.storage)
        except (OSError, sqlite3.Error) as error:
            self._give_up(error)

    def add_topic(self, topic: str, kind: str) -> None:
        self._try(lambda writer: writer.add_topic(topic, kind, installed_definition(kind)))

    def write(self, topic: str, received: int, data: bytes) -> None:
        if self._writer:
            self._writer.write(topic, received, data)

    def flush(self) -> None:
        self._try(self._flush)

    def _flush(self, writer: BagWriter) -> None:
        writer.flush()
        if not self.retention.is_full(writer.files[-1]):
            return
        had_gaps = bool(self.retention.gaps)
        writer.split()
        surplus = self.retention.completed(*writer.files[-2:])
        if not (gaps := self.retention.gaps):
            return
        if not had_gaps:
            self.add_topic(self._gaps_topic, "std_msgs/msg/String")
            self._warn(
                f"the bag has reached its `bag_limit` of {self._limit} MB. It keeps the experiment, the time around "
                "each alarm and the newest data, and drops the oldest of the rest"
            )
        # Before any file goes, so that a killed recorder leaves no gap unexplained.
        writer.write(self._gaps_topic, time.time_ns(), serialize_message(String(data=text_of(gaps))))
        writer.flush()
        for file in surplus:
            writer.remove(file)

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
