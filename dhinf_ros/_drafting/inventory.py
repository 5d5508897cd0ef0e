"""Finding the channels of logs of any format."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._drafting.channels import Channel, Inventory
from dhinf_ros._errors import BadInput
from dhinf_ros._logs.csv.file import CsvTable
from dhinf_ros._logs.formats import is_bag, open_tables
from dhinf_ros._logs.tables.cells import Cells, Selection, Table
from dhinf_ros._logs.tables.columns import long_columns, rows_by_name
from dhinf_ros._logs.tables.headings import split_unit, words_of
from dhinf_ros._logs.tables.numerals import looks_numeric
from dhinf_ros._logs.time.clocks import Clock, ClockFinder
from dhinf_ros._logs.time.resampling import Series
from dhinf_ros._network.schema import LogKeys

_RUN_WORDS = {"run", "log", "test", "trial", "experiment", "exp", "data", "day", "week", "sheet", "session", "take"}
_SIMULINK_VALUES = re.compile(r"(^|/)signals(/\d+)?/values(\[\d+\])?$")
_JOINT_FIELD = re.compile(r"(position|velocity|effort)\[(\D.*)\]")


def inventory_of(paths: Sequence[Path], keys: LogKeys) -> Inventory:
    """What the logs at `paths` hold, read with the settings `keys`."""
    inventory = Inventory()
    tables: list[tuple[str, list[Channel]]] = []
    bags = [path for path in paths if is_bag(path)]
    for path in paths:
        if path in bags:
            continue
        with open_tables(path, keys, lambda _: None) as opened:
            for table in opened:
                title = table.title if len(opened) > 1 else path.name.partition(".")[0]
                tables.append((title, table_channels(table, keys, inventory)))
    inventory.channels = _of_all(tables)
    if bags:
        from dhinf_ros._drafting.bag_channels import bag_channels  # the bag libraries are slow to import

        inventory.channels += bag_channels(bags, keys, inventory)
    if len(set(inventory.clocks)) > 1:  # one file's heading would be wrong for another
        inventory.log_keys.pop("time_column", None)
    return inventory


def _of_all(tables: list[tuple[str, list[Channel]]]) -> list[Channel]:
    """A heading in several tables is one channel of several runs, or else a channel of each table's subsystem."""
    repeats = Counter(channel.label for _, channels in tables for channel in channels)
    per_subsystem = len(tables) > 1 and _are_subsystems(tables)
    merged: dict[str, Channel] = {}
    for title, channels in tables:
        for channel in channels:
            if per_subsystem and not channel.owner:
                label = f"{title}/{channel.label}" if repeats[channel.label] > 1 else channel.label
                channel = replace(channel, label=label, owner=title)
            if earlier := merged.get(channel.label):
                time = np.r_[earlier.series.time, channel.series.time]
                values = np.r_[earlier.series.values, channel.series.values]
                channel = replace(earlier, series=Series(time, values, time))
            merged[channel.label] = channel
    return list(merged.values())


def _are_subsystems(tables: list[tuple[str, list[Channel]]]) -> bool:
    """Whether tables that share plain headings cover one stretch of time, and are named as things, not as runs."""
    filled = [channels for _, channels in tables if channels]
    names = Counter(channel.name for channels in filled for channel in channels if not channel.owner)
    if max(names.values(), default=0) < 2 or any(re.search(r"\d", name) for name in names):
        return False
    starts = [np.nanmin(channels[0].series.time) for channels in filled]
    ends = [np.nanmax(channels[0].series.time) for channels in filled]
    words = [{word for word in words_of(title) if not word.isdecimal()} - _RUN_WORDS for title, _ in tables]
    return bool(max(starts) < min(ends)) and all(words) and len({title for title, _ in tables}) == len(tables)


def table_channels(table: Table, keys: LogKeys, inventory: Inventory) -> list[Channel]:
    """A channel for each column of numbers, or each name of a long table. What else it finds goes into `inventory`."""
    long = long_columns(table.headings)
    names = long.names if long else ()
    finder = ClockFinder(table.headings, [*names, long.value] if long else [], keys, None)
    others = [column for column in range(len(table.headings)) if column not in names]
    cells = table.read(Selection(texts=names, others=others, time=finder.likeliest))
    texts = [column[:100] for column in cells.columns.values() if column.dtype == object]
    cells.converter.settle_decimal_mark([cell for column in texts for cell in column])
    clock = finder.find(cells, repeats=long is not None)
    time = _times(clock, len(cells.columns[others[0]]), inventory)
    if isinstance(table, CsvTable) and table.header.invented:
        inventory.log_keys["header"] = table.headings, "the file has no header"

    places: list[tuple[str, int, Array | slice]]
    if long:
        places = [(name, long.value, rows) for name, rows in rows_by_name(cells, long).items()]
    else:
        chosen = clock.columns if clock else ()
        clocks = finder.clock_columns(cells).union(chosen)
        places = [(table.headings[column], column, slice(None)) for column in others if column not in clocks]
        for column in sorted(clocks.difference(chosen)):
            inventory.unusable[table.headings[column] or f"column {column + 1}"] = "is another clock, and is not used"
    channels = []
    for heading, column, rows in places:
        values = _numbers(cells, column, rows, heading)
        if values is None:
            inventory.unusable[heading] = "holds no numbers"
        elif not heading:
            inventory.unusable[f"column {column + 1}"] = "has no heading"
        else:
            series = Series(time[rows], values, time[rows])
            channels.append(Channel(heading, *_owner_and_name(heading), series, heading))
    inventory.unusable.pop("", None)
    inventory.notes += cells.notes
    return [channel for channel in channels if not _has_a_label_too(channel, channels)]


def _has_a_label_too(channel: Channel, channels: list[Channel]) -> bool:
    """A signal of Simulink's is there twice: by its number, and by its label."""
    if not _SIMULINK_VALUES.search(channel.label):
        return False
    labelled = (other for other in channels if not _SIMULINK_VALUES.search(other.label))
    return any(np.array_equal(other.series.values, channel.series.values, equal_nan=True) for other in labelled)


def _times(clock: Clock | None, rows: int, inventory: Inventory) -> Array:
    if clock is None or clock.unit == "samples":
        inventory.timed = False
    if clock is None:
        return np.arange(rows, dtype=float)
    inventory.clocks.append(clock.name)
    if clock.unconfirmed_heading:
        inventory.log_keys["time_column"] = clock.unconfirmed_heading, "it rises steadily"
    if not clock.unit:
        inventory.unit_assumed = True
    return clock.origin + clock.seconds


def _numbers(cells: Cells, column: int, rows: Array | slice, heading: str) -> Array | None:
    """None for text or blanks. A column of numbers with cells that cannot be read is an error, not text."""
    try:
        values = cells.readings(column, rows, heading)
    except BadInput:
        texts = cells.columns[column][rows][:100]
        if 5 * sum(looks_numeric(str(text)) for text in texts) > len(texts):
            raise
        return None
    return values if np.isfinite(values).any() else None


def _owner_and_name(heading: str) -> tuple[str, str]:
    if joint := _JOINT_FIELD.fullmatch(heading):
        return joint[2].strip("'"), joint[1]
    owner, _, name = (split_unit(heading)[0] or heading).strip("/").rpartition("/")
    return owner.strip(), name.strip() or heading
