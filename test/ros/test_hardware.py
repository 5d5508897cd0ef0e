"""The hardware mode, against testbeds that share no code with the product."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import yaml
from commands import (
    DHINF,
    ROOT,
    UNHURRIED,
    Background,
    dhinf,
    needs_ros,
    run,
    start_testbed,
    truth,
    wait_for,
    write_yaml,
)
from rosbags.highlevel import AnyReader

import dhinf_ros as dh

PUBLISH = """
import sys, time, rclpy
from rclpy.duration import Duration
from sensor_msgs.msg import JointState
rclpy.init()
node = rclpy.create_node("operator")
publisher = node.create_publisher(JointState, sys.argv[1], 10)
while not publisher.get_subscription_count():
    time.sleep(0.05)
publisher.publish(JointState(name=[sys.argv[2]], position=[float(sys.argv[3])]))
assert publisher.wait_for_all_acked(Duration(seconds=30))
assert publisher.get_subscription_count() == 1, "another subscriber could set off a one-off publisher too early"
"""


def tank_network():
    def half(lower, upper, other, command):
        return {
            "states": [f"h{lower}", f"h{upper}"],
            "inputs": ["volts"],
            "neighbors": [other],
            "weights": {f"h{lower}": 1, "volts": 0.5},
            "integral": {f"h{lower}": 0.01},
            "operating_point": {"volts": 3},
            "limits": {"volts": [0, 6], f"h{lower}": [0, 20]},
            "safe_input": {"volts": 1},
            "excitation": {"kind": "binary", "amplitude": 0.3, "bandwidth": 0.005},
            "topics": {f"h{i}": {"topic": "joint_states", "field": f"position[tank{i}]"} for i in (lower, upper)}
            | {"volts": command},
        }

    left = half(1, 4, "right", {"topic": "pump1/commands", "field": "data[0]"})
    # What a linear model leaves of nonlinear tanks is never white.
    noise = {"model": "estimate", "correlated": "ignore"}
    return {
        "sample_time": 10,
        "noise": noise,
        "runtime": UNHURRIED | {"state_timeout": 1000},
        "subsystems": {"left": left, "right": half(2, 3, "left", {"topic": "pump2"})},
    }


@needs_ros
def test_from_no_model_to_a_set_point_on_nonlinear_tanks(tmp_path, domain):
    network = write_yaml(tmp_path / "network.yaml", tank_network())

    def machine(name, *more):
        options = [
            "--only",
            name,
            "--out",
            tmp_path / name,
            "--namespace",
            "rig",
            "--remap",
            "pump2:=second_pump",
            "--use-sim-time",
            *more,
        ]
        return Background(tmp_path / f"{name}.txt", [*DHINF, "up", network, *options])

    with contextlib.ExitStack() as stack:
        right = stack.enter_context(machine("right", "--samples", 250))
        stack.enter_context(start_testbed("tanks", tmp_path))
        left = stack.enter_context(machine("left", "--samples", 250))
        left.expect("all nodes are up")
        assert wait_for(lambda: truth(tmp_path), "testbed")[-1]["commands"] == 0
        assert run("enable", network, "--namespace", "rig").code == 0
        left.expect("controlling")
        for name, state, value in (("left", "h1", 12.9), ("right", "h2", 12.4)):
            subprocess.run(
                [sys.executable, "-c", PUBLISH, f"/rig/dhinf/{name}/set_point", state, str(value)],
                check=True,
                timeout=60,
            )
        aimed_at = len(truth(tmp_path))
        wait_for(lambda: len(truth(tmp_path)) > aimed_at + 100, "100 samples")
        assert np.mean([row["levels"][:2] for row in truth(tmp_path)[-20:]], axis=0) == pytest.approx(
            [12.9, 12.4], abs=0.01
        ), left.output

        right.process.send_signal(signal.SIGTERM)
        left.expect("right was shut down")
        wait_for(lambda: truth(tmp_path)[-1]["volts"] == [1, 1], "safe input")
        assert right.process.wait(60) == 0
    assert "Traceback" not in left.output + right.output
    with AnyReader([tmp_path / "right" / "bag"]) as bag:
        links = [link for link in bag.connections if link.topic == "/rig/dhinf/right/set_point"]
        assert [list(bag.deserialize(raw, link.msgtype).position) for link, _, raw in bag.messages(links)] == [[12.4]]
    assert (
        dh.load_controller(tmp_path / "left" / "controller.json").gamma
        == json.loads((tmp_path / "right" / "summary.json").read_text())["gamma"]
    )
    replayed = dhinf("replay", tmp_path / "left", "--json").json()
    assert replayed["verified_on_log"] and replayed["input_error"] < 1e-9


@needs_ros
def test_twist_odometry_simulated_time_and_the_owners_baseline(tmp_path, domain):
    keys = {
        "states": ["x"],
        "inputs": ["speed"],
        "weights": {"x": 1, "speed": 1},
        "operating_point": {"x": 3},
        "limits": {"speed": [-1, 1], "x": [-1, 5]},
        "excitation": {"kind": "multisine", "amplitude": 0.5},
        "baseline": {"topics": {"speed": {"topic": "/baseline"}}},
        "topics": {
            "x": {"topic": "/odom", "field": "pose.pose.position.x"},
            "speed": {"topic": "/cmd_vel", "field": "linear.x"},
        },
    }
    content = {
        "runtime": UNHURRIED | {"state_timeout": 100, "on_model_change": "warn"},
        "sample_time": 1,
        "noise": {"model": "energy", "bound": 0.08},
        "subsystems": {"cart": keys},
    }
    network = write_yaml(tmp_path / "network.yaml", content)
    command = [*DHINF, "up", network, "--out", tmp_path / "run", "--use-sim-time", "--samples", 40]
    with start_testbed("cart", tmp_path) as testbed, Background(tmp_path / "up.txt", command) as started:
        started.expect("all nodes are up")
        assert run("enable", network).code == 0
        started.expect("controlling")
        assert max(abs(row["position"] - 1) for row in truth(tmp_path)[:-5]) < 1.5
        wait_for(lambda: abs(truth(tmp_path)[-1]["position"] - 3) < 0.01, "arrival")
        assert "stop requested" in run("stop", network).out
        wait_for(lambda: truth(tmp_path)[-1]["speed"] == 0, "safe input")
        assert testbed.process.poll() is None


@needs_ros
def test_the_demo_goes_from_wiring_to_its_set_points_on_the_tclab_simulator(tmp_path, domain):
    pytest.importorskip("tclab", reason="tclab is not installed")
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "DEMO_DOMAIN": os.environ["ROS_DOMAIN_ID"]}
    with Background(tmp_path / "demo.txt", [ROOT / "demo" / "run.sh", tmp_path / "run"], env=environment) as demo:
        assert demo.process.wait(280) == 0, demo.output
    rows = re.findall(r"controlling +certified +temperature +(\S+) +(\S+)", demo.output)
    assert [float(set_point) for _, set_point in rows] == [45, 40], demo.output
    log = dh.read_log(ROOT / "demo" / "heaters.yaml", tmp_path / "run" / "bag")
    assert 40 < np.nanmax(log.values[0]) < 60
    assert [float(value) for value, _ in rows] == pytest.approx([45, 40], abs=1), demo.output
    controller = dh.load_controller(tmp_path / "run" / "controller.json")
    assert all(part.structure.memory.bank.order for part in controller._record.parts.values())
    assert not controller.premise_refuted
    replayed = dhinf("replay", tmp_path / "run", "--json").json()
    assert replayed["verified_on_log"] and replayed["input_error"] < 1e-9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda keys: keys.pop("excitation"), "excitation is missing"),
        (lambda keys: keys["limits"].pop("volts"), "found no [low, high] for the input volts"),
        (lambda keys: keys.pop("safe_input"), "subsystems.left.safe_input: found none for volts"),
        (lambda keys: keys["topics"].pop("h1"), "no entry for the state h1"),
        (lambda keys: keys["topics"]["volts"].update(field="data[1]"), "expected every entry from data[0] on"),
        (lambda keys: keys["topics"]["volts"].update(topic="/pump2", field="data"), "already used"),
        (lambda keys: keys["topics"]["volts"].update(field="pose.x"), "`type` must name the message"),
    ],
)
def test_unsafe_wiring_is_refused_before_anything_starts(tmp_path, change, message):
    network = tank_network()
    change(network["subsystems"]["left"])
    result = dhinf("up", write_yaml(tmp_path / "network.yaml", network), "--out", tmp_path / "run")
    assert result.code == 2 and message in result.err and not (tmp_path / "run").exists()


def test_the_guides_two_heater_network_is_fit_for_hardware():
    from dhinf_ros._ros.wiring import check_wiring

    network = dh.load_network(
        yaml.safe_load(re.search(r"```yaml\n(.*?)```", (ROOT / "docs" / "deployment.md").read_text(), re.DOTALL)[1])
    )
    check_wiring(network)
    assert network.document == dh.load_network(ROOT / "demo" / "heaters.yaml").document


@needs_ros
def test_a_node_screens_its_experiment_inverts_a_dead_band_and_follows_an_angle_across_pi(tmp_path, domain):
    table = {
        "outputs": ["heading"],
        "inputs": ["torque"],
        "angles": ["heading"],
        "integral": {"heading": 0.2},
        "set_point": {"heading": -3.0},
        "limits": {"torque": [-1, 1]},
        "excitation": {"amplitude": 1.0},
        "topics": {signal: {"topic": f"/{signal}"} for signal in ("heading", "torque")},
    }
    keys = {"sample_time": 1, "runtime": UNHURRIED | {"state_timeout": 1000}, "subsystems": {"table": table}}
    network = write_yaml(tmp_path / "network.yaml", keys)
    command = [*DHINF, "up", network, "--out", tmp_path / "run", "--use-sim-time", "--samples", 300, "--steps", 80]
    with start_testbed("table", tmp_path), Background(tmp_path / "up.txt", command) as node:
        node.expect("all nodes are up")
        assert run("enable", network).code == 0
        assert node.process.wait(120) == 0, node.output
    assert "left out 1 value(s) of heading" in node.output and "has a dead band from -0." in node.output
    held = [row["angle"] for row in truth(tmp_path) if row["torque"]][-30:]
    assert np.median(held) == pytest.approx(2 * np.pi - 3, abs=0.02)
    replayed = dhinf("replay", tmp_path / "run", "--json").json()
    assert replayed["verified_on_log"] and replayed["input_error"] < 1e-9 and replayed["gamma"] < 4
