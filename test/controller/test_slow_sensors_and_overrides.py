"""Sensors that are silent in most samples, and inputs that someone else takes over."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks import days
from benchmarks.plants import rooms

PLANT = rooms.Rooms(air=60, chill=(0.0, 0.0))
CALM = np.zeros(600)
PERIOD = 10


def sampled(y, k):
    return np.where([True, k % PERIOD == 0], y, np.nan)


@cache
def controller(is_slow=False):
    log = PLANT.log(rooms.network(), rooms.winds("steps", 3000 if is_slow else 1500, 0))
    values = log.values.copy()
    if is_slow:
        values[log.signals.index(("b", "T")), np.arange(values.shape[1]) % PERIOD > 0] = np.nan
    return dh.synthesize(rooms.network(), replace(log, values=values))


def loaded(k, u):
    return u - 0.15 * (k > 100)


def test_a_sensor_that_the_log_shows_to_be_slow_is_bridged_with_no_glitch():
    runner = rooms.resting_runner(controller(True), rooms.network())
    law = rooms.law_of(runner)
    errors = np.abs(PLANT.run(lambda k, y, wind: law(k, sampled(y, k), wind), CALM, 1, loaded)[0] - rooms.TARGET)
    assert runner.glitches == 0 and not runner.alarm and controller(True).premise_refuted
    assert errors.max() < 0.8 and errors[400:].mean() < 0.05


def test_a_slow_sensor_that_falls_silent_stops_the_loop():
    law = rooms.law_of(rooms.resting_runner(controller(True), rooms.network()))
    with pytest.raises(dh.DhinfError, match="has had no reading for 26 samples"):
        PLANT.run(lambda k, y, wind: law(k, sampled(y, k if k < 100 else 1), wind), CALM)


def test_a_sensor_that_reports_changes_may_be_silent_for_long():
    keys = rooms.network(update_every={"T": "change"})
    runner, last, silent = rooms.resting_runner(controller(), keys), np.zeros(2), []
    law = rooms.law_of(runner)

    def on_change(k, y, wind):
        is_new = np.abs(y - last) > 0.1
        last[is_new] = y[is_new]
        silent.append(~is_new)
        return law(k, np.where(is_new, y, np.nan), wind)

    errors = np.abs(PLANT.run(on_change, CALM, 1, loaded)[0] - rooms.TARGET)
    assert np.mean(silent) > 0.7 and not runner.alarm and errors[300:].mean() < 0.1


def test_a_controller_for_quick_sensors_does_not_pass_for_slow_ones():
    own = {"outputs": ["x"], "inputs": ["u"], "limits": {"u": [-1, 1]}, "excitation": {"amplitude": 1}}
    keys = {"sample_time": 1, "tuning": "auto", "subsystems": {"a": own}}
    certified = dh.synthesize(keys, dh.simulate(keys, {"a": {"A": {"a": [[0.9]]}, "B": [[0.3]]}}, samples=300))
    with pytest.raises(dh.DhinfError, match="sensors that give every sample"):
        certified.runner(keys | {"subsystems": {"a": own | {"update_every": {"x": 10}}}})


def test_a_wild_reading_of_a_slow_sensor_is_not_believed():
    runner = rooms.resting_runner(controller(True), rooms.network())
    law = rooms.law_of(runner)
    true = PLANT.run(lambda k, y, wind: law(k, sampled(y, k) + [0, 8 * (k == 100)], wind), CALM[:200])[0]
    assert runner.glitches == 1 and np.abs(true - rooms.TARGET).max() < 0.15


def test_the_loop_takes_over_from_manual_mode_with_no_bump():
    runner, acted = rooms.resting_runner(controller(), rooms.network()), np.full(2, rooms.RESTING)
    history, said = [], []

    def manual(k, u):
        acted[:] = [0.3 if 100 <= k < 300 else u[0], u[1]]
        history.append(acted[0])
        said.append(" ".join(runner.warnings))
        return acted

    true = PLANT.run(rooms.law_of(runner, applied=lambda: acted), CALM, 1, manual)[0]
    # The room is 3 K too cold by then, so a loop that had wound up would jump to 1.
    assert (
        abs(history[300] - 0.3) < 0.06
        and np.abs(np.diff(history[299:315])).max() < 0.12
        and "heat is overridden" in said[200]
        and not said[-1]
    )
    assert not any("doubt" in one for one in said)
    assert not runner.alarm and true[:, 0].max() < rooms.TARGET + 0.8 and abs(true[-1, 0] - rooms.TARGET) < 0.1


def test_heaters_whose_supply_was_cut_overshoot_less_than_under_a_clamped_pi_on_average():
    found = [days.overshoots(plant, seed) for seed, plant in enumerate(days.CUT_PLANTS[:3])]
    for law in ("told", "untold, under warn"):
        assert np.mean([one[law] / one["PI"] for one in found]) < 0.8


def test_a_load_that_came_in_manual_mode_makes_no_bump_if_the_operator_has_met_it():
    runner, acted = rooms.resting_runner(controller(), rooms.network()), np.full(2, rooms.RESTING)

    def manual(k, u):
        acted[:] = [0.7 if 100 <= k < 160 else u[0], u[1]]
        return acted - [0.2 * (k >= 100), 0]

    true = PLANT.run(rooms.law_of(runner, applied=lambda: acted), CALM[:300], 1, manual)[0]
    assert np.abs(true[160:] - rooms.TARGET).max() < 0.15
