"""The alarms and faults of a recorded run."""

from itertools import zip_longest
from typing import NamedTuple

from dhinf_ros._network.naming import token
from dhinf_ros._replay.recorded_run import RecordedRun
from dhinf_ros._replay.statuses import Status

_UNNAMED = "new data contradict the consistency set"


class Alarm(NamedTuple):
    """A monitor found its plant changed. It `voids` the newest controller's certificate, or else an earlier one's."""

    subsystem: str
    cause: str
    voids: bool


class Fault(NamedTuple):
    """The nodes stopped, with this exit `code`. It `ended` the run unless another order came after it."""

    cause: str
    code: int
    ended: bool


def alarms_of(run: RecordedRun, statuses: list[Status]) -> list[Alarm]:
    """Also those that an operator has cleared since."""
    alarms = []
    for name in run.network.names:
        designs = run.recording.controllers.get(token(name), [])
        marked = [design for design in designs if design.get("void")]
        alarms += [Alarm(name, design["void"], design["claim"] == designs[-1]["claim"]) for design in marked]
    # A status tells of an alarm too, where the marked design is not in the bag.
    named = {(alarm.subsystem, alarm.voids) for alarm in alarms}
    raised = [
        (one.subsystem, one.epoch >= run.first_epoch) for one in statuses if one.void and one.phase == "controlling"
    ]
    alarms += [Alarm(name, _UNNAMED, voids) for name, voids in raised if (name, voids) not in named]
    return list(dict.fromkeys(alarms))


def faults_of(statuses: list[Status]) -> list[Fault]:
    """In the order of time. An alarm that stopped the nodes is among them."""
    orders = sorted({status.epoch: status for status in statuses}.values(), key=lambda status: status.epoch)
    return [
        Fault(order.cause, order.code, ended=following is None)
        for order, following in zip_longest(orders, orders[1:])
        if order.code and not (following and following.code)  # of the nodes that fail at once, the last one's counts
    ]
