"""The output of `ros2 topic echo --csv`: a stamped message to a line, flattened, with no header."""

import re
from array import array
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import chain, compress, product, takewhile
from typing import Any

import numpy as np

from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.csv.body import NumberedRow
from dhinf_ros._logs.tables.cells import ArrayTable
from dhinf_ros._logs.tables.columns import Matcher
from dhinf_ros._logs.tables.numerals import looks_numeric
from dhinf_ros._logs.unpacking import require_table_size
from dhinf_ros._network.schema import Source

_STAMPED = re.compile(r"\d{1,10},\d{1,9},[A-Za-z_/]?[^,]*,")
_NOTICE = re.compile(r"\s*$|WARNING|\[WARN|A message was lost|\s+total count")
_JOINT_ARRAYS = ("position", "velocity", "effort")
_STAMP = ["header.stamp.sec", "header.stamp.nanosec"]
_BY_HAND = "list the columns in order under log.header in the network file, starting with sec and nanosec"


def is_echo(lines: Sequence[str]) -> bool:
    """Whether a file that starts with `lines` begins with a header's stamp and frame, and has no headings."""
    first = next((line for line in lines if not _NOTICE.match(line)), "")
    return bool(_STAMPED.match(first)) and not looks_numeric(first.split(",")[2])


def echo_table(lines: Iterable[str], matcher: Matcher | None) -> ArrayTable:
    """A column for each field, named by its path. The table's title is its topic, if `matcher` knows it.

    A JointState is known by its shape, and any other type by the fields that the network file expects of it.
    """
    rows = (
        (number, line.strip().split(","))
        for number, line in enumerate(lines, 1)
        if _STAMPED.match(line) and line.endswith("\n")  # the last line may have been cut within a number
    )
    first = next(rows, None)
    if first is None:
        raise BadInput("found no whole message")
    sources = matcher.sources if matcher else []
    fields = None if _joint_fields(first[1]) else _fields_of_type(len(first[1]), sources)
    columns, orders = _collected(chain([first], rows), fields)
    columns |= _by_place(columns, orders, {source.field for source in sources})
    topics = {source.topic.lstrip("/") for source in sources if _is_among(source, columns)}
    if len(topics) > 1:
        raise BadInput(f"these messages fit the topics {listing(sorted(topics))}; name the file after its topic")
    return ArrayTable(list(columns), list(columns.values()), title="".join(topics), sparse=True)


def _is_among(source: Source, fields: Container[str | None]) -> bool:
    return re.sub(r"\.(roll|pitch|yaw)$", ".w", source.field) in fields


def _by_place(columns: dict[str, Any], orders: list[list[str]], wanted: set[str]) -> dict[str, Any]:
    """The `wanted` fields that pick a joint by its place, given the `orders` of the joints in the messages."""
    by_place = {}
    for (place, joint), name in product(enumerate(orders[0]), _JOINT_ARRAYS):
        field = f"{name}[{place}]"
        if field in wanted and _field(name, joint) in columns:
            if others := {order[place] for order in orders if place < len(order)} - {joint}:
                raise BadInput(f"{field} is '{joint}' in one message and '{min(others)}' in another")
            by_place[field] = columns[_field(name, joint)]
    return by_place


def _field(array: str, joint: str) -> str:
    return f"{array}['{joint}']" if joint.isdecimal() else f"{array}[{joint}]"


def _joints(row: list[str]) -> list[str]:
    """The names in a JointState. Its values have a point or an exponent, so a whole number is a name."""

    def is_name(cell: str) -> bool:
        return cell.isdecimal() or not (cell in ("", "nan", "inf", "-inf") or looks_numeric(cell))

    return list(takewhile(is_name, row[3:]))


def _collected(rows: Iterable[NumberedRow], fields: list[str] | None) -> tuple[dict[str, Any], list[list[str]]]:
    """The columns, with NaN where a message lacks the field, and the orders of joints. No `fields` mean JointStates."""
    places: dict[str, array[int]] = defaultdict(lambda: array("q"))
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))
    orders = {}
    for count, (line, row) in enumerate(rows):
        names = fields or _joint_fields(row)
        if names is None or len(names) != len(row):
            raise BadInput(f"line {line}: this message has another shape than the first")
        joints = [] if fields else _joints(row)
        orders[tuple(joints)] = joints
        for name, cell in compress(zip(names, row, strict=True), names):
            try:
                values[name].append(float(cell))
            except ValueError:
                raise BadInput(f"line {line}: found {cell!r:.60} for {name}, expected a number") from None
            places[name].append(count)
    require_table_size(8 * (count + 1) * len(values))
    columns = {name: np.full(count + 1, np.nan) for name in values}
    for name, column in columns.items():
        column[places[name]] = values[name]
    return columns, list(orders.values())


def _joint_fields(row: list[str]) -> list[str] | None:
    """A path for each cell of a JointState, empty where it is no number. An empty array leaves one empty cell."""
    joints = _joints(row)
    fields = [*_STAMP, "", *[""] * len(joints)]
    for name in _JOINT_ARRAYS:
        if row[len(fields) : len(fields) + 1] == [""]:
            fields.append("")
        else:
            fields += [_field(name, joint) for joint in joints]
    return fields if joints and len(fields) == len(row) else None


def _fields_of_type(width: int, sources: list[Source]) -> list[str]:
    """The paths of the one standard type that has `width` cells and a field that some source reads."""
    from dhinf_ros._logs.bags.messages import standard_types

    definitions = standard_types().fielddefs
    layouts = {}
    for kind, (_, members) in definitions.items():
        if members and members[0][0] == "header":
            paths = list(_flattened(definitions, "", members))
            usable = None not in paths and len(paths) == width
            if usable and any(source.type in (None, kind) and _is_among(source, paths) for source in sources):
                layouts[kind] = [path or "" for path in paths]
    if len(set(map(tuple, layouts.values()))) > 1:
        raise BadInput(f"these messages fit the types {listing(layouts)}; state the `type` under `topics`")
    if not layouts:
        raise BadInput(
            f"found no header, and what looks like `ros2 topic echo --csv` of a type with {width} cells; map its "
            f"fields under `topics`, or {_BY_HAND}"
        )
    return next(iter(layouts.values()))


def _flattened(definitions: Any, prefix: str, members: Any) -> Iterator[str | None]:
    """Each cell's path; empty if it is no number, and None for an array whose length varies."""
    for name, (node, detail) in members:
        if node.name == "BASE":
            yield "" if detail[0] in ("string", "bool") else prefix + name
        elif node.name == "NAME":
            yield from _flattened(definitions, f"{prefix}{name}.", definitions[detail][1])
        elif node.name == "ARRAY":
            element, length = detail
            yield from _flattened(definitions, prefix, [(f"{name}[{index}]", element) for index in range(length)])
        else:
            yield None
