"""Tables with a row for each value: a time, a signal's name, and the value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.tables.cells import Cells
from dhinf_ros._logs.tables.headings import unescaped, unitless

_VALUES = ("value", "val", "reading", "wert", "state", "data")
_NAMES = (
    *("name", "signal", "signalname", "variable", "variablename", "var", "tag", "tagname", "field", "quantity"),
    *("metric", "parameter", "key", "channel", "sensor", "sensorid", "entityid", "measurement", "topic", "series"),
)
_OWNERS = ("subsystem", "device", "robot", "node", "zone", "room", "joint", "topic", "sensor")


@dataclass(frozen=True)
class LongColumns:
    """The index of the column of values, and of the one or two whose cells make up a name."""

    names: tuple[int, ...]
    value: int


def long_columns(headings: Sequence[str]) -> LongColumns | None:
    """The columns of a long table, or None if `headings` are not those of one."""
    index = {unitless(heading): column for column, heading in reversed(list(enumerate(headings)))}
    value = next((index[name] for name in _VALUES if name in index), None)
    name = next((index[name] for name in _NAMES if name in index), None)
    if value is None or name is None:
        return None
    owners = [index[owner] for owner in _OWNERS if index.get(owner, name) != name]
    return LongColumns((*owners[:1], name), value)


def rows_by_name(cells: Cells, long: LongColumns) -> dict[str, Array]:
    """The indices of the rows of each name, which is `subsystem/signal` where two columns make it up."""
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, parts in enumerate(zip(*map(cells.texts, long.names), strict=True)):
        rows.setdefault(parts, []).append(row)
    named: dict[str, list[int]] = {}
    for parts, own in rows.items():
        name = "/".join(unescaped(part).strip() for part in parts if part.strip())
        named.setdefault(name, []).extend(own)
    return {name: np.sort(own) for name, own in named.items() if name}
