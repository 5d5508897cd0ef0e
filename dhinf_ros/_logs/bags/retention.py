"""Which of a run's files stay when its bag reaches its limit."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from pathlib import Path

from dhinf_ros._logs.bags.gaps import Gap
from dhinf_ros._logs.bags.rows import PHASES
from dhinf_ros._logs.bags.writing import BagFile

AROUND = 3000
"""The samples that are kept before and after an incident."""
_LARGEST_FILE = 8 * 10**6  # bytes; the report reads one in about a second
_FEWEST_FILES = 16
_NEWEST_FOR_REPORT = 3  # files
_COLLECTING, _CONTROLLING = PHASES.index("collecting"), PHASES.index("controlling")
_NO_SAMPLE = 2**62


@dataclass(eq=False)
class _Content:
    """What one file holds: rows of the samples from `first` to `last`, and the `experiments` of some epochs."""

    file: BagFile | None = None
    first: int = _NO_SAMPLE
    last: int = -1
    control_rows: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    experiments: set[int] = field(default_factory=set)
    is_eventful: bool = False


class Retention:
    """Hears what goes into the present file, and chooses the files to drop so that the bag stays within `limit` bytes.

    The first file, the newest controller, its experiment and the newest experiment always stay. Of the rest, the
    uneventful files go first, then those around incidents and earlier designs, and last the newest `AROUND` samples.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._file_size = min(limit // _FEWEST_FILES, _LARGEST_FILE)
        self._contents: list[_Content | Gap] = [_Content()]
        self._present = self._kept()[0]
        self._designs: dict[str, tuple[_Content, int | None]] = {}
        self._newest_sample = self._eventful_until = -1
        self._newest_experiment = 0

    @property
    def gaps(self) -> list[Gap]:
        """All that has been dropped, in the order of time."""
        return [one for one in self._contents if isinstance(one, Gap)]

    def note_rows(self, name: str, marks: Iterable[Sequence[int]]) -> None:
        """A subsystem's rows, each as its phase's number, its epoch and its sample."""
        present = self._present
        for phase, epoch, sample in marks:
            present.first = min(present.first, sample)
            present.last = max(present.last, sample)
            if phase == _CONTROLLING:
                present.control_rows[name][str(epoch)] += 1
            elif phase == _COLLECTING:
                present.experiments.add(epoch)
                self._newest_experiment = max(self._newest_experiment, epoch)
        self._newest_sample = max(self._newest_sample, present.last)
        present.is_eventful |= present.first <= self._eventful_until or bool(present.experiments)

    def note_design(self, name: str, experiment: int | None) -> None:
        """A subsystem's controller, which was designed from the `experiment` of that epoch, if any."""
        self._designs[name] = self._present, experiment
        self._present.is_eventful = True

    def note_incident(self) -> None:
        """An alarm, a fault or a cautious loop, at the newest sample."""
        self._eventful_until = self._newest_sample + AROUND
        for content in self._kept():
            content.is_eventful |= self._is_recent(content) or content is self._present

    def is_full(self, present: BagFile) -> bool:
        """Whether the file that is being written should be completed."""
        return present.size >= self._file_size

    def completed(self, file: BagFile, following: BagFile) -> list[BagFile]:
        """The present `file` is complete. Return those that must go to leave room for the one that is `following`."""
        self._present.file = file
        self._present = _Content(following)
        self._contents.append(self._present)
        essential = self._essential()
        spare = [content for content in self._kept()[:-1] if content not in essential]
        spare.sort(key=lambda content: (self._is_recent(content), content.is_eventful))
        # A file is completed only at a flush, so it grows somewhat beyond its size.
        excess = sum(content.file.size for content in self._kept() if content.file) + 2 * self._file_size - self._limit
        surplus = []
        for content in spare:
            if excess > 0 and content.file:
                excess -= content.file.size
                surplus.append(content.file)
                self._drop(content, content.file)
        return surplus

    def excerpt(self) -> list[Path]:
        """The files that a report needs, or none if those are all."""
        kept = self._kept()
        needed = {*self._essential(), *kept[-_NEWEST_FOR_REPORT:]}
        paths = [content.file.path for content in kept if content in needed and content.file]
        return paths if len(paths) < len(kept) else []

    def _kept(self) -> list[_Content]:
        return [one for one in self._contents if isinstance(one, _Content)]

    def _essential(self) -> set[_Content]:
        kept = self._kept()
        epochs = {self._newest_experiment, *(experiment for _, experiment in self._designs.values())}
        designs = (content for content, _ in self._designs.values())
        return {kept[0], *designs, *(content for content in kept if content.experiments & epochs)}

    def _is_recent(self, content: _Content) -> bool:
        return content.last >= max(self._newest_sample - AROUND, 0)

    def _drop(self, content: _Content, file: BagFile) -> None:
        rows = {name: dict(counts) for name, counts in content.control_rows.items()}
        self._contents[self._contents.index(content)] = Gap(file.first, file.last, content.first, content.last, rows)
        contents: list[_Content | Gap] = []
        for are_gaps, run in groupby(self._contents, lambda one: isinstance(one, Gap)):
            alike = list(run)
            contents += [reduce(Gap.joined, (one for one in alike if isinstance(one, Gap)))] if are_gaps else alike
        self._contents = contents
