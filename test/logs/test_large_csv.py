"""A large CSV file goes through pandas, and must give just what reading it row by row gives."""

import numpy as np
import pandas as pd
import pytest
from sample_logs import NAMES, network

import dhinf_ros as dh
from dhinf_ros._logs.csv import file as csv_file
from dhinf_ros._logs.csv.bulk import BulkReader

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
    "a further column": lambda text: text.replace("\n", ",run a\n"),
}


@pytest.fixture(params=[0, 1 << 20], ids=["in blocks", "at once"])
def at_once(request):
    return request.param


def outcome(path):
    try:
        log = dh.read_log(network(), path)
    except dh.BadInput as error:
        return str(error)
    return log.values.tobytes(), log.links.tolist(), log.notes


def as_large(monkeypatch, at_once):
    """Make a small file count as large. Returns the list of whether pandas took each piece that it was offered."""
    taken = []
    read = BulkReader._columns

    def spy(*arguments):
        columns = read(*arguments)
        taken.append(columns is not None)
        return columns

    for name, value in {
        "_SMALL_FILE": 0,
        "_SMALL_COLUMN": 0,
        "_FIRST_BLOCK": 500,
        "_BLOCK": 3000,
        "_AT_ONCE": at_once,
    }.items():
        monkeypatch.setattr(csv_file, name, value)
    monkeypatch.setattr(BulkReader, "_columns", spy)
    return taken


@pytest.mark.parametrize("form", FORMS)
def test_pandas_takes_every_clean_block_and_keeps_the_last_digit(tmp_path, monkeypatch, at_once, form):
    (tmp_path / "log.csv").write_text(FORMS[form]("\n".join([HEADER, *LINES, ""])))
    taken = as_large(monkeypatch, at_once)
    assert np.array_equal(dh.read_log(network(), tmp_path / "log.csv").values.T, VALUES)
    assert taken and all(taken)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", [60, ROWS - 1])
def test_an_odd_row_has_the_same_outcome_either_way(tmp_path, monkeypatch, at_once, form, place):
    files = [tmp_path / f"{number}.csv" for number in range(len(ODD_ROWS))]
    for file, row in zip(files, ODD_ROWS, strict=True):
        file.write_text(FORMS[form]("\n".join([HEADER, *LINES[:place], row, *LINES[place + 1 :], ""])), "utf-8")
    row_by_row = dict(zip(ODD_ROWS, map(outcome, files), strict=True))
    as_large(monkeypatch, at_once)
    assert dict(zip(ODD_ROWS, map(outcome, files), strict=True)) == row_by_row


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_have_the_same_outcome_either_way(tmp_path, monkeypatch, at_once, zone):
    moments = pd.date_range("2024-03-31 01:59:55", periods=ROWS, freq="100ms", tz=zone, name="time")
    pd.DataFrame(VALUES, moments, NAMES).to_csv(tmp_path / "log.csv")
    row_by_row = outcome(tmp_path / "log.csv")
    taken = as_large(monkeypatch, at_once)
    assert outcome(tmp_path / "log.csv") == row_by_row == (VALUES.T.tobytes(), [0] * (ROWS - 1), [])
    # pandas 2 cannot read dates with two offsets at once, and then takes them in blocks.
    assert taken and all(taken[bool(zone and at_once and pd.__version__ < "3") :])
