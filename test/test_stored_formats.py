"""What a release wrote must open in every later one. Never regenerate the files in format1/."""

import json

import pytest
from commands import ROOT, dhinf

import dhinf_ros as dh

STORED = ROOT / "test" / "format1"


def test_the_controller_verifies_against_its_network_and_bag():
    assert dhinf("verify", STORED / "controller.json", STORED / "network.yaml", STORED / "bag").code == 0
    controller = dh.load_controller(STORED / "controller.json")
    assert abs(controller.closed_loop(STORED / "plant.yaml").poles()).max() < 1


def test_the_run_replays(tmp_path):
    replayed = dhinf("replay", STORED / "bag", "--json", "--report", tmp_path / "report.html").json()
    assert replayed["gamma"] == json.loads((STORED / "controller.json").read_text())["gamma"]
    assert replayed["gamma_again"] == pytest.approx(replayed["gamma"], rel=0.005)
    assert replayed["steps"] == 6 and replayed["input_error"] < 1e-12
