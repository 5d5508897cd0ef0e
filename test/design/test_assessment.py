"""What a result says of its own worth, and that its advice is true."""

import re
from dataclasses import replace

import control
import numpy as np
import pytest
from commands import dhinf, write_yaml
from scipy.signal import lfilter

import dhinf_ros as dh
from benchmarks import verdicts
from benchmarks.processes import trial
from dhinf_ros._data.transitions import transitions
from dhinf_ros._design.validation.cross_validation import cross_validated
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._identification.diagnosis import diagnose
from dhinf_ros._identification.halves import halves_of
from dhinf_ros._identification.screening.screen import nonlinearity_in
from dhinf_ros._identification.sets.premise import Premise
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._report.preview import account_of
from dhinf_ros._report.words import predictions


def single(**keys):
    return {"sample_time": 1, "subsystems": {"a": {"outputs": ["y"], "inputs": ["u"]} | keys}}


def synthesize(folder, keys, log, *flags):
    write_csv(log, 1, folder / "log.csv")
    return dhinf(
        "synthesize", write_yaml(folder / "n.yaml", keys), folder / "log.csv", "--out", folder / "c.json", *flags
    )


def steps(samples, seed=0, hold=5):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, samples), hold)[:samples]


def noise(samples, size):
    return size * np.random.default_rng(9).standard_normal(samples)


def test_the_words_tell_a_good_approximate_result_from_a_bad_one(tmp_path):
    said, astray = {}, {}
    for strength, grade in ((0.1, "good"), (1.0, "poor")):
        process = verdicts.process_of(verdicts.slow_to_fall, strength)
        keys, (y, u) = trial.network_of(process), trial.experiment(process, 2)
        keys["subsystems"]["a"]["schedule"] = "none"
        done = synthesize(tmp_path, keys, dh.log_from_arrays(keys, y, u), *["--report"] * (grade == "poor"))
        controller = dh.load_controller(tmp_path / "c.json")
        assert done.code == 0 and controller.premise_refuted and controller.assessment.grade == grade
        assert all(sentence in done.out for sentence in controller.assessment.sentences)
        said[grade], astray[grade] = done.out, verdicts.error_over_predicted(process, keys, controller, y)
    assert astray["good"] < 1.1 and astray["poor"] > 1.5
    assert "can be used" in said["good"] and "predicts well" in said["good"]
    for text in (said["poor"], (tmp_path / "report.html").read_text()):
        assert all(words in text for words in ("Do not rely on", "predicts poorly", "cautious level", "not proven"))


def test_each_half_is_predicted_by_a_fit_that_has_not_seen_it():
    u, network = steps(2000), dh.load_network(single(memory=0))
    y = lfilter([0, 1], [1, -0.8], u * np.where(np.arange(2000) < 1000, 1, 1.5))
    data = transitions(network, dh.log_from_arrays(network, y, u), "a")
    errors = halves_of(network, data, Premise("least squares")).errors_ahead(10)[0]
    missed = 0.5 * lfilter(0.8 ** np.arange(10), 1, u)[:-1]
    for rows, sign in ((slice(20, 990), -1), (slice(1020, None), 1)):
        assert np.polyfit(missed[rows], errors[rows], 1)[0] == pytest.approx(sign, abs=0.15)


def test_a_noisy_sensor_is_not_held_against_the_model():
    keys, u = single(weights=[1, 0.3]), steps(1500)
    y = lfilter([0, 0.2], [1, -0.8], u)
    assert dh.synthesize(keys, dh.log_from_arrays(keys, y + noise(1500, 0.25 * y.std()), u)).assessment.grade == "good"


def test_the_gain_and_the_delay_may_be_off_as_far_as_is_said_and_not_much_further():
    keys, u = single(limits={"u": [-5, 5]}) | {"tuning": "auto"}, steps(800)
    log = dh.log_from_arrays(keys, lfilter([0, 0.1], [1, -0.9], u) + noise(800, 0.01), u)
    controller = dh.synthesize(keys, log)

    def is_stable(gain, delay):
        plant = control.ss(control.tf(0.1 * gain, [1, -0.9, *[0] * round(delay)], 1))
        return np.abs(control.feedback(plant, controller.state_space(), sign=1).poles()).max() < 1

    (low, high), delay = controller.assessment.gains, controller.assessment.delay
    assert is_stable(low, 0) and is_stable(0.95 * high, 0) and is_stable(1, delay)
    assert not is_stable(1.3 * high, 0) and not is_stable(1, 1.5 * delay + 1)


def test_a_loop_that_is_unstable_on_the_fit_to_one_half_is_refused():
    network, u = dh.load_network(single(weights=[1, 0.1], input_delay=0)), steps(600)

    def log(gain):
        return dh.log_from_arrays(network, lfilter([0, 1], [1, -0.9], gain * u + noise(600, 0.05)), u)

    record = dh.synthesize(network, log(1))._record
    judged = [Site(network.graph), network, record.parts, record.claim]
    assert finish(cross_validated(*judged, {"a": log(1)}, {}))["a"].outlook.held_out
    with pytest.raises(dh.NoCertificate, match="not stable on a fit to one half"):
        finish(cross_validated(*judged, {"a": log(np.where(np.arange(600) < 300, 1, 4))}, {}))


def unstable_log(keys, pole, rest=0.0):
    """Under a proportional law. The plant rests under the input `rest`."""
    y, u = np.zeros(600), rest + 0.3 * steps(600)
    for k, push in enumerate(noise(599, 0.002)):
        u[k] -= 15 * (pole - 1) * y[k]
        y[k + 1] = pole * y[k] + 0.1 * (u[k] - rest) + push
    return dh.log_from_arrays(keys, y, u)


