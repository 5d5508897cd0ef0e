"""An operator's request to change a network under control, followed to its end."""

import json
import time
from collections.abc import Callable, Mapping

from std_msgs.msg import String

from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._network.naming import CHANGE_TOPIC
from dhinf_ros._protocol.change.request import ChangeRequest
from dhinf_ros._protocol.status import ChangeStatus
from dhinf_ros._ros.calling import operator_node
from dhinf_ros._ros.loop import RELIABLE
from dhinf_ros._ros.operator import Operator, Report

_REPEAT_PERIOD = 0.5
_REPEATS = 8
_DOING = {
    "exciting": "the subsystems that need new data are excited, under the former controllers",
    "solving": "the nodes solve, and check their new inequalities",
    "armed": "every inequality holds, and the nodes have agreed on a sample",
}


def request_change(request: ChangeRequest, ros_arguments: list[str], timeout: float, say: Callable[[str], None]) -> str:
    """Return the outcome in words, or raise `DhinfError`. `timeout` is the longest silence of any node."""
    names = request.network.names
    message = String(data=json.dumps(request.document()))
    with operator_node(ros_arguments) as node:
        operator = Operator(node)
        reports = operator.reports
        publisher = node.create_publisher(String, CHANGE_TOPIC, RELIABLE)
        # All must get the request at about the same time.
        if operator.wait_for(
            names, lambda name: name in reports and publisher.get_subscription_count() >= len(names), timeout
        ):
            absent = [name for name in names if name not in reports]
            raise DhinfError(
                f"nothing was changed, as no node of {listing(absent or names)} answered within {timeout:g} s. Start "
                "a node that joins with `dhinf up NETWORK --only NAME`, and check ROS_DOMAIN_ID and the namespace"
            )
        began = time.monotonic()
        sent = 0
        untold = dict(_DOING)
        while True:
            if sent < _REPEATS and time.monotonic() >= began + sent * _REPEAT_PERIOD:
                publisher.publish(message)
                sent += 1
            operator.listen()
            answers = _answers_to(request, reports)
            for stage in [answer.stage for answer in answers.values() if answer.stage in untold][:1]:
                say(f"{stage}: {untold.pop(stage)}")
            _raise_any_failure(answers, reports)
            oldest = time.monotonic() - timeout
            if silent := [name for name in names if (reports[name].heard_at if name in answers else began) < oldest]:
                raise DhinfError(f"no news of {listing(silent)} for {timeout:g} s; look at /diagnostics")
            if len(answers) == len(names) and all(answer.stage == "switched" for answer in answers.values()):
                return f"every node has switched: {answers[names[0]].detail}"


def _answers_to(request: ChangeRequest, reports: Mapping[str, Report]) -> dict[str, ChangeStatus]:
    answers = {name: reports[name].status.revision for name in request.network.names}
    return {name: one for name, one in answers.items() if one and one.number == request.terms.number}


def _raise_any_failure(answers: Mapping[str, ChangeStatus], reports: Mapping[str, Report]) -> None:
    for name, answer in answers.items():
        if answer.stage == "abandoned":
            error = DhinfError(f"the change was given up: {answer.detail}")
            error.exit_code = answer.code or 1
            raise error
        if answer.stage == "switched" and (status := reports[name].status).phase != "controlling":
            raise DhinfError(f"{name} switched, but the network then stopped: {status.cause}")
