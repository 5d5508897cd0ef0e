"""This machine's subsystems of a real network. Nothing is commanded until the operator enables it."""

from launch import LaunchDescription

from dhinf_ros._ros.launch_arguments import HARDWARE
from dhinf_ros._ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe(HARDWARE)
