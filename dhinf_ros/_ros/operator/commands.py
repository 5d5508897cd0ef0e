"""Calling a running network's services, where `ros2 service call` is not at hand."""

import os
import time
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from std_srvs.srv import Trigger

from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import DIAGNOSTICS_TOPIC, topic
from dhinf_ros._ros.node.codec import decode_status, hardware_id_prefix

_MOST_CLIENTS = 16
_REPLY_WAIT = 3.0
_STATUS_WAIT = 1.5  # a node on hardware publishes its status every second


def call(network: Network, command: str, ros_arguments: list[str], timeout: float) -> tuple[str, list[str]]:
    """Return the network's answer and its nodes' warnings, or raise `DhinfError` with its refusal.

    Any node passes a command on to all, so the first to answer will do.
    """
    rclpy.init(args=["dhinf", "--ros-args", *ros_arguments])
    # The underscore hides it from ROS's tools, which would wait for its parameter services.
    node = rclpy.create_node(f"_dhinf_operator_{os.getpid()}", enable_rosout=False, start_parameter_services=False)
    try:
        warnings = _listen_for_warnings(node)
        clients = [node.create_client(Trigger, topic(name, command)) for name in network.names[:_MOST_CLIENTS]]
        reply_wait = _REPLY_WAIT if command == "stop" else _REPLY_WAIT + network.keys.runtime.enable_timeout
        response = _first_response(node, clients, timeout, reply_wait, insist=command == "stop")
        deadline = time.monotonic() + _STATUS_WAIT
        starts = response.success and command != "stop"
        while starts and not warnings.keys() >= set(network.names) and time.monotonic() < deadline:
            rclpy.spin_once(node, timeout_sec=0.05)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
    if not response.success:
        raise DhinfError(response.message)
    return str(response.message), [f"{name}: {text}" for name, texts in warnings.items() for text in texts]


def _listen_for_warnings(node: Node) -> dict[str, list[str]]:
    """Each subsystem's newest warnings. It fills while `node` spins."""
    warnings = {}

    def note(message: DiagnosticArray) -> None:
        for encoded in message.status:
            if encoded.hardware_id.startswith(hardware_id_prefix(node.get_namespace())):
                status = decode_status(encoded)
                warnings[status["subsystem"]] = status.get("warnings", [])

    node.create_subscription(DiagnosticArray, DIAGNOSTICS_TOPIC, note, 100)
    return warnings


def _first_response(node: Node, clients: list[Any], timeout: float, reply_wait: float, insist: bool) -> Any:
    """To `insist` is to go on after a refusal, as from a node that has left the network."""
    deadline = time.monotonic() + timeout
    asked = False
    refusal = None
    while time.monotonic() < deadline:
        for client in (client for client in clients if client.service_is_ready()):
            asked = True
            reply = client.call_async(Trigger.Request())
            rclpy.spin_until_future_complete(node, reply, timeout_sec=reply_wait)
            response = reply.result()
            if response is not None and (response.success or not insist):
                return response
            refusal = response or refusal
        time.sleep(0.05)
    if refusal:
        return refusal
    if asked:
        raise DhinfError("a node was asked, but no answer came; it may have obeyed, so look at /diagnostics")
    raise DhinfError(f"no node of this network answered within {timeout:g} s; check ROS_DOMAIN_ID and the namespace")
