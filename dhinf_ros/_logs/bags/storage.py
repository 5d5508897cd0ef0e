"""The records of a bag's files, whole or damaged. No ROS is needed."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import zstandard

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._files import checked_size, progress_bar
from dhinf_ros._logs.bags import records
from dhinf_ros._logs.bags.records import Record, TopicType
from dhinf_ros._logs.unpacking import starts_with

MAX_BYTES = 256 << 30
MAX_UNPACKED = 32 << 30
_READERS = {
    b"\x89MCAP": records.mcap_records,
    b"SQLite format 3": records.sqlite_records,
    b"#ROSBAG V": records.ros1_records,
}


@dataclass
class Storage:
    """The bag at `path`. `types`, by topic, and the warnings in `notes` fill as the records are read.

    If `only` names any of its files, the others are not read.
    """

    path: Path
    only: Sequence[Path] = ()
    types: dict[str, TopicType] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def records(self, wanted: Callable[[str], bool]) -> Iterator[Record]:
        """The messages of the topics for which `wanted` is true, in the order of recording."""
        files = self.only or self._files()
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
                yield from self._records_of(file, readable, cache(wanted))

    def _files(self) -> list[Path]:
        """In order. A run's folder stands for its bag, and metadata.yaml for its folder."""
        folder = self.path.parent if self.path.name == "metadata.yaml" else self.path
        if not folder.is_dir():
            return [self.path]
        for place in (folder, folder / "bag"):
            files = [file for file in place.glob("*") if re.search(r"\.(mcap|db3)(\.zstd?)?$", file.name)]
            files = [file for file in files if file.with_suffix("") not in files]  # an unpacked copy
            if files:
                self._note_absent(files, place / "metadata.yaml")
                return sorted(files, key=lambda file: [part.zfill(20) for part in re.split(r"(\d+)", file.name)])
        raise BadInput(f"{folder}: found no .mcap or .db3 file, expected a rosbag2 folder")

    def _note_absent(self, files: list[Path], metadata: Path) -> None:
        listed = re.findall(rb"[^\s/'\"]+\.(?:mcap|db3)", metadata.read_bytes()) if metadata.is_file() else []
        present = {re.sub(r"\.zstd?$", "", file.name).split()[-1] for file in files}
        if absent := sorted(set(map(os.fsdecode, listed)) - present):
            self.notes.append(f"metadata.yaml lists {listing(absent)}, which is not there")

    def _records_of(self, file: Path, readable: Path, wanted: Callable[[str], bool]) -> Iterator[Record]:
        def declare(topic: str, kind: TopicType) -> bool:
            self.types[topic] = kind
            return wanted(topic)

        read = next((read for magic, read in _READERS.items() if starts_with(readable, magic)), None)
        if read is None:
            raise BadInput(f"{self.path}: {file.name} is neither an mcap file, a sqlite3 file nor a ROS 1 bag")
        count = size = 0
        try:
            with progress_bar(file, readable.stat().st_size) as show:
                for topic, received, data in read(readable, declare):
                    size += len(data)
                    show(size)
                    if not wanted(topic):
                        continue
                    if not 0 <= received < 1 << 62:
                        raise ValueError("a receive time is out of range")
                    yield topic, received, data
                    count += 1
        except BadInput:
            raise
        except Exception as error:  # the storage libraries raise many kinds on damaged bytes
            if not self.types:
                raise BadInput(f"{file}: damaged or cut short before its first topic ({error!r:.80})") from None
            self.notes.append(f"{file.name} is cut short or damaged; the {count} needed messages before that were read")


def _readable_copy(file: Path, scratch: Path) -> Path:
    """Unpack a compressed file up to any damage, or copy one that SQLite must repair. The original never changes."""
    if journals := records.journals_of(file):
        for part in (file, *journals):
            shutil.copyfile(part, scratch / part.name)
        return scratch / file.name
    if not starts_with(file, records.ZSTD):
        return file
    with file.open("rb") as packed, (scratch / file.stem).open("wb") as unpacked, suppress(zstandard.ZstdError):
        for piece in zstandard.ZstdDecompressor().read_to_iter(packed):
            unpacked.write(piece)
            if unpacked.tell() > MAX_UNPACKED:
                raise BadInput(f"{file}: unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB")
    return scratch / file.stem
