"""Tables of forecasts, and logs that do not hold every sample."""

import time

import numpy as np
import pandas as pd
import pytest
import yaml
from commands import dhinf

import dhinf_ros as dh
from benchmarks.plants import rooms
from dhinf_ros._logs.forecasts import read_forecasts

NETWORK = dh.load_network(rooms.network(True, keep_within={"T": [18, None]}))
NOON = 1_798_804_800.0  # 2027-01-01, in UTC


@pytest.fixture
def in_berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def forecasts(tmp_path, text):
    (tmp_path / "ahead.csv").write_text(text)
    return read_forecasts(NETWORK, tmp_path / "ahead.csv", NOON)


@pytest.mark.parametrize(
    "times",
    [
        (600, 4200),
        (NOON + 600, NOON + 4200),
        ("2027-01-01T12:10:00Z", "2027-01-01T13:10:00Z"),
        ("2027-01-01 14:10+02:00", "2027-01-01 15:10+02:00"),
        ("2027-01-01 13:10", "2027-01-01 14:10"),
    ],
    ids=["seconds", "unix", "utc", "zone", "local"],
)
def test_a_forecasts_times_are_seconds_from_now_or_dates(tmp_path, in_berlin, times):
    found = forecasts(tmp_path, "time,wind,b/T.low\n{},1,18\n{},2,21\n".format(*times))
    assert found == {"a": {"time": [600, 4200], "wind": [1, 2]}, "b": {"time": [600, 4200], "T.low": [18, 21]}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,a/T\n0,1\n60,2\n", "nothing to forecast"),
        ("time,wind,wnd\n0,1,1\n60,2,1\n", "wnd"),
        ("time,wind\n0,1\n60,\n120,1\n", "no value at point 2"),
        ("time,wind\n2026-01-01 10:00,1\n2026-01-01 11:00,2\n", "it ended"),
    ],
)
def test_an_unfit_table_is_refused(tmp_path, text, cause):
    with pytest.raises(dh.BadInput, match=cause):
        forecasts(tmp_path, text)


def drafted(tmp_path, log, *flags):
    done = dhinf("init", log, "--out", tmp_path / "network.yaml", *flags)
    assert done.code == 0, done.err
    return yaml.safe_load((tmp_path / "network.yaml").read_text())


def test_a_sensor_that_reports_changes_is_drafted_and_designed_for(tmp_path, shared):
    log = shared / "cases" / "exports" / "on_change.csv"
    assert drafted(tmp_path, log)["sample_time"] <= 600
    done = dhinf("synthesize", tmp_path / "network.yaml", log, "--out", tmp_path / "controller.json")
    assert done.code == 0, done.err


@pytest.mark.parametrize("chill", [0.0, 0.2])
def test_init_drafts_a_relay_and_the_feedforward_that_helps(tmp_path, chill):
    wind, pulses = rooms.winds("steps", 1500, 0), np.random.default_rng(0).integers(0, 2, (1500, 2)).astype(float)
    _, y, u = rooms.Rooms(chill=(chill, 0.0)).run(lambda k, *_: pulses[k // 5], wind)
    columns = {"time": 60 * np.arange(1500), "temperature": y[:, 0], "heater": u[:, 0], "wind": wind}
    pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
    keys = drafted(tmp_path, tmp_path / "log.csv", "--inputs", "heater", "--outputs", "temperature")
    (own,) = keys["subsystems"].values()
    assert own["switching"] == {"heater": {"levels": [0, 1], "min_on": 300, "min_off": 300}}
    assert own.get("feedforward", []) == ["wind"] * bool(chill)
