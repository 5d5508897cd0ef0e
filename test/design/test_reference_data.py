"""Reference cases with known optima, and logs and bags made by others."""

import json
import re
import subprocess
import sys

import pytest
import yaml
from commands import dhinf, write_yaml

import dhinf_ros as dh
from benchmarks import held_out
from dhinf_ros._controller.file.reading import read_controller


@pytest.mark.parametrize(
    ("case", "method", "gamma"),
    [
        ("three", "static", 1.0658),
        ("ring25", "static", 1.0938),
        ("ring25", "dynamic", 1.0938),
        ("ring25", "elimination", 1.1102),
        ("ring25_noisy", "static", 1.1616),
        ("masses4", "dynamic", 5.1835),
        ("masses4", "elimination", 5.1835),
        ("power5", "static", 9.3885),
        ("power5", "elimination", 9.4005),
        ("mixed4", "static", 2.2431),
        ("mixed4", "elimination", 2.2636),
    ],
)
def test_synthesis(shared, tmp_path, case, method, gamma):
    folder, out = shared / "cases" / case, tmp_path / "controller.json"
    assert dhinf("synthesize", folder / "network.yaml", folder / "log.csv", "--out", out, "--method", method).code == 0
    assert 0.98 * gamma < json.loads(out.read_text())["gamma"] < 1.005 * gamma
    judge = [sys.executable, shared / "tools" / "closed_loop.py", folder / "network.yaml", folder / "plant.yaml", out]
    subprocess.run(judge, check=True, capture_output=True)
    assert dhinf("verify", out, folder / "network.yaml", folder / "log.csv").code == 0


@pytest.mark.parametrize(("case", "gamma"), [("three", 3.3362), ("mixed4", 12.1285)])
def test_analysis(shared, case, gamma):
    folder = shared / "cases" / case
    assert dhinf("analyze", folder / "network.yaml", folder / "log.csv", "--json").json()["gamma"] == pytest.approx(
        gamma, rel=0.001
    )


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
def test_too_noisy(shared, tmp_path, method):
    folder = shared / "cases" / "too_noisy"
    result = dhinf(
        "synthesize", folder / "network.yaml", folder / "log.csv", "--out", tmp_path / "c.json", "--method", method
    )
    assert result.code == 3 and "the data support no certificate" in result.err and not list(tmp_path.iterdir())


def judged(shared, *arguments):
    """The figures that the independent judge prints."""
    command = [sys.executable, "-B", shared / "tools" / "hidden.py", *arguments]
    printed = subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout
    return [float(word) for word in re.findall(r"\d+\.?\d*(?:e[+-]\d+)?|inf", printed)]


@pytest.mark.parametrize(
    ("log", "sample_time", "allowed"),
    [("tclab/tclab_random_steps_3s.csv", 3, 2), ("tclab/tclab_steps_1s.csv", 1, 1.5), ("house/2019.csv", 900, 1.3)],
)
def test_measured_logs(shared, tmp_path, log, sample_time, allowed):
    log, out, plain = shared / "data" / log, tmp_path / "controller.json", tmp_path / "plain.csv"
    keys = yaml.safe_load(log.with_name("network.yaml").read_text()) | {"sample_time": sample_time}
    network = write_yaml(tmp_path / "n.yaml", keys)
    assert dhinf("synthesize", network, log, "--out", out).code == 0
    assert dhinf("verify", out, network, log).code == 0
    plain.write_text(re.sub(r" \((%|degC)\)", "", log.read_text()))
    judged(shared, "fit", network, plain, tmp_path / "fit")
    radius, gain, gamma, limit = judged(shared, "judge", tmp_path / "fit", out)
    assert radius < 1 and gain < allowed * limit
    assert gain < gamma or json.loads(out.read_text())["premise_refuted"]


