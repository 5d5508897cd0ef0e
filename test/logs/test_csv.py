import tracemalloc
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

import dhinf_ros as dh
from dhinf_ros._data.transitions import transitions

KEYS = {
    "sample_time": 0.5,
    "subsystems": {
        "a": {"states": ["Temp"], "inputs": ["u"], "neighbors": ["b"]},
        "b": {"states": ["x"], "inputs": ["u"]},
    },
}
VALUES = np.random.default_rng(0).normal(size=(30, 4)).round(4) * [1, 1, 2000, 1]
HEADER = "time,Temp,a/u,x,b/u"
TIMES = 0.5 * np.arange(30)


def table(times=TIMES, values=VALUES, header=HEADER, cell="{:.4f}"):
    rows = [
        ",".join([str(time), *(cell.format(value) for value in row)]) for time, row in zip(times, values, strict=True)
    ]
    return "\n".join([header, *rows]) + "\n"


def read(tmp_path, text, encoding="utf-8", **keys):
    path = tmp_path / "log.csv"
    path.write_bytes(text.encode(encoding))
    network = dh.load_network(KEYS | keys)
    return network, dh.read_log(network, path)


def stamps(start, form, zone=lambda k: None):
    moments = [start + timedelta(seconds=0.5 * k) for k in range(30)]
    return [(moment.astimezone(zone(k)) if zone(k) else moment).strftime(form) for k, moment in enumerate(moments)]


CLEAN = table()
MIDNIGHT = datetime(2024, 3, 1, 23, 59, 55)
SUMMER = stamps(
    datetime(2024, 3, 31, 0, 59, 55, tzinfo=timezone.utc),
    "%Y-%m-%dT%H:%M:%S.%f%z",
    lambda k: timezone(timedelta(hours=1 + (k >= 10))),
)
ISO = stamps(MIDNIGHT, "%Y-%m-%d %H:%M:%S.%f")
SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(",", '","').replace(".", ",") + '"' for line in CLEAN.split()
    ),
    "thousands": table(cell='"{:,.4f}"'),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Run 7, heaters\n\nExported 2024-01-02,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "case and spaces": table(header=" TIME , temp,A / U,X ,b/U"),
    "units": table(header="Time (s),Temp [degC],a/u (%),x (m),b/u [N]"),
    "row of units": table(header=HEADER + "\ns,degC,%,m,N"),
    "comments": table(header="# " + HEADER) + "# the end\n",
    "footer": CLEAN + "Total,1,2,3,4\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "unnamed time": table(header=HEADER[4:]),
    "row numbers": table(range(30), header=HEADER[4:]),
    "no time": "\n".join(line.split(",", 1)[1] for line in CLEAN.split()),
    "milliseconds": table(1000 * TIMES, header=HEADER.replace("time", "time_ms")),
    "nanoseconds": table(1_700_000_000_000_000_000 + 500_000_000 * np.arange(30)),
    "jitter": table(TIMES + 0.04 * np.sin(np.arange(30) ** 2)),
    "iso": table(ISO),
    "changing offset": table(SUMMER),
    "day first": table(stamps(MIDNIGHT, "%d.%m.%Y %H:%M:%S.%f")),
    "month first": table(stamps(MIDNIGHT, "%m/%d/%Y %I:%M:%S.%f %p")),
    "date and time apart": table(stamps(MIDNIGHT, "%Y-%m-%d,%H:%M:%S.%f"), header="Date," + HEADER),
    "clock": table(stamps(datetime(2024, 1, 1, 9), "%H:%M:%S.%f")),
    "newest first": table(TIMES[::-1], VALUES[::-1]),
    "repeated rows": table(np.repeat(TIMES, 2), np.repeat(VALUES, 2, axis=0)),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_result(tmp_path, name):
    network, log = read(tmp_path, SAME[name])
    assert pytest.approx(VALUES, abs=1e-9) == log.values.T
    assert transitions(network, log, "a").count == 29


