"""An operator's set points, trajectories and holds, and the nodes' answers to them."""

import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from dhinf_ros._errors import BadInput, DhinfError, listing
from dhinf_ros._network.course import TIME, is_trajectory
from dhinf_ros._network.naming import topic
from dhinf_ros._protocol.control.request import Answer
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.node.requests import SET_POINT, TRAJECTORY, label_of
from dhinf_ros._ros.operator import Operator

Table = Mapping[str, Any]
"""Set points by output, or lists of times and of outputs."""

_NOTICE = 1.0  # seconds, in which the nodes agree on a trajectory before it starts
_REPEAT_PERIOD = 0.25  # well within the time for which the nodes wait for each other's parts


def ask(operator: Operator, parts: Mapping[str, Table], timeout: float) -> float:
    """Send each subsystem its part, and wait until all have taken theirs. If one refuses, none takes its part.

    Returns:
        The time on the nodes' clock at which a trajectory starts, in seconds.
    """
    moves = any(map(is_trajectory, parts.values()))
    sender = _Sender(operator, list(parts), *((TRAJECTORY, "trajectory") if moves else (SET_POINT, "set_point")))
    if absent := sender.wait_for(lambda name: sender.reaches(name) and name in operator.statuses, timeout):
        raise DhinfError(
            f"nothing was sent, as no node of {listing(absent)} answered within {timeout:g} s; "
            "check ROS_DOMAIN_ID and the namespace"
        )
    # An enable returns a moment before control starts.
    sender.wait_for(lambda name: not _is_about_to_control(operator.statuses[name]), timeout)
    start = operator.clock + _NOTICE
    messages = {name: _trajectory(part, start) if moves else _set_point(part) for name, part in parts.items()}
    sender.deliver(messages, list(parts), timeout)
    return start


def hold(operator: Operator, names: list[str], timeout: float) -> None:
    """Have each of these subsystems end its move, as soon as it can be reached, and wait until all have."""
    sender = _Sender(operator, names, SET_POINT, "set_point")
    sender.deliver({name: _set_point({}) for name in names}, [], timeout)


class _Sender:
    """Publishes messages of this `kind` on each subsystem's topic `what`."""

    def __init__(self, operator: Operator, names: list[str], kind: str, what: str) -> None:
        self._operator = operator
        self._publishers = {
            name: operator.node.create_publisher(message_class(kind), topic(name, what), 10) for name in names
        }

    def reaches(self, name: str) -> bool:
        return bool(self._publishers[name].get_subscription_count())

    def wait_for(self, is_ready: Callable[[str], object], timeout: float) -> list[str]:
        """Return the subsystems that are not ready within `timeout`."""
        deadline = time.monotonic() + timeout
        while (absent := [name for name in self._publishers if not is_ready(name)]) and time.monotonic() < deadline:
            self._operator.listen()
        return absent

    def deliver(self, messages: Mapping[str, Any], members: list[str], timeout: float) -> None:
        """Repeat each message until it is answered. `members` take theirs together. Raises unless all are taken."""
        token, statuses = uuid.uuid4().hex, self._operator.statuses
        label = label_of(token, members)
        answers: dict[str, Answer] = {}
        repeat_at = dict.fromkeys(messages, 0.0)

        def is_answered(name: str) -> bool:
            status = statuses.get(name)
            if status and status.answer and status.answer.token == token:
                answers[name] = status.answer
            if name not in answers and self.reaches(name) and time.monotonic() > repeat_at[name]:
                repeat_at[name] = time.monotonic() + _REPEAT_PERIOD
                messages[name].header.frame_id = label
                self._publishers[name].publish(messages[name])
            return name in answers

        silent = self.wait_for(is_answered, timeout)
        refused = [name for name, answer in answers.items() if answer.refusal and not answer.is_undecided]
        if refused:
            reasons = "; ".join(dict.fromkeys(answers[name].refusal for name in refused))
            is_at_work = all(statuses[name].phase == "controlling" for name in answers)
            raise (BadInput if is_at_work else DhinfError)(f"refused{', so nothing moves' * bool(members)}: {reasons}")
        if silent:
            raise DhinfError(
                f"{listing(silent)} did not answer within {timeout:g} s, and may or may not have taken it; "
                "check ROS_DOMAIN_ID and the namespace"
            )
        for answer in answers.values():
            if answer.is_undecided:
                raise DhinfError(f"{answer.refusal}. `dhinf status` shows which set points hold")


def _is_about_to_control(status: NodeStatus) -> bool:
    return status.phase == "armed" or (status.phase == "solving" and status.verdict is not None and not status.stage)


def _set_point(part: Table) -> Any:
    return message_class(SET_POINT)(name=list(part), position=list(part.values()))


def _trajectory(part: Table, start: float) -> Any:
    message = message_class(TRAJECTORY)(joint_names=[name for name in part if name != TIME])
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(start * 1e9), 10**9)
    for place, seconds in enumerate(part[TIME]):
        point = message_class(f"{TRAJECTORY}Point")(positions=[part[name][place] for name in message.joint_names])
        point.time_from_start.sec, point.time_from_start.nanosec = divmod(round(seconds * 1e9), 10**9)
        message.points.append(point)
    return message
