"""How a subsystem's data came from its log. It is stored, so that the same data can be had again."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import listing
from dhinf_ros._identification.screening.restoring import Processing, restored
from dhinf_ros._network.actuator_map import ActuatorMap, trailing
from dhinf_ros._network.validation import Stored

Reason = Literal[
    "sentinel", "limits", "clipped", "stuck", "stale", "spike", "far", "no effect", "idle", "rough", "new zero"
]
Maps = dict[str, dict[str, ActuatorMap]]
"""By subsystem, and then by input."""

_Sample = Annotated[int, Field(ge=0)]
_BECAUSE: dict[Reason, str] = {
    "sentinel": "that stand for no reading",
    "limits": "outside its limits",
    "clipped": "at an end of the sensor's range",
    "stuck": "where the reading was stuck",
    "stale": "that only repeat the reading before",
    "far": "that lie far from those around them, where there is no prediction",
    "rough": "from a stretch in which it did not follow the inputs as elsewhere",
    "spike": "that the plant's later samples do not follow",
    "no effect": "that the plant did not answer",
    "idle": "from a stretch in which the plant did not answer it as elsewhere",
    "new zero": "where the sensor's zero jumps",
}
_SHOWN = 5


class Flaw(Stored):
    """The samples from `first` to `last` of one signal are left out, counted from 0.

    Where the sensor was set anew, `shift` is added to all its earlier samples.
    """

    subsystem: str
    signal: str
    first: _Sample
    last: _Sample
    reason: Reason
    shift: float = 0.0


class Screening(Stored):
    """Of a subsystem and its neighbours. The `flaws` are those of the log whose `checksum` this is, once its
    `processing` is undone.

    `two_levels` names the subsystem's inputs that took only two values, between which a log shows no map.
    """

    checksum: int
    flaws: list[Flaw] = Field(default_factory=list)
    maps: Maps = Field(default_factory=dict)
    two_levels: list[str] = Field(default_factory=list)
    processing: list[Processing] = Field(default_factory=list)

    def applied(self, log: Log) -> Log:
        """A neighbourhood's log with the inputs that act, and without the flaws if it is the one that has them."""
        if (self.flaws or self.processing) and checksum(log) == self.checksum:
            log = without(restored(log, self.processing), self.flaws)
        return acting(log, self.maps)


def checksum(log: Log) -> int:
    """Of the known values."""
    return zlib.crc32(np.where(np.isfinite(log.values), log.values, 0.5).tobytes())


def without(log: Log, flaws: Sequence[Flaw]) -> Log:
    """The log in which these samples are unknown."""
    if not flaws:
        return log
    values = log.values.copy()
    rows = {signal: row for row, signal in enumerate(log.signals)}
    for flaw in flaws:
        if (row := rows.get((flaw.subsystem, flaw.signal))) is not None:
            if flaw.shift:
                values[row, : flaw.first] += flaw.shift
            values[row, flaw.first : flaw.last + 1] = np.nan
    return replace(log, values=values)


def acting(log: Log, maps: Maps) -> Log:
    """The log in which each command that has a map has become the input that acts."""
    mapped = [(row, maps[name][one]) for row, (name, one) in enumerate(log.signals) if one in maps.get(name, ())]
    if not mapped:
        return log
    values = log.values.copy()
    for row, curve in mapped:
        places = trailing(values[row], curve.rate, curve.backlash)
        values[row] = np.where(np.isfinite(places), curve.acting(places), np.nan)
    return replace(log, values=values)


def rows_in_words(spans: Iterable[tuple[int, int]], sample_time: float) -> str:
    """Spans of samples as rows, counted from 1, and with the time of the first."""
    spans = sorted(spans)
    rows = [f"{first + 1}" if first == last else f"{first + 1} to {last + 1}" for first, last in spans]
    plural = "s" if len(spans) > 1 or spans[0][0] < spans[0][1] else ""
    return f"row{plural} {listing(rows, _SHOWN)}, from {spans[0][0] * sample_time:.6g} s into the log"


def flaws_in_words(flaws: Iterable[Flaw], name: str, sample_time: float) -> list[str]:
    """A sentence for each signal and reason, as the subsystem `name` would say it."""
    alike: dict[tuple[str, Reason], list[Flaw]] = defaultdict(list)
    for flaw in flaws:
        alike[flaw.signal if flaw.subsystem == name else f"{flaw.subsystem}/{flaw.signal}", flaw.reason].append(flaw)
    sentences = []
    for (signal, reason), some in alike.items():
        count = sum(flaw.last + 1 - flaw.first for flaw in some)
        rows = rows_in_words(((flaw.first, flaw.last) for flaw in some), sample_time)
        sentence = f"left out {count} value(s) of {signal} {_BECAUSE[reason]} ({rows})"
        if reason == "new zero":
            sentence += f", and added {listing((f'{flaw.shift:.3g}' for flaw in some), _SHOWN)} to those before"
        sentences.append(sentence)
    return sentences
