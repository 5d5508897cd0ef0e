"""Processed columns are restored or refused. Coarse, resting and noise-free ones are left alone."""

import numpy as np
import pytest
from commands import dhinf, write_yaml
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

import dhinf_ros as dh
from benchmarks.plants import unlogged
from benchmarks.spoiled import OF_OUTPUTS, judged, processed_log
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._identification.screening.restoring import recognised
from dhinf_ros._identification.screening.screen import screened
from dhinf_ros._logs.csv.file import write_csv

ROWS = np.arange(1500)
NOISE = 0.01


def network_of(**keys):
    return dh.load_network({"sample_time": 1, "subsystems": {"tank": {"outputs": ["y"], "inputs": ["u"]} | keys}})


def steps(seed, hold=4):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, len(ROWS))[np.cumsum(rng.random(len(ROWS)) < 1 / hold)]


def tank(u, noise=NOISE):
    return lfilter([0, 0.1], [1, -1.4, 0.45], u) + noise * np.random.default_rng(9).normal(size=len(u))


def under_feedback(dither, law):
    y, u, x = np.zeros(len(ROWS)), np.zeros(len(ROWS)), 0.0
    for k, (v, w) in enumerate(0.05 * np.random.default_rng(0).normal(size=(len(ROWS), 2))):
        y[k] = x + v
        u[k] = dither[k] + law(y[k])
        x = 0.9 * x + 0.2 * u[k] + w
    return y, u


def done_to(y, u, **keys):
    network = network_of(**keys)
    return [(one.kind, one.rows) for one in recognised(network, dh.log_from_arrays(network, y, u), "tank")]


def screening(y, u):
    network = network_of()
    return finish(screened(Site(network.graph), network, dh.log_from_arrays(network, y, u), ["tank"]))["tank"]


@pytest.mark.parametrize(
    ("kind", "found"),
    [
        ("lines through every second", ("lines", 2)),
        ("lines through every sixth, rounded", ("lines", 6)),
        ("lines through random samples", ("lines", 0)),
        ("cubic splines", ("splines", 5)),
        ("monotone splines", ("splines", 4)),
        ("held for five", ("held", 5)),
        ("sent on change", ("held", 0)),
        ("blank but for every fourth", ("sparse", 4)),
        ("centred mean of five, rounded", ("smoothed", 0)),
        ("Savitzky-Golay", ("smoothed", 0)),
    ],
)
def test_what_was_done_to_an_output_is_recognised(kind, found):
    assert done_to(OF_OUTPUTS[kind](tank(steps(0)), ROWS), steps(0)) == [found]


SOUND = {
    "a coarse sensor": (tank(steps(0, 60)).round(1), steps(0, 60)),
    "a fine encoder with no noise": (tank(steps(0), 0).round(3), steps(0)),
    "a plant at rest": (tank(steps(0) * (ROWS % 500 < 100), 0), steps(0) * (ROWS % 500 < 100)),
    "an integrator with no noise": (lfilter([0, 1], [1, -1], steps(0)), steps(0)),
    "the same, with steps on a grid": (lfilter([0, 1], [1, -1], steps(0)[ROWS // 5 * 5]), steps(0)[ROWS // 5 * 5]),
    "a delay with no noise": (lfilter([0, 0, 1], [1], steps(0)), steps(0)),
    "a dither that acts": (tank(u := steps(0) + 0.1 * np.random.default_rng(1).normal(size=len(ROWS))), u),
    "feedback with a weak dither": under_feedback(0.02 * np.random.default_rng(1).normal(size=len(ROWS)), np.negative),
    "feedback with steps": under_feedback(0.1 * steps(0), np.negative),
    "a thermostat": under_feedback(0 * ROWS, lambda y: -0.3 * np.sign(y)),
    "a few gaps": (np.where(ROWS % 10, tank(steps(0)), np.nan), steps(0)),
}


@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_log_is_not_taken_for_a_processed_one(kind):
    assert done_to(*SOUND[kind]) == []


@pytest.mark.parametrize("kind", ["held for five", "blank but for every fourth"])
def test_bridged_samples_are_about_as_near_the_true_ones_as_the_noise_allows(kind):
    y = tank(steps(1))
    found = screening(OF_OUTPUTS[kind](y, ROWS), steps(1))
    errors = found.log.values[0] - y
    assert np.isfinite(errors).mean() > 0.95 and np.nanstd(errors) < 2 * NOISE
    assert "a model bridged" in found.caveats[0] and len(found.rivals) == 2


@pytest.mark.parametrize("width", [3, 4, 9])
def test_a_centred_mean_is_undone(width):
    y = tank(steps(2))
    assert np.nanstd(screening(uniform_filter1d(y, width), steps(2)).log.values[0] - y) < NOISE / 2


@pytest.mark.parametrize("kind", ["Gaussian", "Butterworth, both ways"])
def test_a_filter_that_cannot_be_undone_is_refused_by_name(kind):
    with pytest.raises(dh.NoCertificate, match="y was smoothed by a filter"):
        done_to(OF_OUTPUTS[kind](tank(steps(0)), ROWS), steps(0))


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_late_input_moves_up_and_a_stated_delay_stays(rows):
    y, u = tank(steps(3)), steps(3)
    assert np.array_equal(screening(y[rows:], u[:-rows]).log.values[1, :-rows], u[rows:-rows])
    assert done_to(y[rows + 1 :], u[: -rows - 1], input_delay=1) == [("late", rows + 2)]


def test_the_steps_of_a_noisy_input_are_recovered():
    u = steps(4, 12)
    reading = u + 0.06 * np.random.default_rng(0).normal(size=len(u))
    found = screening(tank(u), reading)
    assert "is a reading with noise" in found.caveats[0] and np.nanstd(found.log.values[1] - u) < 0.04


@pytest.mark.parametrize("kind", ["lines through every second", "held for five", "Savitzky-Golay"])
def test_a_restored_log_gives_a_good_controller_that_is_not_called_certified(kind):
    case = unlogged.case("conveyor", 1)
    verdict, gain = judged(case, processed_log(case, kind, 1))
    assert verdict == "approximate" and gain < 1.3 * judged(case, case.log(1500, 1))[1]


def test_neighbours_move_a_late_input_alike():
    case = unlogged.case("shared_shaft", 0)
    log = processed_log(case, "three rows early", 0)
    controller = dh.synthesize(case.network, log)
    network = dh.load_network(case.network)
    for data in finish(screened(Site(network.graph), network, log, network.names)).values():
        inputs = [signal for signal in data.log.signals if signal[1] == "u0"]
        assert np.array_equal(data.log.of(inputs)[:, :-3], log.of(inputs)[:, 3:])
    assert controller.premise_refuted and case.gains(controller)[0] < np.inf


def test_verify_accepts_a_design_on_bridged_samples(tmp_path):
    case = unlogged.case("conveyor", 0)
    log = processed_log(case, "cubic splines", 0)
    write_csv(log, 1, tmp_path / "log.csv")
    files = write_yaml(tmp_path / "n.yaml", case.network), tmp_path / "log.csv"
    done = dhinf("synthesize", *files, "--out", tmp_path / "c.json", "--report")
    assert "with splines between true samples, which are 5 rows apart" in done.err
    assert dhinf("verify", tmp_path / "c.json", *files).code == 0
