"""The records of a ROS 1 bag."""

import bz2
import io
from collections.abc import Iterator
from pathlib import Path

import lz4.frame  # type: ignore[import-untyped]
from rosbags.rosbag1 import Reader, ReaderError

from dhinf_ros._errors import BadInput
from dhinf_ros._files import progress_bar
from dhinf_ros._logs import unpacking
from dhinf_ros._logs.bags.records import Declare, Record, TopicType
from dhinf_ros._logs.unpacking import gathered, pieces_of

MAGIC = b"#ROSBAG V"
_OPENERS = {b"BZh": bz2.open, b"\x04\x22\x4d\x18": lz4.frame.open}


def ros1_records(file: Path, declare: Declare) -> Iterator[Record]:
    """Yield the wanted messages in the order of their receive times."""
    reader = Reader(file)
    try:
        reader.open()
    except ReaderError as error:
        raise BadInput(f"{file}: {error} If it was cut short, `rosbag reindex` mends it") from None
    try:
        # The library would unpack a chunk of any size.
        reader.chunks = {place: chunk._replace(decompressor=_unpacked) for place, chunk in reader.chunks.items()}
        wanted = []
        for connection in reader.connections:
            definition = getattr(connection.msgdef, "data", connection.msgdef)  # plain text before rosbags 0.11
            if declare(connection.topic, TopicType(connection.msgtype, str(definition), "ros1msg")):
                wanted.append(connection)
        done = 0
        with progress_bar(file, file.stat().st_size) as show:
            for connection, received, data in reader.messages(wanted) if wanted else ():
                yield connection.topic, received, data
                done += len(data)
                show(done)
    finally:
        reader.close()


def _unpacked(chunk: bytes) -> bytes:
    for magic, opener in _OPENERS.items():
        if chunk.startswith(magic):
            return gathered(pieces_of(opener(io.BytesIO(chunk))), unpacking.MAX_RECORD, "a chunk")
    return chunk
