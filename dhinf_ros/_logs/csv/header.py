"""Finding the separator and the header among the first lines of a CSV file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from dhinf_ros._errors import BadInput
from dhinf_ros._logs.tables.columns import Matcher, long_columns
from dhinf_ros._logs.tables.headings import split_unit, unescaped
from dhinf_ros._logs.tables.numerals import looks_numeric

_SEPARATORS = ",;\t| "
_DATA_ROWS_TO_GIVE_UP = 5
_QUOTED = re.compile(r"""(?<![^,;\t| \n])"(?:[^"]|""){0,300}"(?=[,;\t| \r\n]|$)""")


@dataclass(frozen=True)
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


def with_wrapped_cells_joined(lines: Sequence[str]) -> list[str]:
    """A row whose quoted cells hold line breaks stands whole on its last line, and its others are empty."""
    text = _QUOTED.sub(lambda cell: re.sub(r"\r\n?|\n", "\0", cell[0]), "".join(lines))
    if "\0" not in text:
        return list(lines)
    rows = re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text)
    return [line for row in rows for line in (*["\n"] * row.count("\0"), row.replace("\0", " "))]


def stated_header(lines: Sequence[str], headings: list[str], matcher: Matcher | None) -> Header:
    """Where the data start in a file whose `headings` the network file lists."""
    signals = [columns[0] for columns in matcher.match(headings).signals.values()] if matcher else []
    for number, separator, row in _rows_by_any_separator(lines):
        fits = len(row) >= len(headings) and row[len(headings) - 1] and not any(row[len(headings) :])
        if fits and (_is_data(row) or (signals and all(looks_numeric(row[column]) for column in signals))):
            return Header(headings, separator, number)
    raise BadInput(f"found no row of {len(headings)} numbers, which log.header expects")


def find_header(lines: Sequence[str], matcher: Matcher) -> Header | None:
    """The first row or two that name every signal, or else those that name the most. None if nothing is a header."""
    best: Header | None = None
    best_score = (0, False, True, 1)
    above: dict[str, list[str]] = {}
    data_rows = 0
    for number, separator, row in _rows_by_any_separator(lines):
        is_data = _is_data(row)
        readings = [_headings(row)]
        if not is_data and separator in above:
            readings.append(_stacked(above[separator], row))
        above[separator] = row
        for headings in readings:
            columns = matcher.match(headings)
            header = Header(headings, separator, number + 1)
            if not columns.missing and not columns.problems:
                return header
            is_long = long_columns(headings) is not None
            score = (len(columns.signals), is_long, not columns.problems, 0 if separator == " " else len(row))
            is_text = not any(map(looks_numeric, row[:10]))
            if score > best_score and (is_text or not columns.missing):
                best = header
                best_score = score
        if best and best_score[1] and best.lines == number + 1:
            return best  # the rows of a long table name signals too
        if is_data and not row[0][:1].isalpha():  # a labelled row of numbers may be part of a preamble
            data_rows += 1
        if data_rows > _DATA_ROWS_TO_GIVE_UP:
            break
    return best


def guess_header(lines: Sequence[str]) -> Header | None:
    """The header of a file whose signals are not known: the text above its columns of numbers."""
    guesses = [guess for separator in _SEPARATORS if (guess := _guess_with(lines, separator))]
    if not guesses:
        return None
    return max(guesses, key=lambda guess: (not guess[1].invented, guess[0]))[1]


def _guess_with(lines: Sequence[str], separator: str) -> tuple[int, Header] | None:
    """The number of columns of numbers under this separator, and their header."""
    rows = [(number, row) for number, line in enumerate(lines) if is_filled(row := _split(line, separator))]
    widths = Counter(len(row) for _, row in rows if len(row) > 1 and any(map(looks_numeric, row)))
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    data = [(number, row) for number, row in rows if len(row) == width and any(map(looks_numeric, row))]
    later = [row for _, row in data[len(data) // 2 :]]
    numeric = [column for column in range(width) if any(looks_numeric(row[column]) for row in later)]
    above: list[list[str]] = []
    start = 0
    for number, row in rows:
        if number > data[len(data) // 2][0]:
            break
        if len(row) <= numeric[-1] or any(looks_numeric(row[column]) for column in numeric):
            continue
        if any(row[column].strip() for column in numeric[1:] or numeric):
            above = [*above[-1:], row] if number == start else [row]
            start = number + 1
    if not above:
        headings = [f"column{column + 1}" for column in range(width)]
        return len(numeric), Header(headings, separator, data[0][0], invented=True)
    upper = [above[0][column].strip() for column in numeric[1:] or numeric]
    if len(above) == 1 or (all(upper) and len(set(upper)) == len(upper)):  # any second row gives units
        return len(numeric), Header(_headings(above[0]), separator, start - len(above) + 1)
    return len(numeric), Header(_stacked(*above), separator, start)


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
    return 2 * sum(map(looks_numeric, row[:10])) > len(row[:10])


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
