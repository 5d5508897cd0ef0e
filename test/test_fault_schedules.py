"""Some hundreds of the seeded schedules, and that their rules notice a node whose safeguard is taken away."""

import pytest
from schedules import EVENTS, run_schedules

from dhinf_ros._protocol.drive import Drive
from dhinf_ros._protocol.peers import Peers
from dhinf_ros._protocol.phases import Checking
from dhinf_ros._protocol.twins import Twins

GROUPS = 8
PER_GROUP = 50


@pytest.mark.parametrize("group", range(GROUPS))
def test_every_rule_holds_and_the_network_recovers(group):
    counts, failures = run_schedules(range(group * PER_GROUP, (group + 1) * PER_GROUP))
    assert not failures
    assert set(counts) == {event.__name__ for event in EVENTS}


@pytest.mark.parametrize(
    ("owner", "safeguard", "complaint"),
    [
        (Checking, "still_waits", "was not healthy"),
        (Drive, "make_safe", "is off its safe input"),
        (Peers, "flaw", "has long been unfit"),
        (Twins, "is_twin", "two nodes command"),
    ],
)
def test_the_rules_notice_a_missing_safeguard(monkeypatch, owner, safeguard, complaint):
    monkeypatch.setattr(owner, safeguard, lambda *_: None)
    assert any(complaint in run_schedules([seed])[1].get(seed, "") for seed in range(GROUPS * PER_GROUP))
