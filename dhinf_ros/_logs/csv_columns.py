"""Which column of a CSV file holds which signal."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._network.fields import parse_field
from dhinf_ros._network.model import Network, Signal

_UNIT = re.compile(r"\s*[(\[]\s*([^()\[\]]*[^\d\s()\[\]][^()\[\]]*)[)\]]\s*$")
_TIME_NAMES = ("time", "timestamp", "datetime", "t", "stamp", "seconds", "elapsed", "elapsedtime", "date", "zeit")
_TIME_WITH_UNIT = re.compile(r"(?:time|timestamp|t|stamp|elapsed)(?:in|/)?(s|secs?|seconds|ms|us|ns|min|h)")
_COUNTERS = ("k", "sample", "step", "index")


def _loose(heading: str) -> str:
    return (
        re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", heading)).lstrip("#%/").strip("'\"").casefold()
    )


def _unitless(heading: str) -> str:
    return _loose(_UNIT.sub("", heading))


def unit_of(heading: str) -> str:
    if found := _UNIT.search(heading) or _TIME_WITH_UNIT.fullmatch(_loose(heading)):
        return _loose(found[1])
    return "samples" if _loose(heading) in _COUNTERS else ""


@dataclass
class Columns:
    headings: list[str]
    signals: dict[Signal, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    missing: list[Signal] = field(default_factory=list)

    def require_all(self, network: Network) -> None:
        if self.missing:
            wanted = listing((f"'{_spellings(network, signal)[0]}'" for signal in self.missing), 6)
            shared = [name for _, name in self.missing if _loose(name) in map(_unitless, self.headings[:1000])]
            hint = f" The heading '{shared[0]}' is ambiguous, as several subsystems have that signal." if shared else ""
            raise BadInput(
                f"no column for {wanted}; found the headings {listing(map(repr, self.headings))}.{hint} "
                "Rename them, or name them under `columns` in the network file"
            )
        if self.problems:
            raise BadInput(self.problems[0])

    def time(self, stated: str | None) -> list[int]:
        """No column, one, or a date column and a time column."""
        taken = set(self.signals.values())
        free = {
            _unitless(text): index for index, text in reversed(list(enumerate(self.headings))) if index not in taken
        }
        if stated is not None:
            if _unitless(stated) not in free:
                raise BadInput(
                    f"log.time_column: found '{stated}', expected one of {listing(map(repr, self.headings))}"
                )
            return [free[_unitless(stated)]]
        if "date" in free and "time" in free:
            return [free["date"], free["time"]]
        with_unit = [name for name in free if _TIME_WITH_UNIT.fullmatch(name)]
        for name in (*_TIME_NAMES, *with_unit, *(name for name in free if "time" in name), *_COUNTERS):
            if name in free:
                return [free[name]]
        return [0] if 0 not in taken and _loose(self.headings[0]) in ("", "unnamed:0") else []


def match_columns(network: Network, headings: list[str]) -> Columns:
    """Try the exact spelling, then ignore case and spaces, then units too."""
    columns = Columns([heading.strip() for heading in headings])
    owners: dict[str, list[str]] = defaultdict(list)
    for owner, name in network.signals:
        if name not in network.subsystems[owner].keys.columns:
            owners[name].append(owner)

    def exogenous(signal: Signal) -> bool:
        return signal[1] in network.subsystems[signal[0]].keys.exogenous

    unambiguous = {
        name for name, all_ in owners.items() if len(all_) == 1 or all(exogenous((one, name)) for one in all_)
    }
    pending, holder = network.signals, dict[int, Signal]()
    forms: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str.strip, str.strip),
        (_loose, _loose),
        (_unitless, _loose),
    ]
    for of_heading, of_name in forms:
        index: dict[str, list[int]] = defaultdict(list)
        for column, heading in enumerate(columns.headings if pending else ()):
            index[of_heading(heading)].append(column)
        unmatched = []
        for signal in pending:
            spellings = _spellings(network, signal, plain=signal[1] in unambiguous)
            found = next((index[key] for key in map(of_name, spellings) if key in index), None)
            if not found:
                unmatched.append(signal)
                continue
            rival = holder.setdefault(found[0], signal)
            if len(found) > 1:
                columns.problems.append(
                    f"the columns {listing(c + 1 for c in found)} all fit '{spellings[0]}'; keep one"
                )
            elif rival != signal and not (exogenous(rival) or exogenous(signal)):
                columns.problems.append(
                    f"the column '{headings[found[0]]}' fits both {'/'.join(rival)} and {'/'.join(signal)}"
                )
            columns.signals[signal] = found[0]
        pending = unmatched
    columns.missing = pending
    return columns


def _spellings(network: Network, signal: Signal, plain: bool = False) -> list[str]:
    keys, name = network.subsystems[signal[0]].keys, signal[1]
    if name in keys.columns:
        return [keys.columns[name]]
    spellings = ["/".join(signal)]
    if source := keys.topics.get(name):  # as PlotJuggler names it
        steps = parse_field(source.field)
        parts = [
            f"{s.entry}/{s.attribute}"
            if isinstance(s.entry, str)
            else s.attribute + f"[{s.entry}]" * (s.entry is not None)
            for s in steps
        ]
        path = "/".join([source.topic, *parts])
        spellings += [path, re.sub(r"\[(\d+)\]", r".\1", path)]
    return spellings + [name] * plain
