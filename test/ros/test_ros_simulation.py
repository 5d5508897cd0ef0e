"""`dhinf up` on real rclpy."""

import json
import os
import signal
import time

import control
import numpy as np
import pytest
import yaml
from commands import (
    CONFIG,
    DHINF,
    UNHURRIED,
    Background,
    dhinf,
    example_arguments,
    needs_ros,
    processes_of,
    run,
    wait_for,
    write_yaml,
)
from rosbags.highlevel import AnyReader

import dhinf_ros as dh
from dhinf_ros._logs.bags.storage import Storage
from dhinf_ros._replay.recorded_run import read_run
from dhinf_ros._simulation import examples

pytestmark = needs_ros
DEMO = CONFIG / "demo" / "network.yaml"


def up(out, *arguments):
    result = run("up", *arguments, "--out", out)
    assert result.code == 0, result.err
    assert not processes_of(out)
    return json.loads((out / "summary.json").read_text()), result.out


def written(tmp_path, network, plant):
    return [write_yaml(tmp_path / "network.yaml", network), "--plant", write_yaml(tmp_path / "plant.yaml", plant)]


def test_the_demo_is_repeatable_and_replays(tmp_path):
    summary, output = up(tmp_path, *example_arguments("demo"), "--steps", 50, "--seed", 3, "--verbose")
    assert all(word in output for word in ("collecting", "iteration", "controlling", "Certified", "Measured"))
    assert 0 < summary["measured_gain"] < summary["gamma"] == dh.load_controller(tmp_path / "controller.json").gamma
    assert (summary["steps"], summary["missed"]) == (50, 0) and (tmp_path / "report.html").read_text().count(
        "<svg"
    ) == 8

    offline = dh.simulate(DEMO, CONFIG / "demo" / "plant.yaml", seed=3)
    assert np.array_equal(dh.read_log(DEMO, tmp_path / "bag").values, offline.values)
    assert dh.synthesize(DEMO, offline).gamma == pytest.approx(summary["gamma"], rel=1e-5)
    replayed = dhinf("replay", tmp_path / "bag", "--json").json()
    assert replayed["verified_on_log"] and replayed["input_error"] == replayed["inputs_altered"] == 0
    assert replayed["noise_assumption_broken"] == replayed["noise_assumption_untested"] == []

    again, _ = up(
        tmp_path, *example_arguments("demo"), "--steps", 50, "--seed", 3, "--processes", 1, "--namespace", "lab/one"
    )
    assert (again["gamma"], again["measured_gain"]) == (summary["gamma"], summary["measured_gain"])
    assert (tmp_path / "earlier" / "1" / "bag" / "metadata.yaml").exists()

    played, _ = up(tmp_path / "played", DEMO, "--log", tmp_path / "bag", "--processes", 1)
    assert (played["gamma"], played["steps"]) == (summary["gamma"], 201)


def test_an_elimination_controller_matches_the_offline_closed_loop(tmp_path):
    network, plant = examples.masses()
    network["runtime"] = {"on_model_change": "warn"}
    for keys in network["subsystems"].values():
        keys["sensor_weight"] = 0
    up(tmp_path / "run", *written(tmp_path, network, plant), "--method", "elimination", "--steps", 30)
    recorded = read_run(tmp_path / "run")
    rows = [recorded.recording.rows(name).during("controlling") for name in plant]
    y, u = (np.hstack([own.signals([name]) for own in rows]).T for name in ("position", "force"))
    assert recorded.controller.claim.exchanges > 3 and np.abs(u).max() > 1e-4
    assert control.forced_response(dh.Controller(recorded.controller).state_space(), inputs=y).outputs == pytest.approx(
        u, abs=1e-12
    )


def test_exchanges_that_cannot_fit_are_refused(tmp_path):
    network, plant = examples.masses(2)
    result = run(
        "up",
        *written(tmp_path, network | {"sample_time": 0.001}, plant),
        "--method",
        "elimination",
        "--out",
        tmp_path / "run",
    )
    assert result.code == 1 and "--method dynamic" in result.err and not (tmp_path / "run" / "controller.json").exists()


def test_nodes_that_reach_all_others_find_the_offline_controller(tmp_path):
    network, plant = examples.ring(8)
    files = written(tmp_path, network | {"runtime": {"reach": "all"}}, plant)
    summary, _ = up(tmp_path / "run", *files, "--samples", 50, "--steps", 5, "--processes", 2)
    offline = dh.synthesize(files[0], dh.read_log(files[0], tmp_path / "run" / "bag"))
    assert offline.gamma == pytest.approx(summary["gamma"], rel=1e-4)


def test_the_ring_of_25(tmp_path):
    summary, output = up(tmp_path, *example_arguments("ring25"), "--samples", 50, "--steps", 20, "--processes", 7)
    assert "in 7 process(es)" in output and summary["measured_gain"] < summary["gamma"] < 1.13
    assert dhinf("replay", tmp_path, "--json").json()["verified_on_log"]


