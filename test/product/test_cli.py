import json
import re
import subprocess
import sys

import numpy as np
import pytest
from commands import CONFIG, dhinf, example_arguments, write_yaml

import dhinf_ros as dh
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._simulation import examples

DEMO = CONFIG / "demo" / "network.yaml"


def files(tmp_path, network, plant, log=None, **options):
    write_csv(log or dh.simulate(network, plant, **options), network["sample_time"], tmp_path / "log.csv")
    return write_yaml(tmp_path / "network.yaml", network), tmp_path / "log.csv"


def test_simulate_synthesize_verify(tmp_path):
    log, other, out = tmp_path / "log.csv", tmp_path / "other.csv", tmp_path / "new" / "controller.json"
    assert dhinf("simulate", *example_arguments("demo"), "--out", log).code == 0
    result = dhinf("synthesize", DEMO, log, "--out", out)
    file = json.loads(out.read_text())
    assert f"gamma = {file['gamma']}" in result.out and "200 transitions used" in result.out
    assert (file["format"], file["method"], file["guarantee"], file["sample_time"]) == (
        4,
        "dynamic",
        "deterministic",
        0.1,
    )
    assert [file["subsystems"]["left"][key] for key in ("order", "sends", "receives")] == [
        2,
        [["middle", 3]],
        [["middle", 3]],
    ]
    assert dhinf("verify", out).code == dhinf("verify", out, DEMO, log).code == 0

    dhinf("simulate", *example_arguments("demo"), "--out", other, "--seed", 1, "--samples", 30)
    assert "does not hold for this log" in dhinf("verify", out, DEMO, other).err
    assert dhinf("verify", out, CONFIG / "ring25" / "network.yaml").code == 3
    (tmp_path / "heavier.yaml").write_text(DEMO.read_text().replace("force: 0.1", "force: 0.2"))
    assert "differs in its weights" in dhinf("verify", out, tmp_path / "heavier.yaml").err
    file["subsystems"]["left"]["theta"][-1][0] += 5
    out.write_text(json.dumps(file))
    assert dhinf("verify", out).code == 3


def test_bad_input_exits_2_and_loses_nothing(tmp_path):
    network, log = files(tmp_path, *examples.ring(2))
    out, before = tmp_path / "controller.json", log.read_text()
    out.write_text("an earlier controller")
    for arguments in (
        ["synthesize", network, tmp_path / "absent.csv", "--out", out],
        ["synthesize", log, log, "--out", out],
        ["synthesize", network, network, "--out", out],
        ["synthesize", network, log, "--out", log],
        ["synthesize", network, log, "--out", tmp_path],
        ["synthesize", network, log, "--out", log / "below_a_file.json"],
        ["synthesize", network, tmp_path, "--out", out],
        ["synthesize", network, log, "--out", out, "--alpha", "big"],
        ["simulate", network, "--plant", CONFIG / "demo" / "plant.yaml", "--out", out],
        ["verify", out],
        ["replay", log],
        ["example", "masses", "--out", tmp_path],
        ["analyze", network, log, "--supply", "passive"],
        ["up", network, "--out", tmp_path / "run"],
        ["up", *example_arguments("demo"), "--out", tmp_path / "run", "--only", "left"],
        ["up", *example_arguments("demo"), "--out", tmp_path / "run", "--loss", "2"],
    ):
        result = dhinf(*arguments)
        assert result.code == 2 and "rror: " in result.err, arguments
    assert (out.read_text(), log.read_text()) == ("an earlier controller", before) and not (tmp_path / "run").exists()


