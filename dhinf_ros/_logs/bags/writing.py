"""Writing a rosbag2, in sqlite3 or mcap, that needs no ROS to be read and survives a killed process.

Each `flush` commits the messages and writes a fresh metadata.yaml. The writers of `rosbags` commit only on close.
"""

import json
import sqlite3
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import yaml
from mcap.writer import Writer

from dhinf_ros._files import write_text
from dhinf_ros._logs.bags.messages import standard_types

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
_METADATA = "metadata.yaml"


class Definition(NamedTuple):
    """`text` is in the ros2msg encoding. Either may be empty, if it is not known."""

    text: str
    type_hash: str


def standard_definition(kind: str) -> Definition:
    """The definition in the newest ROS, for when the one that was really used cannot be had."""
    store = standard_types()
    if kind not in store.types:
        return Definition("", "")
    return Definition(store.generate_msgdef(kind, ros_version=2)[0], store.hash_rihs01(kind))


class SqliteWriter:
    """A bag's sqlite3 file. `add_topic` gives a number, and `commit` stores (number, receive time, data) for good."""

    suffix = ".db3"

    def __init__(self, path: Path) -> None:
        self._database = sqlite3.connect(path)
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
    """The same for an mcap file."""

    suffix = ".mcap"

    def __init__(self, path: Path) -> None:
        self._stream = path.open("wb")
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


@dataclass(eq=False)
class BagFile:
    """One of a bag's files: its messages' `counts` by topic, and the `first` and `last` receive time in nanoseconds."""

    path: Path
    counts: Counter[str] = field(default_factory=Counter)
    first: int = 0
    last: int = 0
    size: int = 0


class BagWriter:
    """Makes a bag in a new folder. `storage` is sqlite3 or mcap. The last of its `files` is the one being written."""

    def __init__(self, folder: Path, storage: str = "sqlite3") -> None:
        folder.mkdir(parents=True)
        self._folder = folder
        self._storage_name = storage
        self._topics: dict[str, tuple[str, Definition]] = {}
        self._pending: list[tuple[str, int, bytes]] = []
        self._made = 0
        self.files: list[BagFile] = []
        self._begin_file()

    def _begin_file(self) -> None:
        kind = McapWriter if self._storage_name == "mcap" else SqliteWriter
        path = self._folder / f"bag_{self._made}{kind.suffix}"
        self._storage: McapWriter | SqliteWriter = kind(path)
        self._made += 1
        self.files.append(BagFile(path))
        self._numbers = {topic: self._storage.add_topic(topic, *about) for topic, about in self._topics.items()}

    def add_topic(self, topic: str, kind: str, definition: Definition | None = None) -> None:
        """Give the `definition` that the messages were serialised with, since types change between ROS releases."""
        self._topics[topic] = kind, definition or standard_definition(kind)
        self._numbers[topic] = self._storage.add_topic(topic, *self._topics[topic])

    def write(self, topic: str, received: int, data: bytes) -> None:
        """Queue a serialised message, received at this time in nanoseconds."""
        self._pending.append((topic, received, data))

    def flush(self) -> None:
        """Make all that is queued survive this process."""
        pending = self._pending
        if not pending:
            return
        self._pending = []
        self._storage.commit([(self._numbers[topic], received, data) for topic, received, data in pending])
        file = self.files[-1]
        file.counts.update(topic for topic, _, _ in pending)
        times = [received for _, received, _ in pending]
        file.first = min(file.first or times[0], *times)
        file.last = max(file.last, *times)
        file.size = file.path.stat().st_size
        # JSON is YAML too, and is dumped in microseconds where YAML would hold up a control sample.
        write_text(self._folder / _METADATA, json.dumps(self._metadata()))

    def split(self) -> None:
        """Complete the present file, and go on in a new one."""
        self.flush()
        self._storage.close()
        self._begin_file()

    def remove(self, file: BagFile) -> None:
        """Delete a completed file."""
        self.files.remove(file)
        write_text(self._folder / _METADATA, json.dumps(self._metadata()))
        file.path.unlink(missing_ok=True)

    def close(self) -> None:
        """Flush, and complete the bag."""
        self.flush()
        self._storage.close()
        write_text(self._folder / _METADATA, yaml.safe_dump(self._metadata()))

    def _metadata(self) -> dict[str, object]:
        counts: Counter[str] = Counter()
        for file in self.files:
            counts.update(file.counts)
        topics = [
            {
                "topic_metadata": {
                    "name": topic,
                    "type": kind,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": "",
                    "type_description_hash": definition.type_hash,
                },
                "message_count": counts[topic],
            }
            for topic, (kind, definition) in self._topics.items()
        ]
        information = _extent(self.files) | {
            "version": 8,
            "storage_identifier": self._storage_name,
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [file.path.name for file in self.files],
            "files": [_extent([file]) | {"path": file.path.name} for file in self.files],
            "custom_data": None,
            "ros_distro": "dhinf_ros",
        }
        return {"rosbag2_bagfile_information": information}


def _extent(files: list[BagFile]) -> dict[str, object]:
    first = min((file.first for file in files if file.counts), default=0)
    return {
        "starting_time": {"nanoseconds_since_epoch": first},
        "duration": {"nanoseconds": max(file.last for file in files) - first},
        "message_count": sum(file.counts.total() for file in files),
    }