def test_loss_per_sample_noise_odd_names_and_a_disconnected_node(tmp_path):
    network, plant = examples.scalar_network([(0, 1), (1, 2)], 4, 0.05, 0)
    network |= {"link_loss": "any", "noise": {"model": "per_sample", "bound": 0.05, "sensor_error": 0.01}}
    network["subsystems"]["s1"] |= {
        "integral": {"x": 0.5},
        "input_delay": 1,
        "exogenous": ["sun"],
        "limits": {"u": [-1, 1]},
    }
    plant["s1"]["E"] = [[0.3]]
    network, plant = json.loads(json.dumps([network, plant]).replace('"s2"', '"Raum 2/\\u00e4 $(x)"'))
    summary, _ = up(tmp_path / "run", *written(tmp_path, network, plant), "--loss", 0.4, "--processes", 2)
    assert summary["missed"] > 100 and summary["measured_gain"] < summary["gamma_lossy"]
    replayed = dhinf("replay", tmp_path / "run", "--json").json()
    assert replayed["verified_on_log"] and (replayed["input_error"], replayed["missed"]) == (0, summary["missed"])


def test_no_certificate_exits_3_and_leaves_an_earlier_controller_whole(tmp_path):
    network, plant = examples.masses(2)
    network["noise"]["bound"] = 0.1
    (tmp_path / "controller.json").write_text("earlier")
    result = run("up", *written(tmp_path, network, plant), "--out", tmp_path, "--processes", 1)
    assert result.code == 3 and "the data support no certificate" in result.err
    assert (tmp_path / "controller.json").read_text() == "earlier"
    assert "times the excitation" in dhinf("replay", tmp_path).err


def test_replay_finds_a_plant_that_left_its_set(tmp_path):
    network, plant = examples.ring(2, sigma=0.01)
    dh.synthesize(network, dh.simulate(network, plant, samples=20)).save(tmp_path / "saved.json")
    plant["s2"]["noise"] = {"bound": 0.1}
    arguments = written(tmp_path, network | {"runtime": {"on_model_change": "warn"}}, plant)
    summary, _ = up(tmp_path / "run", *arguments, "--controller", tmp_path / "saved.json", "--processes", 1)
    replayed = dhinf("replay", tmp_path / "run")
    assert summary["void"] == ["s2"] and "collecting" not in summary["phase_times"]
    assert replayed.code == 3 and "data of s2 contradict" in replayed.err


def test_the_analysis_over_topics(tmp_path):
    dhinf("simulate", *example_arguments("three"), "--out", tmp_path / "log.csv")
    arguments = ["analyze", CONFIG / "three" / "network.yaml", tmp_path / "log.csv", "--json"]
    assert run(*arguments, "--over-topics").json()["gamma"] == pytest.approx(
        dhinf(*arguments).json()["gamma"], rel=1e-5
    )


def real_time(tmp_path, *more):
    network, plant = examples.three()
    command = [
        *DHINF,
        "up",
        *written(tmp_path, network | {"runtime": UNHURRIED}, plant),
        "--out",
        tmp_path,
        "--realtime",
        "--samples",
        15,
        "--steps",
        10**6,
        *more,
    ]
    return Background(tmp_path / "output.txt", command, start_new_session=True)


@pytest.mark.realtime
@pytest.mark.parametrize("moment", ["Starting", "controlling"])
def test_ctrl_c(tmp_path, moment):
    with real_time(tmp_path) as started:
        started.expect(moment)
        time.sleep(0.5)
        os.killpg(started.process.pid, signal.SIGINT)
        assert started.process.wait(60) == (0 if moment == "controlling" else 1)
    assert "Traceback" not in started.output and not processes_of(tmp_path)
    if moment == "controlling":
        assert dhinf("replay", tmp_path, "--json").json()["verified_on_log"]


@pytest.mark.realtime
def test_nodes_end_when_their_supervisor_is_killed(tmp_path):
    with real_time(tmp_path) as started:
        started.expect("collecting")
        started.process.kill()
        wait_for(lambda: not processes_of(tmp_path), "end of the nodes")


@pytest.mark.realtime
@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_sigkill_loses_at_most_a_second_of_the_bag(tmp_path, storage):
    with real_time(tmp_path, "--storage", storage) as started:
        started.expect("controlling")
        time.sleep(2)
        killed = time.time_ns()
        for pid in (*processes_of(tmp_path).values(), started.process.pid):
            os.kill(pid, signal.SIGKILL)
    assert dhinf("replay", tmp_path, "--json").json()["steps"] >= 10
    assert killed - max(received for _, received, _ in Storage(tmp_path / "bag").records(bool)) < 1e9
    # Other readers need an mcap file's footer, and cannot undo a commit that the kill interrupted.
    if storage == "sqlite3" and not list((tmp_path / "bag").glob("*-journal")):
        with AnyReader([tmp_path / "bag"]) as reader:
            assert killed - max(received for _, received, _ in reader.messages()) < 1e9


def test_the_nodes_make_the_same_automatic_experiment_as_a_simulation(tmp_path):
    keys = yaml.safe_load((CONFIG / "heaters" / "network.yaml").read_text())
    for own in keys["subsystems"].values():
        own |= {"excitation": "auto", "keep_within": {"temperature": [34, 47]}}
    network, plant = write_yaml(tmp_path / "network.yaml", keys), CONFIG / "heaters" / "plant.yaml"
    _, output = up(tmp_path / "run", network, "--plant", plant, "--steps", 20)
    assert "of about" in output and "iteration" not in output
    assert np.array_equal(dh.read_log(keys, tmp_path / "run" / "bag").values, dh.simulate(keys, plant).values)
