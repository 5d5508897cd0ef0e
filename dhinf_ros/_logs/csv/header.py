"""Finding the separator and the header among the first lines of a CSV file."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.columns import Matcher, long_columns
from dhinf_ros._logs.tables.headings import split_unit, unescaped
from dhinf_ros._logs.tables.numerals import has_number, looks_numeric, unit_in

MOST_LINES_AROUND = 100
"""Lines of other text that may stand above a table, or below it."""
_SEPARATORS = ",;\t| "
_DATA_ROWS_TO_GIVE_UP = 5
_QUOTED = re.compile(r"""(?<![^,;\t| \n])"(?:[^"]|""){0,300}"(?=[,;\t| \n]|$)""")


@dataclass(frozen=True, eq=False)
class Header:
    """The `headings`, the `separator`, and the number of `lines` that come before the data.

    `invented` is true if the file has no header, and the headings only number its columns.
    """

    headings: list[str]
    separator: str
    lines: int
    invented: bool = False


def csv_reader(lines: Iterable[str], separator: str) -> Any:
    """Split `lines` into cells. Any run of spaces is one separator."""
    stripped = map(str.strip, lines) if separator == " " else lines
    return csv.reader(stripped, delimiter=separator, skipinitialspace=True)


def is_filled(row: Sequence[str]) -> bool:
    """False for an empty row, a comment after `//`, and the mark that ends a DOS file."""
    return any(map(str.strip, row)) and not row[0].startswith(("//", "\x1a"))


def header_of(lines: Sequence[str], stated: list[str] | None, matcher: Matcher | None) -> Header:
    """The header among a file's first `lines`. `stated` is `log.header`, and with no `matcher` any signals will do."""
    lines = _with_wrapped_cells_joined(lines)
    if stated:
        return _stated_header(lines, stated, matcher)
    header = _matching_header(lines, matcher) if matcher else _guessed_header(lines)
    if header is None:
        raise BadInput(
            "found no header that names the signals; add one, or list the columns in order under log.header in the "
            "network file"
        )
    return header


def _with_wrapped_cells_joined(lines: Sequence[str]) -> list[str]:
    """A row whose quoted cells hold line breaks stands whole on its last line, and its others are empty."""
    rows = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), "".join(lines)).split("\n")
    return [line for row in rows for line in (*[""] * row.count("\0"), row.replace("\0", " "))]


def _stated_header(lines: Sequence[str], headings: list[str], matcher: Matcher | None) -> Header:
    """Where the data start in a file whose `headings` the network file lists."""
    signals = [columns[0] for columns in matcher.match(headings).signals.values()] if matcher else []
    for number, separator, row in _rows_by_any_separator(lines):
        fits = len(row) >= len(headings) and row[len(headings) - 1] and not any(row[len(headings) :])
        if fits and (_is_data(row) or (signals and all(has_number(row[column]) for column in signals))):
            return Header(headings, separator, number)
    raise BadInput(f"found no row of {len(headings)} numbers, which log.header expects")


def _matching_header(lines: Sequence[str], matcher: Matcher) -> Header | None:
    """The first row or two that name every signal, or else those that name the most. None if nothing is a header."""
    best: Header | None = None
    best_score = (0, False, True, 1)
    above: dict[str, list[str]] = {}
    data_rows = 0
    for number, separator, row in _rows_by_any_separator(lines):
        is_data = _is_data(row)
        numbers = sum(map(looks_numeric, row))
        candidates = [_headings(row)]
        if not is_data and separator in above:
            candidates.append(_stacked(above[separator], row))
        above[separator] = row
        for headings in candidates:
            columns = matcher.match(headings)
            header = Header(headings, separator, number + 1)
            if not columns.missing and not columns.problems:
                return header
            is_long = long_columns(headings) is not None
            score = (len(columns.signals), is_long, not columns.problems, 0 if separator == " " else len(row))
            if score > best_score and (not numbers or numbers < len(columns.signals) or not columns.missing):
                best = header
                best_score = score
        if best and best_score[1] and best.lines == number + 1:
            return best  # the rows of a long table name signals too
        if is_data and not row[0][:1].isalpha():  # a labelled row of numbers may be part of a preamble
            data_rows += 1
        if data_rows > _DATA_ROWS_TO_GIVE_UP:
            break
    return best


def _guessed_header(lines: Sequence[str]) -> Header | None:
    """The header of a file whose signals are not known: the text above the most columns of numbers."""
    guesses = dict(filter(None, (_guess_with(lines, separator) for separator in _SEPARATORS)))
    return max(guesses, key=lambda header: (not header.invented, guesses[header]), default=None)


def _guess_with(lines: Sequence[str], separator: str) -> tuple[Header, int] | None:
    """The header under this separator, and the number of columns of numbers below it."""
    rows = {number: row for number, line in enumerate(lines) if is_filled(row := _split(line, separator))}
    widths = {number: len(row) for number, row in rows.items() if len(row) > 1 and any(map(has_number, row))}
    if not widths:
        return None
    width = statistics.mode(widths.values())
    data = [number for number in widths if widths[number] == width]
    later = data[len(data) // 2 :]
    # A heading such as 12V is no number, unless the cells below it have that unit too.
    units = [{unit_in(rows[number][column]) for number in later} - {None} for column in range(width)]
    numeric = [column for column in range(width) if units[column]]
    named = numeric[1:] or numeric  # an index may have no heading
    above: list[list[str]] = []
    start = 0
    for number, row in rows.items():
        if number > later[0]:
            break
        if len(row) <= numeric[-1] or any(unit_in(row[column]) in {"", *units[column]} for column in numeric):
            continue
        if any(row[column].strip() for column in named):
            above = [*above[-1:], row] if number == start else [row]
            start = number + 1
    if not above:
        # Each line may end with a separator.
        last = max(column for column in range(width) if any(rows[number][column].strip() for number in data))
        headings = [f"column{column + 1}" for column in range(last + 1)]
        return Header(headings, separator, data[0], invented=True), len(numeric)
    upper = [above[0][column].strip() for column in named]
    if len(above) == 1 or (all(upper) and len(set(upper)) == len(upper)):  # any second row gives units
        return Header(_headings(above[0]), separator, start - len(above) + 1), len(numeric)
    return Header(_stacked(*above), separator, start), len(numeric)


def _split(line: str, separator: str) -> list[str]:
    try:
        return list(next(csv_reader([line], separator), []))
    except csv.Error:  # under the wrong separator, a long line is one cell that is too long
        return []


def _rows_by_any_separator(lines: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines):
        for separator in [mark for mark in _SEPARATORS if mark in line.strip()] or [","]:
            if is_filled(row := _split(line, separator)):
                yield number, separator, row


def _is_data(row: Sequence[str]) -> bool:
    return 2 * sum(map(looks_numeric, row)) > len(row)


def _headings(row: Sequence[str]) -> list[str]:
    return [unescaped(cell).strip() for cell in row]


def _stacked(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """`subsystem/signal` from two rows. A blank above continues the name on its left, as a merged cell does."""
    headings = []
    group = ""
    for top, name in zip_longest(_headings(upper), _headings(lower), fillvalue=""):
        group = top or group
        if not split_unit(name)[0]:
            headings.append(f"{top} {name}".strip())
        else:
            headings.append(f"{group}/{name}" if group else name)
    return headings
