"""Several files of one run are joined on time; files that each hold everything are pooled."""

import numpy as np
import pytest
from sample_logs import AROUND_GAP, COUNT, NAMES, SIGNALS, TIMES, VALUES, assert_run, network, refusal, write

import dhinf_ros as dh
from dhinf_ros._data.transitions import transitions
from dhinf_ros._logs.reading import read_with_account

LEFT = {name: SIGNALS[name] for name in NAMES[:2]}
RIGHT = {name: SIGNALS[name] for name in NAMES[2:]}


def left(tmp_path, rows=slice(None), time=TIMES):
    return write(tmp_path / "one.csv", {"time": time} | LEFT, rows)


def test_the_account_says_joined_or_pooled(tmp_path):
    files = [left(tmp_path), write(tmp_path / "two.csv", {"time": TIMES} | RIGHT)]
    log, account = read_with_account(network(), files)
    assert_run(log)
    assert account[1].startswith("Joined on time")
    runs = [write(tmp_path / f"run{k}.csv", {"time": TIMES} | SIGNALS, slice(k, None)) for k in (0, 1)]
    assert read_with_account(network(), runs)[1][1].startswith("Pooled 2 logs")


def test_files_meet_on_time_and_not_on_row_numbers(tmp_path):
    millis = {"millis": (1000 * (50 + TIMES) + np.arange(COUNT) % 3).round()}
    files = [left(tmp_path, slice(35), 50 + TIMES), write(tmp_path / "two.csv", millis | RIGHT, slice(3, None))]
    data = transitions(network(), dh.read_log(network(), files), "left")
    assert pytest.approx(VALUES[3:34, [0, 2, 1]]) == data.Z.T
    assert pytest.approx(VALUES[4:35, 0]) == data.following[0]


@pytest.mark.parametrize("pattern", ["{}.csv", "run3_{}_log.csv", "{}/log.csv"])
def test_a_file_named_after_its_subsystem_may_use_plain_headings(tmp_path, pattern):
    files = [
        write(tmp_path / pattern.format(name), {"time": TIMES, "level": VALUES[:, k], "pump": VALUES[:, k + 1]})
        for name, k in (("right", 2), ("left", 0))
    ]
    assert_run(dh.read_log(network(), iter(files)))


def test_a_file_for_each_topic(tmp_path):
    files = [
        write(tmp_path / f"{name.replace('/', '-')}.csv", {"time": TIMES, "data": SIGNALS[name]}) for name in NAMES
    ]
    sides = [
        {"topics": {name: {"topic": f"/{side}/{name}"} for name in ("level", "pump")}} for side in ("left", "right")
    ]
    assert_run(dh.read_log(network(*sides), files))


def test_a_signal_may_continue_in_a_later_file_and_nothing_is_held_between(tmp_path):
    pieces = [slice(12, None), slice(10)]
    files = [write(tmp_path / f"{k}.csv", {"time": TIMES} | RIGHT, rows) for k, rows in enumerate(pieces)]
    log = dh.read_log(network(), [left(tmp_path), *files])
    assert transitions(network(), log, "right").rows.tolist() == AROUND_GAP
    assert np.isnan(log.values[3, 10:12]).all()


def test_a_signal_in_two_files_must_agree(tmp_path):
    both = {"time": TIMES, "left/level": VALUES[:, 0]} | RIGHT
    assert_run(dh.read_log(network(), [left(tmp_path), write(tmp_path / "two.csv", both)]))
    other_run = write(tmp_path / "two.csv", both | {"left/level": -VALUES[:, 0]})
    assert "different values of left/level" in refusal([left(tmp_path), other_run])


def test_each_subsystem_keeps_its_own_reading_of_an_exogenous_signal(tmp_path):
    files = [
        write(tmp_path / f"{k}.csv", {"time": TIMES, "air": [k] * COUNT} | own) for k, own in enumerate([LEFT, RIGHT])
    ]
    log = dh.read_log(network({"exogenous": ["air"]}, {"exogenous": ["air"]}), files)
    assert log.of([("left", "air"), ("right", "air")])[:, 5].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (RIGHT, "two.csv has no time column"),
        ({"time": 1.7e9 + TIMES} | RIGHT, "they share no time"),
        ({"time": TIMES % 3} | RIGHT, "two.csv jumps back"),
        ({"time": TIMES, "right/level": VALUES[:, 2]}, "none of these holds right/pump"),
        ({"time": TIMES, "other": TIMES}, "two.csv: no column for 'left/level'"),
    ],
)
def test_what_cannot_be_joined_is_refused(tmp_path, columns, message):
    assert message in refusal([left(tmp_path), write(tmp_path / "two.csv", columns)])


def test_commands_from_before_the_run_are_not_held_through_it(tmp_path):
    levels = write(tmp_path / "levels.csv", {"time": 1000 + TIMES} | {name: SIGNALS[name] for name in NAMES[::2]})
    pumps = write(
        tmp_path / "pumps.csv", {"time": TIMES} | {name: SIGNALS[name] for name in NAMES[1::2]}, [0, 1, 9, 30]
    )
    assert "they share no time" in refusal([levels, pumps])
