"""Some hundreds of the seeded schedules, and that their rules notice a node whose safeguard is taken away."""

import re
from dataclasses import replace

import pytest
from schedules import CHANGES, EVENTS, run_schedules
from world import PEER_TIMEOUT, World

from dhinf_ros._controller.runtime.reference.goal import Goal
from dhinf_ros._protocol.control.drive import Drive
from dhinf_ros._protocol.control.intake import Intake
from dhinf_ros._protocol.node import SubsystemNode
from dhinf_ros._protocol.phases import mission
from dhinf_ros._protocol.phases.before_control import Checking
from dhinf_ros._protocol.transport.peers import Peers
from dhinf_ros._protocol.transport.twins import Twins

GROUPS = 4
PER_GROUP = 100


@pytest.mark.parametrize("group", range(GROUPS))
def test_every_rule_holds_and_the_network_recovers(group):
    counts, failures = run_schedules(range(group * PER_GROUP, (group + 1) * PER_GROUP))
    assert not failures
    assert set(counts) == {event.__name__ for event in EVENTS + CHANGES}


@pytest.mark.parametrize(
    ("owner", "safeguard", "complaint", "first_seed"),
    [
        (Checking, "still_waits", "was not healthy", 0),
        (Drive, "make_safe", "is off its safe input", 0),
        (Peers, "flaw", "has long been unfit", 121),
        (Goal, "expire", "went back to a trajectory|moved unasked", 0),
        (SubsystemNode, "_obstacle_to", "while it was stopped", 0),
    ],
)
def test_the_rules_notice_a_missing_safeguard(monkeypatch, owner, safeguard, complaint, first_seed):
    """Where few schedules show it, `first_seed` is one that does, which spares a long search."""
    monkeypatch.setattr(owner, safeguard, lambda *_: None)
    seeds = range(first_seed, GROUPS * PER_GROUP)
    assert any(re.search(complaint, run_schedules([seed])[1].get(seed, "")) for seed in seeds)


def test_the_rules_notice_nodes_that_take_their_parts_alone(monkeypatch):
    take = Intake.take
    monkeypatch.setattr(Intake, "take", lambda self, request: take(self, replace(request, members=())))
    world = World(deployed=True).enabled()
    world.send({"a": {"x": 1.0}, "c": {"x": 1000.0}})
    with pytest.raises(pytest.fail.Exception, match="taken in part"):
        world.run(1)


def test_the_rules_notice_an_enable_that_starts_an_experiment(monkeypatch):
    monkeypatch.setattr(mission, "design_to_resume", lambda core: core.site.barrier())
    with pytest.raises(pytest.fail.Exception, match="is excited on an enable"):
        World(deployed=True).enabled()


def test_the_rules_notice_two_nodes_on_one_actuator(monkeypatch):
    def replace_a_node_that_its_peers_cannot_hear():
        world = World(deployed=True).enabled()
        send = world.hosts["c"].send
        world.hosts["c"].send = lambda name, message: name == "c" and send(name, message)
        world.launch("c", dict(world.saved))
        world.run(2 * PEER_TIMEOUT)
        world.operator("enable")
        world.run(3)

    replace_a_node_that_its_peers_cannot_hear()
    monkeypatch.setattr(Twins, "is_twin", lambda *_: False)
    with pytest.raises(pytest.fail.Exception, match="two nodes command c"):
        replace_a_node_that_its_peers_cannot_hear()
