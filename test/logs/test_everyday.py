"""Tables as plant historians, spreadsheets, MATLAB and pandas leave them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import dhinf
from sample_logs import AROUND_GAP, COUNT, NAMES, SIGNALS, TIMES, VALUES, WITH_GAP, assert_run, network, refusal
from scipy.io import savemat
from test_table_shapes import mapped, stamp

import dhinf_ros as dh

HEATER = {"sample_time": 5, "subsystems": {"plant": {"outputs": ["temperature"], "inputs": ["heater"]}}}
POWER = np.repeat(np.random.default_rng(0).integers(0, 2, 40), 5)
TEMPERATURE = 20 + np.convolve(POWER, 0.9 ** np.arange(40))[:200] + np.random.default_rng(1).normal(0, 0.05, 200)


def heater_frame(**more):
    return pd.DataFrame({"time": 5 * np.arange(200), "temperature": TEMPERATURE.round(3), "heater": POWER} | more)


def drafted(folder, frame, *flags, **options):
    frame.to_csv(folder / "log.csv", **{"index": False} | options)
    done = dhinf("init", folder / "log.csv", "--out", folder / "n.yaml", *flags)
    return done, dh.load_network(folder / "n.yaml") if done.code == 0 else None


@pytest.mark.parametrize("word", ["Bad", "unavailable", "I/O Timeout", "#REF!", "Err:502", "<min", "***", "---", "off"])
@pytest.mark.parametrize("shape", ["file", "frame", "long"])
def test_a_word_in_place_of_a_reading_is_unknown_and_counted(tmp_path, word, shape):
    frame = heater_frame().astype(object)
    frame.loc[[0, 77], "temperature"] = word
    (frame.melt("time", var_name="name") if shape == "long" else frame).to_csv(tmp_path / "log.csv", index=False)
    log = dh.read_log(HEATER, frame if shape == "frame" else tmp_path / "log.csv")
    assert np.flatnonzero(np.isnan(log.values[0])).tolist() == [0, 77] and np.array_equal(log.values[1], POWER)
    assert "2 cell(s) of 'temperature' hold a word" in log.notes[0]


def test_a_column_that_is_mostly_words_is_refused():
    frame = heater_frame().astype(object)
    frame.loc[20:, "temperature"] = "Bad"
    with pytest.raises(dh.BadInput, match="row 21, column 'temperature': found 'Bad'"):
        dh.read_log(HEATER, frame)


@pytest.mark.parametrize("words", [("off", "on"), ("FALSE", "TRUE"), ("False", "True"), ("No", "Yes"), ("0", "ON")])
@pytest.mark.parametrize("columns", [["time", "temperature", "heater"], ["heater", "temperature"]])
def test_a_switch_is_zero_and_one(tmp_path, words, columns):
    heater_frame(heater=np.array(words)[POWER])[columns].to_csv(tmp_path / "log.csv", index=False)
    assert np.array_equal(dh.read_log(HEATER, tmp_path / "log.csv").values[1], POWER)


def with_unit(values, unit):
    return [f"{value}{unit}" for value in values]


@pytest.mark.parametrize("units", [(" \u00b0C", " W"), ("\u00b0C", "%"), ("\u00a0K", " m3/h"), ("e0 deg C", " kW")])
@pytest.mark.parametrize("shape", ["dated", "untimed", "long", "decimal commas"])
def test_a_unit_in_each_cell_is_passed_over(tmp_path, units, shape):
    frame = heater_frame(temperature=with_unit(TEMPERATURE.round(3), units[0]), heater=with_unit(POWER, units[1]))
    shaped = {
        "dated": frame.assign(time=pd.date_range("2025-02-03", periods=200, freq="5s")),
        "untimed": frame.drop(columns="time"),
        "long": frame.melt("time", var_name="name"),
        "decimal commas": frame.assign(temperature=frame.temperature.str.replace(".", ",")),
    }
    _, found = drafted(tmp_path, shaped[shape], "--sample-time", "5")
    for keys in (found, HEATER):
        assert np.array_equal(dh.read_log(keys, tmp_path / "log.csv").values, [TEMPERATURE.round(3), POWER])


def test_a_heading_may_look_like_a_number_with_a_unit(tmp_path):
    _, found = drafted(tmp_path, heater_frame().rename(columns={"temperature": "12V"}))
    assert np.array_equal(dh.read_log(found, tmp_path / "log.csv").values, [TEMPERATURE.round(3), POWER])


def test_prefixes_that_differ_are_scaled_with_a_warning(tmp_path):
    done, found = drafted(tmp_path, heater_frame(heater=np.array(["500 mW", "1.001 kW"])[POWER]))
    log = dh.read_log(found, tmp_path / "log.csv")
    assert np.array_equal(log.values[1], np.array([0.5, 1001])[POWER])
    assert "all were read in W" in log.notes[0] and "all were read in W" in done.err


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        ("20 \u00b0C", "68 \u00b0F", "line 9, .*'\u00b0F' after '\u00b0C'"),
        ("2 kW", "2 kWh", "line 9, .*'kWh' after 'kW'"),
        ("2 m2", "2 km2", "line 9, .*'km2' after 'm2'"),
        ("900", "1.2k", "line 9, .*'1.2k', expected a number with no unit"),
    ],
)
def test_other_units_that_differ_are_refused(tmp_path, usual, odd, message):
    heater_frame(heater=np.where(np.arange(200) == 7, odd, usual)).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(dh.BadInput, match=message):
        dh.read_log(HEATER, tmp_path / "log.csv")


def test_init_asks_for_the_encoding_and_writes_it_down(tmp_path):
    name = "\u0446\u0435\u0445"
    frame = heater_frame().rename(columns={"temperature": name})
    done, _ = drafted(tmp_path, frame, encoding="cp1251")
    assert done.code == 2 and "line 1" in done.err and "--log encoding=" in done.err
    _, found = drafted(tmp_path, frame, "--log", "encoding=cp1251", encoding="cp1251")
    assert np.array_equal(dh.read_log(found, tmp_path / "log.csv").values, [TEMPERATURE.round(3), POWER])
    assert name in (tmp_path / "n.yaml").read_text("utf-8")


def test_init_keeps_a_network_file_in_another_encoding(tmp_path):
    (tmp_path / "n.yaml").write_bytes(b"# 20 \xb0C\n")
    assert "not an unedited draft" in drafted(tmp_path, heater_frame())[0].err


@pytest.mark.parametrize("name", ["th", "tmin", "ts", "step", "clock"])
def test_a_signal_with_the_name_of_a_clock_is_an_output(tmp_path, name):
    _, found = drafted(tmp_path, heater_frame().rename(columns={"temperature": name}))
    assert found.signals == [("plant", name), ("plant", "heater")]


@pytest.mark.parametrize("name", ["Unnamed: 0", "frame", "k", "index"])
def test_a_row_counter_is_not_used_and_no_column_goes_unmentioned(tmp_path, name):
    done, found = drafted(tmp_path, heater_frame(**{name: np.arange(200), "": TEMPERATURE[::-1], "note": "fine"}))
    assert found.signals == [("plant", "temperature"), ("plant", "heater")]
    assert name in done.out and "column 5 has no heading" in done.out and "note holds no numbers" in done.out


@pytest.mark.parametrize(("ending", "separator"), [("\n", ","), ("\r\n", ";")])
def test_headings_may_hold_line_breaks(tmp_path, ending, separator):
    frame = heater_frame().rename(columns={"temperature": "temperature\n(C)", "heater": "heater\n\n(%)"})
    _, found = drafted(tmp_path, frame, sep=separator, lineterminator=ending)
    for keys in (found, HEATER):
        assert np.array_equal(dh.read_log(keys, tmp_path / "log.csv").values, [TEMPERATURE.round(3), POWER])


@pytest.mark.parametrize("start", [45352.5, 739914.0])
@pytest.mark.parametrize("seconds", [1, 60, 900, 3600])
def test_days_as_excel_and_matlab_count_them(tmp_path, start, seconds):
    _, found = drafted(tmp_path, heater_frame(time=start + np.arange(200) * seconds / 86400))
    assert found.sample_time == seconds and not dh.read_log(found, tmp_path / "log.csv").links.any()


@pytest.mark.parametrize("step", [0.001, 0.01, 0.02, 0.1, 0.25, 1, 1800, 86400])
def test_seconds_of_the_same_size_stay_seconds(tmp_path, step):
    assert drafted(tmp_path, heater_frame(time=45352 + np.arange(200) * step))[1].sample_time == step


def test_microseconds_since_a_start_need_their_unit(tmp_path):
    frame = heater_frame(time=35_120_000 + 20_000 * np.arange(200))
    assert "log.time_unit" in drafted(tmp_path, frame)[0].err
    assert drafted(tmp_path, frame, "--log", "time_unit=us")[1].sample_time == 0.02


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_mat_file_needs_no_text_of_matlabs(tmp_path, version):
    path = tmp_path / "log.mat"
    savemat(path, {name: column.to_numpy(float) for name, column in heater_frame().items()}, format=version)
    if version == "5":
        path.write_bytes(b"written by a logger".ljust(116) + path.read_bytes()[116:])
    assert np.array_equal(dh.read_log(HEATER, path).values[1], POWER)


@pytest.mark.parametrize("name", ["dates_and_cell_of_names.mat", "durations_and_strings.mat"])
def test_names_and_times_in_version_73(name):
    """The package mat-io wrote these files of the sample run."""
    pytest.importorskip("h5py")
    assert_run(dh.read_log(network(), Path(__file__).with_name(name)), AROUND_GAP)


def test_simulinks_labels_name_the_signals_and_their_numbers_still_do(tmp_path):
    signals = np.array(
        [(TEMPERATURE[:, None], "<temperature>"), (POWER[:, None], "heater")], [("values", object), ("label", object)]
    )
    savemat(tmp_path / "log.mat", {"out": {"time": 5.0 * np.arange(200)[:, None], "signals": signals}})
    numbered = {"columns": {"temperature": "signals/0/values", "heater": "signals/1/values"}}
    assert dhinf("init", tmp_path / "log.mat", "--out", tmp_path / "n.yaml").code == 0
    for keys in (tmp_path / "n.yaml", HEATER | {"subsystems": {"plant": HEATER["subsystems"]["plant"] | numbered}}):
        assert np.array_equal(dh.read_log(keys, tmp_path / "log.mat").values, [TEMPERATURE, POWER])


def test_a_formula_with_no_stored_value_is_named(tmp_path):
    pytest.importorskip("openpyxl")
    frame = pd.DataFrame({"time": TIMES} | SIGNALS)
    frame.assign(twice="=2*B2").to_excel(tmp_path / "spare.xlsx", index=False, engine="openpyxl")
    assert (
        "the first F2, hold a formula with no stored value" in dh.read_log(network(), tmp_path / "spare.xlsx").notes[0]
    )
    frame.assign(**{NAMES[1]: "=2*B2"}).to_excel(tmp_path / "needed.xlsx", index=False, engine="openpyxl")
    assert "the first C2, hold a formula with no stored value" in refusal(tmp_path / "needed.xlsx")


@pytest.mark.parametrize("joints", ["a,b", "1,2"])
def test_echoed_joints_go_by_their_place(tmp_path, joints):
    lines = [f"{stamp(k)},,{joints},{VALUES[k, 0]},{VALUES[k, 2]},,{VALUES[k, 1]},{VALUES[k, 3]}\n" for k in WITH_GAP]
    (tmp_path / "log.csv").write_text("".join(lines))
    sides = [mapped(level=("/joint_states", f"position[{j}]"), pump=("/joint_states", f"effort[{j}]")) for j in "01"]
    assert_run(dh.read_log(network(*sides), tmp_path / "log.csv"), AROUND_GAP)
    (tmp_path / "log.csv").write_text("".join([*lines, f"{stamp(COUNT)},,{joints[::-1]},1.0,2.0,,3.0,4.0\n"]))
    with pytest.raises(dh.BadInput, match=r"position\[0\] is '.' in one message and '.' in another"):
        dh.read_log(network(*sides), tmp_path / "log.csv")


def test_an_echoed_joint_may_have_a_number_for_its_name(tmp_path):
    lines = [f"{stamp(k)},,1,0,{VALUES[k, 2]},{VALUES[k, 0]},,{VALUES[k, 3]},{VALUES[k, 1]}\n" for k in WITH_GAP]
    (tmp_path / "log.csv").write_text("".join(lines))
    sides = [mapped(level=("/joints", f"position['{j}']"), pump=("/joints", f"effort['{j}']")) for j in "01"]
    assert_run(dh.read_log(network(*sides), tmp_path / "log.csv"), AROUND_GAP)
    assert dhinf("init", tmp_path / "log.csv", "--inputs", "effort*", "--out", tmp_path / "n.yaml").code == 0
    assert dh.read_log(tmp_path / "n.yaml", tmp_path / "log.csv").values.shape == (4, len(WITH_GAP))


def test_a_wrong_cell_does_not_widen_the_drafted_limits(tmp_path):
    power = np.where(np.arange(200) == 50, -9999, 40 + POWER * 20 + np.arange(200) % 3)
    done, found = drafted(tmp_path, heater_frame(heater=power))
    assert found.subsystems["plant"].keys.limits == {"heater": (0, 62)} and "row 51" in done.err