def test_the_house_gets_shaped_gains_from_its_draft(shared, tmp_path):
    """Its heaters moved together. With nine integrators, its loop is unstable on a fit to the log's second half."""
    log, network, out = shared / "data" / "house" / "2019.csv", tmp_path / "n.yaml", tmp_path / "controller.json"
    assert dhinf("init", log, "--out", network).code == 0
    for name, keys in yaml.safe_load(network.read_text())["subsystems"].items():
        assert keys["safe_input"] == {f"{name}_Wh": 0}
    assert dhinf("synthesize", network, log, "--out", out).code == 0
    (chosen,) = [one for one in json.loads(out.read_text())["solve"]["attempts"] if one["outcome"] == "chosen"]
    assert chosen["weights"].startswith("shaped")
    assert dhinf("verify", out, network, log).code == 0
    house, (controller, _) = dh.load_network(network), read_controller(out)
    header, *rows = log.read_text().splitlines(keepends=True)
    for half in rows[: len(rows) // 2], rows[len(rows) // 2 :]:
        (tmp_path / "half.csv").write_text("".join([header, *half]))
        assert held_out.judged(house, controller, dh.read_log(house, tmp_path / "half.csv")).radius < 1


@pytest.mark.parametrize("family", ["heaters", "tanks", "arm", "dead_time"])
def test_plants_with_unlogged_states(shared, tmp_path, family):
    out = tmp_path / "controller.json"
    judged(shared, "make", family, 11, tmp_path)
    assert dhinf("synthesize", tmp_path / "network.yaml", tmp_path / "log.csv", "--out", out).code == 0
    radius, gain, gamma, limit = judged(shared, "judge", tmp_path, out)
    assert radius < 1 and limit / 1.01 < gain < min(gamma, 2 * limit)


def test_the_awkward_heater_logs(shared, tmp_path):
    folder = shared / "data" / "tclab"
    text = (folder / "network.yaml").read_text().replace("sample_time: 3", "sample_time: 1")

    def check(file, **keys):
        return dhinf("check", write_yaml(tmp_path / "n.yaml", yaml.safe_load(text) | keys), folder / file)

    assert "598 transitions used" in check("tclab_steps_1s.csv").out
    text = text.replace("Temperature ", "T").replace("Heater ", "Q")
    assert "found no header" in check("tclab_steps_1s_rounded_noheader.csv").err
    assert (
        "1 span a gap"
        in check("tclab_steps_1s_rounded_noheader.csv", log={"header": ["time", "Q1", "Q2", "T1", "T2"]}).out
    )
    refused = check("tclab_nd_step_heater1_only.csv")
    assert refused.code == 3 and "Q1 stays at 50" in refused.err and "Q2 stays at 0" in refused.err


def test_real_bags(shared, tmp_path):
    def check(bag, sample_time, **sources):
        topics = {name: {"topic": topic, "field": field} for name, (topic, field) in sources.items()}
        keys = {"states": [name for name in sources if name != "u"], "inputs": ["u"], "topics": topics}
        network = write_yaml(tmp_path / "n.yaml", {"sample_time": sample_time, "subsystems": {"s": keys}})
        return dhinf("check", network, shared / "data" / "bags" / bag)

    joint = {"q": ("/joint_states", "position[joint_a2]"), "v": ("/joint_states", "velocity[joint_a2]")}
    arm = check("iiwa_effort", 0.02, **joint, u=("/effort_controller/commands", "data[1]"))
    assert arm.code in (0, 3) and "header and receive time disagree" in arm.err and "transitions used" in arm.out
    fleet = check("neato_fleet", 0.1, x=("/robot1/odom", "pose.pose.position.x"), u=("/robot1/cmd_vel", "linear.x"))
    assert fleet.code == 2 and "/robot1/odom is empty" in fleet.err


def drafted_from(shared, tmp_path, bag):
    assert dhinf("init", shared / "cases" / "everyday" / bag, "--out", tmp_path / "network.yaml").code == 0
    return dh.load_network(tmp_path / "network.yaml").sensed.subsystems


def test_odometry_and_a_twist_are_one_vehicle(shared, tmp_path):
    (robot,) = drafted_from(shared, tmp_path, "odometry").values()
    assert robot.keys.states == ["x", "y", "yaw"] and robot.keys.safe_input == {"v": 0, "omega": 0}


def test_an_arrays_entries_are_paired_by_effect(shared, tmp_path):
    found = drafted_from(shared, tmp_path, "reversed_array")
    assert {name: own.keys.topics[own.keys.inputs[0]].field for name, own in found.items()} == {
        "elbow": "data[1]",
        "wrist": "data[0]",
    }


def test_a_controllers_state_is_picked_by_name(shared, tmp_path):
    sources = drafted_from(shared, tmp_path, "controller_states")["wrist"].keys.topics.values()
    assert [source.field for source in sources] == ["feedback.positions[wrist]", "output.effort[wrist]"]
