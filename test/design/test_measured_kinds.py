"""Kinds of plant and of log that measured data have shown, each on a plant that is known."""

from types import SimpleNamespace

import control
import numpy as np
import pytest
from commands import dhinf, write_yaml
from scipy.signal import lfilter

import dhinf_ros as dh
from benchmarks.held_out import judged
from dhinf_ros import _thresholds
from dhinf_ros._controller.proof import certificate
from dhinf_ros._design.search.attempt import Designer
from dhinf_ros._design.search.candidates import SHAPED
from dhinf_ros._design.search.search import Unstable
from dhinf_ros._design.solve.context import Infeasible
from dhinf_ros._design.tuning.holding import steadiness
from dhinf_ros._identification.screening.pieces import pieces_of
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._simulation import examples

KEYS = {"sample_time": 1, "tuning": "auto", "subsystems": {"a": {"outputs": ["y"], "inputs": ["u"]}}}
NUMERATOR, DENOMINATOR = [0, 0.1, 0], [1, -1.4, 0.45]


def lags(seed, gain=1.0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 200), 5)
    return dh.log_from_arrays(KEYS, gain * lfilter(NUMERATOR, DENOMINATOR, u) + 0.01 * rng.normal(size=1000), u)


def true_radius(controller, gain=1.0):
    plant = control.ss(control.tf(gain * np.array(NUMERATOR), DENOMINATOR, 1))
    return np.abs(control.feedback(plant, controller.state_space(), 1).poles()).max()


@pytest.mark.parametrize("gain", [1, 30, -1])
def test_the_judge_of_published_logs_finds_the_true_loops_poles(gain):
    controller = dh.synthesize(KEYS, lags(0))
    found = judged(dh.load_network(KEYS), controller._record, lags(1, gain))
    assert (found.radius < 1) == (gain == 1) and found.offset < 1e-6
    assert gain == 1 or found.radius == pytest.approx(true_radius(controller, gain), rel=0.03)


def test_a_loop_that_a_richer_model_upsets_is_slowed(monkeypatch):
    usual = dh.synthesize(KEYS, lags(0))._record.parts["a"].tuned["response_time"]
    judge = Designer.judged

    def only_if_slow(designer, candidate, certified):
        if candidate.tuning.keys["a"]["response_time"] < 5 * usual:
            raise Unstable("made to fail")
        return judge(designer, candidate, certified)

    monkeypatch.setattr(Designer, "judged", only_if_slow)
    controller = dh.synthesize(KEYS, lags(0))
    tuned = controller._record.parts["a"].tuned
    assert tuned["response_time"] == pytest.approx(10 * usual, rel=0.02) and tuned["integral"]
    assert true_radius(controller) < 1


def test_a_proof_that_does_not_clear_rounding_is_made_again_with_more_room(monkeypatch):
    usual = dh.synthesize(KEYS | {"margin": 0}, lags(0))
    clearance, needed = certificate.clearance, 2 * usual._record.solve.clearance
    monkeypatch.setattr(certificate, "clearance", lambda *given: clearance(*given) / needed)
    roomier = dh.synthesize(KEYS | {"margin": 0}, lags(0))
    assert np.array_equal(roomier.theta("a").D, usual.theta("a").D)
    assert usual.gamma < roomier.gamma < 1.2 * usual.gamma


def test_a_long_solve_is_not_begun_where_shaping_has_failed(monkeypatch):
    afresh = Designer.afresh

    def with_no_shaping(designer, candidate):
        if candidate.weights == SHAPED:
            raise Infeasible("made to fail")
        return afresh(designer, candidate)

    monkeypatch.setattr(Designer, "afresh", with_no_shaping)
    assert dh.synthesize(KEYS, lags(0))._record.parts["a"].tuned["gains"] == "least_gamma"
    monkeypatch.setattr(_thresholds, "FALLBACK_WORK", 0)
    with pytest.raises(dh.NoCertificate, match=r"made to fail.*not all were tried; `gains: least_gamma` does"):
        dh.synthesize(KEYS, lags(0))
    asked = KEYS | {"subsystems": {"a": KEYS["subsystems"]["a"] | {"gains": "least_gamma"}}}
    assert true_radius(dh.synthesize(asked, lags(0))) < 1


