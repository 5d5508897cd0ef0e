"""Bad data are found, named and left out. Real events, coarse sensors and a plant at rest are not bad data."""

import json
import re
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from commands import dhinf, write_yaml
from scipy.signal import lfilter

import dhinf_ros as dh
from benchmarks.plants import unlogged
from benchmarks.spoiled import POOR, SPOILERS, Spoiler, judged, spoiled_log
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._identification.screening.readings import noise_floor
from dhinf_ros._identification.screening.screen import screened
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._simulation import examples

ONE = {"sample_time": 2, "subsystems": {"tank": {"outputs": ["level"], "inputs": ["pump"]}}}


def tank_with(**keys):
    return ONE | {"subsystems": {"tank": ONE["subsystems"]["tank"] | keys}}


def tank(seed, u=None, pushes=0.0, noise=0.01):
    """Two lags, and a sensor with this noise. `pushes` act on the level."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 200), 5) if u is None else u
    y = lfilter([0, 1], [1, -0.9], lfilter([0.1], [1, -0.5], u) + pushes) + noise * rng.normal(size=len(u))
    return y, u


def screening(y, u, keys=ONE):
    network = dh.load_network(keys)
    return finish(screened(Site(network.graph), network, dh.log_from_arrays(network, y, u), ["tank"]))["tank"]


def left_out(y, u, keys=ONE):
    flaws = screening(y, u, keys).record.flaws
    return sorted((flaw.signal, k) for flaw in flaws for k in range(flaw.first, flaw.last + 1))


def synthesize(folder, network, log, *flags):
    write_csv(log, network["sample_time"], folder / "log.csv")
    files = write_yaml(folder / "n.yaml", network), folder / "log.csv"
    return dhinf("synthesize", *files, "--out", folder / "c.json", *flags)


@cache
def clean_gain(family):
    case = unlogged.case(family, 3)
    return judged(case, spoiled_log(case, Spoiler(), 3))[1]


@pytest.mark.parametrize(("number", "flaw"), list(enumerate(SPOILERS)))
def test_no_flaw_gives_a_wrong_controller_and_a_mendable_one_costs_little(number, flaw):
    family = ("conveyor", "quantised")[number % 2]
    case = unlogged.case(family, 3)
    verdict, gain = judged(case, spoiled_log(case, SPOILERS[flaw], 3))
    assert verdict != "wrong"
    assert gain < POOR * clean_gain(family) or not SPOILERS[flaw].mendable


@pytest.mark.parametrize("seed", range(5))
def test_just_the_wrong_cells_are_left_out(seed):
    y, u = tank(seed)
    spikes = np.random.default_rng(seed).choice(np.arange(20, 500, 20), 4, replace=False)
    y[spikes] += [0.5, -0.5, 3, -40]
    u[700] = 12
    y[[800, 999]] = -9999, 5
    assert left_out(y, u) == [("level", k) for k in sorted([*spikes, 800, 999])] + [("pump", 700)]


@pytest.mark.parametrize("flaw", ["rate limit", "garbled rows", "frozen logger"])
@pytest.mark.parametrize("family", ["conveyor", "shared_shaft"])
def test_a_flaw_in_the_inputs_is_mended_behind_a_dead_time_and_beside_a_neighbour(flaw, family):
    case = unlogged.case(family, 3)
    verdict, gain = judged(case, spoiled_log(case, SPOILERS[flaw], 3))
    assert verdict == "certified"
    assert gain < POOR * clean_gain(family)


def test_a_rate_limit_is_learned_and_a_runner_keeps_to_it():
    case = unlogged.case("conveyor", 3)
    controller = dh.synthesize(case.network, spoiled_log(case, SPOILERS["rate limit"], 3))
    assert "moves by at most 0.2" in controller.warnings[0]
    runner = controller.runner(case.network)
    commands = [runner.step({"n0": {"y0": 5.0 * (k // 20 % 2) + 0.01 * (-1) ** k}})["n0"]["u0"] for k in range(80)]
    assert np.abs(np.diff(commands)).max() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_pulses_that_are_the_only_excitation_stay_and_a_wrong_one_among_them_goes(seed):
    rng = np.random.default_rng(seed)
    y, u = tank(seed, u=0.02 * rng.normal(size=1000) + rng.choice([-1, 0, 1], 1000, p=[0.04, 0.92, 0.04]) * 3)
    assert left_out(y, u) == []
    u[500] += 6
    assert left_out(y, u) == [("pump", 500)]


def test_many_scattered_spikes_do_not_hide_each_other():
    y, u = tank(0)
    spikes = np.arange(15, 1000, 25)
    y[spikes] += 2 * (-1) ** np.arange(len(spikes))
    assert left_out(y, u) == [("level", k) for k in spikes]


@pytest.mark.parametrize("seed", range(4))
def test_a_burst_in_an_input_is_left_out(seed):
    y, u = tank(seed)
    u[400:408] = 4 * np.array([1, -2, 1.5, 2, -1, 1, -1.5, 2])
    assert left_out(y, u) == [("pump", k) for k in range(400, 408)]


def test_a_long_burst_in_an_output_goes_as_a_stretch():
    y, u = tank(0)
    y[300:450] = np.random.default_rng(1).normal(size=150)
    assert set(range(300, 450)) <= {k for _, k in left_out(y, u)} <= set(range(285, 465))


def test_a_dead_time_that_grows_is_named_in_a_log_of_which_only_a_part_is_fitted():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 8000), 5)
    found = screening(tank(0, np.r_[u[:24_000], u[23_997:-3]])[0], u)
    assert found.stretch == pytest.approx((24_000, 39_999), abs=100)


@pytest.mark.parametrize("seed", range(3))
def test_rare_repeats_of_a_fine_sensor_are_left_out(seed):
    y, u = tank(seed, noise=0.003)
    late = np.arange(51, 1000, 100)
    y[late], u[late] = y[late - 1], u[late - 1]
    assert left_out(y, u) == [(signal, k) for signal in ("level", "pump") for k in late]


@pytest.mark.parametrize("row", [0, 1, 4, 502, 999])
def test_a_spike_that_has_no_prediction_is_left_out(row):
    y, u = tank(0)
    y[500] = u[998] = np.nan
    y[row] += 6 * np.nanstd(y)
    assert left_out(y, u) == [("level", row)]


@pytest.mark.parametrize("row", [0, 1, 4, 998])
def test_an_extreme_input_whose_effect_has_no_prediction_is_left_out(row):
    y, u = tank(0)
    u[row] = 7
    assert left_out(y, u) == [("pump", row)]


def test_a_stretch_with_a_stale_input_is_left_out_by_the_neighbours_too():
    case = unlogged.case("shared_shaft", 3)
    log = spoiled_log(case, SPOILERS["stale input column"], 3)
    network = dh.load_network(case.network)
    for data in finish(screened(Site(network.graph), network, log, network.names)).values():
        gone = ~np.isfinite(data.log.values).all(axis=0)
        assert gone[420:705].all() and gone.sum() < 330


def test_a_sensor_that_is_another_to_the_end_is_named_and_at_best_approximate():
    y, u = tank(0)
    y[800:] += 0.1 * np.random.default_rng(1).normal(size=200)
    (caveat,) = screening(y, u).caveats
    assert re.search(r"others at the end of the log, in about rows (79|80)\d ", caveat)


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_time_that_grows_half_way_is_named(seed):
    u = tank(seed)[1]
    (caveat,) = screening(tank(seed, np.r_[u[:500], u[497:-3]])[0], u).caveats
    assert re.search(r"others at the end of the log, in about rows [45]\d\d ", caveat)


def test_readings_at_the_end_of_a_sensors_range_are_left_out():
    y, u = tank(0)
    assert left_out(y.clip(max=0.8), u) == [("level", k) for k in np.flatnonzero(y >= 0.8)]


def test_backlash_is_measured_and_leaves_the_result_approximate():
    case = unlogged.case("conveyor", 3)
    controller = dh.synthesize(case.network, spoiled_log(case, SPOILERS["backlash"], 3))
    assert controller.premise_refuted and re.search(r"a backlash of 0\.(59|60)", "".join(controller.warnings))
    assert case.gains(controller)[0] < 1.5 * clean_gain("conveyor")


def test_a_relay_is_refused():
    u = tank(0)[1]
    with pytest.raises(dh.NoCertificate, match="pump switches between levels"):
        screening(tank(0, np.sign(u))[0], u)


def _one_step(seed):
    return tank(seed, u=np.r_[np.zeros(900), np.full(100, 5.0)])


def _one_pulse(seed):
    return tank(seed, u=np.random.default_rng(seed).uniform(-0.1, 0.1, 1000) + 10 * (np.arange(1000) == 400))


def _at_rest(seed):
    return tank(seed, u=np.r_[np.zeros(400), tank(seed)[1], np.zeros(600)], noise=0)


def _coarse(seed, step=0.1):
    y, u = tank(seed, u=np.repeat(np.random.default_rng(seed).uniform(-1, 1, 12), 150))
    return step * np.round(y / step), u


def _heavy_tails(seed):
    return tank(seed, pushes=0.02 * np.random.default_rng(seed + 9).standard_t(2, 1000))


def _far_from_rest(seed):
    return tank(seed, pushes=30.0 * (np.arange(1000) == 0))[0][1:], tank(seed)[1][1:]


def _driven_harder_for_a_while(seed):
    return tank(seed, u=tank(seed)[1] * np.repeat([0.02, 1, 0.02, 0.02], 250))


SOUND = {
    "a start far from rest": _far_from_rest,
    "a short spell of excitation": _driven_harder_for_a_while,
    "a load that comes and goes": lambda seed: tank(seed, pushes=np.repeat([0, 0.2, 0, 0], 250)),
    "a real step": _one_step,
    "a real pulse": _one_pulse,
    "real pushes": lambda seed: tank(seed, pushes=np.isin(np.arange(1000), [200, 600]) * 1.5),
    "a load": lambda seed: tank(seed, pushes=(np.arange(1000) > 500) * 0.2),
    "a plant at rest": _at_rest,
    "a coarse sensor": _coarse,
    "a very coarse sensor": lambda seed: _coarse(seed, 0.7),
    "heavy noise": lambda seed: tank(seed, noise=1.0),
    "heavy tails": _heavy_tails,
}


@pytest.mark.parametrize("kind", SOUND)
def test_sound_data_stay(kind):
    for seed in range(5):
        found = screening(*SOUND[kind](seed))
        assert (found.record.flaws, found.record.maps, found.caveats) == ([], {}, []), seed


@pytest.mark.parametrize(("samples", "unknown"), [(9000, 0), (25_000, 0), (3000, 30)])
def test_binary_steps_show_no_nonlinearity_where_the_first_rows_are_not_fitted(samples, unknown):
    keys, plant = examples.heaters(2)
    network = dh.load_network(keys)
    log = dh.simulate(keys, plant, samples=samples)
    log.values[::2, :unknown] = np.nan
    found = finish(screened(Site(network.graph), network, log, network.names))
    assert [data.caveats for data in found.values()] == [[], []]


def test_rare_values_beyond_the_limits_go_but_not_those_of_a_plant_that_was_run_so():
    y, u = tank(0, noise=0.5)
    u[300] = 1.6
    limited = [
        ONE | {"subsystems": {"tank": ONE["subsystems"]["tank"] | {"limits": {"pump": [-a, a]}}}} for a in (1, 0.5)
    ]
    assert [left_out(y, u, keys) for keys in (*limited, ONE)] == [[("pump", 300)], [], []]


def test_a_key_turns_it_off_and_a_hard_bound_names_the_rows():
    network, plant = examples.ring(3)
    log = dh.simulate(network, plant)
    log.values[1, 120] = 30
    with pytest.raises(dh.NoCertificate, match="broken most in row 122,"):
        dh.synthesize(network, log)
    y, u = tank(0)
    y[300] = -9999
    assert not left_out(y, u, ONE | {"log": {"screen": False}})


def test_a_finding_reaches_the_terminal_the_file_the_api_and_the_report_and_verify_uses_the_same_data(tmp_path):
    case = unlogged.case("quantised", 0)
    log = case.log(1500, 0)
    log.values[1, 700] = 30
    done = synthesize(tmp_path, case.network, log, "--report")
    (warning,) = dh.load_controller(tmp_path / "c.json").warnings
    assert warning.startswith("n0: left out 1 value(s) of u0 that the plant did not answer (row 701, from 700 s")
    assert (
        warning in done.err and warning in (report := (tmp_path / "report.html").read_text()) and "Left out" in report
    )
    stored = json.loads((tmp_path / "c.json").read_text())["subsystems"]
    assert [len(part["premise"]["screening"].get("flaws", ())) for part in stored.values()] == [1, 1, 0]
    unscreened = write_yaml(tmp_path / "off.yaml", case.network | {"log": {"screen": False}})
    assert dhinf("verify", tmp_path / "c.json", unscreened, tmp_path / "log.csv").code == 0


def test_a_controller_that_believed_a_wrong_cell_does_not_verify_on_a_log_that_is_screened(tmp_path):
    case = unlogged.case("conveyor", 0)
    log = case.log(1500, 0)
    log.values[1, 700] = 8
    assert synthesize(tmp_path, case.network | {"log": {"screen": False}}, log).code == 0
    write_csv(replace(log, values=log.values[:, :-1]), 1, tmp_path / "log.csv")
    network = write_yaml(tmp_path / "n.yaml", case.network)
    assert dhinf("verify", tmp_path / "c.json", network, tmp_path / "log.csv").code == 3


def test_swapped_wires_are_refused_with_the_time_and_a_worn_actuator_is_at_best_approximate():
    case = unlogged.case("conveyor", 0)
    with pytest.raises(dh.NoCertificate, match=r"another in rows 10[01]\d to 1501, from 10[01]\d s"):
        dh.synthesize(case.network, spoiled_log(case, SPOILERS["wires swapped"], 0))
    worn = dh.synthesize(case.network, spoiled_log(case, SPOILERS["actuator worn"], 0))
    assert worn.premise_refuted and "0.5 times its effect" in worn.warnings[0]
    assert max(case.gains(worn, strength)[0] for strength in (0.5, 1)) < np.inf


@pytest.mark.parametrize("frequencies", [[0.1], [0.013], [0.05, 0.9]])
def test_one_or_two_sines_are_refused_before_any_solve(frequencies):
    u = np.sin(np.outer(frequencies, np.arange(1000))).sum(axis=0).round(2)
    with pytest.raises(dh.NoCertificate, match="pump is no more than one or two sines"):
        screening(*tank(0, u))


@pytest.mark.parametrize("tones", [[0.1], [0.1, 0.17, 0.04, 0.23]])
def test_a_smooth_input_is_not_taken_for_a_noisy_reading_of_steps(tones):
    assert noise_floor(np.sin(np.outer(tones, np.arange(1000))).sum(axis=0)) == 0


@pytest.mark.parametrize(
    "u",
    [
        np.sin(1e-4 * np.arange(1000) ** 2),
        np.sign(np.sin(0.05 * np.arange(1000))),
        np.sin(np.outer([0.01, 0.03, 0.07, 0.1, 0.2], np.arange(1000))).sum(axis=0),
        np.resize([1.0, 1, 1, -1, -1, 1, -1], 1000),
    ],
    ids=["a sweep", "a square wave", "five sines", "a short period"],
)
def test_other_smooth_or_periodic_inputs_pass(u):
    assert not screening(*tank(0, u)).caveats


@pytest.mark.parametrize("frequencies", [[0.03, 0.07, 0.11], [0.05, 0.13, 0.3], np.linspace(0.01, 0.15, 8)])
@pytest.mark.parametrize("seed", range(2))
def test_a_dead_time_behind_a_few_slow_sines_gives_no_wrong_controller(frequencies, seed):
    """Any lag of such an input can stand in for any other, so the onset of its effect does not show."""
    u = np.sin(np.outer(frequencies, np.arange(1500))).sum(axis=0)
    y = lfilter([0, 1], [1, -0.9], 0.2 * np.r_[0, 0, u[:-2]] + 0.005 * np.random.default_rng(seed).normal(size=1500))
    keys = tank_with(weights={"level": 1, "pump": 0.1})
    controller = dh.synthesize(keys, dh.log_from_arrays(keys, y, u))
    plant = control.tf([0.2], [1, -0.9, 0, 0], 2)
    assert np.abs(control.feedback(plant, controller.state_space(), sign=1).poles()).max() < 0.9


def test_neighbours_with_one_excitation_are_refused_where_they_need_a_memory():
    y, u = tank(0)
    both = {"a": ONE["subsystems"]["tank"] | {"neighbors": ["b"]}, "b": ONE["subsystems"]["tank"]}
    keys = ONE | {"subsystems": both}
    with pytest.raises(dh.NoCertificate, match="a: too little excitation: pump moves together with the neighbours'"):
        dh.synthesize(keys, dh.log_from_arrays(keys, np.c_[y, tank(1, u)[0]], np.c_[u, u.round(3)]))


@pytest.mark.parametrize("late_half", [0, 1])
def test_a_loop_must_be_stable_on_each_half_of_the_log(late_half):
    """Here the dead time changes half-way, and the screening is off."""
    u = np.random.default_rng(0).uniform(-1, 1, 1000)
    late = np.where(np.arange(1000) // 500 == late_half, np.roll(u, 3), u)
    y = lfilter([0, 1], [1, -0.9], late) + 0.01 * np.random.default_rng(1).normal(size=1000)
    keys = ONE | {"memory": 0, "log": {"screen": False}, "noise": {"correlated": "ignore"}}
    with pytest.raises(dh.NoCertificate, match="not stable on a richer model"):
        dh.synthesize(keys, dh.log_from_arrays(keys, y, u))


def heater_line(count):
    keys, plant = examples.heaters(count)
    for own in keys["subsystems"].values():
        own["excitation"]["amplitude"] = 10.0
    return keys, dh.simulate(keys, plant, samples=1000)


def test_init_finds_every_edge_of_a_slow_line(tmp_path):
    keys, log = heater_line(5)
    log.values[::2] += 0.3 * np.random.default_rng(0).normal(size=log.values[::2].shape)
    write_csv(log, 2, tmp_path / "log.csv")
    assert dhinf("init", tmp_path / "log.csv", "--out", tmp_path / "n.yaml").code == 0
    assert dh.load_network(tmp_path / "n.yaml").graph == dh.load_network(keys).graph


@pytest.mark.parametrize("left_out", ["column", "edge"])
def test_what_the_file_leaves_out_is_named(tmp_path, left_out):
    keys, log = heater_line(3)
    keys["subsystems"]["heater2"]["neighbors"] = ["heater1"]
    keys["subsystems"]["heater3"]["neighbors"] = []
    if left_out == "column":
        del keys["subsystems"]["heater3"]
    assert synthesize(tmp_path, keys | {"margin": 0}, log).code == 0
    named = [line for line in dh.load_controller(tmp_path / "c.json").warnings if "is explained by" in line]
    cause = "the column 'heater3/temperature'" if left_out == "column" else "the states of heater3"
    assert any(line.startswith("heater2") and cause in line for line in named)
    assert not any(line.startswith("heater1") for line in named)


def test_no_delay_is_advised_for_a_plant_that_answers_at_once():
    u = np.random.default_rng(0).uniform(-1, 1, 1000)
    y = lfilter([0, 0.3, 1], [1, -0.8], u) + 0.01 * np.random.default_rng(1).normal(size=1000)
    keys = tank_with(memory=0, weights=[1, 5])
    assert "input_delay" not in "".join(dh.synthesize(keys, dh.log_from_arrays(keys, y, u)).warnings)


def test_no_excitation_is_advised_that_would_trip_a_limit(tmp_path):
    case = unlogged.case("quantised", 0)
    case.B, case.quantum, case.hold = case.B / 4, 0, 10
    case.subsystems["n1"]["limits"] = {"y0": [-0.5, 0.5]}
    refused = synthesize(tmp_path, case.network | {"noise": {"correlated": "widen"}}, case.log(100, 0))
    assert "would take n1/y0 past a limit" in refused.err and "times the excitation" not in refused.err
