"""Giving a command to a running network through its nodes' services. Any node passes it on to all.

A stop passes through here, so this imports little more than a bare rclpy client does.
"""

import contextlib
import math
import os
import time
from collections.abc import Iterator, Sequence

import rclpy
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from dhinf_ros._errors import DhinfError
from dhinf_ros._network.naming import topic
from dhinf_ros._ros.starting import new_node, refusal_of, start_ros

REPLY_WAIT = 3.0
"""Seconds in which a node answers, once it knows the outcome."""
_MOST_CLIENTS = 16
_LOOK_PERIOD = 0.01
_URGENT_WAIT = 0.1  # the service of a node that hangs, or was killed, still looks ready


@contextlib.contextmanager
def operator_node(ros_arguments: list[str]) -> Iterator[Node]:
    """Start ROS with these arguments and make an operator's node, and end both afterwards. Raises `DhinfError`."""
    try:
        start_ros(["dhinf", "--ros-args", *ros_arguments])
    except RuntimeError as error:
        raise refusal_of(error) from None
    # The underscore hides it from ROS's tools, which would wait for its parameter services.
    node = new_node(f"_dhinf_operator_{os.getpid()}", enable_rosout=False, start_parameter_services=False)
    try:
        yield node
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def stop(names: Sequence[str], ros_arguments: list[str], timeout: float) -> str:
    """Stop a network, and return its answer. Raises `DhinfError` if no node obeys.

    Args:
        names: Some or all of its subsystems.
        ros_arguments: Those that put a node into its namespace.
        timeout: The seconds for which nodes are asked.
    """
    with operator_node(ros_arguments) as node:
        return first_answer(node, names, "stop", timeout, REPLY_WAIT, urgent=True)


def first_answer(
    node: Node, names: Sequence[str], command: str, timeout: float, reply_wait: float, urgent: bool = False
) -> str:
    """Ask one subsystem after another, until one answers. Raises `DhinfError` with a refusal, or if none answers.

    Args:
        node: The operator's.
        names: The subsystems.
        command: The name of their service.
        timeout: The seconds for which nodes are asked.
        reply_wait: The seconds after which a node that was asked counts as silent.
        urgent: Ask the next node without waiting so long, and go on after a refusal, as from a node that has left.
    """
    clients = [node.create_client(Trigger, topic(name, command)) for name in names[:_MOST_CLIENTS]]
    asked_at = dict.fromkeys(clients, -math.inf)
    last_asked = -math.inf
    replies: list[Future] = []
    refusal = None
    deadline = time.monotonic() + timeout
    while (now := time.monotonic()) < deadline or (replies and now < last_asked + reply_wait):
        if last_asked + (_URGENT_WAIT if urgent else reply_wait) <= now < deadline:
            ready = [one for one in clients if asked_at[one] + reply_wait <= now and one.service_is_ready()]
            if ready:
                client = min(ready, key=asked_at.__getitem__)
                replies.append(client.call_async(Trigger.Request()))
                asked_at[client] = last_asked = now
        rclpy.spin_once(node, timeout_sec=_LOOK_PERIOD)
        for reply in [reply for reply in replies if reply.done()]:
            replies.remove(reply)
            response = reply.result()
            if response.success:
                return str(response.message)
            refusal = DhinfError(response.message)
            if not urgent:
                raise refusal
    if refusal:
        raise refusal
    if replies:
        raise DhinfError("a node was asked, but no answer came; it may have obeyed, so look at /diagnostics")
    raise DhinfError(f"no node of this network answered within {timeout:g} s; check ROS_DOMAIN_ID and the namespace")
