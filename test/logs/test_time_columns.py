"""Which column is the time: named, checked against its rivals, and never guessed in silence."""

import time
from datetime import datetime, timezone

import numpy as np
import pytest
from commands import dhinf, write_yaml
from sample_logs import AROUND_GAP, COUNT, SIGNALS, TIMES, WITH_GAP, assert_run, network, refusal, write

import dhinf_ros as dh
from dhinf_ros._logs.reading import read_with_account
from dhinf_ros._logs.time.units import from_text

K = np.arange(COUNT)
NOISE = np.random.default_rng(3).uniform(size=COUNT)
NANOSECONDS = 1_700_000_000_700_000_000 + 100_000_000 * K
CLOCKS = {
    "sec and nanosec": {"sec": NANOSECONDS // 10**9, "nanosec": NANOSECONDS % 10**9},
    "a header's stamp": {"header.stamp.sec": NANOSECONDS // 10**9, "header.stamp.nanosec": NANOSECONDS % 10**9},
    "secs and nsecs": {"nsecs": NANOSECONDS % 10**9, "secs": NANOSECONDS // 10**9},
    "a timeval": {"tv_sec": NANOSECONDS // 10**9, "tv_usec": NANOSECONDS % 10**9 // 1000},
    "millis": {"millis": 5123 + 100 * K},
    "millis()": {"millis()": 5123 + 100 * K},
    "micros": {"Micros": 77 + 100_000 * K},
    "X_Value": {"X_Value": TIMES},
    "a capital T that fits": {"T": TIMES},
    "a unit at the end": {"sim_time_ms": 100 * K},
    "two units of one clock": {"time_s": TIMES, "time_ms": 100 * K},
    "two clocks that agree": {"sim_time": TIMES, "wall_time": 1.7e9 + TIMES + 0.02 * NOISE},
    "a coarse second clock": {"time": TIMES, "timestamp": NANOSECONDS // 10**9},
    "a duration beside it": {"solve_time": NOISE, "sim_time": TIMES},
    "a constant date": {"date": ["2024-03-01"] * COUNT, "t": TIMES},
    "times of day under any heading": {"Hora": [f"10:00:{second:04.1f}" for second in TIMES]},
    "a counter": {"k": K},
}
NO_CLOCKS = {
    "solve_time": NOISE / 100,
    "T": 20 + NOISE,
    "T (degC)": 20 + TIMES,
    "Ts": [0.1] * COUNT,
    "T_h": 80 - 60 * np.exp(-TIMES),
    "sample_time": [0.1] * COUNT,
    "timeout": ["no"] * COUNT,
    "step": K // 20,
    "note": ["valve checked" if k in (0, 7, COUNT - 1) else "" for k in K],
    "mode": ["auto"] * COUNT,
    "": ["" if k % 2 else "x" for k in K],
    "id": [k if k < 30 else "spare" for k in K],
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_clock_shows_its_gaps_and_is_named(tmp_path, name):
    log, account = read_with_account(network(), write(tmp_path / "log.csv", CLOCKS[name] | SIGNALS, WITH_GAP))
    assert_run(log, AROUND_GAP)
    assert not log.notes
    assert any(f"'{heading}'" in account[0] for heading in CLOCKS[name])


@pytest.mark.parametrize("heading", NO_CLOCKS)
def test_another_first_column_is_no_clock_and_costs_no_row(tmp_path, heading):
    log = dh.read_log(network(), write(tmp_path / "log.csv", {heading: NO_CLOCKS[heading]} | SIGNALS))
    assert_run(log)
    assert "taken as consecutive" in log.notes[0]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"sim_time": 2 * TIMES, "wall_time": TIMES}, ["'sim_time'", "'wall_time'", "time_column"]),
        ({"time": TIMES, "ros_time": TIMES + 0.1 * (K > 20)}, ["'time'", "'ros_time'", "steps by 0.2"]),
        ({"t": TIMES, "timestamp": 1.7e9 + 1.1 * TIMES}, ["'t'", "'timestamp'", "time_column"]),
        ({"left/time": TIMES, "right/time": TIMES + 0.3}, ["0.3 s apart"]),
        ({"T": 20 + 0.01 * K}, ["'T' rises like a clock", "time_column"]),
        ({"tick": K + (K > 20)}, ["line 23, column 'tick'", "skips", "time_column"]),
        ({"sim_time": ["oops" if k == 5 else k / 10 for k in K]}, ["line 7, column 'sim_time'"]),
        ({"time": ["now" if k == 5 else f"2024-03-01 10:00:{k / 10:04.1f}" for k in K]}, ["line 7", "found 'now'"]),
        ({"time (s)": 100 * K}, ["time_unit"]),
        ({"time": 100 * K}, ["time_unit to ms"]),
    ],
)
def test_doubt_is_refused(tmp_path, columns, words):
    message = refusal(write(tmp_path / "log.csv", columns | SIGNALS))
    assert all(word in message for word in words), message


def test_the_network_file_settles_the_doubt(tmp_path):
    file = write(tmp_path / "log.csv", {"sim_time": 2 * TIMES, "wall_time": TIMES, "tick": K + (K > 20)} | SIGNALS)
    assert_run(dh.read_log(network(log={"time_column": "wall_time"}), file))
    assert_run(dh.read_log(network(log={"time_column": "none"}), file))
    by_tick = dh.read_log(network(log={"time_column": "tick", "time_unit": "samples"}), file)
    assert_run(by_tick, [k for k in range(COUNT - 1) if k != 20])


def test_without_a_clock_a_summary_or_a_commented_row_is_no_sample(tmp_path):
    labels = ["# bad" if k in (10, 11) else "" for k in K]
    file = write(tmp_path / "log.csv", {"note": labels} | SIGNALS)
    file.write_text(file.read_text() + "Mean,1,2,3,4\nexported by the rig\n")
    log = dh.read_log(network(), file)
    assert_run(log, AROUND_GAP)
    assert "from line 42 on was taken for a footer" in log.notes[0]


def test_a_labview_measurement_file(tmp_path):
    file = write(tmp_path / "log.lvm", {"X_Value": TIMES} | SIGNALS, WITH_GAP, "\t")
    preamble = ["LabVIEW Measurement\t", "Writer_Version\t2", "Date\t2024/03/01", "Time\t10:00:00.5", ""]
    preamble += [name + "\t1" * 4 for name in ("Channels", "Samples", "X0", "Delta_X", "Gain", "Offset", "Range")]
    text = file.read_text().replace("right/pump", "right/pump\tComment")
    file.write_text("\n".join([*preamble, "***End_of_Header***\t\t", text]))
    assert_run(dh.read_log(network(), file), AROUND_GAP)


def test_the_command_names_the_column(tmp_path):
    file = write(tmp_path / "log.csv", CLOCKS["millis"] | SIGNALS)
    result = dhinf("check", write_yaml(tmp_path / "n.yaml", network().document), file)
    assert "Time: the column 'millis', in ms" in result.out


@pytest.mark.parametrize(
    ("heading", "sample_time"), [("tempo_ms", 0.01), ("Dauer (min)", 600), ("tiempo_us", 1e-5), ("tempo", 10)]
)
def test_init_takes_the_unit_of_any_heading_as_the_reader_does(tmp_path, heading, sample_time):
    file = write(tmp_path / "log.csv", {heading: 10 * K} | SIGNALS)
    assert dhinf("init", file, "--inputs", "*pump", "--out", tmp_path / "n.yaml").code == 0
    drafted = dh.load_network(tmp_path / "n.yaml")
    assert drafted.sample_time == sample_time
    assert dh.read_log(drafted, file).links.tolist() == [0] * (COUNT - 1)


def test_a_counter_that_starts_again_separates_two_runs(tmp_path):
    log = dh.read_log(network(), write(tmp_path / "log.csv", {"k": K % 20} | SIGNALS))
    assert_run(log, [k for k in range(COUNT - 1) if k != 19])


@pytest.fixture
def in_central_europe(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    ("text", "in_utc"),
    [
        ("2024-03-01 22:00:00,5", (2024, 3, 1, 22, 0, 0, 500_000)),
        ("2024-03-01_22:00:00", (2024, 3, 1, 22)),
        ("2024/03/01 10:00:00 PM", (2024, 3, 1, 22)),
        ("01.03.24 22:00 +0100", (2024, 3, 1, 21)),
        ("01/03/2024 10:00:00 PM EST", (2024, 3, 1, 22)),
        ("2024-07-01 22:00:00 CEST", (2024, 7, 1, 20)),
        ("Fri Mar  1 22:00:00 CET 2024", (2024, 3, 1, 21)),
        ("Feb 29 22:00:00", (2000, 2, 29, 22)),
        ("10:00:00 PM", (2000, 1, 1, 22)),
    ],
)
def test_dates_with_the_day_first_a_zone_name_or_no_year(in_central_europe, text, in_utc):
    assert from_text([text], day_first=True) == [datetime(*in_utc, tzinfo=timezone.utc).timestamp()]