DEGREES = SAME["units"].replace("degC", "\u00b0C")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("stated", [None, "cp1251"])
def test_a_byte_order_mark_gives_the_encoding(tmp_path, encoding, stated):
    assert pytest.approx(VALUES) == read(tmp_path, "\ufeff" + DEGREES, encoding, log={"encoding": stated})[1].values.T


@pytest.mark.parametrize(
    ("text", "encoding", "line"),
    [
        (DEGREES, "cp1252", 1),
        (DEGREES, "utf-16-be", 1),
        (CLEAN, "utf-16-le", 1),
        (CLEAN + "# \u6e29\u5ea6\n", "cp932", 32),
        (CLEAN.replace("\n", "\r") + "# \u0446\u0435\u0445", "cp1251", 32),
        (CLEAN + "# a comment\r\n" * 50_000 + "# \u00b0C\n", "cp850", 50_032),
    ],
    ids=lambda value: str(value)[:9],
)
def test_another_encoding_is_refused_at_its_line_until_it_is_stated(tmp_path, text, encoding, line):
    with pytest.raises(dh.BadInput, match=rf"log\.csv: line {line}: .*`log: {{encoding: .*`--log encoding="):
        read(tmp_path, text, encoding)
    assert pytest.approx(VALUES) == read(tmp_path, text, encoding, log={"encoding": encoding})[1].values.T


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ("ansi-ish", "log.encoding: found"),
        ("hex", "log.encoding: found"),
        ("utf-16", "line 1: "),
        ("ascii", "line 1: "),
    ],
)
def test_a_wrong_encoding_is_refused(tmp_path, stated, message):
    with pytest.raises(dh.BadInput, match=message):
        read(tmp_path, DEGREES, log={"encoding": stated})


