"""A forecast as a user gives it: what some exogenous signals and some edges of bands will be, and when."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput
from dhinf_ros._network.course import timed_columns
from dhinf_ros._network.model import Subsystem
from dhinf_ros._network.validation import unknown

SIDES = ("low", "high")


class Forecast(NamedTuple):
    """At `times` in seconds, the values (times,) of some `columns`. They are joined by lines, and the ends hold."""

    times: Array
    columns: dict[str, Array]


def edge_name(output: str, side: int) -> str:
    """The column of the lower (0) or the upper (1) edge of an output's band."""
    return f"{output}.{SIDES[side]}"


def forecast_columns(subsystem: Subsystem) -> list[str]:
    """What can be forecast: the signals that are fed forward, and the edges that the bands have."""
    bands = subsystem.keys.keep_within.items()
    edges = [edge_name(output, side) for output, band in bands for side in (0, 1) if band[side] is not None]
    return [*subsystem.keys.feedforward, *edges]


def checked_forecast(subsystem: Subsystem, table: Mapping[str, Any]) -> Forecast:
    """From `time` and some `forecast_columns`, each a sequence of numbers. Raises `BadInput` for an unfit one."""
    times, columns = timed_columns(table, "forecast", "signal")
    allowed = forecast_columns(subsystem)
    for name in columns.keys() - set(allowed):
        if name in subsystem.keys.exogenous:
            raise BadInput(f"forecast: {name} would not be used; list it under `feedforward`")
        raise BadInput(f"forecast: {unknown('signal', str(name), allowed)}")
    for output, band in subsystem.keys.keep_within.items():
        if given := [side for side in (0, 1) if edge_name(output, side) in columns]:
            limits = np.ravel(subsystem.limits((output,)))
            edges = [columns.get(edge_name(output, side), band[side]) for side in (0, 1)]
            low, high = (limit if edge is None else edge for edge, limit in zip(edges, limits, strict=True))
            if np.any(low >= high) or any(np.any((edges[one] < limits[0]) | (edges[one] > limits[1])) for one in given):
                raise BadInput(f"forecast: expected a band of {output} with its lower edge first, within its limits")
    return Forecast(times, columns)
