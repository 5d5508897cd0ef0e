"""Excel, Parquet, MATLAB, numpy, compressed text and DataFrames all give the run that a CSV file gives."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from sample_logs import AROUND_GAP, NAMES, SIGNALS, TIMES, VALUES, WITH_GAP, assert_run, network, refusal, write
from scipy.io import savemat

import dhinf_ros as dh
from dhinf_ros._logs import unpacking

FRAME = pd.DataFrame({"time": TIMES} | SIGNALS).iloc[WITH_GAP].reset_index(drop=True)
MOMENTS = pd.Timestamp("2024-03-31 00:59:58") + pd.to_timedelta(100 * WITH_GAP, "ms")
TIME = TIMES[WITH_GAP]
STRUCTS = {side: {name: FRAME[f"{side}/{name}"].to_numpy() for name in ("level", "pump")} for side in ("left", "right")}
FLAT = {name.replace("/", "_"): column.to_numpy() for name, column in FRAME.items()}


def workbook(path, **sheets):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"About": ["a run of the rig"]}).to_excel(writer, sheet_name="notes", index=False)
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2)


def parquet(path, frame):
    pytest.importorskip("pyarrow")
    frame.to_parquet(path)


def mat73(path):
    """As MATLAB writes it: HDF5 after a block of text, with every array transposed."""
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in FRAME.items():
            dataset = file.create_dataset(name, data=column.to_numpy()[None], compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("stamp", data=np.arange(38, dtype="u2")[None]).attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def packed(module):
    return lambda path: path.write_bytes(module.compress(FRAME.to_csv(index=False).encode("utf-16")))


def side_frame(side):
    return pd.DataFrame({"time": TIME} | STRUCTS[side])


WRITERS = {
    "plain.xlsx": lambda path: workbook(path, data=FRAME),
    "dates.xlsx": lambda path: workbook(path, data=FRAME.assign(time=MOMENTS)),
    "sheets.xlsx": lambda path: workbook(path, right=side_frame("right"), left=side_frame("left")),
    "plain.parquet": lambda path: parquet(path, FRAME),
    "indexed.parquet": lambda path: parquet(path, FRAME[NAMES].set_index(MOMENTS.tz_localize("UTC"))),
    "long.parquet": lambda path: parquet(path, FRAME.melt("time", var_name="name")),
    "structs.mat": lambda path: savemat(path, {"time": TIME, "gain": 3.0, "who": "me"} | STRUCTS, do_compression=True),
    "flat.mat": lambda path: savemat(path, FLAT, oned_as="column"),
    "nested.mat": lambda path: savemat(path, {"run": {"t": TIME} | STRUCTS}),
    "own_times.mat": lambda path: savemat(path, {side: own | {"time": TIME} for side, own in STRUCTS.items()}),
    "version73.mat": mat73,
    "plain.npz": lambda path: np.savez_compressed(path, **FLAT, settings=np.array({"a": 1})),
    "matrix.npz": lambda path: np.savez(path, data=FRAME.to_numpy(), names=list(FRAME)),
    "records.npz": lambda path: np.savez(path, run=FRAME.to_records(index=False)),
    "log.csv.gz": packed(gzip),
    "log.csv.bz2": packed(bz2),
    "log.csv.xz": packed(lzma),
}
FRAMES = {
    "plain": FRAME,
    "a named index": FRAME.set_index("time"),
    "dates across a change of zone": FRAME[NAMES].set_index(MOMENTS.tz_localize("UTC").tz_convert("Europe/Paris")),
    "durations": FRAME.assign(time=MOMENTS - MOMENTS[0]),
    "dropped rows": pd.DataFrame(SIGNALS).iloc[WITH_GAP],
    "two levels": pd.concat({side: pd.DataFrame(own, TIME) for side, own in STRUCTS.items()}, axis=1),
    "nullable": FRAME.astype("Float64"),
    "text": FRAME.astype(str),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_of_any_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_run(dh.read_log(network(), tmp_path / name), AROUND_GAP)


@pytest.mark.parametrize("name", FRAMES)
def test_a_data_frame(name):
    assert_run(dh.read_log(network(), FRAMES[name]), AROUND_GAP)


def test_a_matrix_is_named_by_the_header_or_by_its_columns(tmp_path):
    savemat(tmp_path / "log.mat", {"data": FRAME.to_numpy().T})
    assert_run(dh.read_log(network(log={"header": list(FRAME)}), tmp_path / "log.mat"), AROUND_GAP)
    np.savez(tmp_path / "log.npz", t=TIMES, y=VALUES[:, ::2], u=VALUES[:, 1::2])
    sides = [{"columns": {"level": f"y[{k}]", "pump": f"u[{k}]"}} for k in (0, 1)]
    assert_run(dh.read_log(network(*sides), tmp_path / "log.npz"))


def test_two_sheets_of_the_same_signals_need_a_choice(tmp_path):
    workbook(tmp_path / "log.xlsx", smoothed=FRAME.round(1), raw=FRAME)
    assert "log.sheet" in refusal(tmp_path / "log.xlsx")
    assert_run(dh.read_log(network(log={"sheet": "raw"}), tmp_path / "log.xlsx"), AROUND_GAP)
    assert "expected one of notes, smoothed, raw" in refusal(tmp_path / "log.xlsx", network(log={"sheet": "new"}))


def test_a_bad_cell_is_placed(tmp_path):
    frame = FRAME.astype(object)
    frame.loc[4, "left/pump"] = "4 V"
    workbook(tmp_path / "log.xlsx", data=frame)
    assert "line 8, column 'left/pump': found '4 V'" in refusal(tmp_path / "log.xlsx")
    assert "row 5, column 'left/pump': found '4 V'" in refusal(frame)
    assert "expected a number" in refusal(FRAME.astype({"left/pump": complex}))


LIMITED = ["plain.xlsx", "plain.parquet", "structs.mat", "version73.mat", "plain.npz", "log.csv.gz"]


@pytest.mark.parametrize("name", LIMITED)
def test_the_limit_holds_for_the_unpacked_data(tmp_path, monkeypatch, name):
    zeros = pd.DataFrame(np.zeros((4000, 5)), columns=list(FRAME))
    monkeypatch.setitem(globals(), "FRAME", zeros)
    monkeypatch.setitem(globals(), "FLAT", {"x": zeros.to_numpy()})
    monkeypatch.setitem(globals(), "TIME", zeros.to_numpy())
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(unpacking, "MAX_TABLE_BYTES", 120_000)
    assert "unpacks to more than the limit" in refusal(tmp_path / name)


@pytest.mark.parametrize("name", LIMITED)
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    assert "damaged" in refusal(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "module"), [("plain.xlsx", "openpyxl"), ("plain.parquet", "pyarrow.parquet"), ("version73.mat", "h5py")]
)
def test_an_absent_library_gives_the_install_command(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install {module.split('.')[0]}" in refusal(tmp_path / name)


def test_a_mat_file_on_which_scipy_crashes_is_refused(tmp_path):
    savemat(tmp_path / "log.mat", {"time": TIME})
    numbers = np.array([9, TIME.nbytes], "<u4").tobytes()
    unknown_type = np.array([0x7FFF, TIME.nbytes], "<u4").tobytes()
    (tmp_path / "log.mat").write_bytes((tmp_path / "log.mat").read_bytes().replace(numbers, unknown_type))
    assert "damaged" in refusal(tmp_path / "log.mat")


def test_other_containers_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("log.csv", "time")
    assert "unpack it" in refusal(tmp_path / "logs.zip")
    (tmp_path / "log.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    assert "save it as .xlsx" in refusal(tmp_path / "log.xls")


def test_names_that_are_no_utf8_are_refused_and_other_bytes_do_no_harm():
    assert_run(dh.read_log(network(), FRAME.assign(raw=b"\xff\xfe")), AROUND_GAP)
    assert "save the names as UTF-8" in refusal(FRAME.melt("time").assign(variable=b"\xf6\xe5\xf5"))


def test_pandas_loads_with_the_first_table_and_no_other_reader_does(tmp_path):
    file = write(tmp_path / "log.csv", {"time": TIMES} | SIGNALS)
    show = "print({'pandas', 'openpyxl', 'h5py', 'rosbags', 'scipy.io'} & set(sys.modules))"
    code = f"import sys; from dhinf_ros import read_log; {show}; read_log({network().document}, {str(file)!r}); {show}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert done.stdout.split() == [b"set()", b"{'pandas'}"], done.stderr