def test_zeros_after_the_last_line_are_passed_over(tmp_path):
    assert pytest.approx(VALUES) == read(tmp_path, CLEAN + "\0" * 300_000)[1].values.T


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.split("\n", 1)[1], "found no header"),
        (HEADER + "\n", "no rows of data"),
        (table(header="time,Temp,u,x,v"), "The heading 'u' is ambiguous"),
        (table(header="time,Tmp,a/u,x,b/u"), "no column for 'a/Temp'"),
        (CLEAN.replace("\n", ",1\n").replace("b/u,1", "b/u,Temp"), "the columns 2, 6 all fit"),
        (CLEAN.replace(f"{VALUES[3, 1]:.4f}", "4 V"), "line 5, column 'a/u': found '4 V'"),
        (CLEAN.replace(".", ","), "line 2: found 10 cells under 5 headings"),
        (table(range(30), np.full((30, 4), 1234), cell='"{:,}"'), "set log.decimal"),
        (table(["now" if k == 20 else time for k, time in enumerate(ISO)]), "line 22, column 'time'"),
        (table(1000 * TIMES), "set log.time_unit to ms"),
        (table(2 * TIMES), "a sample every 1 s, but sample_time is 0.5"),
        (table(TIMES // 2), "too coarse"),
        (table([f"0{1 + k // 15}/02/2024 10:00:{k % 15 / 2:04.1f}" for k in range(30)]), "set log.day_first"),
        (table(values=VALUES * [1, np.nan, 1, 1]), "the column of a/u holds no number"),
        ("PK\x03\x04\x00\x00\x00binary", "binary data"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(dh.BadInput, match=r"log\.csv: ") as error:
        read(tmp_path, text)
    assert message in str(error.value)


def test_the_network_file_settles_what_is_ambiguous(tmp_path):
    options = {"header": HEADER.split(","), "time_unit": "ms"}
    assert pytest.approx(VALUES) == read(tmp_path, table(1000 * TIMES).split("\n", 1)[1], log=options)[1].values.T
    renamed = {"a": KEYS["subsystems"]["a"] | {"columns": {"Temp": "T1"}}, "b": KEYS["subsystems"]["b"]}
    assert pytest.approx(VALUES) == read(tmp_path, CLEAN.replace("Temp", "T1"), subsystems=renamed)[1].values.T


@pytest.mark.parametrize("blank", ["", " ", "NaN", "#N/A", "inf"])
def test_a_blank_is_never_zero_and_costs_only_who_needs_it(tmp_path, blank):
    network, log = read(tmp_path, CLEAN.replace(f"{VALUES[7, 0]:.4f}", blank))
    assert transitions(network, log, "a").summary() == "27 transitions used; not used: 2 have a blank or NaN"
    assert transitions(network, log, "b").rows.tolist() == [k for k in range(29) if k != 7]


@pytest.mark.parametrize(
    ("times", "reason"),
    [(TIMES + 0.5 * (TIMES > 5), "1 span a gap"), (TIMES - 4 * (TIMES > 5), "1 span a jump back of the clock")],
)
def test_no_transition_spans_a_break(tmp_path, times, reason):
    data = transitions(*read(tmp_path, table(times)), "a")
    assert data.rows.tolist() == [k for k in range(29) if k != 10] and reason in data.summary()


def test_rows_that_disagree_about_one_instant_are_not_used(tmp_path):
    data = transitions(*read(tmp_path, table(np.insert(TIMES, 5, 2.5), np.insert(VALUES, 5, 9, axis=0))), "a")
    assert data.rows.tolist() == [k for k in range(29) if k not in (4, 5)]


def test_a_longer_sample_time_keeps_held_inputs_and_skips_gaps(tmp_path):
    values = VALUES.copy()
    values[:, [1, 3]] = np.repeat(VALUES[::3, [1, 3]], 3, axis=0)
    network, log = read(tmp_path, table(np.delete(TIMES, 13), np.delete(values, 13, axis=0)), sample_time=1.5)
    data = transitions(network, log, "a")
    assert data.rows.tolist() == [0, 1, 2, 3, 5, 6, 7, 8]
    assert pytest.approx(values[3 * data.rows][:, [0, 2, 1]]) == data.Z.T
    assert not log.notes


def test_an_input_that_changes_within_a_sample_is_averaged_with_a_warning(tmp_path):
    _, log = read(tmp_path, CLEAN, sample_time=1.0)
    assert log.values[1] == pytest.approx(VALUES[:, 1].reshape(-1, 2).mean(axis=1))
    assert "changed within a sample" in log.notes[0]


def test_a_sparse_plotjuggler_export(tmp_path):
    rows = ["__time,/joints/elbow/position,/cmd/data[0],x,b/u"]
    for k, (temp, u, x, v) in enumerate(VALUES):
        start = 1_700_000_000_000_000_000 + 500_000_000 * k
        rows += [
            f"{start},{temp},,,",
            f"{start + 10**6},,,{x},",
            f"{start + 3 * 10**6},,{u},,",
            f"{start + 4 * 10**6},,,,{v}",
        ]
    topics = {"Temp": {"topic": "/joints", "field": "position[elbow]"}, "u": {"topic": "/cmd", "field": "data[0]"}}
    subsystems = KEYS["subsystems"] | {"a": KEYS["subsystems"]["a"] | {"topics": topics}}
    assert pytest.approx(VALUES) == read(tmp_path, "\n".join(rows), subsystems=subsystems)[1].values.T


def test_logs_pool_without_a_transition_between_them(tmp_path):
    network, first = read(tmp_path, CLEAN)
    second = read(tmp_path, table(values=-VALUES))[1]
    assert (
        transitions(network, dh.read_log(network, [first, second]), "a").summary()
        == "58 transitions used; not used: 1 span two logs"
    )
    with pytest.raises(dh.BadInput, match="same data"):
        dh.read_log(network, [first, first])


def test_memory_is_proportional_to_the_file(tmp_path):
    peaks = []
    for rows in (50_000, 200_000):
        path = tmp_path / f"{rows}.csv"
        np.savetxt(path, np.c_[0.5 * np.arange(rows), np.ones((rows, 4))], "%.8g", ",", header=HEADER, comments="")
        tracemalloc.start()
        assert dh.read_log(KEYS, path).values.shape == (4, rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4 * peaks[0]
