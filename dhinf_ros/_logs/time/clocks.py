"""Choosing a table's time column: the first candidate with the best `Stamps.score`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.tables.cells import Cells
from dhinf_ros._logs.tables.headings import loose, unitless
from dhinf_ros._logs.time.candidates import Regularity, Stamps, TimeColumn, Trust, stamps_of, tick_of, time_candidates
from dhinf_ros._logs.time.resampling import JITTER, RATE_TOLERANCE, finite, is_ordinary
from dhinf_ros._logs.time.units import SAME_RATE, SECONDS, UNIX_TIME, unit_from_values
from dhinf_ros._network.schema import LogKeys

_MOST_SEARCHED = 50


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

    Attributes:
        columns: those that `find` needs.
        likeliest: the column that the headings alone suggest, or None.
    """

    def __init__(self, headings: Sequence[str], taken: Collection[int], keys: LogKeys, sample_time: float | None):
        self._headings = headings
        self._keys = keys
        self._sample_time = sample_time
        free = sorted(set(range(len(headings))).difference(taken))
        self._named = time_candidates(headings, set(taken))
        self._others = []
        if keys.time_column is not None:
            self._named = self._stated(keys.time_column, free)
        elif all(one.trust != Trust.SURE for one in self._named):
            self._others = [TimeColumn((column,), Trust.NONE) for column in free[:_MOST_SEARCHED]]
        self.columns = sorted({column for one in self._named + self._others for column in one.columns})
        self.likeliest = next((one.columns[0] for one in self._named if one.trust != Trust.DOUBTFUL), None)

    def find(self, cells: Cells, repeats: bool = False) -> Clock | None:
        """The rows' times, or None with a warning in `cells.notes` if the rows must be taken as consecutive.

        With `repeats`, several rows belong to each instant. Raises `BadInput` if the time is ambiguous.
        """
        read = self._read(self._named, cells)
        if not any(one.score(repeats) for one in read):
            read = self._read(self._others, cells)
        scores = [one.score(repeats) for one in read]
        if not any(scores):
            steady = [one for one in read if one.regularity(repeats) == Regularity.STEADY]
            if steady and steady[0].candidate.columns == (0,) and self._sample_time is None:
                return self._clock(steady[0], cells)  # a draft marks this as a guess
            self._warn_of_no_clock(steady, cells, repeats)
            return None
        best, *rivals = [one for one, score in zip(read, scores, strict=True) if score == max(scores)]
        clock = self._clock(best, cells)
        # PlotJuggler's own column is the time of every message, and the others are their contents.
        if max(scores) == 2 and self._headings[clock.columns[0]] != "__time":
            for rival in rivals:
                self._require_agreement(best, clock, rival)
        return clock

    def clock_columns(self, cells: Cells) -> set[int]:
        """The columns that both have the name of a time or a count, and run as one."""
        named = [one for one in self._named if one.trust != Trust.DOUBTFUL]
        if len(named) == 1 and named[0].trust == Trust.SURE:
            return set(named[0].columns)
        running = [one.candidate for one in self._read(self._named, cells) if one.regularity(True) != Regularity.NONE]
        return {column for one in running if one in named for column in one.columns}

    def _stated(self, stated: str, free: list[int]) -> list[TimeColumn]:
        fitting = [column for column in free if self._headings[column] == stated.strip()]
        fitting += [column for column in free if unitless(self._headings[column]) == unitless(stated)]
        if not fitting and stated.casefold() == "none":
            return []
        if not fitting:
            raise BadInput(f"log.time_column: found '{stated}', expected one of {listing(map(repr, self._headings))}")
        pairs = [one for one in self._named if one.fraction_unit and one.columns[0] == fitting[0]]
        return [*pairs, TimeColumn((fitting[0],), Trust.SURE)]

    def _read(self, candidates: list[TimeColumn], cells: Cells) -> list[Stamps]:
        read: list[Stamps] = []
        for candidate in candidates:
            if any(column in one.candidate.columns for one in read for column in candidate.columns):
                continue
            try:
                if stamps := stamps_of(cells, candidate, self._keys.day_first):
                    read.append(stamps)
            except BadInput:
                # To pass over the only clock for one bad cell would bridge its gaps.
                if candidate.is_meant_as_time(cells) and not any(one.monotonic for one in read):
                    raise
        return read

    def _warn_of_no_clock(self, steady: list[Stamps], cells: Cells, repeats: bool) -> None:
        """Raises `BadInput` if one of the `steady` columns shows that the rows are not consecutive."""
        for one in steady:
            steps = np.diff(one.values)
            skips = ~is_ordinary(steps, tick_of(one.values)) & ((steps != 0) | (not repeats))
            if skips.any():
                raise BadInput(
                    f"{cells.place(int(np.argmax(skips)) + 1, one.candidate.columns[0])}: this column rises like a "
                    "clock, but skips here, so rows may be missing; set log.time_column and log.time_unit if it is "
                    "the time, or else log.time_column to none"
                )
        note = "there is no time column, so the rows were taken as consecutive samples"
        cells.notes.append(f"{note}; if {self._name(steady[0])} is the time, set log.time_column" if steady else note)

    def _name(self, stamps: Stamps) -> str:
        return " and ".join(f"'{self._headings[column]}'" for column in stamps.candidate.columns)

    def _unit(self, stamps: Stamps, cells: Cells) -> str:
        """A key of `SECONDS`, "samples", or an empty string if nothing shows the unit."""
        unit = stamps.unit if stamps.dated else self._keys.time_unit or stamps.unit
        known = finite(stamps.values)
        if not len(known):
            raise BadInput(f"the time column {self._name(stamps)} is empty; to do without, set log.time_column to none")
        if unit in SECONDS:
            return next(symbol for symbol, length in SECONDS.items() if length == SECONDS[unit])
        if stamps.candidate.trust == Trust.UNNAMED and not unit and np.median(np.diff(np.sort(known))) == 1:
            cells.notes.append("the unnamed first column was taken as a count of samples")
            return "samples"
        if unit == "samples":
            return unit
        return unit_from_values(known, self._sample_time) or ("s" if known[0] > UNIX_TIME else "")

    def _clock(self, stamps: Stamps, cells: Cells) -> Clock:
        columns = stamps.candidate.columns
        unit = self._unit(stamps, cells)
        length = (self._sample_time or 1.0) if unit == "samples" else SECONDS[unit or "s"]
        heading = self._headings[columns[0]] if stamps.candidate.trust in (Trust.DOUBTFUL, Trust.NONE) else ""
        if heading and self._sample_time and not stamps.dated:
            tick = tick_of(stamps.values)
            if abs(tick * length / self._sample_time - 1) > RATE_TOLERANCE:
                raise BadInput(
                    f"the column '{heading}' rises like a clock, but by {tick:.4g} a row, which is not sample_time; "
                    "set log.time_column to it if it is the time, or else to none"
                )
        name = f"the {'columns' if len(columns) == 2 else 'column'} {self._name(stamps)}"
        if not stamps.dated:
            name += f", in {unit or 's'}"
        start = float(finite(stamps.values)[0])
        return Clock(name, columns, (stamps.values - start) * length, start * length + stamps.origin, unit, heading)

    def _require_agreement(self, chosen: Stamps, clock: Clock, rival: Stamps) -> None:
        both = np.isfinite(clock.seconds) & np.isfinite(rival.values)
        if both.sum() < 2:
            return
        length = SECONDS.get(rival.unit) or _nearest_unit(np.ptp(clock.seconds[both]), np.ptp(rival.values[both]))
        steps = np.diff(clock.seconds[both])
        rival_steps = np.diff(rival.values[both]) * length
        sample = max(tick_of(clock.seconds), self._sample_time or 0.0)
        slack = (1 - JITTER) * sample + max(_resolution(steps), _resolution(rival_steps))
        worst = np.argmax(np.abs(steps - rival_steps))
        offset = clock.origin + clock.seconds[both][0] - rival.origin - rival.values[both][0] * length
        # Clocks of one name under different prefixes each belong to some of the signals.
        paths = [self._headings[one.candidate.columns[0]].replace(".", "/") for one in (chosen, rival)]
        one_name = len({loose(path.split("/")[-1]) for path in paths}) == 1
        if abs(steps.sum() - rival_steps.sum()) > slack + SAME_RATE * np.abs(steps).sum():
            how = f"one spans {steps.sum():.4g} s and the other {rival_steps.sum():.4g} s"
        elif abs(steps[worst] - rival_steps[worst]) > slack:
            how = f"one steps by {steps[worst]:.4g} s where the other steps by {rival_steps[worst]:.4g} s"
        elif one_name and abs(offset) > JITTER * sample:
            how = f"they are {abs(offset):.4g} s apart, so each may belong in a file of its own"
        else:
            return
        raise BadInput(
            f"the time columns {self._name(chosen)} and {self._name(rival)} disagree: {how}; "
            "set log.time_column in the network file to the one that the plant follows"
        )


def _nearest_unit(seconds: float, counts: float) -> float:
    """The length of the unit in which a span of `counts` comes closest to one of `seconds`."""
    if not seconds > 0 or not counts > 0:
        return 1.0
    return min(SECONDS.values(), key=lambda length: abs(np.log(counts) + np.log(length) - np.log(seconds)))


def _resolution(steps: Array) -> float:
    """The tick of a clock that is too coarse to advance on most rows, or else 0."""
    moving = np.abs(steps[steps != 0])
    return float(np.median(moving)) if 0 < len(moving) < 0.6 * len(steps) else 0.0
