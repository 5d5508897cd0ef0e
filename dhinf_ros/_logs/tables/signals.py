"""A network's signals and their times, out of a table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.joining import Part
from dhinf_ros._logs.tables.cells import ArrayTable, Selection, Table
from dhinf_ros._logs.tables.columns import Columns, LongColumns, Matcher, long_columns, rows_by_name
from dhinf_ros._logs.time.clocks import ClockFinder
from dhinf_ros._logs.time.resampling import Series
from dhinf_ros._network.fields import euler_angle
from dhinf_ros._network.model import Signal

_MOST_SPARE = 100
_MOST_CELLS = 500_000  # of a table whose spare columns are read too, which then takes well under a second


def table_part(table: Table, matcher: Matcher, label: str) -> Part:
    """What `table` holds of the signals that `matcher` looks for, which may be none. `label` names it in messages."""
    columns = matcher.match(table.headings)
    if columns.missing and (long := long_columns(table.headings)):
        return _long_part(table, long, matcher, label)
    lacks = _lacks(columns, matcher, table.headings)
    if not columns.signals:
        return Part(label, {}, None, "rows", "", lacks)
    network = matcher.network
    taken = sorted({column for own in columns.signals.values() for column in own})
    finder = ClockFinder(table.headings, taken, network.keys.log, network.sample_time)
    selection = Selection(numbers=taken, others=finder.columns, time=finder.likeliest)
    cells = table.read(selection)
    clock = finder.find(cells)
    order = np.arange(len(cells.columns[taken[0]]))
    time = clock.seconds if clock else order * network.sample_time
    series = {}
    for signal, own in columns.signals.items():
        values = _values(matcher, signal, [cells.readings(column) for column in own])
        series[signal] = Series(time, values, order)
    is_sparse = "__time" in table.headings or (isinstance(table, ArrayTable) and table.sparse)
    spare = _spare_columns(table, selection, {*taken, *finder.clock_columns(cells)}, len(order))
    origin, name = (clock.origin, clock.name) if clock else (None, "the order of the rows")
    return Part(label, series, origin, "sparse" if is_sparse else "rows", name, lacks, cells.notes, spare)


def _spare_columns(table: Table, selection: Selection, used: set[int], rows: int) -> dict[str, Array]:
    """The other columns of numbers, by heading. One of them may explain what a model leaves."""
    spare = [column for column, heading in enumerate(table.headings) if heading and column not in used][:_MOST_SPARE]
    if not spare or rows * len(table.headings) > _MOST_CELLS:
        return {}
    cells = table.read(replace(selection, others=sorted({*selection.others, *spare})))
    columns = {}
    for column in spare:
        with suppress(BadInput):
            columns[table.headings[column]] = cells.readings(column)
    return {heading: values for heading, values in columns.items() if len(values) == rows}


def _long_part(table: Table, long: LongColumns, matcher: Matcher, label: str) -> Part:
    network = matcher.network
    finder = ClockFinder(table.headings, [*long.names, long.value], network.keys.log, network.sample_time)
    cells = table.read(Selection(texts=long.names, others=[long.value, *finder.columns], time=finder.likeliest))
    rows = rows_by_name(cells, long)
    names = list(rows)
    columns = matcher.match(names)
    lacks = _lacks(columns, matcher, names)
    if not columns.signals:
        return Part(label, {}, None, "rows", "", lacks)
    clock = finder.find(cells, repeats=True)
    if clock is None:
        raise BadInput("a table of names and values needs a time column; name it under log.time_column")
    series = {}
    for signal, own in columns.signals.items():
        places = [rows[names[column]] for column in own]
        time = clock.seconds[places[0]]
        if not all(np.array_equal(clock.seconds[other], time, equal_nan=True) for other in places):
            raise BadInput(f"the four parts of the quaternion of {'/'.join(signal)} are not logged together")
        values = _values(matcher, signal, [cells.readings(long.value, place, names[own[0]]) for place in places])
        series[signal] = Series(time, values, places[0])
    return Part(label, series, clock.origin, "rows", clock.name, lacks, cells.notes)


def _lacks(columns: Columns, matcher: Matcher, headings: Sequence[str]) -> str:
    """Say what is missing. An ambiguous match is refused at once, since no other file can mend it."""
    lacks = matcher.complaint(columns.missing, headings) if columns.missing else ""
    if columns.problems:
        raise BadInput("; ".join(filter(None, [columns.problems[0], lacks])))
    return lacks


def _values(matcher: Matcher, signal: Signal, columns: list[Array]) -> Array:
    """A signal from its one column, or from the four of a quaternion. An angle is unwrapped, as on a topic."""
    angle = matcher.angle(signal)
    if angle is None:
        return columns[0]
    values = columns[0].copy()
    if len(columns) > 1:
        values = np.array([euler_angle(angle, *quaternion) for quaternion in np.column_stack(columns).tolist()])
    known = np.isfinite(values)
    values[known] = np.unwrap(np.r_[matcher.network.origin_of(signal), values[known]])[1:]
    return values
