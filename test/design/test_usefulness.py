"""What `tuning: auto` does on the true plant under loads, and what it says when it cannot do well."""

from functools import cache

import numpy as np
import pytest
from commands import dhinf, needs_pcgym, write_yaml

import dhinf_ros as dh
from benchmarks.plants import heaters, tanks
from benchmarks.plants.loop import logged
from benchmarks.processes import comparison, trial
from benchmarks.processes.catalog import PROCESSES, Loop, Process, Stage
from dhinf_ros._logs.csv.file import write_csv


@needs_pcgym
@pytest.mark.parametrize("name", ["heaters", "tanks", "extraction", "reactor"])
def test_it_is_as_good_as_a_pi_on_plants_that_others_wrote(name):
    figures = comparison.compared(PROCESSES[name](), seed=7)
    assert figures["dhinf load"] < 1.2 and figures["dhinf step"] < 1 and figures["dhinf far"] < 1.2
    assert figures["dhinf jitter"] < 1.25 and figures["offset"] < 1


def linear(A, B, load, loops, **more):
    """x+ = A x + B u, plus `load` under the load, with the first states logged."""

    def start():
        x = np.zeros(len(A))
        count = len(loops) + len(more.get("also", ()))

        def advance(u, loaded):
            x[:] = A @ x + B @ u + loaded * np.array(load)
            return x[:count].copy()

        return advance, np.zeros(count)

    return Process(start, 1.0, loops, {}, samples=800, **more)


def loop(name, output="y"):
    return Loop(f"{name}/{output}", f"{name}/u", 0, -5, 5, 1, 0.01)


def designed(process, keys=None):
    keys = keys or trial.network_of(process)
    return keys, trial.designed(process, keys, *trial.experiment(process, 0))


def under_load(process, keys, controller):
    commands, law = [], trial.law_of(process, controller.runner(keys))
    run = trial.run(process, lambda *given: commands.append(law(*given)) or commands[-1], [Stage(600, loaded=True)], 0)
    return run, np.array(commands)


def test_tied_outputs_share_the_load():
    """Two masses on a stiff shaft: the speeds are logged, and the twist is not."""
    A = np.array([[0.85, 0.1, -0.2], [0.1, 0.85, 0.2], [0.3, -0.3, 0.88]])
    A[2] = np.r_[0.3 * (A[0] - A[1])] + [0, 0, 1]
    B = np.array([[0.1, 0], [0, 0.1], [0.03, -0.03]])
    process = linear(A, B, [0.1, 0, 0.03], [loop("a"), loop("b")])
    run, commands = under_load(process, *designed(process))
    assert run.offset < 0.01
    assert commands[-100:].mean(axis=0) == pytest.approx([-0.5, -0.5], abs=0.25)
    assert commands[-100:].mean(axis=0) == pytest.approx(commands[-400:-300].mean(axis=0), abs=0.02)


CASCADE = np.array([[0.95, 0.05], [0, 0.9]]), np.array([[0], [0.1]]), [0, 0.1]


def test_one_more_sensor_is_not_held_and_does_no_harm():
    plain, more = (linear(*CASCADE, [loop("a")], also=also) for also in ([], ["a/inner"]))
    keys, controller = designed(more)
    assert list(controller._record.parts["a"].tuned["integral"]) == ["y"]
    assert under_load(more, keys, controller)[0].error < under_load(plain, *designed(plain))[0].error


def test_controlled_names_the_output_to_hold():
    process = linear(*CASCADE, [loop("a")], also=["a/inner"])
    keys = trial.network_of(process)
    del keys["subsystems"]["a"]["set_point"]
    keys["subsystems"]["a"]["controlled"] = ["inner"]
    assert list(designed(process, keys)[1]._record.parts["a"].tuned["integral"]) == ["inner"]


def test_an_offset_that_must_remain_is_told_with_its_size():
    process = linear(np.diag([0.9, 0.8]), np.array([[0.1], [0.1]]), [0, 0], [loop("a")], also=["a/other"])
    keys = trial.network_of(process)
    keys["subsystems"]["a"]["controlled"] = ["y", "other"]
    (warning,) = designed(process, keys)[1]._record.parts["a"].outlook.warnings
    assert "other has no integrator" in warning and "offset" in warning and any(map(str.isdigit, warning))


