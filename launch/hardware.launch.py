"""This machine's subsystems of a real network. Nothing is commanded until the operator enables it."""

from launch import LaunchDescription

from dhinf_ros._ros.launch.actions import describe
from dhinf_ros._ros.launch.options import HARDWARE


def generate_launch_description() -> LaunchDescription:
    return describe(HARDWARE)
