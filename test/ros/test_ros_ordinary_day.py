"""Alarms, starts, repeated commands, silent gaps and a full disk, over real DDS."""

import json
import math
import os
import resource
import signal
import time

import pytest
from commands import processes_of, run, wait_for, write_yaml

pytest.importorskip("rclpy", reason="rclpy is not installed")
from rclpy.qos import DurabilityPolicy, QoSProfile
from rig import POWER, SAFE, SIDES, WARM, heater_network
from std_msgs.msg import Float64


def test_a_glitch_an_alarm_and_a_restart(lab):
    rig = lab.prepare(heater_network(on_model_change="safe"))
    up = lab.up("run")
    up.expect("left: safe input power = 0")
    up.expect("on `dhinf enable`, the controller takes over")
    assert "no experiment is made" in run("enable", lab.network).out
    rig.await_phase("controlling")
    rig.pass_samples(20)
    assert rig.commands["left"] == pytest.approx([POWER] * len(rig.commands["left"]), abs=1), "it starts with no bump"

    readings = iter([math.nan])
    rig.sensors["left"] = lambda temperature: next(readings, float(temperature))
    rig.await_diagnostic("left", "warnings", "prediction stood in")
    assert rig.diagnostics["left"]["phase"] == "controlling"

    rig.temperatures = rig.temperatures + 5
    rig.await_phase("safe")
    up.process.terminate()
    up.process.wait(60)
    count = len(rig.commands["left"])
    lab.up("run").expect("refused without --clear-alarm")
    refusal = run("enable", lab.network)
    assert refusal.code == 1 and "set aside" in refusal.err and set(rig.commands["left"][count:]) <= {SAFE}
    assert run("enable", lab.network, "--clear-alarm").code == 0
    wait_for(lambda: rig.commands["left"][-1] != SAFE and abs(rig.temperatures - WARM).max() < 0.1, "the set point")


def test_a_viewer_does_not_hide_a_driver_that_gets_nothing(lab):
    rig = lab.prepare(heater_network(), driven=["left"])
    rig.node.create_subscription(
        Float64, "/right/power", print, QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    )
    viewer = rig.other_node("rviz2")
    viewer.create_subscription(Float64, "/right/power", print, 10)
    lab.up("run").expect("no command on /right/power would arrive")


def test_an_experiment_waits_for_an_exogenous_signal_and_takes_a_latched_one(lab):
    keys = heater_network()
    keys["subsystems"]["left"]["exogenous"] = ["outdoor"]
    keys["subsystems"]["left"]["topics"]["outdoor"] = {"topic": "/outdoor", "type": "std_msgs/msg/Float64"}
    rig = lab.prepare(keys)
    lab.up("run").expect("all nodes are up")
    lab.start("redesign", lab.network)
    rig.await_diagnostic("left", "lacking", "the exogenous signal outdoor has not arrived")
    assert not any(rig.commands.values())
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    rig.node.create_publisher(Float64, "/outdoor", latched).publish(Float64(data=3.0))
    rig.await_phase("collecting")


def test_a_full_disk_stops_only_the_recording(lab, tmp_path):
    rig = lab.prepare(heater_network())
    up = lab.up("run")
    up.expect("all nodes are up")
    assert run("enable", lab.network).code == 0
    rig.await_phase("controlling")
    resource.prlimit(
        processes_of(tmp_path / "run")["recorder --ros-args -p use_sim_time:=true"],
        resource.RLIMIT_FSIZE,
        (20_000, 20_000),
    )
    up.expect("recording has ended, and control goes on")
    rig.pass_samples(30)
    assert {rig.diagnostics[name]["phase"] for name in SIDES} == {"controlling"}
    up.process.terminate()
    up.process.wait(60)
    assert "Traceback" not in up.output and "MiB free" in up.output


@pytest.mark.realtime
def test_commands_are_repeated_within_a_sample_until_the_node_hangs(lab, tmp_path):
    rig = lab.prepare(heater_network() | {"sample_time": 2})
    rig.paused = True
    lab.up("run", "--processes", 1, on_sim_time=False).expect("all nodes are up")
    assert run("enable", lab.network).code == 0
    wait_for(lambda: len(rig.commands["left"]) > 30, "repeated commands")
    assert len(set(rig.commands["left"][:30])) <= 4
    node = processes_of(tmp_path / "run")["subsystems 0 2"]
    os.kill(node, signal.SIGSTOP)
    try:
        time.sleep(1)
        count = len(rig.commands["left"])
        time.sleep(1)
        assert len(rig.commands["left"]) == count
    finally:
        os.kill(node, signal.SIGCONT)


def test_status_shows_a_silent_node_and_set_waits_for_its_answer(lab):
    lab.prepare(heater_network())
    lab.up("run", "--only", "left").expect("waiting for right")
    assert run("set", lab.network, "left/temperature=42").code == 0
    left, right = run("status", lab.network, "--json", "--timeout", 6).json()["subsystems"].values()
    assert (left["phase"], left["set_point"], right["phase"]) == ("waiting", {"temperature": 42}, "silent")
    refusal = run("set", lab.network, "right/temperature=42", "--timeout", 1)
    assert refusal.code == 1 and "no node of right answered" in refusal.err


def test_a_forecast_an_override_and_a_replay(lab, tmp_path):
    keys = heater_network()
    keys["subsystems"]["left"]["keep_within"] = {"temperature": [30, 60]}
    keys["subsystems"]["right"]["applied"] = {"power": {"topic": "/right/applied"}}
    rig = lab.prepare(keys)
    up = lab.up("run")
    up.expect("all nodes are up")
    assert run("enable", lab.network).code == 0
    rig.await_phase("controlling")
    (tmp_path / "ahead.csv").write_text(f"time,left/temperature.low\n0,30\n100,{WARM + 3}\n")
    assert "Accepted by left" in run("forecast", lab.network, tmp_path / "ahead.csv").out
    wait_for(lambda: abs(rig.temperatures[0] - WARM - 3) < 0.3, "the band's new edge")

    report = rig.node.create_publisher(Float64, "/right/applied", 10)
    wait_for(report.get_subscription_count, "a subscriber")
    rig.manual["right"] = 25.0
    rig.sensors["right"] = lambda temperature: report.publish(Float64(data=25.0)) or float(temperature)
    rig.await_diagnostic("right", "warnings", "power is overridden")
    rig.pass_samples(30)
    assert rig.commands["right"][-1] == pytest.approx(25, abs=5), "it has not wound up"
    up.process.terminate()
    up.process.wait(60)
    replayed = run("replay", tmp_path / "run", "--json")
    assert json.loads(replayed.out)["input_error"] < 1e-9


def test_a_relay_is_simulated_and_replayed(tmp_path, domain):
    own = {"outputs": ["x"], "inputs": ["u"], "set_point": {"x": 5}, "operating_point": {"u": 0.5}}
    own |= {"switching": {"u": {"levels": [0, 1], "min_on": 2, "min_off": 3}}, "excitation": {"amplitude": 0.5}}
    keys = {"sample_time": 1, "tuning": "auto", "subsystems": {"a": own}}
    plant = {"a": {"A": {"a": [[0.97]]}, "B": [[0.3]], "noise": {"bound": 0.002}}}
    files = write_yaml(tmp_path / "network.yaml", keys), "--plant", write_yaml(tmp_path / "plant.yaml", plant)
    done = run("up", *files, "--out", tmp_path / "run", "--samples", 400, "--steps", 200)
    assert done.code == 0, done.out + done.err
    replayed = run("replay", tmp_path / "run")
    assert replayed.code == 0, replayed.out + replayed.err
