"""Refusing a table of which reading would leave something out. A log may hold more, but a request may not."""

from collections.abc import Sequence

import numpy as np

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.cells import Cells, Selection, Table
from dhinf_ros._logs.tables.columns import LongColumns, Matcher, long_columns, rows_by_name
from dhinf_ros._logs.tables.headings import loose, words_of
from dhinf_ros._logs.time.candidates import Trust, time_candidates
from dhinf_ros._logs.time.clocks import Clock, ClockFinder
from dhinf_ros._logs.time.units import UNIX_TIME
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown

_SAVED_INDEX = ("", "unnamed:0", "indexlevel0")  # in their `loose` form


def require_no_leftovers(table: Table, matcher: Matcher) -> str:
    """Raises `BadInput` unless each column is a signal, a time or a row's number, and each signal can be read.

    Returns:
        The first time as it is written, if it is a date.
    """
    network = matcher.network
    columns = matcher.match(table.headings)
    if columns.problems:
        raise BadInput(columns.problems[0])
    long = long_columns(table.headings) if columns.missing else None
    signals = [] if long else sorted({column for own in columns.signals.values() for column in own})
    names = long.names if long else ()
    taken = [*names, long.value] if long else signals
    finder = ClockFinder(table.headings, taken, network.keys.log, network.sample_time)
    others = [column for column in range(len(table.headings)) if column not in (*signals, *names)]
    cells = table.read(Selection(numbers=signals, texts=names, others=others, time=finder.likeliest))

    candidates = time_candidates(table.headings, taken)
    times = {column for one in candidates if one.trust != Trust.DOUBTFUL for column in one.columns}
    clock = finder.find(cells, repeats=long is not None)
    for column in sorted(set(others) - {*taken, *(clock.columns if clock else ())}):
        if column in times:
            _require_no_own_time(cells, column, clock, network)
        elif not _is_padding(cells, column):
            raise BadInput(_unknown_column(table.headings[column] or f"column {column + 1}", network, ["time"]))
    for column in signals:
        cells.readings(column)
    if long:
        _read_long(cells, long, matcher)
    if cells.unread:
        raise BadInput(f"found a table that is only partly readable: {cells.unread[0]}")
    if not (clock and clock.origin > UNIX_TIME):
        return ""
    unparsed = table.read(Selection(numbers=signals, texts=[*names, *clock.columns]))
    return " ".join(unparsed.texts(column)[0] for column in clock.columns)


def _read_long(cells: Cells, long: LongColumns, matcher: Matcher) -> None:
    rows = rows_by_name(cells, long)
    names = list(rows)
    found = {place for own in matcher.match(names).signals.values() for place in own}
    for place, name in enumerate(names):
        if place not in found:
            raise BadInput(_unknown_column(name, matcher.network))
        cells.readings(long.value, rows[name], name)
    named = {row for own in rows.values() for row in own}
    for row, text in enumerate(cells.texts(long.value)):
        if text.strip() and row not in named:
            raise BadInput(f"{cells.place(row, long.names[-1])}: found a value with no name")


def _is_padding(cells: Cells, column: int) -> bool:
    """Whether it is a saved index, or the nothing after a separator at the end of each line."""
    heading = loose(cells.headings[column])
    if heading:
        return heading in _SAVED_INDEX
    return column == 0 or not any(text.strip() for text in cells.texts(column))


def _require_no_own_time(cells: Cells, column: int, clock: Clock | None, network: Network) -> None:
    """A further time does no harm, unless it is that of some signals and differs from the one that is used."""
    heading = cells.headings[column]
    is_owned = any(set(words_of(name)) <= set(words_of(heading)) for signal in network.signals for name in signal)
    if is_owned and not (clock and np.array_equal(cells.texts(column), cells.texts(clock.columns[0]))):
        raise BadInput(
            f"found the further time column '{heading}', expected one time for all columns; "
            "for different times, use a table of times, names and values"
        )


def _unknown_column(heading: str, network: Network, further: Sequence[str] = ()) -> str:
    subsystems = network.subsystems
    known = [subsystems[name].keys.columns.get(signal, f"{name}/{signal}") for name, signal in network.signals]
    plain = [signal for _, signal in network.signals]
    # A plain name is the nearest to a plain heading, where it is that of one signal only.
    known += [signal for signal in plain if plain.count(signal) == 1 and "/" not in heading]
    return unknown("column", heading, dict.fromkeys([*known, *further]))