def test_a_set_point_out_of_reach_is_refused_and_else_warned_of():
    process = linear(*CASCADE, [loop("a")])
    keys = trial.network_of(process)
    keys["subsystems"]["a"]["set_point"]["y"] = 50
    with pytest.raises(dh.NoCertificate, match=r"predicted to end near [45].* and not on its set point of 50"):
        designed(process, keys)
    del keys["tuning"]
    assert "not on its set point" in designed(process, keys)[1]._record.parts["a"].outlook.warnings[0]


def test_a_loop_that_does_nothing_is_refused_and_else_warned_of():
    process = linear(*CASCADE, [loop("a")])
    keys = trial.network_of(process)
    keys["subsystems"]["a"] |= {"weights": {"y": 1, "u": 1e4}, "integral": {}}
    with pytest.raises(dh.NoCertificate, match="no control would leave"):
        designed(process, keys)
    del keys["tuning"]
    assert "no control would leave" in designed(process, keys)[1]._record.parts["a"].outlook.warnings[0]


def test_the_prediction_is_what_the_true_plant_does():
    process = linear(*CASCADE, [loop("a")._replace(noise=0.002)])
    keys, controller = designed(process)
    (predicted,) = controller._record.parts["a"].outlook.predictions
    peak = np.abs(under_load(process, keys, controller)[0].errors).max()
    assert (predicted.load, predicted.size) == ("a/u", 1)
    assert predicted.loop.peak == pytest.approx(peak, rel=0.25)
    assert predicted.no_control.offset == pytest.approx(1, rel=0.1) and predicted.pi.offset < 0.01


@cache
def heater_log():
    return logged(heaters.NETWORK, *heaters.warm_board(0), 600, 0)


def test_the_terminal_and_the_report_show_the_prediction(tmp_path):
    write_csv(heater_log(), heaters.STEP, tmp_path / "log.csv")
    files = write_yaml(tmp_path / "n.yaml", heaters.NETWORK), tmp_path / "log.csv"
    printed = dhinf("synthesize", *files, "--out", tmp_path / "c.json", "--report", tmp_path / "r.html").out
    for text in (printed, (tmp_path / "r.html").read_text()):
        assert all(word in text for word in ("left/temperature", "right/temperature", "no control", "PI", "recover"))


@pytest.mark.parametrize("row", [100, 333])
def test_one_changed_row_changes_little(row):
    log = heater_log()
    values = log.values.copy()
    values[0, row] += 0.3
    first, second = (dh.synthesize(heaters.NETWORK, one) for one in (log, dh.Log(log.signals, values, log.links)))
    assert second.gamma == pytest.approx(first.gamma, rel=0.15)


@pytest.mark.parametrize("together", [False, True])
def test_the_non_minimum_phase_tanks_get_integrators_however_they_are_grouped(together):
    setting = "non-minimum phase"
    keys = tanks.network(setting)
    log = logged(keys, *tanks.settled(setting, 0), samples=1000, seed=0)
    if together:
        both = {"outputs": ["h1", "h2"], "inputs": ["v1", "v2"], "limits": {"v1": [0, 10], "v2": [0, 10]}}
        keys["subsystems"] = {"tanks": both}
        x, u = (
            log.values[[place for place, (_, one) in enumerate(log.signals) if one == kind]].T
            for kind in ("level", "voltage")
        )
        log = dh.log_from_arrays(keys, x, u)
    parts = dh.synthesize(keys, log)._record.parts
    assert sum(len(part.structure.integrators) for part in parts.values()) == 2


def test_the_upright_pendulum_follows_a_step(shared, tmp_path):
    """Its equations are not given, so the plant is a long ARX model of the log, which the design does not use."""
    path = shared / "cases" / "everyday" / "upright.csv"
    assert dhinf("init", path, "--out", tmp_path / "n.yaml").code == 0
    runner = dh.synthesize(tmp_path / "n.yaml", path).runner(tmp_path / "n.yaml")
    signals, lags = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:], 15
    pasts = np.hstack([signals[lags - lag : -lag] for lag in range(1, lags + 1)])
    model = np.linalg.lstsq(pasts, signals[lags:, 0], rcond=None)[0]
    runner.set_point({"plant": {"tilt": 0.002}})
    past, tilts = np.zeros(2 * lags), []
    for _ in range(300):
        tilts.append(model @ past)
        past = np.r_[tilts[-1], runner.step({"plant": {"tilt": tilts[-1]}})["plant"]["torque"], past[:-2]]
    assert tilts[100:] == pytest.approx([0.002] * 200, rel=0.05) and max(tilts) < 0.003
