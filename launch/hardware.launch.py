"""This machine's subsystems of a real network. Nothing is commanded until the operator enables it."""

from launch import LaunchDescription

from dhinf_ros._ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    optional = dict.fromkeys(("only", "samples", "seed", "use_sim_time"), "")
    return describe({"network": None, "out": "runs/hardware", **optional})