HELD = {"weights": [1, 1], "integral": {"y": 0.1}, "limits": {"u": [-5, 5]}}


def test_a_test_step_that_runs_away_is_refused(tmp_path):
    keys = single(**HELD, rate_limits={"u": 0.01})
    done = synthesize(tmp_path, keys, unstable_log(keys, 1.3))
    assert done.code == 3 and "runs away" in done.err and not (tmp_path / "c.json").exists()
    stored = dh.synthesize(single(**HELD), unstable_log(keys, 1.3))._record
    assert account_of(dh.load_network(keys), stored)[0][0].startswith("Do not use")


def test_the_test_step_is_one_that_the_inputs_can_hold(tmp_path):
    keys = single(**HELD, operating_point={"u": -4.5, "y": 0})
    done = synthesize(tmp_path, keys, unstable_log(keys, 1.1, rest=-4.5), "--verbose")
    assert done.code == 0 and "runs away" not in done.out
    assert float(re.search(r"step of (\S+) in a/y has a rise time", done.out)[1]) < 0.5


@pytest.mark.parametrize(
    ("A", "B", "C"),
    [
        (np.diag([0.9, 0.5, 0.5, 0.9]), [[0.1, 0], [0, 0.6], [0.6, 0], [0, 0.1]], [[1, 1, 0, 0], [0, 0, 1, 1]]),
        ([[1.75, -0.995], [1, 0]], [[0.25], [0]], [[1, 0]]),
    ],
    ids=["interacting loops", "a sharp resonance"],
)
def test_a_pi_is_found_for_a_stable_plant(A, B, C):
    plant = control.ss(A, B, C, 0, 1)
    names = range(plant.ninputs)
    keys = single(outputs=[f"y{i}" for i in names], inputs=[f"u{i}" for i in names]) | {"tuning": "auto", "margin": 0}
    u = np.array([steps(800, seed) for seed in names])
    y = control.forced_response(plant, U=u, squeeze=False).outputs + noise(u.shape, 0.001)
    record = dh.synthesize(keys, dh.log_from_arrays(keys, y.T, u.T))._record
    assert all(one.pi and one.pi.offset < 1e-6 for one in record.parts["a"].outlook.predictions)


def test_no_pi_is_said_to_run_away_where_none_was_found():
    keys = single(**HELD)
    record = dh.synthesize(keys, unstable_log(keys, 1.1))._record
    part = record.parts["a"]
    lacking = (part.outlook.predictions[0].model_copy(update={"pi": None}),)
    part = replace(part, outlook=part.outlook.model_copy(update={"predictions": lacking}))
    assert [row[3] for row in predictions(replace(record, parts={"a": part}))[1:]] == ["none found", "does not settle"]


@pytest.mark.parametrize(("dead_time", "feedback"), [(0, 2.0), (1, 1.5), (2, 0.0)])
def test_an_aligned_log_is_not_told_to_shift_a_column(dead_time, feedback):
    network = dh.load_network(single() | {"noise": {"model": "energy", "bound": 0.2}})
    y, u = np.zeros(800), steps(800, hold=1) * (0.2 if feedback else 2)
    for k, push in enumerate(noise(799, 0.1)):
        u[k] -= feedback * y[k]
        y[k + 1] = 0.9 * y[k] + 0.2 * u[max(k - dead_time, 0)] + push
    said = " ".join(diagnose(network, dh.log_from_arrays(network, y, u), "a").findings)
    assert "shift the column" not in said and (bool(feedback) or "`input_delay: 2`" in said)


@pytest.mark.parametrize(
    ("law", "strength", "experiment", "is_a_bend"),
    [
        (verdicts.stiffening, 0.5, trial.experiment, True),
        (verdicts.slow_to_fall, 0.2, trial.experiment, False),
        (verdicts.friction, 0.55, verdicts.steps_of_any_size, False),
    ],
)
def test_only_a_true_bend_is_named_and_told_to_excite_less(law, strength, experiment, is_a_bend):
    process = verdicts.process_of(law, strength, noise=0.0005 if law is verdicts.friction else 0.002)
    network = dh.load_network(trial.network_of(process))
    said = str(nonlinearity_in(network, dh.log_from_arrays(network, *experiment(process, 1)), "a"))
    assert "not linear" in said and "backlash" not in said
    assert ("a bend in the effect of y" in said) == ("less excitation" in said) == is_a_bend


def test_a_drifting_log_is_not_told_to_be_longer():
    keys, log = verdicts.weak_case(drift=0.01)
    assert "times as long" not in (verdicts.refusal(keys, log(100, 2)) or "")


def test_an_offered_gamma_is_the_one_that_comes_out(tmp_path):
    u = steps(2400, hold=37).round()
    y = lfilter([0, 0.007], [1, -0.997], u) + np.random.default_rng(1).uniform(-0.02, 0.02, 2400)
    jittered = np.arange(2400) + np.random.default_rng(2).uniform(-0.2, 0.2, 2400)
    np.savetxt(log := tmp_path / "log.csv", np.c_[jittered, y, u], delimiter=",", header="time,y,u", comments="")
    keys = single() | {"sample_time": 2.5, "noise": {"model": "energy", "bound": 0.05}}
    said = dhinf("check", write_yaml(tmp_path / "n.yaml", keys), log).err
    slower, gamma = re.search(r"`sample_time: (\S+)` gives (gamma = \S+ )", said).groups()
    assert gamma in dhinf("check", write_yaml(tmp_path / "n.yaml", keys | {"sample_time": float(slower)}), log).out
    bound, gamma = re.search(r"allows (\S+) for a, which gives (gamma = \S+ )", said).groups()
    keys["noise"]["bound"] = float(bound)
    assert gamma in dhinf("check", write_yaml(tmp_path / "n.yaml", keys), log).out
