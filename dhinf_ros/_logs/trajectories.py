"""Reading references from a table, as a log is read, but whole or not at all."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, within
from dhinf_ros._logs.formats import open_tables
from dhinf_ros._logs.joining import Part
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.leftovers import require_no_leftovers
from dhinf_ros._logs.tables.signals import table_part
from dhinf_ros._network.course import TIME, checked_course
from dhinf_ros._network.model import Network, Signal, Subsystem

_DECIMALS = 9  # of a second, so that two clocks' rounding makes no second point of one instant
_Points = tuple[Array, Array]
"""An output's times in seconds and its values, each as (points,)."""


def read_trajectories(network: Network, path: Path) -> dict[str, dict[str, list[float]]]:
    """The references in a table. Raises `BadInput` unless all of it can be read and followed.

    Args:
        network: Its inputs and exogenous signals may be in the table too, and are not used.
        path: A table in any format of a log.

    Returns:
        For each subsystem that the table has outputs of, those and the seconds from the table's first point.
    """
    sensed = network.sensed
    parts = []
    with open_tables(path, network.keys.log, lambda title: Matcher(sensed, [title])) as tables:
        for table in tables:
            matcher = Matcher(sensed, [table.title])
            require_no_leftovers(table, matcher)
            parts.append(table_part(table, matcher, str(path)))
    outputs: dict[str, dict[str, _Points]] = defaultdict(dict)
    with within(f"{path}: "):
        for (name, output), points in _on_one_clock(sensed, parts).items():
            outputs[name][output] = points
    trajectories = {}
    for name, own in outputs.items():
        with within(f"{path}: {name}: "):
            trajectories[name] = _merged(sensed.subsystems[name], own)
            checked_course(network.subsystems[name], trajectories[name])
    return trajectories


def _on_one_clock(network: Network, parts: list[Part]) -> dict[Signal, _Points]:
    """The points of each output, with times from the first of them all."""
    origin = min(part.origin or 0.0 for part in parts)
    outputs: dict[Signal, _Points] = {}
    for part in parts:
        for signal, series in part.series.items():
            if signal in outputs:
                raise BadInput(f"found {'/'.join(signal)} twice; choose a sheet with log.sheet")
            if signal[1] in network.structures[signal[0]].states:
                _require_whole("/".join(signal), series.time, series.values)
                outputs[signal] = series.time + ((part.origin or 0.0) - origin), series.values
    if not outputs:
        raise BadInput(f"found no column of an output, expected headings such as {'/'.join(network.signals[0])}")
    start = min(times[0] for times, _ in outputs.values())
    return {signal: ((times - start).round(_DECIMALS), values) for signal, (times, values) in outputs.items()}


def _require_whole(label: str, times: Array, values: Array) -> None:
    for what, numbers in {"time": times, "value": values}.items():
        if not np.isfinite(numbers).all():
            raise BadInput(f"{label}: found no {what} at point {np.argmin(np.isfinite(numbers)) + 1}")
    if (stalls := np.diff(times) <= 0).any():
        raise BadInput(f"{label}: the time does not go on after point {np.argmax(stalls) + 1}")


def _merged(subsystem: Subsystem, outputs: dict[str, _Points]) -> dict[str, list[float]]:
    """One table with the times of all. A reference is straight between points, so further points change nothing."""
    every = np.unique(np.concatenate([times for times, _ in outputs.values()]))
    table = {TIME: every.tolist()}
    for output, (times, values) in outputs.items():
        # It would have to be at its first value before the table asks for that.
        if (late := times[0] - every[0]) > subsystem.structure.sample_time:
            raise BadInput(f"{output} starts {late:g} s after another output; give it a point at that time too")
        if len(times) < len(every) and _is_angle(subsystem, output):
            values = np.unwrap(values)
        table[output] = np.interp(every, times, values).tolist()
    return table


def _is_angle(subsystem: Subsystem, output: str) -> bool:
    """Whether it goes the short way between two points, as a vehicle's heading does."""
    is_heading = subsystem.vehicle is not None and output == subsystem.keys.states[-1]
    return is_heading or output in subsystem.free_angles
