"""A run that outgrows its bag."""

import json
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from commands import example_arguments, run
from rosbags.rosbag2 import Reader

from dhinf_ros._logs.bags.rows import row_layout
from dhinf_ros._network.loading import load_network
from dhinf_ros._replay.recorded_run import read_run
from dhinf_ros._report.traces import Trace
from dhinf_ros._simulation import examples

STEPS = 9000


def test_a_capped_bag_says_what_it_dropped_and_is_replayed(tmp_path, domain):
    arguments = ["--out", tmp_path, "--samples", 600, "--steps", STEPS, "--bag-limit", 5]
    done = run("up", *example_arguments("heaters"), *arguments)
    assert done.code == 0 and "has reached its `bag_limit`" in done.out, done
    files = sorted((tmp_path / "bag").glob("*.db3"), key=lambda file: file.stat().st_mtime_ns)
    assert sum(file.stat().st_size for file in files) < 5e6
    assert "<code>bag_limit</code>" in (tmp_path / "report.html").read_text()
    with Reader(tmp_path / "bag") as reader:
        assert sum(1 for _ in reader.messages()) == reader.message_count

    (dropped,) = json.loads((tmp_path / "summary.json").read_text())["dropped"]
    for rows in read_run(tmp_path).rows.values():
        assert len(rows.during("controlling").sample) + dropped["samples"] == pytest.approx(STEPS, abs=300)
    done = run("replay", tmp_path, "--json")
    found = json.loads(done.out)
    assert done.code == 0 and found["verified_on_log"] and found["missed"] == 0 and found["dropped"] == [dropped]
    assert found["steps_rerun"] > found["steps"] - 1000

    # Theta is checked after the gap too, so one wrong output there is found.
    wanted = rows.during("controlling").extra("#theta/")[-200, 0]
    for file in files:
        with closing(sqlite3.connect(file)) as database, database:
            old, new = struct.pack("<d", wanted), struct.pack("<d", wanted + 1)
            for key, data in database.execute("SELECT id, data FROM messages WHERE instr(data, ?)", (old,)).fetchall():
                database.execute("UPDATE messages SET data = ? WHERE id = ?", (data.replace(old, new), key))
    assert "does not reproduce" in run("replay", tmp_path).err


def test_a_trace_keeps_every_peak_in_the_same_room():
    subsystem = next(iter(load_network(examples.heaters(2)[0]).subsystems.values()))
    names, places = row_layout(subsystem)
    block = np.zeros((200_000, 1 + len(names)))
    block[:, 1 + places["sample"].start] = 12345 + np.arange(len(block))
    block[[777, 150_001], 1 + places["states"].start] = 5, -3
    trace = Trace(subsystem)
    for rows in np.split(block, 4000):
        trace.add(rows)
    sample, _, state, *_ = trace.points().T
    assert len(sample) <= 3000 and (sample[0], sample[-1]) == (12345, 212344)
    assert sample[[state.argmax(), state.argmin()]] - 12345 == pytest.approx([777, 150_001], abs=300)
    assert (state.max(), state.min()) == (5, -3)
