"""A bag's messages in a sqlite3 file. Each commit is one transaction."""

import sqlite3
from pathlib import Path

from dhinf_ros._logs.bag_definitions import Definition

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
