"""Which column of a table holds which signal, or in a long table, which rows."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import listing
from dhinf_ros._logs.tables.cells import Cells
from dhinf_ros._logs.tables.headings import loose, unescaped, unitless, words_of
from dhinf_ros._network.fields import ANGLES, parse_field
from dhinf_ros._network.model import Network, Signal

# Each is a form of the heading and one of the name: the exact spelling, then with no case and spaces, then no unit.
_FORMS: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
    (str.strip, str.strip),
    (loose, loose),
    (unitless, loose),
]
_VALUES = ("value", "val", "reading", "wert", "state", "data")
_NAMES = (
    *("name", "signal", "signalname", "variable", "variablename", "var", "tag", "tagname", "field", "quantity"),
    *("metric", "parameter", "key", "channel", "sensor", "sensorid", "entityid", "measurement", "topic", "series"),
)
_OWNERS = ("subsystem", "device", "robot", "node", "zone", "room", "joint", "topic", "sensor")


@dataclass
class Columns:
    """The result of matching a row of headings.

    Attributes:
        signals: the index of each found signal's column; for an angle, it may be the four of a quaternion.
        problems: matches that are ambiguous, in words.
        missing: the signals that were not found.
    """

    signals: dict[Signal, list[int]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    missing: list[Signal] = field(default_factory=list)


class Matcher:
    """Finds the signals of `network` among headings.

    `titles` are the names of the sheet, file and folder, nearest first. A subsystem or topic that one of them names
    need not be repeated in the headings. `sources` are those on that topic, or else all.
    """

    def __init__(self, network: Network, titles: Sequence[str] = ()) -> None:
        self.network = network
        self._topic = _named_in(titles, {source.topic.lstrip("/") for source in network.sources.values()})
        self.sources = [one for one in network.sources.values() if self._topic in (None, one.topic.lstrip("/"))]
        self._owner = _named_in(titles, network.names)
        self._plain = _unambiguous_names(network)
        self._spellings = {signal: self._spellings_of(signal) for signal in network.signals}
        owned = {one for signal, own in self._spellings.items() if signal[0] == self._owner for one in own}
        for signal, own in self._spellings.items():
            if owned and signal[0] != self._owner and network.kind_of(signal) != "exogenous":
                self._spellings[signal] = [one for one in own if one not in owned]

    def match(self, headings: Sequence[str]) -> Columns:
        """The columns of as many signals as `headings` name."""
        columns = Columns(missing=self.network.signals)
        holders: dict[int, Signal] = {}
        for of_heading, of_name in _FORMS:
            index: dict[str, list[int]] = defaultdict(list)
            for column, heading in enumerate(headings if columns.missing else ()):
                index[of_heading(heading)].append(column)
            for signal in columns.missing:
                keys = map(of_name, self._spellings[signal])
                if found := next((index[key] for key in keys if key in index), None):
                    self._claim(columns, signal, found, holders.setdefault(found[0], signal), headings)
                elif quaternion := self._quaternion(signal, index, of_name):
                    columns.signals[signal] = quaternion
            columns.missing = [signal for signal in columns.missing if signal not in columns.signals]
        return columns

    def complaint(self, missing: Sequence[Signal], headings: Sequence[str]) -> str:
        """Say that `headings` have no column for the signals in `missing`, and what to do."""
        wanted = listing((f"'{self._usual_spelling(signal)}'" for signal in missing), 6)
        text = f"no column for {wanted}; found the headings {listing(map(repr, headings))}."
        present = set(map(unitless, headings))
        if shared := [name for _, name in missing if loose(name) in present]:
            text += f" The heading '{shared[0]}' is ambiguous, as several subsystems have that signal."
        return f"{text} Rename them, or name them under `columns` in the network file"

    def angle(self, signal: Signal) -> str | None:
        """Which angle of a quaternion the signal is, by its field under `topics`; None if it is none."""
        source = self.network.sources.get(signal)
        if source is None:
            return None
        holder, _, last = source.field.rpartition(".")
        return last if last in ANGLES and holder.endswith(("orientation", "rotation", "quaternion")) else None

    def _claim(self, columns: Columns, signal: Signal, found: list[int], rival: Signal, names: Sequence[str]) -> None:
        if len(found) > 1:
            numbers = listing(column + 1 for column in found)
            columns.problems.append(f"the columns {numbers} all fit '{self._usual_spelling(signal)}'; keep one")
        elif rival != signal and "exogenous" not in map(self.network.kind_of, (rival, signal)):
            columns.problems.append(
                f"the column '{names[found[0]]}' fits both {'/'.join(rival)} and {'/'.join(signal)}"
            )
        columns.signals[signal] = found[:1]

    def _quaternion(self, signal: Signal, index: dict[str, list[int]], of_name: Callable[[str], str]) -> list[int]:
        angle = self.angle(signal)
        for spelling in self._topic_spellings(signal) if angle else ():
            keys = [of_name(spelling.removesuffix(str(angle)) + axis) for axis in "xyzw"]
            if all(len(index.get(key, ())) == 1 for key in keys):
                return [index[key][0] for key in keys]
        return []

    def _usual_spelling(self, signal: Signal) -> str:
        return self.network.subsystems[signal[0]].keys.columns.get(signal[1], "/".join(signal))

    def _spellings_of(self, signal: Signal) -> list[str]:
        owner, name = signal
        spellings = [self._usual_spelling(signal)]
        if name in self.network.subsystems[owner].keys.columns:
            return spellings
        spellings += self._topic_spellings(signal)
        if name in self._plain or owner == self._owner:
            spellings.append(name)
        return [*spellings, f"{owner}.{name}", f"{owner}_{name}"]

    def _topic_spellings(self, signal: Signal) -> list[str]:
        source = self.network.sources.get(signal)
        if source is None:
            return []
        path = _plotjuggler_path(source.field)
        spellings = [f"{source.topic}/{path}", f"{source.topic}/" + re.sub(r"\[(\d+)\]", r".\1", path)]
        if source.topic.lstrip("/") == self._topic:
            rostopic = "field." + re.sub(r"\[(\d+)\]", r"\1", source.field)
            spellings += [source.field, path, rostopic]
        return spellings


def _plotjuggler_path(field_path: str) -> str:
    parts = []
    for step in parse_field(field_path):
        if isinstance(step.entry, str):
            parts.append(f"{step.entry}/{step.attribute}")
        elif step.entry is None:
            parts.append(step.attribute)
        else:
            parts.append(f"{step.attribute}[{step.entry}]")
    return "/".join(parts)


def _unambiguous_names(network: Network) -> set[str]:
    """The signals' names that one subsystem has, or that are exogenous to all that have them."""
    exogenous: dict[str, list[bool]] = defaultdict(list)
    for owner, name in network.signals:
        keys = network.subsystems[owner].keys
        if name not in keys.columns:
            exogenous[name].append(name in keys.exogenous)
    return {name for name, uses in exogenous.items() if len(uses) == 1 or all(uses)}


