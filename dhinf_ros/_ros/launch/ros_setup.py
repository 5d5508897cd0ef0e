"""What a command settles before it starts ROS. A stop passes through here, so this imports nothing that is slow."""

import importlib.util

from dhinf_ros._errors import BadInput, DhinfError


def require_ros() -> None:
    """Raises `DhinfError`, with the cure, unless ROS can be imported."""
    for module in ("rclpy", "sensor_msgs", "diagnostic_msgs", "std_srvs"):
        if importlib.util.find_spec(module) is None:
            raise DhinfError(
                f"ROS 2 is needed, but {module} is not installed: source your ROS, or install the extra dhinf_ros[ros]"
            )


def namespace_arguments(namespace: str) -> list[str]:
    """The ROS arguments that put a node into this namespace."""
    parts = [part for part in namespace.split("/") if part]
    if not all(part.isidentifier() and part.isascii() for part in parts):
        raise BadInput(f"namespace: found '{namespace}', expected names of letters, digits and underscores")
    return ["-r", "__ns:=/" + "/".join(parts)] if parts else []
