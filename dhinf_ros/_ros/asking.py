"""An operator's set points and trajectories, and the nodes' answers to them."""

import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from dhinf_ros._errors import BadInput, DhinfError, listing
from dhinf_ros._network.course import TIME
from dhinf_ros._network.naming import topic
from dhinf_ros._protocol.control.set_point import Wish, is_trajectory
from dhinf_ros._ros.message_types import message_class
from dhinf_ros._ros.node.wishes import TRAJECTORY
from dhinf_ros._ros.operator import Operator

_JOINTS = "sensor_msgs/msg/JointState"
_NOTICE = 1.0  # seconds, in which every node gets a trajectory before it starts
_REPEAT_PERIOD = 2.0


def ask(operator: Operator, wishes: Mapping[str, Wish], timeout: float) -> float:
    """Wait until each of these subsystems has accepted its wish. Raises `BadInput` if one refuses.

    Returns the time on the nodes' clock at which a trajectory starts, in seconds.
    """
    moves = any(map(is_trajectory, wishes.values()))
    kind, what = (TRAJECTORY, "trajectory") if moves else (_JOINTS, "set_point")
    publishers = {name: operator.node.create_publisher(message_class(kind), topic(name, what), 10) for name in wishes}

    def wait_for(
        is_ready: Callable[[str], object], complaint: str, meanwhile: Callable[[], None] = lambda: None
    ) -> None:
        deadline = time.monotonic() + timeout
        while absent := [name for name in wishes if not is_ready(name)]:
            if time.monotonic() > deadline:
                raise DhinfError(complaint.format(listing(absent)))
            meanwhile()
            operator.listen()

    wait_for(
        lambda name: name in operator.statuses and publishers[name].get_subscription_count(),
        f"nothing was sent, as no node of {{}} answered within {timeout:g} s; check ROS_DOMAIN_ID and the namespace",
    )
    token, sent_at = uuid.uuid4().hex, dict.fromkeys(wishes, -_REPEAT_PERIOD)
    start = operator.clock + _NOTICE

    def is_answered(name: str) -> bool:
        answer = operator.statuses[name].answer
        return answer is not None and answer.token == token

    def send() -> None:
        for name, wish in wishes.items():
            if not is_answered(name) and time.monotonic() > sent_at[name] + _REPEAT_PERIOD:
                message = _trajectory(wish, start) if moves else _set_point(wish)
                message.header.frame_id, sent_at[name] = token, time.monotonic()
                publishers[name].publish(message)

    wait_for(is_answered, "{} did not answer, and may or may not have taken it", send)
    answers = {name: operator.statuses[name].answer for name in wishes}
    if refusals := [f"{name}: {answer.refusal}" for name, answer in answers.items() if answer and answer.refusal]:
        raise BadInput("; ".join(refusals))
    return start


def _set_point(wish: Wish) -> Any:
    return message_class(_JOINTS)(name=list(wish), position=list(wish.values()))


def _trajectory(wish: Wish, start: float) -> Any:
    message = message_class(TRAJECTORY)(joint_names=[name for name in wish if name != TIME])
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(start * 1e9), 10**9)
    for place, seconds in enumerate(wish[TIME]):
        point = message_class(f"{TRAJECTORY}Point")(positions=[wish[name][place] for name in message.joint_names])
        point.time_from_start.sec, point.time_from_start.nanosec = divmod(round(seconds * 1e9), 10**9)
        message.points.append(point)
    return message
