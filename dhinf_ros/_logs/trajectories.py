"""Reading references from a table, as a log is read, but whole or not at all."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, within
from dhinf_ros._logs.formats import open_tables
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.leftovers import require_no_leftovers
from dhinf_ros._logs.tables.signals import table_part
from dhinf_ros._network.course import TIME, checked_course
from dhinf_ros._network.model import Network, Signal, Subsystem

_DECIMALS = 9  # of a second, so that two clocks' rounding makes no second point of one instant
_Points = tuple[Array, Array]
"""An output's times in seconds and its values, each as (points,)."""
Table = dict[str, list[float]]
"""Lists of the times and of some signals."""


class TablePoints(NamedTuple):
    """The `columns` of a table by subsystem and signal, with times from the first of them all.

    That one is at `start` on the table's clock, and is `written` so.
    """

    columns: dict[str, dict[str, _Points]]
    start: float
    written: str


def read_trajectories(network: Network, path: Path) -> dict[str, Table]:
    """The references in a table. Raises `BadInput` unless all of it can be read and followed.

    Args:
        network: Its inputs and exogenous signals may be in the table too, and are not used.
        path: A table in any format of a log.

    Returns:
        For each subsystem that the table has outputs of, those and the seconds from the table's first point.
    """
    sensed = network.sensed
    outputs = read_points(sensed, path, "state").columns
    if not outputs:
        example = "/".join(sensed.signals[0])
        raise BadInput(f"{path}: found no column of an output, expected headings such as {example}")
    trajectories = {}
    for name, own in outputs.items():
        with within(f"{path}: {name}: "):
            first = min(times[0] for times, _ in own.values())
            for output, (times, _) in own.items():
                # It would have to be at its first value before the table asks for that.
                if (late := times[0] - first) > network.sample_time:
                    raise BadInput(f"{output} starts {late:g} s after another output; give it a point at that time too")
            trajectories[name] = merged(own, [one for one in own if _is_angle(sensed.subsystems[name], one)])
            checked_course(network.subsystems[name], trajectories[name])
    return trajectories


def read_points(network: Network, path: Path, kind: str) -> TablePoints:
    """The table's signals of this `kind`, as in `Network.kind_of`. Raises `BadInput` unless all of it can be read."""
    parts, written = [], ""
    with open_tables(path, network.keys.log, lambda title: Matcher(network, [title])) as tables:
        for table in tables:
            matcher = Matcher(network, [table.title])
            written = require_no_leftovers(table, matcher)
            parts.append(table_part(table, matcher, str(path)))
    origin = min(part.origin or 0.0 for part in parts)
    found: dict[Signal, _Points] = {}
    with within(f"{path}: "):
        for part in parts:
            for signal, series in part.series.items():
                if signal in found:
                    raise BadInput(f"found {'/'.join(signal)} twice; choose a sheet with log.sheet")
                if network.kind_of(signal) == kind:
                    _require_whole("/".join(signal), series.time, series.values)
                    found[signal] = series.time + ((part.origin or 0.0) - origin), series.values
    start = min((float(times[0]) for times, _ in found.values()), default=0.0)
    columns: dict[str, dict[str, _Points]] = defaultdict(dict)
    for (name, column), (times, values) in found.items():
        columns[name][column] = (times - start).round(_DECIMALS), values
    return TablePoints(columns, origin + start, written)


def _require_whole(label: str, times: Array, values: Array) -> None:
    for what, numbers in {"time": times, "value": values}.items():
        if not np.isfinite(numbers).all():
            raise BadInput(f"{label}: found no {what} at point {np.argmin(np.isfinite(numbers)) + 1}")
    if (stalls := np.diff(times) <= 0).any():
        raise BadInput(f"{label}: the time does not go on after point {np.argmax(stalls) + 1}")


def merged(columns: Mapping[str, _Points], angles: Collection[str] = ()) -> Table:
    """One table with the times of all. A column is straight between points, so further points change nothing."""
    every = np.unique(np.concatenate([times for times, _ in columns.values()]))
    table = {TIME: every.tolist()}
    for name, (times, values) in columns.items():
        if len(times) < len(every) and name in angles:
            values = np.unwrap(values)
        table[name] = np.interp(every, times, values).tolist()
    return table


def _is_angle(subsystem: Subsystem, output: str) -> bool:
    """Whether it goes the short way between two points, as a vehicle's heading does."""
    is_heading = subsystem.vehicle is not None and output == subsystem.keys.states[-1]
    return is_heading or output in subsystem.free_angles
