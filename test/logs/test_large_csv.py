"""The plain blocks of a large CSV file are not split into rows, which must not change what it gives."""

import numpy as np
import pandas as pd
import pytest
from sample_logs import NAMES, network

import dhinf_ros as dh
from dhinf_ros import _files
from dhinf_ros._logs.csv.body import Body

NETWORK = network()
ROWS = 120
VALUES = np.random.default_rng(4).normal(size=(ROWS, 4)) * [1, 1e-7, 1e9, 100]
LINES = [",".join(map(repr, [k / 10, *row])) for k, row in enumerate(VALUES.tolist())]
HEADER = ",".join(["time", *NAMES])
ODD_ROWS = [
    *("6.0,,2,3,4", "6.0,NaN,2,3,4", "6.0,#N/A,2,3,4", "6.0,inf,2,3,4", "6.0,-,2,3,4", "6.0, 1 ,2,3,4 ", ",1,2,3,4"),
    *("6.0,1,2,3", "6.0,1,2,3,4,5", "6.0,1,2,3,4,", "6.0,1,2,3\n6.05,1,2,3,4,5", "", ",,,,", "# a comment", HEADER),
    *("//6.0,1,2,3,4", "6.0,True,2,3,4", "6.0,high,2,3,4", "6.0,1_0,2,3,4", '6.0,"1,234",2,3,4', '6.0,"1\n",2,3,4'),
    *("6.0,\u22121,2,3,4", "6.0,0x10,2,3,4", "6.0,1e999,2,3,4", f"6.0,{10**30},2,3,4", "6.0,1\0,2,3,4", "x,1,2,3,4"),
]
FORMS = {
    "plain": lambda text: text,
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "no time": lambda text: "\n".join(line.partition(",")[2] for line in text.split("\n")),
    "a label first": lambda text: "run a," + text.rstrip("\n").replace("\n", "\nrun a,"),
    "a separator at the end": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "a further column": lambda text: text.replace("\n", ",run a\n"),
}


@pytest.fixture(params=[100, 3000], ids=["a line a block", "many lines a block"])
def piece(request):
    return request.param


def outcome(path):
    try:
        log = dh.read_log(NETWORK, path)
    except dh.BadInput as error:
        return str(error)
    return log.values.tobytes(), log.links.tolist(), log.notes


def as_large(monkeypatch, piece):
    """Make a small file have many blocks. Returns the list of whether each was plain."""
    plain = []
    count_if_plain = Body._count_if_plain

    def spy(body, block):
        count = count_if_plain(body, block)
        plain.append(count > 0)
        return count

    monkeypatch.setattr(_files, "PIECE", piece)
    monkeypatch.setattr(Body, "_count_if_plain", spy)
    return plain


@pytest.mark.parametrize("form", FORMS)
def test_a_clean_block_is_plain_and_keeps_the_last_digit(tmp_path, monkeypatch, piece, form):
    (tmp_path / "log.csv").write_text(FORMS[form]("\n".join([HEADER, *LINES, ""])))
    plain = as_large(monkeypatch, piece)
    assert np.array_equal(dh.read_log(network(), tmp_path / "log.csv").values.T, VALUES)
    assert sum(plain) >= len(plain) / 2


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", [60, ROWS - 1])
def test_an_odd_row_has_the_same_outcome_either_way(tmp_path, monkeypatch, piece, form, place):
    files = [tmp_path / f"{number}.csv" for number in range(len(ODD_ROWS))]
    for file, row in zip(files, ODD_ROWS, strict=True):
        file.write_text(FORMS[form]("\n".join([HEADER, *LINES[:place], row, *LINES[place + 1 :], ""])), "utf-8")
    row_by_row = dict(zip(ODD_ROWS, map(outcome, files), strict=True))
    as_large(monkeypatch, piece)
    assert dict(zip(ODD_ROWS, map(outcome, files), strict=True)) == row_by_row


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_have_the_same_outcome_either_way(tmp_path, monkeypatch, piece, zone):
    moments = pd.date_range("2024-03-31 01:59:55", periods=ROWS, freq="100ms", tz=zone, name="time")
    pd.DataFrame(VALUES, moments, NAMES).to_csv(tmp_path / "log.csv")
    row_by_row = outcome(tmp_path / "log.csv")
    plain = as_large(monkeypatch, piece)
    assert outcome(tmp_path / "log.csv") == row_by_row == (VALUES.T.tobytes(), [0] * (ROWS - 1), [])
    assert all(plain[1:]) and len(plain) > 1


def test_a_decimal_comma_that_shows_late_holds_for_the_whole_file(tmp_path, monkeypatch, piece):
    rows = [f"{k};1;2;3;4" for k in range(400)] + ["400;0,5;2;3;4", "401;1;1.234;3;4"]
    (tmp_path / "log.csv").write_text("\n".join([";".join(["k", *NAMES]), *rows, ""]))
    as_large(monkeypatch, piece)
    assert dh.read_log(network(), tmp_path / "log.csv").values[:2, -2:].tolist() == [[0.5, 1], [2, 1234]]


def test_a_word_far_down_leaves_the_numbers_above_it_exact(tmp_path):
    values = np.random.default_rng(0).normal(size=140_000)  # more rows than pandas converts at a time
    rows = [f"{k};{value!r};2;3;4".replace(".", ",") for k, value in enumerate(values.tolist())]
    (tmp_path / "log.csv").write_text("\n".join([";".join(["k", *NAMES]), *rows, f"{len(rows)};Bad;2;3;4", ""]))
    log = dh.read_log(network(), tmp_path / "log.csv")
    assert np.array_equal(log.values[0], [*values, np.nan], equal_nan=True)
    assert f"'Bad' in line {len(rows) + 2}" in log.notes[0]
