"""A bag's messages in an mcap file. Each commit ends a chunk, which can be read if the file is cut short."""

from pathlib import Path

from mcap.writer import Writer

from dhinf_ros._logs.bag_definitions import Definition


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
