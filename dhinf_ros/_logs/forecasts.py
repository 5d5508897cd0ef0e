"""Reading forecasts from a table, as a log is read, but whole or not at all."""

import re
import time
from dataclasses import replace
from pathlib import Path

from dhinf_ros._errors import BadInput, listing, within
from dhinf_ros._logs.time.units import UNIX_TIME
from dhinf_ros._logs.trajectories import Table, merged, read_points
from dhinf_ros._network.course import TIME
from dhinf_ros._network.forecast import checked_forecast, forecast_columns
from dhinf_ros._network.model import Network

_IS_ABSOLUTE = re.compile(r"^[\d.e+ ]+$|:\d\d[.,\d]* ?(Z|[+-]\d\d|[A-Z]{3})")  # Unix time, or a date with a zone


def read_forecasts(network: Network, path: Path, now: float) -> dict[str, Table]:
    """The forecasts in a table. Raises `BadInput` unless all of it can be read and used.

    Args:
        path: A table in any format of a log. Its times are seconds from now, or dates. A date with no zone is local.
        now: In seconds since 1970.

    Returns:
        For each subsystem that the table has columns of, those and the seconds from now.
    """
    subsystems = {}
    for name, own in network.sensed.subsystems.items():
        columns = list(dict.fromkeys([*own.keys.exogenous, *forecast_columns(own)]))
        subsystems[name] = replace(own, keys=own.keys.model_copy(update={"exogenous": columns}))
    points = read_points(Network(network.keys, subsystems), path, "exogenous")
    if not points.columns:
        usable = [f"{name}/{one}" for name, own in network.subsystems.items() for one in forecast_columns(own)]
        expected = f"headings such as {listing(usable)}" if usable else "a network with `feedforward` or `keep_within`"
        raise BadInput(f"{path}: found nothing to forecast, expected {expected}")
    start = points.start
    if start > UNIX_TIME:
        local = time.mktime((*time.gmtime(start)[:8], -1)) + start % 1
        start = (start if _IS_ABSOLUTE.search(points.written) else local) - now
    forecasts = {}
    for name, found in points.columns.items():
        table = merged(found)
        table[TIME] = [start + seconds for seconds in table[TIME]]
        with within(f"{path}: {name}: "):
            checked_forecast(network.subsystems[name], table)
            if table[TIME][-1] < 0:
                raise BadInput(f"forecast: it ended {-table[TIME][-1]:.3g} s ago")
        forecasts[name] = table
    return forecasts
