"""Inputs that are on or off, or have a few stages."""

from functools import cache

import numpy as np
import pytest

import dhinf_ros as dh
from benchmarks.plants import rooms
from dhinf_ros._controller.runtime.modulator import Modulator
from dhinf_ros._network.schema import Switching

PLANT = rooms.Rooms(air=60, chill=(0.0, 0.0))
ON, OFF = 4, 6  # samples
RELAY = {"heat": {"levels": [0, 1], "min_on": ON * rooms.SAMPLE_TIME, "min_off": OFF * rooms.SAMPLE_TIME}}
KEYS = rooms.network(switching=RELAY)


def thermostat():
    rng, on, wish = np.random.default_rng(0), np.zeros(2), np.full(2, rooms.TARGET)

    def law(k, y, wind):
        wish[:] = np.where(rng.random(2) < 1 / 40, rooms.TARGET + rng.uniform(-1, 1, 2), wish)
        on[:] = np.where(abs(y - wish) > 0.4, y < wish, on)
        return on.copy()

    return law


@cache
def controller():
    return dh.synthesize(KEYS, PLANT.log(KEYS, rooms.winds("steps", 1500, 0), law=thermostat()))


def spells(commands):
    """The shortest time on and off, but for the first and the last."""
    switches = np.flatnonzero(np.diff(commands)) + 1
    lengths, is_on = np.diff(switches), np.asarray(commands)[switches[:-1]] > 0
    return lengths[is_on].min(), lengths[~is_on].min()


@pytest.mark.parametrize("seed", range(20))
def test_the_pulses_keep_their_least_times_and_their_mean(seed):
    rng = np.random.default_rng(seed)
    levels = [0, *np.cumsum(rng.uniform(0.5, 2, rng.integers(1, 4)))]
    on, off = rng.integers(1, 9, 2)
    relay = Modulator(Switching(levels=levels, min_on=on, min_off=off), 1.0)
    wanted = np.repeat(rng.uniform(0, levels[-1], 10), 200)
    given = np.array([relay.next(one, k) for k, one in enumerate(wanted)])
    switches = np.flatnonzero(np.diff(given)) + 1
    assert set(given) <= set(levels) and (np.diff(switches) >= np.where(given[switches[:-1]] > 0, on, off)).all()
    assert np.abs((given - wanted).reshape(10, -1).mean(axis=1)).max() < 0.06 * levels[-1]


def test_a_thermostats_log_gives_a_loop_with_less_ripple_and_no_alarm():
    runner = controller().runner(KEYS)
    true, _, commands = PLANT.run(rooms.law_of(runner), np.zeros(800), 1)
    assert set(commands.ravel()) == {0, 1} and not runner.alarm and not runner.warnings
    assert all(on >= ON and off >= OFF for on, off in map(spells, commands.T))
    # A square wave of the least times cannot do better than about 0.15 K here, and the thermostat leaves 0.5 K.
    assert np.abs(true[200:] - rooms.TARGET).mean() < 0.2 and abs(true[200:].mean() - rooms.TARGET) < 0.03


def test_a_stop_is_not_delayed_and_the_least_time_off_holds_after_it():
    runner, commands = controller().runner(KEYS), []
    cold = {"a": {"T": 15.0}, "b": {"T": 15.0}}
    runner.set_point({"a": {"T": 25}})
    rng = np.random.default_rng(0)

    def step(reading):
        try:
            said = runner.step({name: {"T": reading + 0.02 * rng.normal()} for name in cold})
        except dh.DhinfError:
            said = runner.safe_input
        commands.append(said["a"]["heat"])

    while not sum(commands):
        step(20.0)
    assert len(commands) > OFF, "nothing is known of the time before the start"
    while commands[-1]:
        step(np.nan)
    stopped = len(commands)
    for _ in range(30):
        step(20.0)
    assert sum(commands[:stopped]) <= ON and not any(commands[stopped - 1 :][:OFF]) and any(commands[stopped:])


def test_an_automatic_experiment_learns_the_plant_through_the_relay():
    own = {"outputs": ["x"], "inputs": ["u"], "keep_within": {"x": [-2, 12]}, "set_point": {"x": 5}}
    own |= {"switching": {"u": {"levels": [0, 1], "min_on": 3, "min_off": 3}}, "excitation": "auto"}
    keys = {"sample_time": 1, "tuning": "auto", "subsystems": {"a": own}}
    plant = {"a": {"A": {"a": [[0.97]]}, "B": [[0.3]], "noise": {"bound": 0.002, "sensor": 0.01}}}
    log = dh.simulate(keys, plant)
    assert set(log.values[1]) == {0, 1} and min(spells(log.values[1])) >= 3 and log.values[0].max() < 12
    runner, x, past = dh.synthesize(keys, log).runner(keys), 0.0, []
    for noise in 0.01 * np.random.default_rng(0).normal(size=400):
        x = 0.97 * x + 0.3 * runner.step({"a": {"x": x + noise}})["a"]["u"]
        past.append(x)
    assert np.abs(np.array(past[200:]) - 5).max() < 0.5


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"safe_input": {"heat": 0.5}}, "expected one of its levels"),
        ({"limits": {"heat": [0, 2]}}, "levels' ends"),
        ({"rate_limits": {"heat": 1}}, "no rate limit"),
    ],
)
def test_keys_that_a_relay_cannot_keep_are_refused(keys, cause):
    with pytest.raises(dh.BadInput, match=cause):
        dh.load_network(rooms.network(switching=RELAY, **keys))
