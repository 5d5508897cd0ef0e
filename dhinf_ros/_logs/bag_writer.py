"""Writing a rosbag2 that stays readable if the process is killed.

Each `flush` is one SQLite transaction and a fresh metadata.yaml. The writers of `rosbags` commit only on close.
"""

import json
import sqlite3
from collections import Counter
from pathlib import Path

import yaml
from rosbags.typesys import Stores, get_typestore

from dhinf_ros._files import write_text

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
_FILE, _METADATA = "bag_0.db3", "metadata.yaml"


class BagWriter:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        self._folder = folder
        self._database = sqlite3.connect(folder / _FILE)
        self._database.execute("PRAGMA synchronous = OFF")  # survives a killed process, and never stalls on the disk
        self._database.executescript(_TABLES)
        self._store = get_typestore(Stores.LATEST)
        self._topics: dict[str, tuple[int, str]] = {}
        self._hashes: dict[str, str] = {}
        self._pending: list[tuple[int, int, bytes]] = []
        self._counts: Counter[int] = Counter()
        self._first = self._last = 0

    def add_topic(self, topic: str, kind: str) -> None:
        if kind not in self._hashes:
            self._hashes[kind] = self._store.hash_rihs01(kind) if kind in self._store.types else ""
            if self._hashes[kind]:
                row = kind, self._store.generate_msgdef(kind, ros_version=2)[0], self._hashes[kind]
                self._database.execute("INSERT INTO message_definitions VALUES (NULL, ?, 'ros2msg', ?, ?)", row)
        self._topics[topic] = len(self._topics) + 1, kind
        self._database.execute(
            "INSERT INTO topics VALUES (?, ?, ?, 'cdr', '', ?)", (len(self._topics), topic, kind, self._hashes[kind])
        )

    def write(self, topic: str, received: int, data: bytes) -> None:
        self._pending.append((self._topics[topic][0], received, data))

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        if not pending:
            return
        self._database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", pending)
        self._database.commit()
        self._counts.update(number for number, _, _ in pending)
        times = [received for _, received, _ in pending]
        self._first, self._last = min(self._first or times[0], *times), max(self._last, *times)
        # JSON is YAML too, and is dumped in microseconds where YAML would hold up a control sample.
        write_text(self._folder / _METADATA, json.dumps(self._metadata()))

    def close(self) -> None:
        self.flush()
        self._database.commit()
        self._database.close()
        write_text(self._folder / _METADATA, yaml.safe_dump(self._metadata()))

    def _metadata(self) -> dict[str, object]:
        def extent() -> dict[str, object]:
            return {
                "starting_time": {"nanoseconds_since_epoch": self._first},
                "duration": {"nanoseconds": self._last - self._first},
                "message_count": sum(self._counts.values()),
            }

        topics = [
            {
                "topic_metadata": {
                    "name": topic,
                    "type": kind,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": "",
                    "type_description_hash": self._hashes[kind],
                },
                "message_count": self._counts[number],
            }
            for topic, (number, kind) in self._topics.items()
        ]
        information = extent() | {
            "version": 8,
            "storage_identifier": "sqlite3",
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [_FILE],
            "files": [extent() | {"path": _FILE}],
            "custom_data": None,
            "ros_distro": "dhinf_ros",
        }
        return {"rosbag2_bagfile_information": information}
