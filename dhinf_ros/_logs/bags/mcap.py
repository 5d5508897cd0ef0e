"""The records of an mcap file, up to where it is cut or damaged."""

import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import lz4.frame  # type: ignore[import-untyped]
import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import EndOfFile
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message, Schema
from mcap.stream_reader import StreamReader

from dhinf_ros._files import progress_bar
from dhinf_ros._logs import unpacking
from dhinf_ros._logs.bags.records import Declare, Record, TopicType
from dhinf_ros._logs.unpacking import gathered, pieces_of

MAGIC = b"\x89MCAP"


def mcap_records(file: Path, declare: Declare) -> Iterator[Record]:
    """Yield the wanted messages in the order of recording, then raise if the file is not whole."""
    schemas: dict[int, TopicType] = {}
    topics: dict[int, str] = {}
    with file.open("rb") as stream, progress_bar(file, file.stat().st_size) as show:
        for index, record in enumerate(_flattened(stream)):
            if isinstance(record, Message):
                if record.channel_id in topics:
                    yield topics[record.channel_id], record.log_time, record.data
                if not index % 4096:
                    show(stream.tell())
            elif isinstance(record, Schema):
                schemas[record.id] = TopicType(record.name, record.data.decode(errors="replace"), record.encoding)
            elif isinstance(record, Channel):
                kind = schemas.get(record.schema_id, TopicType("unknown"))
                if declare(record.topic, kind):
                    topics[record.id] = record.topic


def _flattened(stream: BinaryIO) -> Iterator[McapRecord]:
    """The file's records, with each chunk replaced by its content."""
    reader = StreamReader(stream, emit_chunks=True, validate_crcs=True, record_size_limit=unpacking.MAX_RECORD)
    read_up_to = 0
    try:
        for record in reader.records:
            read_up_to = stream.tell()
            if isinstance(record, Chunk):
                yield from _content(record, whole=True)
            else:
                yield record
    except EndOfFile:
        stream.seek(read_up_to)
        rest = ReadDataStream(io.BytesIO(stream.read(unpacking.MAX_RECORD)))
        if rest.read1() == Opcode.CHUNK:
            rest.read8()  # its length, which the file falls short of
            yield from _content(Chunk.read(rest), whole=False)
        raise


def _content(chunk: Chunk, whole: bool) -> Iterator[McapRecord]:
    data = _unpacked(chunk)
    if whole and chunk.uncompressed_crc not in (0, zlib.crc32(data)):
        raise ValueError("a chunk fails its checksum")
    stream = io.BytesIO(data)
    records = StreamReader(stream, skip_magic=True, emit_chunks=True, record_size_limit=len(data)).records
    while stream.tell() < len(data):
        yield next(records)


def _unpacked(chunk: Chunk) -> bytes:
    pieces: Iterator[bytes]
    if chunk.compression == "zstd":
        pieces = zstandard.ZstdDecompressor().read_to_iter(chunk.data)
    elif chunk.compression == "lz4":
        pieces = pieces_of(lz4.frame.open(io.BytesIO(chunk.data)))
    else:
        return chunk.data
    return gathered(pieces, unpacking.MAX_RECORD, "a chunk")
