"""What a release wrote must open in every later one. Never regenerate the files in the format folders."""

import json

from commands import ROOT, dhinf

import dhinf_ros as dh

STORED = ROOT / "test" / "format1"
WITH_MEMORY = ROOT / "test" / "format2"
LOSSY = ROOT / "test" / "format2_lossy"
WITH_BASIS = ROOT / "test" / "format3"
SCHEDULED = ROOT / "test" / "format4"


def test_the_controller_verifies_against_its_network_and_bag():
    assert dhinf("verify", STORED / "controller.json", STORED / "network.yaml", STORED / "bag").code == 0
    controller = dh.load_controller(STORED / "controller.json")
    assert abs(controller.closed_loop(STORED / "plant.yaml").poles()).max() < 1


def test_the_run_replays(tmp_path):
    replayed = dhinf("replay", STORED / "bag", "--json", "--report", tmp_path / "report.html").json()
    assert replayed["gamma"] == json.loads((STORED / "controller.json").read_text())["gamma"]
    assert replayed["verified_on_log"]
    assert replayed["steps"] == 6 and replayed["input_error"] < 1e-12


def test_the_controller_with_memory_and_a_margin_verifies():
    network, path = WITH_MEMORY / "network.yaml", WITH_MEMORY / "controller.json"
    assert dhinf("verify", path, network, WITH_MEMORY / "bag").code == 0
    controller = dh.load_controller(path)
    assert controller.gamma < controller.gamma_margin
    assert abs(controller.closed_loop(WITH_MEMORY / "plant.yaml").poles()).max() < 1


def test_the_run_with_a_set_point_change_replays(tmp_path):
    replayed = dhinf("replay", WITH_MEMORY / "bag", "--json", "--report", tmp_path / "report.html").json()
    assert replayed["gamma"] == json.loads((WITH_MEMORY / "controller.json").read_text())["gamma"]
    assert replayed["verified_on_log"] and replayed["steps"] == 50 and replayed["input_error"] < 1e-9


def test_the_tuned_run_with_lost_messages_replays(tmp_path):
    replayed = dhinf("replay", LOSSY / "bag", "--json", "--report", tmp_path / "report.html").json()
    assert replayed["verified_on_log"] and replayed["gamma"] <= replayed["gamma_lossy"]
    assert (replayed["steps_rerun"], replayed["missed"]) == (30, 9) and replayed["input_error"] < 1e-9


def test_the_run_with_a_basis_replays(tmp_path):
    replayed = dhinf("replay", WITH_BASIS / "bag", "--json", "--report", tmp_path / "report.html").json()
    assert replayed["verified_on_log"] and replayed["steps_rerun"] == 12 and replayed["input_error"] < 1e-12


def test_the_controller_with_a_schedule_verifies_and_its_run_replays(tmp_path):
    assert dhinf("verify", SCHEDULED / "controller.json", SCHEDULED / "network.yaml", SCHEDULED / "bag").code == 0
    replayed = dhinf("replay", SCHEDULED / "bag", "--json", "--report", tmp_path / "report.html").json()
    assert replayed["verified_on_log"] and replayed["steps_rerun"] == 60 and replayed["input_error"] < 1e-9


def test_the_controller_with_a_basis_verifies_only_under_the_bound_that_it_was_designed_for(tmp_path):
    network, path = WITH_BASIS / "network.yaml", WITH_BASIS / "controller.json"
    assert dhinf("verify", path, network).code == 0
    (tmp_path / "wider.yaml").write_text(network.read_text().replace("Rw: 0.25", "Rw: 0.2500001"))
    assert "a smaller Rw" in dhinf("verify", path, tmp_path / "wider.yaml").err


def test_the_controller_with_a_map_and_a_flaw_runs_its_inverse():
    controller = dh.load_controller(WITH_BASIS / "screened.json")
    assert [warning.split()[1] for warning in controller.warnings] == ["left", "the"]
    runner = controller.runner(WITH_BASIS / "screened.yaml")
    commands = [runner.step({"n0": {"y0": 0.05}})["n0"]["u0"] for _ in range(30)]
    assert not any(-0.28 < command < 0.28 for command in commands)


def test_the_controller_of_a_group_verifies_and_holds_its_set_point():
    network, path = WITH_BASIS / "grouped.yaml", WITH_BASIS / "grouped.json"
    assert dhinf("verify", path, network).code == 0
    commands = dh.load_controller(path).runner(network).step({"n0": {"x": 0.0}, "n1": {"x": 0.0}})
    assert abs(commands["n0"]["u"]) < 0.1


def test_the_controller_of_two_vehicles_verifies_and_slows_one_behind_the_other():
    network, path = WITH_BASIS / "vehicles.yaml", WITH_BASIS / "vehicles.json"
    assert dhinf("verify", path, network).code == 0
    speeds = {}
    for leaders_step in (0.01, 0.0):
        runner, start = dh.load_controller(path).runner(network), {"x": -1.0, "y": 0.0, "yaw": 0.0}
        runner.follow({name: {"time": [0, 10], "x": [-1, 0], "y": [0, 0]} for name in ("robot1", "robot2")})
        for sample in range(12):
            leader, follower = ({"x": step * sample - 1} for step in (leaders_step, 0.01))
            speeds[leaders_step] = runner.step({"robot1": start | leader, "robot2": start | follower})["robot2"]["v"]
    assert speeds[0.0] < speeds[0.01] - 0.05
