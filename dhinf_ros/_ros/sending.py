"""Sending a request to some nodes until each has answered it.

A hold passes through here, so this imports little more than a bare rclpy client does.
"""

import json
import time
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from dhinf_ros._errors import BadInput, DhinfError, listing
from dhinf_ros._network.naming import AWAITED, operator_label, topic
from dhinf_ros._ros.calling import operator_node
from dhinf_ros._ros.message_types import SET_POINT, message_class
from dhinf_ros._ros.operator import Operator

_REPEAT_PERIOD = 0.25  # well within the time for which the nodes wait for each other's parts


def hold(names: Sequence[str], ros_arguments: list[str], timeout: float) -> None:
    """Have each of these subsystems end its move as soon as it can be reached. Raises `DhinfError` unless all do."""
    with operator_node(ros_arguments) as node:
        sender = Sender(Operator(node), names, SET_POINT, "set_point")
        sender.deliver({name: message_class(SET_POINT)() for name in names}, [], timeout)


class Sender:
    """For one request, in a message of this `kind` on the topic `what` of each of the subsystems `names`.

    If it `is_awaited`, the nodes report on its move.
    """

    def __init__(
        self, operator: Operator, names: Sequence[str], kind: str, what: str, is_awaited: bool = False
    ) -> None:
        self._operator = operator
        self.token = AWAITED * is_awaited + uuid.uuid4().hex
        self._publishers = {
            name: operator.node.create_publisher(message_class(kind), topic(name, what), 10) for name in names
        }
        self._answers: dict[str, dict[str, Any]] = {}

    def reaches(self, name: str) -> bool:
        """Whether that subsystem's node listens."""
        return bool(self._publishers[name].get_subscription_count())

    def deliver(self, messages: Mapping[str, Any], members: Sequence[str], timeout: float) -> list[str]:
        """Repeat each subsystem's message until it is answered. The `members` take theirs together, or not at all.

        Returns:
            The nodes' remarks.

        Raises:
            BadInput: Nodes that are under control refuse it.
            DhinfError: Other nodes refuse it, or it is not known to have been taken.
        """
        label = operator_label(self.token, members)
        repeat_at = dict.fromkeys(messages, 0.0)

        def is_answered(name: str) -> bool:
            if (report := self._operator.reports.get(name)) and self.token in report.keys.get("answer", ""):
                self._answers[name] = json.loads(report.keys["answer"]) | {"phase": report.keys["phase"]}
            if name not in self._answers and time.monotonic() > repeat_at[name] and self.reaches(name):
                repeat_at[name] = time.monotonic() + _REPEAT_PERIOD
                messages[name].header.frame_id = label
                self._publishers[name].publish(messages[name])
            return name in self._answers

        silent = self._operator.wait_for(messages, is_answered, timeout)
        answers = self._answers.values()
        if refusals := [answer["refusal"] for answer in answers if answer["refusal"] and not answer["is_undecided"]]:
            error = BadInput if all(answer["phase"] == "controlling" for answer in answers) else DhinfError
            outcome = "refused, so nothing moves" if members else "refused"
            raise error(f"{outcome}: {listing(dict.fromkeys(refusals), 3)}")
        if silent:
            raise DhinfError(
                f"{listing(silent)} did not answer within {timeout:g} s, and may or may not have taken it; "
                "check ROS_DOMAIN_ID and the namespace"
            )
        for answer in answers:
            if answer["is_undecided"]:
                raise DhinfError(f"{answer['refusal']}. `dhinf status` shows which set points hold")
        return [answer["remark"] for answer in answers if answer.get("remark")]
