"""The records of a bag's files, whole or damaged. No ROS is needed."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import zstandard

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._files import checked_size
from dhinf_ros._logs import unpacking
from dhinf_ros._logs.bags import mcap, ros1, sqlite
from dhinf_ros._logs.bags.records import Declare, Record, TopicType
from dhinf_ros._logs.unpacking import gathered, starts_with

MAX_BYTES = 256 << 30
MAX_UNPACKED = 32 << 30
_ZSTD = b"\x28\xb5\x2f\xfd"
_READERS = {
    mcap.MAGIC: mcap.mcap_records,
    sqlite.MAGIC: sqlite.sqlite_records,
    ros1.MAGIC: ros1.ros1_records,
}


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
    """The bag at `path`. `types`, by topic, and the warnings in `notes` fill as the records are read."""

    path: Path
    types: dict[str, TopicType] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def records(self, wanted: Callable[[str], bool]) -> Iterator[Record]:
        """The messages of the topics for which `wanted` is true, in the order of recording."""

        def declare(topic: str, kind: TopicType) -> bool:
            is_wanted = wanted(str(topic))
            self.types[str(topic)] = kind
            return is_wanted

        files = storage_files(self.path)
        self._note_absent(files)
        for file in files:
            if len(files) > 1 and not file.stat().st_size:
                self.notes.append(f"{file.name} is empty")
                continue
            checked_size(file, MAX_BYTES)
            with tempfile.TemporaryDirectory() as scratch:
                try:
                    readable = _readable_copy(file, Path(scratch))
                except OSError as error:
                    raise BadInput(f"{file}: cannot be copied to {scratch} for reading ({error.strerror})") from None
                yield from self._records_of(file, readable, declare)

    def _records_of(self, file: Path, readable: Path, declare: Declare) -> Iterator[Record]:
        read = next((read for magic, read in _READERS.items() if starts_with(readable, magic)), None)
        if read is None:
            raise BadInput(f"{self.path}: {file.name} is neither an mcap file, a sqlite3 file nor a ROS 1 bag")
        may_be_packed = read is not ros1.ros1_records  # a ROS 1 message may start with any bytes
        count = 0
        try:
            for topic, received, data in read(readable, declare):
                if not 0 <= received < 1 << 62:
                    raise ValueError("a receive time is out of range")
                yield topic, received, _unpacked(data) if may_be_packed else data
                count += 1
        except BadInput:
            raise
        except Exception as error:  # the storage libraries raise many kinds on damaged bytes
            if not self.types:
                raise BadInput(f"{file}: damaged or cut short before its first topic ({error!r:.80})") from None
            self.notes.append(f"{file.name} is cut short or damaged; the {count} needed messages before that were read")

    def _note_absent(self, files: list[Path]) -> None:
        metadata = files[0].parent / "metadata.yaml"
        if files == [self.path] or not metadata.is_file():
            return
        listed = re.findall(r"([^\s/'\"]+\.(?:mcap|db3))", metadata.read_text(errors="replace"))
        present = {re.sub(r"\.zstd?$", "", file.name).split()[-1] for file in files}
        if absent := sorted(set(listed) - present):
            self.notes.append(f"metadata.yaml lists {listing(absent)}, which is not there")


def _unpacked(message: bytes) -> bytes:
    if not message.startswith(_ZSTD):
        return message
    return gathered(zstandard.ZstdDecompressor().read_to_iter(message), unpacking.MAX_RECORD, "a message")


def _readable_copy(file: Path, scratch: Path) -> Path:
    """Unpack a compressed file, or copy one that SQLite must repair. The user's files are never changed."""
    if journals := sqlite.journals_of(file):
        for part in (file, *journals):
            shutil.copyfile(part, scratch / part.name)
        return scratch / file.name
    if not starts_with(file, _ZSTD):
        return file
    with file.open("rb") as packed, (scratch / file.stem).open("wb") as unpacked:
        try:
            for piece in zstandard.ZstdDecompressor().read_to_iter(packed):
                unpacked.write(piece)
                if unpacked.tell() > MAX_UNPACKED:
                    raise BadInput(f"{file}: unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB")
        except zstandard.ZstdError:
            pass  # what was unpacked is read as a file cut short
    return scratch / file.stem
