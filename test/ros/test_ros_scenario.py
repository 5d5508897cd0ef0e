"""A simulated plant with unlogged states and a scenario: one unbroken trajectory, and the same with no control."""

import json

import numpy as np
import pytest
import yaml
from commands import CONFIG, dhinf, needs_ros, run, write_yaml

import dhinf_ros as dh
from dhinf_ros._network.plant import load_plant
from dhinf_ros._replay.recorded_run import read_run
from dhinf_ros._report.comparison import compare
from dhinf_ros._simulation.gain_meter import gain_from_rest


def example(name):
    return [yaml.safe_load((CONFIG / name / file).read_text()) for file in ("network.yaml", "plant.yaml")]


def up(folder, network, plant, *options):
    files = [write_yaml(folder / "network.yaml", network), "--plant", write_yaml(folder / "plant.yaml", plant)]
    result = run("up", *files, "--out", folder / "run", "--processes", 1, *options)
    assert result.code == 0, result.err
    return json.loads((folder / "run" / "summary.json").read_text()), read_run(folder / "run")


@needs_ros
def test_the_demo_is_one_trajectory_with_its_events_at_exact_samples(tmp_path):
    network, plant = example("heaters")
    plant["left"]["scenario"] = [{"time": 80, "set_point": {"temperature": 45}}]
    plant["right"]["scenario"] = [{"time": 220, "load": {"power": -15}}]
    summary, recorded = up(tmp_path, network, plant, "--samples", 300, "--steps", 200)
    assert 0 < summary["measured_gain"] < summary["gamma"] and summary["premise_refuted"] is False
    assert summary["void"] == []
    assert "With and without control" in (tmp_path / "run" / "report.html").read_text()

    comparison = compare(recorded, load_plant(plant, recorded.network.structures), recorded.control_epochs()[0])
    start = comparison.start
    controlled = {name: recorded.recording.rows(name).signals(["temperature"])[:, 0] for name in plant}
    uncontrolled = {name: states[:, 0] for name, states in comparison.uncontrolled.items()}
    for name in plant:
        assert np.array_equal(controlled[name][: start + 2], uncontrolled[name][: start + 2]), "not the same run"
    assert controlled["left"][-20:].mean() == pytest.approx(45, abs=0.1)
    drop_with_no_control = 40 - uncontrolled["right"][-20:].mean()
    assert drop_with_no_control > 5 and abs(40 - controlled["right"][-20:].mean()) < 0.05 * drop_with_no_control

    power = recorded.recording.rows("left").during("controlling").signals(["power"])[:, 0]
    assert 30 + np.argmax(power[30:] > 70) == 40
    del plant["right"]["scenario"]
    unloaded = compare(recorded, load_plant(plant, recorded.network.structures), recorded.control_epochs()[0])
    assert np.flatnonzero(unloaded.uncontrolled["right"][:, 0] != uncontrolled["right"])[0] == start + 111


@needs_ros
def test_a_run_with_memory_and_lost_messages_replays(tmp_path):
    network, plant = example("heaters")
    del plant["right"]["scenario"]
    summary, _ = up(tmp_path, network | {"link_loss": "any"}, plant, "--samples", 300, "--steps", 100, "--loss", 0.2)
    assert summary["missed"] > 20 and summary["measured_gain"] < summary["gamma_lossy"]
    replayed = dhinf("replay", tmp_path / "run", "--json").json()
    assert replayed["verified_on_log"] and replayed["input_error"] < 1e-9 and replayed["missed"] == summary["missed"]


@needs_ros
def test_a_nonlinear_plant_is_toured_controlled_over_its_range_and_replayed(tmp_path):
    summary, recorded = up(tmp_path, *example("neutralisation"), "--steps", 240)
    assert summary["void"] == [] and "Over the range of second" in (tmp_path / "run" / "report.html").read_text()
    pH = recorded.recording.rows("second").during("controlling").signals(["pH"])[:, 0]
    assert pH[100:139] == pytest.approx(9, abs=0.1) and pH[200:239] == pytest.approx(5, abs=0.1)
    replayed = dhinf("replay", tmp_path / "run", "--json").json()
    assert replayed["verified_on_log"] and replayed["steps_rerun"] == 240 and replayed["input_error"] < 1e-9


def test_the_second_closed_loop_measures_the_gain_of_the_controller_on_the_plant():
    network, plant = example("three")
    network = dh.load_network(network)
    controller = dh.synthesize(network, dh.simulate(network, plant))
    loop = controller.closed_loop(plant)
    response = loop(np.exp(1j * np.linspace(0, np.pi, 200)))
    for_white_noise = np.sqrt(np.mean(np.sum(np.abs(response) ** 2, axis=(0, 1))) / loop.ninputs)
    measured = gain_from_rest(network, load_plant(plant, network.structures), controller._record, steps=4000, seed=0)
    assert measured == pytest.approx(for_white_noise, rel=0.03)


def test_a_set_point_beyond_the_limits_is_refused_before_anything_starts(tmp_path):
    network, plant = example("heaters")
    network["subsystems"]["left"]["limits"]["temperature"] = [0, 44]
    files = [write_yaml(tmp_path / "network.yaml", network), "--plant", write_yaml(tmp_path / "plant.yaml", plant)]
    result = dhinf("up", *files, "--out", tmp_path / "run")
    assert result.code == 2 and "left.scenario: set point: found temperature = 45" in result.err


@needs_ros
def test_a_run_that_grows_cautious_says_so_and_replays(tmp_path):
    network, plant = example("heaters")
    plant["right"]["scenario"] = [{"time": 20 + 16 * k, "load": {"power": 30 * (-1) ** k}} for k in range(14)]
    summary, recorded = up(tmp_path, network, plant, "--samples", 300, "--steps", 200)
    levels = [recorded.recording.rows(name).during("controlling").extra("#level") for name in plant]
    assert levels[0].max() > 0 and np.array_equal(*levels)
    assert summary["cautious"] and summary["void"] == [] and summary["model"].keys() == plant.keys()
    assert "The loop was cautious" in (tmp_path / "run" / "report.html").read_text()
    replayed = dhinf("replay", tmp_path / "run", "--json").json()
    assert replayed["steps_rerun"] >= 200 and replayed["input_error"] < 1e-9
