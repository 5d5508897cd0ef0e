"""The records of a rosbag2, from mcap or sqlite3, whole or damaged. No ROS is needed."""

import re
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import zstandard
from mcap.records import Channel, Message, Schema
from mcap.stream_reader import StreamReader

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._files import checked_size
from dhinf_ros._logs.progress import reading

MAX_BYTES = 256 << 30
MAX_UNPACKED = 32 << 30
MAX_RECORD = 1 << 30
MCAP, SQLITE, ZSTD = b"\x89MCAP", b"SQLite format 3", b"\x28\xb5\x2f\xfd"

Record = tuple[str, int, bytes]
"""Topic, receive time in nanoseconds, and the serialised message."""


@dataclass(frozen=True)
class TopicType:
    name: str
    definition: str = ""
    encoding: str = ""


def storage_files(path: Path) -> list[Path]:
    """A bag's files in order. A run's folder stands for its bag, and metadata.yaml for its folder."""
    folder = path.parent if path.name == "metadata.yaml" else path
    if not folder.is_dir():
        return [path]
    for place in (folder, folder / "bag"):
        files = [file for file in place.glob("*") if re.search(r"\.(mcap|db3)(\.zstd?)?$", file.name)]
        files = [file for file in files if file.with_suffix("") not in files]  # an unpacked copy
        if files:
            return sorted(files, key=lambda file: [part.zfill(20) for part in re.split(r"(\d+)", file.name)])
    raise BadInput(f"{folder}: found no .mcap or .db3 file, expected a rosbag2 folder")


@dataclass
class Storage:
    """`types` and `notes` fill as the records are read."""

    path: Path
    types: dict[str, TopicType] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def records(self, wanted: Callable[[str], bool]) -> Iterator[Record]:
        files = storage_files(self.path)
        self._note_absent(files)
        for file in files:
            if len(files) > 1 and not file.stat().st_size:
                self.notes.append(f"{file.name} is empty")
                continue
            checked_size(file, MAX_BYTES)
            with tempfile.TemporaryDirectory() as scratch:
                readable = _readable_copy(file, Path(scratch))
                read = self._mcap if _starts(readable, MCAP) else self._sqlite
                count = 0
                try:
                    for topic, received, data in read(readable, wanted):
                        yield topic, received, _unpacked(data) if data.startswith(ZSTD) else data
                        count += 1
                except BadInput:
                    raise
                except Exception as error:  # the storage libraries raise many kinds on damaged bytes
                    if not self.types:
                        raise BadInput(f"{file}: damaged or cut short before its first topic ({error!r:.80})") from None
                    self.notes.append(
                        f"{file.name} is cut short or damaged; the {count} needed messages before that were read"
                    )

    def _note_absent(self, files: list[Path]) -> None:
        metadata = files[0].parent / "metadata.yaml"
        if files != [self.path] and metadata.is_file():
            listed = re.findall(r"([^\s/'\"]+\.(?:mcap|db3))", metadata.read_text(errors="replace"))
            if absent := sorted(set(listed) - {re.sub(r"\.zstd?$", "", file.name).split()[-1] for file in files}):
                self.notes.append(f"metadata.yaml lists {listing(absent)}, which is not there")

    def _mcap(self, file: Path, wanted: Callable[[str], bool]) -> Iterator[Record]:
        schemas, topics = dict[int, TopicType](), dict[int, str]()
        with file.open("rb") as stream, reading(file, file.stat().st_size) as show:
            for index, record in enumerate(
                StreamReader(stream, validate_crcs=True, record_size_limit=MAX_RECORD).records
            ):
                if isinstance(record, Message):
                    if record.channel_id in topics:
                        yield topics[record.channel_id], record.log_time, record.data
                    if not index % 4096:
                        show(stream.tell())
                elif isinstance(record, Schema):
                    schemas[record.id] = TopicType(record.name, record.data.decode(errors="replace"), record.encoding)
                elif isinstance(record, Channel):
                    self.types[record.topic] = schemas.get(record.schema_id, TopicType("unknown"))
                    if wanted(record.topic):
                        topics[record.id] = record.topic

    def _sqlite(self, file: Path, wanted: Callable[[str], bool]) -> Iterator[Record]:
        if not _starts(file, SQLITE):
            raise BadInput(f"{self.path}: {file.name} is neither an mcap nor a sqlite3 file")
        mode = "" if _journals(file) else "?immutable=1"
        size, done = file.stat().st_size, 0
        with (
            closing(sqlite3.connect(file.resolve().as_uri() + mode, uri=True)) as database,
            reading(file, size) as show,
        ):
            database.execute("PRAGMA writable_schema = ON")  # lets a file open that is shorter than its header says
            try:
                query = "SELECT topic_type, encoded_message_definition, encoding FROM message_definitions"
                definitions = {name: rest for name, *rest in database.execute(query)}
            except sqlite3.DatabaseError:
                definitions = {}
            topics = {}
            for number, topic, name in database.execute("SELECT id, name, type FROM topics").fetchall():
                self.types[topic] = TopicType(name, *definitions.get(name, ()))
                if wanted(topic):
                    topics[int(number)] = topic
            numbers = ",".join(map(str, topics))
            query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({numbers}) ORDER BY id"
            for number, received, data in database.execute(query):
                yield topics[number], received, data
                show(done := done + len(data))


def _starts(file: Path, magic: bytes) -> bool:
    with file.open("rb") as stream:
        return stream.read(len(magic)) == magic


def _unpacked(message: bytes) -> bytes:
    whole = bytearray()
    for chunk in zstandard.ZstdDecompressor().read_to_iter(message):
        whole += chunk
        if len(whole) > MAX_RECORD:
            raise BadInput(f"a message unpacks to more than the limit of {MAX_RECORD >> 30} GiB")
    return bytes(whole)


def _journals(file: Path) -> list[Path]:
    return [journal for end in ("-wal", "-journal") if (journal := file.with_name(file.name + end)).exists()]


def _readable_copy(file: Path, scratch: Path) -> Path:
    """Unpack a compressed file, or copy one that SQLite must repair. The user's files are never changed."""
    if journals := _journals(file):
        for part in (file, *journals):
            shutil.copyfile(part, scratch / part.name)
        return scratch / file.name
    if not _starts(file, ZSTD):
        return file
    with file.open("rb") as packed, (scratch / file.stem).open("wb") as unpacked:
        try:
            for chunk in zstandard.ZstdDecompressor().read_to_iter(packed):
                if unpacked.write(chunk) and unpacked.tell() > MAX_UNPACKED:
                    raise BadInput(f"{file}: unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB")
        except zstandard.ZstdError:
            pass  # what was unpacked is read as a file cut short
    return scratch / file.stem
