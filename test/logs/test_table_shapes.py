"""Two header rows, long tables, `ros2 topic echo --csv`, and headings that look like formulas."""

import csv

import numpy as np
import pandas as pd
import pytest
from sample_logs import AROUND_GAP, COUNT, NAMES, SIGNALS, TIMES, VALUES, WITH_GAP, assert_run, network, refusal, write

import dhinf_ros as dh
from dhinf_ros._data.transitions import unbroken
from dhinf_ros._logs.csv.file import write_csv


@pytest.mark.parametrize(
    "header",
    [
        ",left,left,right,right\ntime,level,pump,level,pump",
        "time,left,,right,\n,level,pump,level,pump",
        "Run 7\n,Left,,Right\nTime (s),Level (m),Pump (%),Level (m),Pump (%)",
        ",left,left,right,right\ntime,level,pump,level,pump\nms,m,%,m,%",
        ",left,left,right,right\n,level,pump,level,pump\ntime,,,,",
        "time,left.level,left.pump,right_level,Right Pump",
    ],
)
def test_a_subsystem_above_or_before_its_signals(tmp_path, header):
    times = 1000 * TIMES if "ms" in header else TIMES
    file = write(tmp_path / "log.csv", {"time": times} | SIGNALS, WITH_GAP)
    file.write_text(header + "\n" + file.read_text().split("\n", 1)[1])
    assert_run(dh.read_log(network(), file), AROUND_GAP)


def long_frame():
    return pd.DataFrame({"time": TIMES} | SIGNALS).iloc[WITH_GAP].melt("time", var_name="name")


LONG = {
    "by name": lambda frame: frame,
    "by time": lambda frame: frame.sort_values("time"),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "other headings": lambda frame: frame.rename(columns={"name": "Tag", "value": "Reading"}).iloc[:, ::-1],
    "a column for the subsystem": lambda frame: frame.assign(
        subsystem=frame.name.str.split("/").str[0], name=frame.name.str.split("/").str[1]
    ),
    "each with its own stamp": lambda frame: frame.assign(time=frame.time + 0.001 * frame.name.map(NAMES.index)),
    "text under another name": lambda frame: pd.concat(
        [frame, pd.DataFrame([[1.0, "mode", "auto"]], [0], frame.columns)]
    ),
}


@pytest.mark.parametrize("form", LONG)
def test_a_long_table(tmp_path, form):
    LONG[form](long_frame()).to_csv(tmp_path / "log.csv", index=False)
    assert_run(dh.read_log(network(), tmp_path / "log.csv"), AROUND_GAP)


def test_a_long_table_that_cannot_be_used_says_why():
    frame = long_frame()
    assert "no column for 'right/pump'; found the headings 'left/level'" in refusal(frame[frame.name != "right/pump"])
    assert "needs a time column" in refusal(frame.drop(columns="time"))
    assert "time_unit to ms" in refusal(frame.assign(time=1000 * frame.time).sort_values("time"))


def mapped(**fields):
    return {"topics": {name: {"topic": topic, "field": field} for name, (topic, field) in fields.items()}}


def stamp(k):
    return f"{1_700_000_000 + k // 10},{k % 10 * 10**8}"


def test_echoed_joint_states(tmp_path):
    lines = ["WARNING: topic [/joint_states] does not appear to be published yet"]
    for k in WITH_GAP:
        x, u, y, v = VALUES[k]
        joints = f"a,b,{x},{y},,{u},{v}" if k % 3 else f"b,a,{y},{x},,{v},{u}"
        lines += [f"{stamp(k)},,{joints}", f"{stamp(k - 1)},hand,finger,1.0,2.0,3.0"]
    (tmp_path / "log.csv").write_text("\n".join([*lines, f"{stamp(COUNT)},,a,b,1.0,2.0,,3.0,4"]))
    sides = [mapped(level=("/joint_states", f"position[{j}]"), pump=("/joint_states", f"effort[{j}]")) for j in "ab"]
    assert_run(dh.read_log(network(*sides), tmp_path / "log.csv"), AROUND_GAP)


def test_echoed_topics_of_standard_types_are_joined_and_yaw_is_unwrapped(tmp_path):
    yaw = 0.5 * np.arange(COUNT)
    odometry = [f"{stamp(k)},odom,base,1.0,2.0,0.0,0.0,0.0,{np.sin(a / 2)},{np.cos(a / 2)}" for k, a in enumerate(yaw)]
    (tmp_path / "first.csv").write_text("".join(line + ",0.0" * 78 + "\n" for line in odometry))
    (tmp_path / "second.csv").write_text("".join(f"{stamp(k)},,0.0,0.0,0.0,0.0,0.0,{k}.5\n" for k in range(COUNT)))
    topics = mapped(yaw=("/odom", "pose.pose.orientation.yaw"), turn=("/cmd_vel", "twist.angular.z"))
    keys = {"sample_time": 0.1, "subsystems": {"robot": {"states": ["yaw"], "inputs": ["turn"]} | topics}}
    log = dh.read_log(keys, [tmp_path / "first.csv", tmp_path / "second.csv"])
    assert log.values == pytest.approx(np.array([yaw, np.arange(COUNT) + 0.5]))


def test_an_echo_of_any_type_is_read_with_a_stated_header(tmp_path):
    lines = [f"{stamp(k)},rig,a,b,c,d,e,f,{','.join(map(str, VALUES[k]))}\n" for k in WITH_GAP]
    (tmp_path / "log.csv").write_text("".join(lines))
    assert "log.header" in refusal(tmp_path / "log.csv")
    header = ["sec", "nanosec", *"0abcdef", *NAMES]
    assert_run(dh.read_log(network(log={"header": header}), tmp_path / "log.csv"), AROUND_GAP)


def test_no_written_heading_is_a_formula_and_each_is_read_back(tmp_path):
    names = ["=1+1", "'=1+1", "+a", "+A", "-b", "@c", " =d", "plain"]
    net = dh.load_network({"sample_time": 1, "subsystems": {name: {"states": ["2"], "inputs": []} for name in names}})
    values = np.arange(24.0).reshape(8, 3)
    write_csv(unbroken(net.signals, values), 1, tmp_path / "log.csv")
    headings = next(csv.reader((tmp_path / "log.csv").read_text().splitlines()))
    assert headings[1] == "'=1+1/2"
    assert not any(heading.strip().startswith(tuple("=+-@")) for heading in headings)
    assert np.array_equal(dh.read_log(net, tmp_path / "log.csv").values, values)
