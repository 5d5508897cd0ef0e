"""Choosing a table's time column. A heading only nominates a column; its values must run like a clock too."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.tables.cells import Cells
from dhinf_ros._logs.tables.headings import loose, unitless
from dhinf_ros._logs.time.candidates import (
    Counts,
    TimeColumn,
    Trust,
    counts_of,
    looks_like_time,
    time_candidates,
    unit_of,
)
from dhinf_ros._logs.time.resampling import JITTER, RATE_TOLERANCE, finite
from dhinf_ros._logs.time.units import SECONDS, seconds_per_count
from dhinf_ros._network.schema import LogKeys

_MOST_UNNAMED = 50
_NO_COLUMN = "none"
_SAME_RATE = 0.02
_SINCE_1970 = 1e9


@dataclass(frozen=True)
class Clock:
    """A table's time.

    Attributes:
        name: its source, in words.
        columns: the indices of its one or two columns.
        seconds: of shape (rows,), since `origin`.
        origin: in seconds.
        unit: that of the column; empty if nothing shows it, and seconds were assumed.
        unconfirmed_heading: the column's heading, if that alone would not have made it the time.
    """

    name: str
    columns: tuple[int, ...]
    seconds: Array
    origin: float
    unit: str
    unconfirmed_heading: str


class ClockFinder:
    """Finds the time in a table.

    Args:
        headings: the table's.
        taken: the indices of the columns that hold something else.
        keys: the network file's settings.
        sample_time: in seconds, or None if it is not known yet.
    """

    def __init__(self, headings: Sequence[str], taken: Collection[int], keys: LogKeys, sample_time: float | None):
        self._headings = headings
        self._taken = set(taken)
        self._keys = keys
        self._sample_time = sample_time
        self.candidates = time_candidates(headings, self._taken)
        if keys.time_column is not None:
            self.candidates = self._stated(keys.time_column)

    @cached_property
    def columns(self) -> list[int]:
        """The columns that `find` needs."""
        named = {column for candidate in self.candidates for column in candidate.columns}
        return sorted(named.union(self._unnamed))

    @property
    def likeliest(self) -> int | None:
        """The column that the headings alone suggest."""
        return next((one.columns[0] for one in self.candidates if one.trust != Trust.DOUBTFUL), None)

    @cached_property
    def _unnamed(self) -> list[int]:
        """Further columns to search, unless a heading settles it."""
        if self._keys.time_column is not None or any(one.trust == Trust.SURE for one in self.candidates):
            return []
        return [column for column in range(len(self._headings)) if column not in self._taken][:_MOST_UNNAMED]

    def find(self, cells: Cells, repeats: bool = False) -> Clock | None:
        """The rows' times, or None with a warning in `cells.notes` if the rows must be taken as consecutive.

        With `repeats`, several rows belong to each instant. Raises `BadInput` if the time is ambiguous.
        """
        read = self._read_candidates(cells)
        clocks = [counts for counts in read if counts.trust <= Trust.LIKELY and counts.runs]
        if clocks:
            clock = self._clock(clocks[0], cells)
            # PlotJuggler's own column is the time of every message, and the others are their contents.
            for rival in clocks[1:] if clocks[0].heading != "__time" else ():
                self._require_agreement(clocks[0], clock, rival)
            return clock
        for counts in read:
            if self._is_clock(counts, repeats):
                return self._clock(counts, cells)
        return self._search_unnamed(cells, repeats)

    def clock_columns(self, cells: Cells) -> set[int]:
        """The columns that both have the name of a time or a count, and run as one."""
        named = [one for one in self.candidates if one.trust != Trust.DOUBTFUL]
        if len(named) == 1 and named[0].trust == Trust.SURE:
            return set(named[0].columns)
        read = [counts for counts in self._read_candidates(cells) if counts.trust != Trust.DOUBTFUL]
        return {
            column for counts in read if counts.runs or counts.in_order.is_steady(True) for column in counts.columns
        }

    def _stated(self, stated: str) -> list[TimeColumn]:
        free = [column for column in range(len(self._headings)) if column not in self._taken]
        fitting = [column for column in free if self._headings[column] == stated.strip()]
        fitting += [column for column in free if unitless(self._headings[column]) == unitless(stated)]
        if not fitting and stated.casefold() == _NO_COLUMN:
            return []
        if not fitting:
            raise BadInput(f"log.time_column: found '{stated}', expected one of {listing(map(repr, self._headings))}")
        pairs = [one for one in self.candidates if one.has_fraction and one.columns[0] == fitting[0]]
        return [*pairs, TimeColumn((fitting[0],), Trust.SURE, unit_of(self._headings[fitting[0]]))]

    def _read_candidates(self, cells: Cells) -> list[Counts]:
        read: list[Counts] = []
        paired: set[int] = set()
        for candidate in self.candidates:
            if paired.intersection(candidate.columns):
                continue
            try:
                counts = counts_of(cells, candidate, self._keys.day_first)
            except BadInput:
                # To pass over the only clock for one bad cell would bridge its gaps.
                meant = candidate.trust == Trust.SURE or looks_like_time(cells, candidate.columns[0])
                if meant and candidate.trust != Trust.DOUBTFUL and not any(one.runs for one in read):
                    raise
                continue
            if counts is not None:
                read.append(counts)
                paired.update(candidate.columns)
        return read

    def _is_clock(self, counts: Counts, repeats: bool) -> bool:
        """Judge a candidate when no column both has a time's name and runs."""
        if counts.trust == Trust.SURE:
            return True
        if counts.trust != Trust.DOUBTFUL:
            return counts.in_order.is_steady(repeats) or (counts.trust == Trust.UNNAMED and counts.runs)
        if counts.dated or not counts.is_steady(repeats):
            return counts.dated and counts.runs
        period = counts.period * seconds_per_count(counts.values, self._unit(counts), self._sample_time)
        if self._sample_time is None or abs(period / self._sample_time - 1) <= RATE_TOLERANCE:
            return True
        raise BadInput(
            f"the column {counts.name} rises like a clock, but by {counts.period:.4g} a row, which is not sample_time; "
            f"set log.time_column to it if it is the time, or else to {_NO_COLUMN}"
        )

    def _search_unnamed(self, cells: Cells, repeats: bool) -> Clock | None:
        rising = []
        for column in self._unnamed:
            try:
                counts = counts_of(cells, TimeColumn((column,), Trust.DOUBTFUL), self._keys.day_first)
            except BadInput:
                continue
            if counts and counts.dated and counts.runs:
                return self._clock(counts, cells)
            if counts and counts.is_steady(repeats):
                rising.append((column, counts))
        for column, counts in rising:
            if self._sample_time is None and column == 0:  # a draft marks this as a guess
                return self._clock(counts, cells)
            if (row := counts.first_break(repeats)) is not None:
                raise BadInput(
                    f"{cells.place(row, column)}: this column rises like a clock, but skips here, so rows may be "
                    f"missing; set log.time_column and log.time_unit if it is the time, or else"
                    f" log.time_column to {_NO_COLUMN}"
                )
        note = "there is no time column, so the rows were taken as consecutive samples"
        cells.notes.append(f"{note}; if {rising[0][1].name} is the time, set log.time_column" if rising else note)
        return None

    def _unit(self, counts: Counts) -> str:
        return counts.unit if counts.dated else self._keys.time_unit or counts.unit

    def _clock(self, counts: Counts, cells: Cells) -> Clock:
        unit = self._unit(counts)
        if counts.trust == Trust.UNNAMED and not unit and np.median(np.diff(np.sort(finite(counts.values)))) == 1:
            cells.notes.append("the unnamed first column was taken as a count of samples")
            unit = "samples"
        if not np.isfinite(counts.values).any():
            raise BadInput(
                f"the time column {counts.name} is empty; to do without, set log.time_column to {_NO_COLUMN}"
            )
        factor = seconds_per_count(counts.values, unit, self._sample_time)
        start = float(counts.values[np.argmax(np.isfinite(counts.values))])
        if unit != "samples":
            shown = unit in SECONDS or factor != 1 or start > _SINCE_1970
            unit = next(name for name, length in SECONDS.items() if length == factor) if shown else ""
        name = f"the columns {counts.name}" if len(counts.columns) == 2 else f"the column {counts.name}"
        if not counts.dated:
            name += f", in {unit or 's'}"
        seconds = counts.values - start
        seconds *= factor
        unconfirmed = counts.heading if counts.trust == Trust.DOUBTFUL else ""
        return Clock(name, counts.columns, seconds, start * factor + counts.origin, unit, unconfirmed)

    def _require_agreement(self, chosen: Counts, clock: Clock, rival: Counts) -> None:
        both = np.isfinite(clock.seconds) & np.isfinite(rival.values)
        if both.sum() < 2:
            return
        period = chosen.period * np.ptp(clock.seconds[both]) / max(np.ptp(chosen.values[both]), 1e-300)
        factor = SECONDS.get(rival.unit) or _nearest_unit(np.ptp(clock.seconds[both]), np.ptp(rival.values[both]))
        steps = np.diff(clock.seconds[both])
        rival_steps = np.diff(rival.values[both]) * factor
        sample = max(period, self._sample_time or 0.0)
        slack = (1 - JITTER) * sample + max(_resolution(steps), _resolution(rival_steps))
        apart = np.abs(steps - rival_steps)
        offset = clock.origin + clock.seconds[both][0] - rival.origin - rival.values[both][0] * factor
        if abs(steps.sum() - rival_steps.sum()) > slack + _SAME_RATE * np.abs(steps).sum():
            how = f"one spans {steps.sum():.4g} s and the other {rival_steps.sum():.4g} s"
        elif apart.max() > slack:
            worst = np.argmax(apart)
            how = f"one steps by {steps[worst]:.4g} s where the other steps by {rival_steps[worst]:.4g} s"
        elif _last_name(chosen.heading) == _last_name(rival.heading) and abs(offset) > JITTER * sample:
            how = f"they are {abs(offset):.4g} s apart, so each may belong in a file of its own"
        else:
            return
        raise BadInput(
            f"the time columns {chosen.name} and {rival.name} disagree: {how}; "
            "set log.time_column in the network file to the one that the plant follows"
        )


def _last_name(heading: str) -> str:
    """Clocks of one name under different prefixes each belong to some of the signals."""
    return loose(heading.replace(".", "/").split("/")[-1])


def _nearest_unit(seconds: float, counts: float) -> float:
    """The unit in which a span of `counts` comes closest to one of `seconds`."""
    if not seconds > 0 or not counts > 0:
        return 1.0
    return min(SECONDS.values(), key=lambda factor: abs(np.log(counts) + np.log(factor) - np.log(seconds)))


def _resolution(steps: Array) -> float:
    """The tick of a clock that is too coarse to advance on most rows, or else 0."""
    moving = np.abs(steps[steps != 0])
    return float(np.median(moving)) if 0 < len(moving) < 0.6 * len(steps) else 0.0
