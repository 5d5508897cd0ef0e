"""Finding the channels of logs of any format."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dhinf_ros._drafting.channels import Channel, Inventory
from dhinf_ros._drafting.table_channels import table_channels
from dhinf_ros._logs.formats import is_bag, open_tables
from dhinf_ros._logs.tables.headings import words_of
from dhinf_ros._logs.time.resampling import Series
from dhinf_ros._network.schema import LogKeys

_RUN_WORDS = {"run", "log", "test", "trial", "experiment", "exp", "data", "day", "week", "sheet", "session", "take"}


def survey_of(paths: Sequence[Path], keys: LogKeys) -> Inventory:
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
                channel = replace(
                    earlier, series=Series(time, np.r_[earlier.series.values, channel.series.values], time)
                )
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