def test_shaping_drops_the_integrators_where_the_lmis_have_no_time_to(monkeypatch):
    judge = Designer.judged

    def only_without(designer, candidate, certified):
        if candidate.structures["a"].integrators:
            raise Unstable("made to fail")
        return judge(designer, candidate, certified)

    monkeypatch.setattr(Designer, "judged", only_without)
    monkeypatch.setattr(_thresholds, "FALLBACK_WORK", 0)
    controller = dh.synthesize(KEYS, lags(0))
    (chosen,) = [one for one in controller._record.solve.attempts if one.outcome == "chosen"]
    assert chosen.weights == "shaped with no integrators" and true_radius(controller) < 1


def test_a_dense_network_is_one_group_whatever_its_size(monkeypatch):
    monkeypatch.setattr(_thresholds, "LARGEST_GROUP", 0)
    network, plant = examples.heaters(5)
    log = dh.simulate(network, plant, samples=800)
    assert len(dh.synthesize(network | {"margin": 0}, log)._record.parts["heater1"].group) == 1
    for name, own in network["subsystems"].items():
        own["neighbors"] = [other for other in network["subsystems"] if other != name]
    assert len(dh.synthesize(network | {"margin": 0}, log)._record.parts["heater1"].group) == 5


@pytest.mark.parametrize(("richer", "holds"), [([0, 88, 5], True), ([0, -88, -2], False), ([0, 2, -2], False)])
def test_a_weak_inputs_doubtful_sign_does_not_cost_the_integrator_of_a_strong_one(richer, holds):
    """The set is sure of the weak input's coefficient, as its prior has shrunk that."""
    innovations = np.array([[0, 88, -2], richer], dtype=complex).reshape(2, 1, 1, 3)
    blocks = [(np.ones((1, 1)), np.diag([1, 10, 0.1]))]
    subnet = SimpleNamespace(
        n=1, m=2, from_signals=np.eye(3)[None], innovations=innovations, blocks=blocks, logged=[0], noise=np.ones(1)
    )
    if not holds:
        blocks[0][1][2, 2] = 10
    assert (steadiness(subnet, [0]) > _thresholds.CAN_HOLD) == holds


@pytest.mark.parametrize(("band", "is_bridged"), [(0.06, False), (0.6, True)])
def test_a_sensor_that_reports_changes_is_bridged_only_if_its_band_is_wide(band, is_bridged):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 150), 10)
    y = lfilter([0, 1], [1, -0.9], 0.2 * u + 0.03 * rng.standard_t(3, len(u)) * (1 + 2 * np.abs(u)))
    for k in range(1, len(y)):
        y[k] = y[k] if abs(y[k] - y[k - 1]) > band else y[k - 1]
    assert bool(pieces_of(y, u[None])) == is_bridged


def test_a_table_with_no_header_whose_lines_end_with_a_separator_is_drafted(tmp_path):
    (tmp_path / "log.dat").write_text("".join(f"  {u:.7e}\t  {y:.7e}\t\n" for y, u in lags(0).values.T))
    assert dhinf("init", tmp_path / "log.dat", "--out", tmp_path / "n.yaml").code == 0
    read = dh.read_log(tmp_path / "n.yaml", tmp_path / "log.dat")
    assert read.values == pytest.approx(lags(0).values, abs=1e-6)


def test_a_report_sets_commands_as_code_and_keeps_a_users_markup_as_text(tmp_path):
    own = {"outputs": ["`<b>y`"], "inputs": ["u"], "keep_within": {"`<b>y`": [-9, 9]}}
    keys = KEYS | {"subsystems": {"a": own}}
    write_csv(dh.log_from_arrays(keys, *lags(0).values), 1, tmp_path / "log.csv")
    files = write_yaml(tmp_path / "n.yaml", keys), tmp_path / "log.csv"
    assert dhinf("synthesize", *files, "--out", tmp_path / "c.json", "--report").code == 0
    page = (tmp_path / "report.html").read_text()
    assert "<code>topics</code>" in page and "<b>" not in page and 'id="band"' in page
