"""An operator's requests that wait for the nodes' status: an enable, a redesign, a move or a forecast."""

import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from rclpy.executors import ExternalShutdownException
from std_msgs.msg import String

from dhinf_ros._errors import DhinfError, listing
from dhinf_ros._network.course import TIME, is_trajectory
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import PROGRESS_TOPIC
from dhinf_ros._protocol.control.progress import MoveWatch, Tolerances, report_from
from dhinf_ros._protocol.status import NodeStatus
from dhinf_ros._ros.calling import REPLY_WAIT, first_answer, operator_node
from dhinf_ros._ros.message_types import SET_POINT, TRAJECTORY, message_class
from dhinf_ros._ros.operator import Operator
from dhinf_ros._ros.sending import Sender

Table = Mapping[str, Any]
"""Set points by output, or lists of times and of outputs."""

_NOTICE = 1.0  # seconds, in which the nodes agree on a trajectory before it starts


def call(network: Network, command: str, ros_arguments: list[str], timeout: float) -> tuple[str, list[str]]:
    """Return the network's answer and its nodes' warnings, or raise `DhinfError` with its refusal."""
    reply_wait = REPLY_WAIT + network.keys.runtime.enable_timeout
    with operator_node(ros_arguments) as node:
        operator = Operator(node)
        answer = first_answer(node, network.names, command, timeout, reply_wait)
        # Each topic is discovered apart, so on a busy machine a service may answer long before any status comes.
        unheard = operator.wait_for(network.names, operator.reports.get, min(timeout, reply_wait))
    warnings = [f"{name}: {text}" for name, report in operator.reports.items() for text in report.status.warnings]
    if unheard:
        warnings.append(f"no status of {listing(unheard)} came, so any warning there is not shown here")
    return answer, warnings


class Taken(NamedTuple):
    """Of a request that all have taken: a trajectory's `start` on the nodes' clock, and their `remarks`."""

    start: float
    remarks: list[str]


def ask(
    parts: Mapping[str, Table], ros_arguments: list[str], timeout: float, say: Callable[[Taken], None], waits: bool
) -> MoveWatch | None:
    """Send each subsystem its part, and `say` when all have taken theirs. If one refuses, none takes its part.

    Returns:
        If it `waits` for the end of the move, how that went.
    """
    moves = any(map(is_trajectory, parts.values()))
    kind, what = (TRAJECTORY, "trajectory") if moves else (SET_POINT, "set_point")
    with operator_node(ros_arguments) as node:
        operator = Operator(node)
        sender = Sender(operator, list(parts), kind, what, waits)
        follower = _Follower(operator, MoveWatch(sender.token, list(parts), Tolerances())) if waits else None
        _await_nodes(operator, sender, parts, timeout)
        # An enable returns a moment before control starts.
        operator.wait_for(parts, lambda name: not _is_about_to_control(operator.reports[name].status), timeout)
        start = operator.clock + _NOTICE
        messages = {name: _trajectory(part, start) if moves else _set_point(part) for name, part in parts.items()}
        say(Taken(start, sender.deliver(messages, list(parts), timeout)))
        return follower.to_the_end(parts, timeout) if follower else None


class _Follower:
    """Gives the nodes' reports to a `watch`."""

    def __init__(self, operator: Operator, watch: MoveWatch) -> None:
        self._operator = operator
        self._watch = watch
        self._heard_at: dict[str, float] = {}
        operator.node.create_subscription(String, PROGRESS_TOPIC, self._note, 100)

    def _note(self, message: String) -> None:
        if report := report_from(message.data):
            self._heard_at[report.subsystem] = time.monotonic()
            self._watch.note(report)

    def to_the_end(self, names: Collection[str], timeout: float) -> MoveWatch:
        """Raises `DhinfError` if one of these subsystems is silent for `timeout` seconds."""
        self._heard_at = dict.fromkeys(names, time.monotonic())
        while not self._watch.outcome:
            try:
                self._operator.listen()
            except ExternalShutdownException:  # rclpy's answer to Ctrl-C
                raise KeyboardInterrupt from None
            if silent := [name for name in names if time.monotonic() > self._heard_at[name] + timeout]:
                raise DhinfError(
                    f"{listing(silent)} has not reported for {timeout:g} s, so the move's end is not known"
                )
        return self._watch


def tell(forecasts: Mapping[str, Table], ros_arguments: list[str], timeout: float) -> None:
    """Send each subsystem its forecast, whose times are seconds from this call, and wait until all have taken it."""
    called_at = time.monotonic()
    with operator_node(ros_arguments) as node:
        operator = Operator(node)
        sender = Sender(operator, list(forecasts), TRAJECTORY, "forecast")
        _await_nodes(operator, sender, forecasts, timeout)
        start = max(operator.clock - (time.monotonic() - called_at), 0)
        sender.deliver({name: _trajectory(table, start) for name, table in forecasts.items()}, [], timeout)


def _await_nodes(operator: Operator, sender: Sender, names: Collection[str], timeout: float) -> None:
    if absent := operator.wait_for(names, lambda name: sender.reaches(name) and name in operator.reports, timeout):
        raise DhinfError(
            f"nothing was sent, as no node of {listing(absent)} answered within {timeout:g} s; "
            "check ROS_DOMAIN_ID and the namespace"
        )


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
