import pytest
from world import NAMES, PLANT, network_keys, prepared

import dhinf_ros as dh
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._protocol.settings import Settings
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._ros.record.outcome import Outcome
from dhinf_ros._ros.run import Run
from dhinf_ros._simulation import examples


def test_control_is_announced_again_though_the_news_of_the_stop_between_was_lost(tmp_path, capsys):
    outcome = Outcome(Run(dh.load_network(network_keys()), Settings("hardware"), tmp_path, list(NAMES)))
    for epoch in (1, 1, 2):
        for name in NAMES:
            outcome.note_status(NodeStatus(name, "controlling", "enabled", epoch=epoch))
    assert capsys.readouterr().out.count("controlling") == 2


def test_every_phase_is_announced_though_one_node_is_heard_late(tmp_path, capsys):
    outcome = Outcome(Run(dh.load_network(network_keys()), Settings("lockstep"), tmp_path, list(NAMES)))
    phases = ["collecting", "solving", "armed", "controlling"]
    for name in NAMES:
        assert "collecting" not in capsys.readouterr().out
        for phase in phases:
            outcome.note_status(NodeStatus(name, phase, "enabled", epoch=1))
    assert [line.split("] ")[1].split(":")[0] for line in capsys.readouterr().out.splitlines()] == phases


@pytest.mark.parametrize(
    ("size", "mode", "printed"), [(9, "lockstep", ["2"]), (8, "lockstep", ["1", "2"]), (9, "hardware", ["1", "2"])]
)
def test_a_large_simulation_prints_only_changes_of_a_set_point(tmp_path, capsys, size, mode, printed):
    network = dh.load_network(examples.ring(size)[0])
    outcome = Outcome(Run(network, Settings(mode), tmp_path, list(network.names)))
    for value in (1, 1, 2, 2):
        outcome.note_status(NodeStatus(network.names[0], "collecting", epoch=1, set_point={"x": value}))
    assert [line.split("x = ")[1] for line in capsys.readouterr().out.splitlines() if "set point" in line] == printed


def test_a_replaced_controller_is_kept_under_earlier(tmp_path):
    network, first = prepared("none")
    second = dh.synthesize(network, dh.simulate(network, PLANT, samples=20, seed=1))
    outcome = Outcome(Run(network, Settings("hardware"), tmp_path, list(NAMES)))
    for controller in (first, second, first, second):
        for name in NAMES:
            outcome.note_design(name, NodeDesign.from_controller(controller._record, network, name))
    kept = [dh.load_controller(path).gamma for path in sorted(tmp_path.glob("earlier/*/controller.json"))]
    assert kept == [first.gamma, second.gamma] and first.gamma != second.gamma
    assert dh.load_controller(tmp_path / "controller.json").gamma == second.gamma
