"""Measured disturbances, forecasts and bands that are known ahead, judged on the true plant."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks.plants import rooms
from dhinf_ros._controller.runtime.reference.least_distance import LeastDistance
from dhinf_ros._report import disturbances

SUDDEN = rooms.Rooms(radiator=6, wind_lag=1, wind_delay=0, chill=(0.25, 0.1))
PLANTS = {"late": rooms.Rooms(wind_delay=10), "sudden": SUDDEN, "sheltered": replace(SUDDEN, chill=(0.0, 0.0))}
WIND = rooms.winds("steps", 600, 1)


@cache
def controller(plant):
    return dh.synthesize(rooms.network(True), PLANTS[plant].log(rooms.network(), rooms.winds("steps", 1500, 0)))


def trial(plant, fed, forecast=None, wind=WIND):
    runner = rooms.resting_runner(controller(plant), rooms.network(fed))
    true, _, commands = PLANTS[plant].run(rooms.law_of(runner, forecast), wind, 1)
    assert not runner.alarm
    return np.abs(true - rooms.TARGET), commands


def error(*arguments, **options):
    return trial(*arguments, **options)[0].mean()


def test_a_disturbance_with_a_dead_time_is_answered_in_both_rooms_and_with_little_jitter():
    (fed, commands), (unfed, _) = trial("late", True), trial("late", False)
    assert (fed.mean(axis=0) < 0.7 * unfed.mean(axis=0)).all()
    assert np.abs(np.diff(commands, axis=0)).mean() < 0.02


def test_a_disturbance_with_no_effect_is_not_used_and_the_result_says_so():
    assert error("sheltered", True) == error("sheltered", False)
    (line,) = disturbances.advice(dh.load_network(rooms.network(True)), controller("sheltered")._record)
    assert line.startswith("Not fed forward: a/wind")


def test_the_predicted_answers_are_those_of_the_true_plant():
    ((step, output, *cells),) = disturbances.answers(dh.load_network(rooms.network(True)), controller("sudden")._record)
    wind = float(step.split()[0]) * (np.arange(150) > 20)
    peaks = [trial("sudden", fed, wind=wind)[0][:, 0].max() for fed in (True, False)]
    assert output == "a/T" and list(map(float, cells[:2])) == pytest.approx(peaks, rel=0.3)
    assert "would help" in disturbances.advice(dh.load_network(rooms.network()), controller("sudden")._record)[0]


def test_a_forecast_takes_out_a_peak_that_a_measurement_comes_too_late_for():
    wind = 0.8 * (np.arange(200) > 100)
    assert trial("sudden", True, wind, wind)[0].max() < 0.75 * trial("sudden", True, None, wind)[0].max()


@pytest.mark.parametrize("forecast", [-WIND, np.r_[np.zeros(30), WIND], 3 * WIND], ids=["reversed", "late", "large"])
def test_a_wrong_forecast_leaves_less_error_than_no_feedforward(forecast):
    assert error("sudden", True, forecast) < error("sudden", False)


def test_a_band_that_rises_in_the_morning_is_met_on_time_and_not_long_before():
    keys = rooms.network(keep_within={"T": [19, 30]})
    runner = rooms.resting_runner(controller("sudden"), keys)
    times = rooms.SAMPLE_TIME * np.array([0, 199, 200])
    runner.forecast({name: {"time": times, "T.low": [19, 19, 22]} for name in rooms.NAMES})
    true = SUDDEN.run(rooms.law_of(runner), np.zeros(300))[0]
    assert true[200:].min() > 22 and true[:150].max() < 20.2 and true.max() < 22.2


def test_the_plan_goes_on_within_the_limits_if_its_solver_fails(monkeypatch):
    monkeypatch.setattr(LeastDistance, "solve", lambda *_: None)
    runner = rooms.resting_runner(controller("sudden"), rooms.network())
    runner.set_point({"a": {"T": 26}})
    true, _, commands = SUDDEN.run(rooms.law_of(runner), np.zeros(300))
    assert runner._all.regulators["a"].planner.plan.failures
    assert true[-1] == pytest.approx([26, 20], abs=0.15) and commands.min() >= 0 and commands.max() <= 1


@pytest.mark.parametrize(
    ("fed", "table", "cause"),
    [
        (False, {"time": [0], "wind": [1]}, "list it under `feedforward`"),
        (True, {"time": [0], "wnd": [1]}, "wind"),
        (True, {"time": [0, 0], "wind": [1, 2]}, "does not go on"),
        (True, {"time": [0], "wind": [np.nan]}, "not finite"),
    ],
)
def test_an_unfit_forecast_is_refused(fed, table, cause):
    with pytest.raises(dh.BadInput, match=cause):
        controller("sudden").runner(rooms.network(fed)).forecast({"a": table})


@pytest.mark.parametrize("keys", [{}, {"keep_within": {"T": [18, 24]}}], ids=["free", "band"])
def test_two_cold_rooms_do_not_wait_for_each_other(keys):
    runner = controller("sudden").runner(rooms.network(**keys), last_input={name: {"heat": 0} for name in rooms.NAMES})
    law = rooms.law_of(runner)
    true = SUDDEN.run(lambda k, y, wind: law(k, y, wind) if k >= 300 else np.zeros(2), np.zeros(450))[0]
    assert np.abs(true[350:] - rooms.TARGET).max() < 0.3 and true[300:].max() < rooms.TARGET + 0.5


def test_a_room_that_cannot_hold_its_band_leaves_its_neighbour_alone_and_comes_back_calmly():
    keys = rooms.network(keep_within={"T": [19.7, 24]}, runtime={"on_model_change": "warn"})
    law = rooms.law_of(rooms.resting_runner(controller("sudden"), keys))
    true, _, commands = SUDDEN.run(law, np.zeros(200), acts=lambda k, u: u - [0.6 * (10 < k < 100), 0])
    assert np.abs(true[:, 1] - rooms.TARGET).max() < 0.3 and np.abs(true[150:] - rooms.TARGET).max() < 0.1
    assert np.abs(np.diff(commands[100:150], axis=0)).sum(axis=0).max() < 2
