"""The table of `dhinf follow` is taken whole, or not at all."""

import numpy as np
import pandas as pd
import pytest
from commands import dhinf, write_yaml
from sample_logs import network, write
from scipy.io import savemat

import dhinf_ros as dh
from dhinf_ros._logs.trajectories import read_trajectories

NETWORK = network(left={"states": ["level", "angle"], "angles": ["angle"], "exogenous": ["rain"]})
TABLE = {"time": [5, 6, 8], "left/level": [1, 2, 3], "right/level": [4, 5, 6]}
WANTED = {"left": {"time": [0, 1, 3], "level": [1, 2, 3]}, "right": {"time": [0, 1, 3], "level": [4, 5, 6]}}


def read(tmp_path, columns):
    return read_trajectories(NETWORK, write(tmp_path / "table.csv", columns))


def long_table(*rows):
    return dict(zip(["time", "name", "value"], zip(*rows, strict=True), strict=True))


@pytest.mark.parametrize(
    "columns",
    [
        TABLE,
        TABLE | {"left/pump": [0, 1, ""], "rain": [7, 7, 7]},
        {"": [0, 1, 2]} | TABLE,
        {"Unnamed: 0": [3, 4, 9]} | TABLE,
        {"index": [0, 1, 2]} | TABLE,
        TABLE | {"elapsed": [0, 1, 3]},
        TABLE | {"right/time": [5, 6, 8]},
        TABLE | {"": ["", "", ""]},
    ],
)
def test_other_signals_times_and_a_saved_index_do_no_harm(tmp_path, columns):
    assert read(tmp_path, columns) == WANTED


def test_an_index_that_pandas_saves_in_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame(TABLE, index=[7, 2, 4]).to_parquet(tmp_path / "table.parquet")
    assert read_trajectories(NETWORK, tmp_path / "table.parquet") == WANTED


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (TABLE | {"left/angel": [0, 1, 2]}, r"'left/angel' \(did you mean 'left/angle'"),
        (TABLE | {"angel": [0, 1, 2]}, r"'angel' \(did you mean 'angle'"),
        ({"time": [0, 1], "lfet/level": [1, 2]}, r"'lfet/level' \(did you mean 'left/level'"),
        ({"tiem": [0, 1, 5], "left/level": [1, 2, 3]}, r"'tiem' \(did you mean 'time'"),
        (TABLE | {"": [0, 1, 2]}, "'column 4'"),
        (TABLE | {"right/time": [5, 6.3, 8]}, "further time column 'right/time'"),
        (TABLE | {"left/angle": [0, "oops", 2]}, "left/angle"),
        (TABLE | {"left/angle": [0, "1 rad", 2]}, "left/angle"),
        (TABLE | {"left/pump": [0, "oops", 2]}, "partly readable.*left/pump"),
        (TABLE | {"time": [5, 6, "end"]}, "partly readable.*line 4"),
        (TABLE | {"left/angle": [0, "", 2]}, "left/angle: found no value at point 2"),
        (TABLE | {"left/angle": ["", "", ""]}, "left/angle: found no value at point 1"),
        (TABLE | {"time": [5, 5, 8]}, "time does not go on"),
        (long_table((0, "left/level", 1), (0, "rihgt/level", 1), (1, "left/level", 2)), "did you mean 'right/level'"),
        (long_table((0, "left/level", 1), (0, "", 1), (1, "left/level", 2)), "a value with no name"),
        (long_table((0, "left/level", 1), (1, "left/level", 2), (2, "left/angle", 1)), "angle starts 2 s after"),
    ],
)
def test_one_fault_refuses_the_whole_table(tmp_path, columns, message):
    with pytest.raises(dh.BadInput, match=message):
        read(tmp_path, columns)


def test_the_command_refuses_before_it_asks_any_node(tmp_path):
    table = write(tmp_path / "table.csv", TABLE | {"left/angel": [0, 1, 2]})
    result = dhinf("follow", write_yaml(tmp_path / "network.yaml", NETWORK.document), table)
    assert result.code == 2 and "left/angel" in result.err


def test_outputs_keep_their_own_times(tmp_path):
    rows = [(10, "left/level", 0), (10, "left/angle", 3), (11, "left/level", 4), (12, "right/level", 1)]
    rows += [(13, "right/level", 2), (14, "left/angle", 3.4 - 2 * np.pi)]
    found = read(tmp_path, long_table(*rows))
    assert found["left"] == {"time": [0, 1, 4], "level": [0, 4, 4], "angle": pytest.approx([3, 3.1, 3.4])}
    assert found["right"] == {"time": [2, 3], "level": [1, 2]}


def test_tables_of_one_file_keep_their_own_times(tmp_path):
    structs = {"left": {"time": [1.0, 2, 3], "level": [1.0, 2, 3]}, "right": {"time": [2.0, 6], "level": [4.0, 5]}}
    savemat(tmp_path / "table.mat", structs)
    found = read_trajectories(NETWORK, tmp_path / "table.mat")
    assert found == {"left": {"time": [0, 1, 2], "level": [1, 2, 3]}, "right": {"time": [1, 5], "level": [4, 5]}}