def test_help_and_a_subsystem_node_import_nothing_heavy():
    code = """
import importlib.util, sys
from dhinf_ros._cli.main import dhinf
dhinf(["--help"], standalone_mode=False)
assert "numpy" not in sys.modules
import dhinf_ros._api, dhinf_ros._protocol.node
assert "rclpy" not in sys.modules
if importlib.util.find_spec("rclpy"):
    import dhinf_ros._ros.node.subsystem
assert not {"cvxpy", "matplotlib", "control", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_analyze_and_benchmark(tmp_path):
    network, log = files(tmp_path, *examples.three(0.01))
    assert 2.8836 < dhinf("analyze", network, log, "--json").json()["gamma"] < 3.1
    assert (
        "dissipative"
        in dhinf("analyze", network, log, "--supply", write_yaml(tmp_path / "s.yaml", {"Q": 12, "R": -1})).out
    )
    assert "for the given model" in dhinf("benchmark", *example_arguments("three")).out


def blocked():
    network, plant = examples.masses()
    network["noise"]["bound"] = 0.05
    return network, plant


@pytest.mark.parametrize("remedy", ["excitation", "noise"])
@pytest.mark.parametrize("kind", ["masses", "ring"])
def test_the_advice_once_followed_gives_a_certificate(tmp_path, remedy, kind):
    network, plant = blocked()
    if kind == "ring":
        network, plant = examples.ring(5, sigma=0.3)
        network["subsystems"]["s3"]["excitation"] = {"kind": "gaussian", "amplitude": 0.05}
    out = tmp_path / "controller.json"
    refused = dhinf("synthesize", *files(tmp_path, network, plant), "--out", out)
    assert refused.code == 3 and not out.exists()
    assert kind == "masses" or "s3" in re.search("blocked at (.*)", refused.err)[1]
    factor = int(re.search(r"(\d+) times the excitation", refused.err)[1])
    if remedy == "noise":
        network["noise"]["bound"] /= factor
    for keys in network["subsystems"].values() if remedy == "excitation" else ():
        keys.setdefault("excitation", {"kind": "gaussian", "amplitude": 1})["amplitude"] *= factor
    assert dhinf("synthesize", *files(tmp_path, network, plant, seed=1), "--out", out).code == 0


def test_the_advice_of_a_longer_sample_time(tmp_path):
    keys = {"states": ["x"], "inputs": ["u"], "excitation": {"kind": "binary", "amplitude": 1, "bandwidth": 0.5 / 16}}
    network = {"sample_time": 1, "noise": {"model": "energy", "bound": 0.05}, "subsystems": {"s": keys}}
    plant = {"s": {"A": {"s": 0.99}, "B": 0.02, "noise": {"bound": 0, "sensor_error": 0.02}}}
    path, log = files(tmp_path, network, plant, samples=800)
    refused = dhinf("check", path, log)
    network["sample_time"] = float(re.search(r"`sample_time: (\d+)`", refused.err)[1])
    assert refused.code == 3 and dhinf("check", write_yaml(path, network), log).code == 0


def test_no_advice_is_promised_for_a_plant_that_cannot_be_stabilised(tmp_path):
    network, plant = examples.ring(2, sigma=0.01)
    network["subsystems"]["s1"]["inputs"] = []
    plant["s1"] = {"A": {"s1": 1.05}}
    assert "will not do" in dhinf("check", *files(tmp_path, network, plant, samples=60)).err


def findings(tmp_path, network, plant, log=None):
    result = dhinf("check", *files(tmp_path, network | {"noise": {"model": "estimate"}}, plant, log), "--json")
    return json.loads(result.out)["subsystems"]


def test_check_is_quiet_on_a_good_log_and_finds_the_noise_bound(tmp_path):
    network, plant = examples.ring(4, sigma=0.1)
    for found in findings(tmp_path, network, plant, dh.simulate(network, plant, samples=400, seed=1)).values():
        assert not found["findings"] and not found["blocker"]
        assert 0.095 < found["smallest_bounds"]["per_sample"] <= 0.1001
        assert found["smallest_bounds"]["energy"] == pytest.approx(0.1 / 3**0.5, rel=0.1)


def test_check_finds_a_missing_neighbour(tmp_path):
    network, plant = examples.ring(5)
    plant["s1"]["A"]["s3"] = [[0.2]]
    found = findings(tmp_path, network, plant)
    assert any("states of s3, which is not a neighbour" in line for line in found["s1"]["findings"])
    assert not found["s2"]["findings"]


@pytest.mark.parametrize(("shift", "advice"), [(-1, "input_delay: 1"), (1, "shift the column up")])
def test_check_finds_a_shifted_input(tmp_path, shift, advice):
    network, plant = examples.ring(3)
    log = dh.simulate(network, plant)
    log.values[1] = np.roll(log.values[1], shift)
    assert any(advice in line for line in findings(tmp_path, network, plant, log)["s1"]["findings"])


def test_check_names_what_is_unexcited(tmp_path):
    network, plant = examples.ring(4)
    log = dh.simulate(network, plant)
    log.values[1], log.values[5] = 3.0, log.values[4] + 1e-3 * log.values[5]
    found = findings(tmp_path, network, plant, log)
    assert (
        "s1/u stays at 3" in found["s1"]["blocker"] and "s3/x, s3/u nearly move together" in found["s3"]["findings"][0]
    )


def test_a_statistical_guarantee_is_worded_as_one(tmp_path):
    network, plant = examples.ring(2)
    network["noise"], out = {"model": "estimate"}, tmp_path / "controller.json"
    network["memory"] = 0
    plant["s1"]["noise"] = {"correlation": 0.8, "bound": 0.1}
    result = dhinf("synthesize", *files(tmp_path, network, plant), "--out", out)
    assert "statistical guarantee" in result.out and "not white" in result.err and "was widened" in result.err
    assert json.loads(out.read_text())["guarantee"] == "statistical" and not dh.load_controller(out).premise_refuted


def test_a_refuted_premise_is_said_and_never_run_unasked(tmp_path):
    network, plant = examples.ring(1)
    plant["s1"] = {"A": {"s1": 0.9}, "B": 0.05, "noise": {"kind": "gaussian", "correlation": 0.9, "bound": 0.3}}
    network["noise"], out = {"model": "estimate"}, tmp_path / "controller.json"
    path, log = files(tmp_path, network, plant, seed=6)
    result = dhinf("synthesize", path, log, "--out", out)
    assert "fitted models only" in result.out and "no confidence level is claimed" in result.err
    assert dh.load_controller(out).premise_refuted and dhinf("verify", out, path, log).code == 0
    refused = dhinf(
        "up",
        path,
        "--plant",
        write_yaml(tmp_path / "plant.yaml", plant),
        "--controller",
        out,
        "--out",
        tmp_path / "run",
    )
    assert refused.code == 3 and "correlated: ignore" in refused.err
    network["noise"]["correlated"] = "widen"
    assert dhinf("synthesize", write_yaml(path, network), log, "--out", out).code == 3


def test_the_report_is_offline_and_keeps_names_as_text(tmp_path):
    name, signal = "<script>alert(1)</script>", "_$\\frac{&</text>$"
    network = {"sample_time": 1, "subsystems": {name: {"states": [signal], "inputs": ["\u6696\u623f"]}}}
    path, log = files(tmp_path, network, {name: {"A": {name: 0.5}, "B": 1}})
    assert dhinf("synthesize", path, log, "--out", tmp_path / "c.json", "--report").code == 0
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "_$\\frac{&amp;&lt;/text&gt;$" in page
    assert page.count("<svg") == 8 and not re.search(r"(src|href)=\"[^#]", page)


def test_a_refusal_has_a_report_too(tmp_path):
    result = dhinf(
        "synthesize", *files(tmp_path, *blocked()), "--out", tmp_path / "c.json", "--report", tmp_path / "r.html"
    )
    assert result.code == 3 and "times the excitation" in (tmp_path / "r.html").read_text()


def test_paper(tmp_path):
    result = dhinf("paper", "--out", tmp_path, "--seeds", 1)
    first, second = json.loads((tmp_path / "results.json").read_text()).values()
    assert "2.8836" in result.out and (tmp_path / "example2.png").stat().st_size > 10_000
    assert len(first["lumped"]) == 11 and all(
        gamma > 2.8836 for column in first.values() for (gamma,) in column.values()
    )
    assert second["model-based"]["0.05"] == [pytest.approx(1, abs=0.002)]
    assert second["paper, alpha 1"]["0.05"] == [pytest.approx(1.10, abs=0.03)]
    assert second["paper, alpha 1"]["0.4"] == [None]
    assert second["one-hop, per_sample"]["0.4"] < second["one-hop"]["0.4"] < second["paper, best alpha"]["0.4"]
