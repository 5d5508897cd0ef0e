"""Reading references from a table, as a log is read."""

from collections import defaultdict
from pathlib import Path

from dhinf_ros._errors import BadInput, within
from dhinf_ros._logs.formats import open_tables
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.signals import table_part
from dhinf_ros._network.course import TIME, checked_course
from dhinf_ros._network.model import Network


def read_trajectories(network: Network, path: Path) -> dict[str, dict[str, list[float]]]:
    """For each subsystem that the table has outputs of, those and the seconds from its first row. All are checked."""
    matcher = Matcher(network.sensed)
    with open_tables(path, network.keys.log, lambda _: matcher) as tables:
        series = {
            signal: one for table in tables for signal, one in table_part(table, matcher, str(path)).series.items()
        }
    trajectories: dict[str, dict[str, list[float]]] = defaultdict(dict)
    for (name, signal), one in series.items():
        if signal in network.sensed.structures[name].states:
            trajectories[name] |= {TIME: (one.time - one.time[:1]).tolist(), signal: one.values.tolist()}
    if not trajectories:
        raise BadInput(
            f"{path}: found no column of an output, expected headings such as {'/'.join(network.sensed.signals[0])}"
        )
    for name, table in trajectories.items():
        with within(f"{path}: {name}: "):
            checked_course(network.subsystems[name], table)
    return dict(trajectories)
