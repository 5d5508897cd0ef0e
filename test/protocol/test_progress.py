"""What a sender makes of the nodes' reports on its move."""

import math
from dataclasses import replace

import pytest

from dhinf_ros._protocol.control.progress import MoveReport, MoveWatch, Tolerance, Tolerances

ON_ITS_WAY = MoveReport("a", "mine", "mine", elapsed=1.0, patience=5.0, wanted={"q": 1.0}, actual={"q": 0.9})
OVER = replace(ON_ITS_WAY, is_over=True, elapsed=2.0)
THERE = replace(OVER, is_settled=True)


def outcome(reports, members="a", **tolerances):
    watch = MoveWatch("mine", members, Tolerances(**tolerances))
    for report in reports:
        watch.note(report)
    return watch.outcome and watch.outcome.kind


@pytest.mark.parametrize(
    ("reports", "kind"),
    [
        ([MoveReport("a", "an earlier one", is_over=True, is_settled=True)], None),
        ([ON_ITS_WAY, OVER], None),
        ([ON_ITS_WAY, THERE], "arrived"),
        ([OVER, replace(OVER, elapsed=7.1)], "missed"),
        ([MoveReport("a", answered="mine", refusal="too fast")], "refused"),
        ([ON_ITS_WAY, replace(THERE, token="a hold")], "interrupted"),
        ([replace(THERE, token="a hold that overtook it")], "interrupted"),
        ([replace(THERE, stopped="a fault")], "interrupted"),
        ([replace(ON_ITS_WAY, remaining=2.0, elapsed=time) for time in (1, 22)], "stuck"),
        ([replace(ON_ITS_WAY, remaining=30.0 - time, elapsed=time) for time in (1, 22)], None),
    ],
)
def test_only_a_move_that_has_arrived_succeeds(reports, kind):
    assert outcome(reports) == kind


def test_every_member_must_arrive():
    assert outcome([THERE], "ab") is None
    assert outcome([THERE, replace(THERE, subsystem="b")], "ab") == "arrived"


def test_stated_tolerances_decide_in_place_of_the_noise():
    assert outcome([OVER], at_the_goal={("a", "q"): Tolerance(0.2)}) == "arrived"
    assert (
        outcome([THERE, replace(THERE, elapsed=2.6)], at_the_goal={("a", "q"): Tolerance(0.05)}, time=0.5) == "missed"
    )
    assert outcome([ON_ITS_WAY], on_the_way={("a", "q"): Tolerance(0.05)}) == "strayed"
    lagging = replace(ON_ITS_WAY, elapsed=1.1, wanted={"q": 1.1})
    assert outcome([ON_ITS_WAY, lagging], on_the_way={("a", "q"): Tolerance(math.inf, 0.5)}) == "strayed"
