"""What the ROS graph says about a node's topics: their types, who receives its commands, and who else sends any."""

import re
from collections.abc import Iterable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSCompatibility, ReliabilityPolicy, qos_check_compatible

from dhinf_ros._errors import listing
from dhinf_ros._network.naming import NODE_PREFIX, RECORDER_PREFIX
from dhinf_ros._protocol.transport.ports import TopicCheck
from dhinf_ros._ros.wiring import CommandTopic, fitting_field

# These listen to a command topic, but move nothing.
_OBSERVERS = re.compile(
    rf"^{RECORDER_PREFIX}|rosbag|recorder|ros2cli|rqt|rviz|foxglove|plotjuggler|rosbridge|rosboard|rerun"
)
_DISCOVERY = 1.0  # seconds in which a driver that is there may not have been found
_NOT_YET_NAMED = "_NODE_NAME_UNKNOWN_"


def discovered_type(ros: Node, name: str) -> str | None:
    """The type that is published on a topic. The query applies the remapping rules itself."""
    publishers = ros.get_publishers_info_by_topic(name)
    return publishers[0].topic_type if publishers else None


def latched_type(ros: Node, name: str) -> str | None:
    """The type on a topic, if a publisher keeps its last message for those who come late. A best-effort one cannot."""
    for publisher in ros.get_publishers_info_by_topic(name):
        qos = publisher.qos_profile
        if qos.durability == DurabilityPolicy.TRANSIENT_LOCAL and qos.reliability == ReliabilityPolicy.RELIABLE:
            return str(publisher.topic_type)
    return None


def check_command_topics(ros: Node, commands: Iterable[CommandTopic], age: float) -> TopicCheck:
    """What is amiss with these topics, on which `ros` has published for `age` seconds."""
    refusals = []
    warnings = []
    for command in commands:
        topic = ros.resolve_topic_name(command.topic)
        publishers = ros.get_publishers_info_by_topic(command.topic)
        # A node of our own name is found by the protocol, which knows sooner than the graph when it has gone.
        ours = [one for one in publishers if _full_name(one) == ros.get_fully_qualified_name()]
        others = [one for one in publishers if one not in ours and one.node_name != _NOT_YET_NAMED]
        if rivals := [one for one in others if one.node_name.startswith(NODE_PREFIX)]:
            refusals.append(f"{topic} is also commanded by {_names(rivals)}; end one of the two")
        elif others:
            warnings.append(f"{_names(others)} also publishes on {topic}, and can override the controller")
        subscribers = ros.get_subscriptions_info_by_topic(command.topic)
        drivers = [one for one in subscribers if not _OBSERVERS.search(one.node_name)]
        misfits = [_misfit(command, ours, driver) for driver in drivers]
        if not drivers:
            warnings += [f"nothing subscribes to {topic}, so its commands move nothing"] * (age > _DISCOVERY)
        elif all(misfits):
            refusals.append(f"no command on {topic} would arrive: {'; '.join(sorted(set(misfits)))}")
        elif any(misfits):  # those that fit may be viewers of names that are not known here
            warnings.append(
                f"not every subscriber gets the commands on {topic}: {'; '.join(sorted(set(misfits) - {''}))}"
            )
    return TopicCheck(tuple(refusals), tuple(warnings))


def _misfit(command: CommandTopic, publishers: list[Any], driver: Any) -> str:
    """Why this subscriber gets none of our commands, or nothing."""
    if driver.topic_type != command.type:
        field = fitting_field(next(iter(command.fields)), driver.topic_type)
        cure = f"use `field: {field}`" if field else f"state `type: {driver.topic_type}`, and one of its fields"
        return f"{_full_name(driver)} takes {driver.topic_type}, but this node sends {command.type}; {cure}"
    for publisher in publishers[:1]:
        compatibility, reason = qos_check_compatible(publisher.qos_profile, driver.qos_profile)
        if compatibility == QoSCompatibility.ERROR:
            reasons = [part.removeprefix("ERROR: ") for part in reason.split(";") if part.startswith("ERROR")]
            return f"{_full_name(driver)} asks for an incompatible QoS ({', '.join(reasons)})"
    return ""


def _full_name(endpoint: Any) -> str:
    return f"{endpoint.node_namespace.rstrip('/')}/{endpoint.node_name}"


def _names(endpoints: list[Any]) -> str:
    return listing(sorted(set(map(_full_name, endpoints))))
