"""Writing a rosbag2 that stays readable if the process is killed.

Each `flush` commits the messages and writes a fresh metadata.yaml. The writers of `rosbags` commit only on close.
"""

import json
from collections import Counter
from pathlib import Path
from typing import NamedTuple, Protocol

import yaml

from dhinf_ros._files import write_text
from dhinf_ros._logs.bags.writers import Definition, McapWriter, SqliteWriter, standard_definition

_METADATA = "metadata.yaml"


class StorageWriter(Protocol):
    """The file in a bag's folder that holds the messages."""

    file_name: str

    def add_topic(self, topic: str, kind: str, definition: Definition) -> int:
        """Return the topic's number."""

    def commit(self, messages: list[tuple[int, int, bytes]]) -> None:
        """Store these (topic number, receive time, data), so that they survive this process."""

    def close(self) -> None:
        """Complete the file."""


class _Topic(NamedTuple):
    number: int
    kind: str
    type_hash: str


class BagWriter:
    """Makes a bag in a new folder. `storage` is sqlite3 or mcap."""

    def __init__(self, folder: Path, storage: str = "sqlite3") -> None:
        folder.mkdir(parents=True)
        self._folder = folder
        self._storage_name = storage
        self._storage: StorageWriter = McapWriter(folder) if storage == "mcap" else SqliteWriter(folder)
        self._topics: dict[str, _Topic] = {}
        self._pending: list[tuple[int, int, bytes]] = []
        self._counts: Counter[int] = Counter()
        self._first = 0
        self._last = 0

    def add_topic(self, topic: str, kind: str, definition: Definition | None = None) -> None:
        """Give the `definition` that the messages were serialised with, since types change between ROS releases."""
        definition = definition or standard_definition(kind)
        self._topics[topic] = _Topic(self._storage.add_topic(topic, kind, definition), kind, definition.type_hash)

    def write(self, topic: str, received: int, data: bytes) -> None:
        """Queue a serialised message, received at this time in nanoseconds."""
        self._pending.append((self._topics[topic].number, received, data))

    def flush(self) -> None:
        """Make all that is queued survive this process."""
        pending = self._pending
        if not pending:
            return
        self._pending = []
        self._storage.commit(pending)
        self._counts.update(number for number, _, _ in pending)
        times = [received for _, received, _ in pending]
        self._first = min(self._first or times[0], *times)
        self._last = max(self._last, *times)
        # JSON is YAML too, and is dumped in microseconds where YAML would hold up a control sample.
        write_text(self._folder / _METADATA, json.dumps(self._metadata()))

    def close(self) -> None:
        """Flush, and complete the bag."""
        self.flush()
        self._storage.close()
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
                    "type": about.kind,
                    "serialization_format": "cdr",
                    "offered_qos_profiles": "",
                    "type_description_hash": about.type_hash,
                },
                "message_count": self._counts[about.number],
            }
            for topic, about in self._topics.items()
        ]
        information = extent() | {
            "version": 8,
            "storage_identifier": self._storage_name,
            "topics_with_message_count": topics,
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [self._storage.file_name],
            "files": [extent() | {"path": self._storage.file_name}],
            "custom_data": None,
            "ros_distro": "dhinf_ros",
        }
        return {"rosbag2_bagfile_information": information}
