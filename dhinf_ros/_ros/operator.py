"""Calling a running network's services, where `ros2 service call` is not at hand."""

import os
import time

import rclpy
from std_srvs.srv import Trigger

from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network
from dhinf_ros._network.naming import topic

_MOST_CLIENTS = 16
_REPLY_WAIT = 3.0


def call(network: Network, command: str, ros_arguments: list[str], timeout: float) -> str:
    """Any node passes the command to the whole network, so the first to answer will do."""
    rclpy.init(args=["dhinf", "--ros-args", *ros_arguments])
    node = rclpy.create_node(f"dhinf_operator_{os.getpid()}", enable_rosout=False, start_parameter_services=False)
    try:
        clients = [node.create_client(Trigger, topic(name, command)) for name in network.names[:_MOST_CLIENTS]]
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            for client in (client for client in clients if client.service_is_ready()):
                reply = client.call_async(Trigger.Request())
                rclpy.spin_until_future_complete(node, reply, timeout_sec=_REPLY_WAIT)
                if (response := reply.result()) is not None:
                    if not response.success:
                        raise DhinfError(response.message)
                    return str(response.message)
            time.sleep(0.05)
        raise DhinfError(
            f"no node of this network answered within {timeout:g} s; check ROS_DOMAIN_ID and the namespace"
        )
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
