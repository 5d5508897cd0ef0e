"""Calling a running network's services, where `ros2 service call` is not at hand."""

import os
import time
from typing import Any

import rclpy
from rclpy.node import Node
from std_srvs.srv import Trigger

from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import topic

_MOST_CLIENTS = 16
_REPLY_WAIT = 3.0


def call(network: Network, command: str, ros_arguments: list[str], timeout: float) -> str:
    """Return the network's answer, or raise `DhinfError` with its refusal. Any node passes a command on to all."""
    rclpy.init(args=["dhinf", "--ros-args", *ros_arguments])
    # The underscore hides it from ROS's tools, which would wait for its parameter services.
    node = rclpy.create_node(f"_dhinf_operator_{os.getpid()}", enable_rosout=False, start_parameter_services=False)
    try:
        clients = [node.create_client(Trigger, topic(name, command)) for name in network.names[:_MOST_CLIENTS]]
        reply_wait = _REPLY_WAIT if command == "stop" else _REPLY_WAIT + network.keys.runtime.enable_timeout
        response = _first_response(node, clients, timeout, reply_wait)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
    if not response.success:
        raise DhinfError(response.message)
    return str(response.message)


def _first_response(node: Node, clients: list[Any], timeout: float, reply_wait: float) -> Any:
    deadline = time.monotonic() + timeout
    asked = False
    while time.monotonic() < deadline:
        for client in (client for client in clients if client.service_is_ready()):
            asked = True
            reply = client.call_async(Trigger.Request())
            rclpy.spin_until_future_complete(node, reply, timeout_sec=reply_wait)
            if reply.result() is not None:
                return reply.result()
        time.sleep(0.05)
    if asked:
        raise DhinfError("a node was asked, but no answer came; it may have obeyed, so look at /diagnostics")
    raise DhinfError(f"no node of this network answered within {timeout:g} s; check ROS_DOMAIN_ID and the namespace")
