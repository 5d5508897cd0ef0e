"""Replay of a recorded run whose bag was cut off or changed."""

import contextlib
import shutil
import sqlite3

import pytest
from commands import ROOT, dhinf
from rosbags.typesys import Stores, get_typestore

from dhinf_ros._replay.recorded_run import designed_again, read_run, within_rounding

STORE, JOINTS = get_typestore(Stores.LATEST), "sensor_msgs/msg/JointState"


@contextlib.contextmanager
def control_rows(tmp_path):
    """A copy of a bag, and the six control rows of one of its nodes as (id, message)."""
    shutil.copytree(ROOT / "test" / "format1" / "bag", tmp_path / "bag")
    with contextlib.closing(sqlite3.connect(tmp_path / "bag" / "bag_0.db3")) as database, database:
        (topic,) = database.execute("SELECT id FROM topics WHERE name LIKE '%/sample'").fetchone()
        stored = database.execute("SELECT id, data FROM messages WHERE topic_id = ? ORDER BY id", (topic,))
        rows = [(number, STORE.deserialize_cdr(data, JOINTS)) for number, data in stored]
        yield database, [row for row in rows if row[1].header.frame_id == "controlling"]


def replay(tmp_path, *options):
    return dhinf("replay", tmp_path / "bag", "--report", tmp_path / "report.html", *options)


@pytest.mark.parametrize("absent", [5, 3, 0])
def test_inputs_are_compared_up_to_a_row_that_is_absent(tmp_path, absent):
    with control_rows(tmp_path) as (database, rows):
        database.execute("DELETE FROM messages WHERE id = ?", (rows[absent][0],))
    found = replay(tmp_path, "--json").json()
    assert (found["steps"], found["steps_rerun"]) == (6, absent) and found["input_error"] < 1e-12
    output = replay(tmp_path).out
    assert f"could not be checked on {6 - absent} sample(s)" in output
    assert ("gives the recorded outputs" in output) == bool(absent)


def test_a_wrong_input_before_the_cut_is_still_found(tmp_path):
    with control_rows(tmp_path) as (database, rows):
        database.execute("DELETE FROM messages WHERE id = ?", (rows[5][0],))
        number, message = rows[4]
        message.position = message.position + [name.startswith("#theta/") for name in message.name]
        database.execute(
            "UPDATE messages SET data = ? WHERE id = ?", (bytes(STORE.serialize_cdr(message, JOINTS)), number)
        )
    result = replay(tmp_path)
    assert result.code == 1 and "does not reproduce" in result.err


def test_rounding_does_not_excuse_a_difference_that_it_cannot_make():
    run = read_run(ROOT / "test" / "format1" / "bag")
    log = run.experiment()
    again = designed_again(run, log)
    assert within_rounding(run, log, again, 1e-7)
    assert not within_rounding(run, log, again, 1e-4)
