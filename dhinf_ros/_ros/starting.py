"""Making a ROS node, with a cause in words where the middleware refuses."""

import os
from typing import Any

import rclpy
from rclpy.node import Node

from dhinf_ros._errors import DhinfError


def new_node(name: str, **options: Any) -> Node:
    """As `rclpy.create_node`. Raises `DhinfError`."""
    try:
        return rclpy.create_node(name, **options)
    except RuntimeError as error:
        raise refusal_of(error) from None


def uses_security() -> bool:
    """Whether the SROS2 variables ask for it."""
    return os.environ.get("ROS_SECURITY_ENABLE") == "true"


def refusal_of(error: RuntimeError) -> DhinfError:
    """For an error of `rclpy.init` or of a node's creation."""
    cause = f"ROS could not start a node: {str(error).splitlines()[0].split(', at /')[0].rstrip('.')}"
    if not uses_security():
        return DhinfError(cause)
    return DhinfError(
        f"{cause}. ROS_SECURITY_ENABLE is set, so check that the DDS is built with security, which the pip wheels are "
        "not, that ROS_SECURITY_KEYSTORE holds the enclave, and that its keys were made for this ROS_DOMAIN_ID"
    )
