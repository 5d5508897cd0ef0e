"""Starting ROS and making a node, with a cause in words where the middleware refuses."""

import os
from pathlib import Path
from typing import Any

import rclpy
from rclpy.node import Node

from dhinf_ros._errors import DhinfError

_PROFILE_VARIABLE = "FASTDDS_DEFAULT_PROFILES_FILE"
_OLDER_PROFILE_VARIABLE = "FASTRTPS_DEFAULT_PROFILES_FILE"
_PROFILE_IN_WORKING_FOLDER = Path("DEFAULT_FASTDDS_PROFILES.xml")


def start_ros(arguments: list[str], **options: Any) -> None:
    """As `rclpy.init`, with Fast DDS's lookup of types turned off unless the user has a profile of their own.

    ROS matches topics by their types' names and does not need that lookup. In Fast DDS 3.2 it reads a list while
    discovery adds to it, which now and then crashes a process that meets a topic of a type that it does not know.
    """
    is_named = os.environ.get(_PROFILE_VARIABLE) or os.environ.get(_OLDER_PROFILE_VARIABLE)
    is_found = _PROFILE_IN_WORKING_FOLDER.exists() and os.environ.get("SKIP_DEFAULT_XML_FILE") != "1"
    if not (is_named or is_found):
        os.environ[_PROFILE_VARIABLE] = str(Path(__file__).with_name("no_type_lookup.xml"))
    rclpy.init(args=arguments, **options)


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
    """For an error of `start_ros` or of a node's creation."""
    cause = f"ROS could not start a node: {str(error).splitlines()[0].split(', at /')[0].rstrip('.')}"
    if not uses_security():
        return DhinfError(cause)
    return DhinfError(
        f"{cause}. ROS_SECURITY_ENABLE is set, so check that the DDS is built with security, which the pip wheels are "
        "not, that ROS_SECURITY_KEYSTORE holds the enclave, and that its keys were made for this ROS_DOMAIN_ID"
    )
