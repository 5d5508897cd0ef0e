"""A message type's definition, as a bag stores it so that it can be read without ROS."""

import sqlite3
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mcap.writer import Writer
from rosbags.typesys import Stores, get_typestore
from rosbags.typesys.store import Typestore


class Definition(NamedTuple):
    """`text` is in the ros2msg encoding. Either may be empty, if it is not known."""

    text: str
    type_hash: str


@cache
def _standard_types() -> Typestore:
    return get_typestore(Stores.LATEST)


def standard_definition(kind: str) -> Definition:
    """The definition in the newest ROS, for when the one that was really used cannot be had."""
    store = _standard_types()
    if kind not in store.types:
        return Definition("", "")
    return Definition(store.generate_msgdef(kind, ros_version=2)[0], store.hash_rihs01(kind))


_TABLES = """
CREATE TABLE schema(schema_version INTEGER PRIMARY KEY, ros_distro TEXT NOT NULL);
CREATE TABLE metadata(id INTEGER PRIMARY KEY, metadata_version INTEGER NOT NULL, metadata TEXT NOT NULL);
CREATE TABLE topics(id INTEGER PRIMARY KEY, name TEXT NOT NULL, type TEXT NOT NULL, serialization_format TEXT NOT NULL,
    offered_qos_profiles TEXT NOT NULL, type_description_hash TEXT NOT NULL);
CREATE TABLE message_definitions(id INTEGER PRIMARY KEY, topic_type TEXT NOT NULL, encoding TEXT NOT NULL,
    encoded_message_definition TEXT NOT NULL, type_description_hash TEXT NOT NULL);
CREATE TABLE messages(id INTEGER PRIMARY KEY, topic_id INTEGER NOT NULL, timestamp INTEGER NOT NULL,
    data BLOB NOT NULL);
CREATE INDEX timestamp_idx ON messages (timestamp ASC);
INSERT INTO schema VALUES (4, 'dhinf_ros');
"""


class SqliteWriter:
    """A `StorageWriter`."""

    file_name = "bag_0.db3"

    def __init__(self, folder: Path) -> None:
        self._database = sqlite3.connect(folder / self.file_name)
        self._database.execute("PRAGMA synchronous = OFF")  # survives a killed process, and never stalls on the disk
        self._database.executescript(_TABLES)
        self._defined: set[str] = set()

    def add_topic(self, topic: str, kind: str, definition: Definition) -> int:
        if definition.text and kind not in self._defined:
            self._defined.add(kind)
            self._database.execute(
                "INSERT INTO message_definitions VALUES (NULL, ?, 'ros2msg', ?, ?)", (kind, *definition)
            )
        row = self._database.execute(
            "INSERT INTO topics VALUES (NULL, ?, ?, 'cdr', '', ?)", (topic, kind, definition.type_hash)
        )
        assert row.lastrowid is not None
        return row.lastrowid

    def commit(self, messages: list[tuple[int, int, bytes]]) -> None:
        self._database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", messages)
        self._database.commit()

    def close(self) -> None:
        self._database.commit()
        self._database.close()


class McapWriter:
    """A `StorageWriter`."""

    file_name = "bag_0.mcap"

    def __init__(self, folder: Path) -> None:
        self._stream = (folder / self.file_name).open("wb")
        self._writer = Writer(self._stream)
        self._writer.start(profile="ros2", library="dhinf_ros")
        self._schemas: dict[str, int] = {}

    def add_topic(self, topic: str, kind: str, definition: Definition) -> int:
        if kind not in self._schemas:
            encoding = "ros2msg" if definition.text else ""
            self._schemas[kind] = self._writer.register_schema(kind, encoding, definition.text.encode())
        metadata = {"offered_qos_profiles": "", "topic_type_hash": definition.type_hash}
        return self._writer.register_channel(topic, "cdr", self._schemas[kind], metadata)

    def commit(self, messages: list[tuple[int, int, bytes]]) -> None:
        for channel, received, data in messages:
            self._writer.add_message(channel, log_time=received, data=data, publish_time=received)
        self._writer.flush()

    def close(self) -> None:
        self._writer.finish()
        self._stream.close()
