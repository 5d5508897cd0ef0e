"""The records of one bag file, in the order of recording and up to where it is cut or damaged.

The rosbag2 readers of `rosbags` refuse a file that is cut short, and sort a whole one by receive time, which mixes
two runs if that clock was reset. So each of those two formats goes to its own library.
"""

import bz2
import io
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame  # type: ignore[import-untyped]
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import EndOfFile
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message, Schema
from mcap.stream_reader import StreamReader

from dhinf_ros._errors import BadInput
from dhinf_ros._files import PIECE
from dhinf_ros._logs import unpacking

ZSTD = b"\x28\xb5\x2f\xfd"
_OPENERS = {b"BZh": bz2.open, b"\x04\x22\x4d\x18": lz4.frame.open}

Record = tuple[str, int, bytes]
"""Topic, receive time in nanoseconds, and the serialised message."""


class TopicType(NamedTuple):
    """A message type. `encoding` is that of the definition, which may be absent: ros2msg, ros2idl or ros1msg."""

    name: str
    definition: bytes = b""
    encoding: str = ""


Declare = Callable[[str, TopicType], bool]
"""A reader calls this for each topic that it meets, and may leave out those for which it is false."""


def ros1_records(file: Path, declare: Declare) -> Iterator[Record]:
    """Those of a ROS 1 bag, which keeps them only in the order of their receive times."""
    from rosbags.rosbag1 import Reader, ReaderError

    reader = Reader(file)
    try:
        reader.open()
    except ReaderError as error:
        raise BadInput(f"{file}: {error} If it was cut short, `rosbag reindex` mends it") from None
    with closing(reader):
        # The library would unpack a chunk of any size.
        reader.chunks = {place: chunk._replace(decompressor=_unpacked) for place, chunk in reader.chunks.items()}
        wanted = [
            connection
            for connection in reader.connections
            if declare(connection.topic, TopicType(connection.msgtype, connection.msgdef.data.encode(), "ros1msg"))
        ]
        for connection, received, data in reader.messages(wanted) if wanted else ():
            yield connection.topic, received, data


def sqlite_records(file: Path, declare: Declare) -> Iterator[Record]:
    """Those of a sqlite3 file."""
    address = file.resolve().as_uri() + ("" if journals_of(file) else "?immutable=1")
    with closing(sqlite3.connect(address, uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # lets a file open that is shorter than its header says
        query = "SELECT topic_type, CAST(encoded_message_definition AS BLOB), encoding FROM message_definitions"
        try:
            defined = {row[0]: TopicType(*row) for row in database.execute(query)}
        except sqlite3.DatabaseError:  # Humble and older have no such table
            defined = {}
        topics = {}
        for number, topic, name in database.execute("SELECT id, name, type FROM topics").fetchall():
            if declare(str(topic), defined.get(name, TopicType(name))):
                topics[int(number)] = topic
        numbers = ",".join(map(str, topics))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({numbers}) ORDER BY id"
        for number, received, data in database.execute(query):
            yield topics[number], int(received), _unpacked(data, "a message")


def journals_of(file: Path) -> list[Path]:
    """The files beside a database that was not closed."""
    return [journal for ending in ("-wal", "-journal") if (journal := file.with_name(file.name + ending)).exists()]


def mcap_records(file: Path, declare: Declare) -> Iterator[Record]:
    """Those of an mcap file. Unwanted ones come too, still packed, since they show how far the reading is."""
    schemas: dict[int, TopicType] = {}
    topics: dict[int, tuple[str, bool]] = {}
    with file.open("rb") as stream:
        for record in _unchunked(stream):
            if isinstance(record, Message) and record.channel_id in topics:
                topic, wanted = topics[record.channel_id]
                yield topic, record.log_time, _unpacked(record.data, "a message") if wanted else record.data
            elif isinstance(record, Schema):
                schemas[record.id] = TopicType(record.name, record.data, record.encoding)
            elif isinstance(record, Channel):
                kind = schemas.get(record.schema_id, TopicType("unknown"))
                topics[record.id] = record.topic, declare(record.topic, kind)


def _unchunked(stream: BinaryIO) -> Iterator[McapRecord]:
    """The file's records, with each chunk replaced by its content, even if it is cut short."""
    reader = StreamReader(stream, emit_chunks=True, validate_crcs=True, record_size_limit=unpacking.MAX_RECORD)
    read_up_to = 0
    try:
        for record in reader.records:
            read_up_to = stream.tell()
            yield from _content(record, whole=True) if isinstance(record, Chunk) else [record]
    except EndOfFile:
        stream.seek(read_up_to)
        rest = ReadDataStream(io.BytesIO(stream.read(unpacking.MAX_RECORD)))
        if rest.read1() == Opcode.CHUNK:
            rest.read8()  # its length, which the file falls short of
            yield from _content(Chunk.read(rest), whole=False)
        raise


def _content(chunk: Chunk, whole: bool) -> Iterator[McapRecord]:
    data = _unpacked(chunk.data)
    if whole and chunk.uncompressed_crc not in (0, zlib.crc32(data)):
        raise ValueError("a chunk fails its checksum")
    stream = io.BytesIO(data)
    records = StreamReader(stream, skip_magic=True, emit_chunks=True, record_size_limit=len(data)).records
    while stream.tell() < len(data):
        yield next(records)


def _unpacked(data: bytes, what: str = "a chunk") -> bytes:
    """Neither a chunk nor a ROS 2 message starts as compressed data does, unless it is compressed."""
    if data.startswith(ZSTD):
        pieces: Iterator[bytes] = zstandard.ZstdDecompressor().read_to_iter(data)
    elif openers := [opener for magic, opener in _OPENERS.items() if data.startswith(magic)]:
        stream = openers[0](io.BytesIO(data))
        pieces = iter(lambda: stream.read1(PIECE), b"")
    else:
        return data
    whole = bytearray()
    with suppress(EOFError):  # what comes before a cut is kept
        for piece in pieces:
            whole += piece
            if len(whole) > unpacking.MAX_RECORD:
                raise BadInput(f"{what} unpacks to more than the limit of {unpacking.MAX_RECORD >> 20} MiB")
    return bytes(whole)
