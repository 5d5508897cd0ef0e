from world import NAMES, network_keys

import dhinf_ros as dh
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._ros.outcome import Outcome
from dhinf_ros._ros.run import Run


def test_control_is_announced_again_though_the_news_of_the_stop_between_was_lost(tmp_path, capsys):
    outcome = Outcome(Run(dh.load_network(network_keys()), Settings("hardware"), tmp_path, list(NAMES)))
    status = {
        "phase": "controlling",
        "cause": "enabled",
        "code": 0,
        "saturated": 0,
        "void": False,
        "warnings": [],
        "set_point": {},
    }
    for epoch in (1, 1, 2):
        for name in NAMES:
            outcome.note_status(status | {"subsystem": name, "epoch": epoch})
    assert capsys.readouterr().out.count("controlling") == 2


def test_every_phase_is_announced_though_one_node_is_heard_late(tmp_path, capsys):
    outcome = Outcome(Run(dh.load_network(network_keys()), Settings("lockstep"), tmp_path, list(NAMES)))
    status = {"epoch": 1, "cause": "enabled", "code": 0, "saturated": 0, "void": False, "warnings": [], "set_point": {}}
    phases = ["collecting", "solving", "armed", "controlling"]
    for name in NAMES:
        assert "collecting" not in capsys.readouterr().out
        for phase in phases:
            outcome.note_status(status | {"subsystem": name, "phase": phase})
    assert [line.split("] ")[1].split(":")[0] for line in capsys.readouterr().out.splitlines()] == phases