def _named_in(titles: Sequence[str], names: Iterable[str]) -> str | None:
    """The one of `names` whose words are in the nearest titles. A name within a longer one that fits does not count."""
    phrases = {name: f" {' '.join(words_of(name))} " for name in (names if titles else ())}
    for count in range(1, len(titles) + 1):
        text = f" {' '.join(words_of(' '.join(reversed(titles[:count]))))} "
        fitting = [name for name, phrase in phrases.items() if phrase in text]
        if fitting:
            longest = max(fitting, key=lambda name: len(phrases[name]))
            others = [phrases[name] for name in fitting if name != longest]
            within = all(other in phrases[longest] and other != phrases[longest] for other in others)
            return longest if within else None
    return None


@dataclass(frozen=True)
class LongColumns:
    """The index of the column of values, and of the one or two whose cells make up a name."""

    names: tuple[int, ...]
    value: int


def long_columns(headings: Sequence[str]) -> LongColumns | None:
    """The columns of a long table, or None if `headings` are not those of one."""
    index = {unitless(heading): column for column, heading in reversed(list(enumerate(headings)))}
    value = next((index[name] for name in _VALUES if name in index), None)
    name = next((index[name] for name in _NAMES if name in index), None)
    if value is None or name is None:
        return None
    owners = [index[owner] for owner in _OWNERS if index.get(owner, name) != name]
    return LongColumns((*owners[:1], name), value)


def rows_by_name(cells: Cells, long: LongColumns) -> dict[str, Array]:
    """The indices of the rows of each name, which is `subsystem/signal` where two columns make it up."""

    @cache
    def name_of(*parts: str) -> str:
        return "/".join(unescaped(part).strip() for part in parts if part.strip())

    rows = defaultdict(list)
    for row, name in enumerate(map(name_of, *map(cells.texts, long.names))):
        rows[name].append(row)
    return {name: np.array(own) for name, own in rows.items() if name}
