"""A bag fed to the real nodes, with actuation off."""

from launch import LaunchDescription

from dhinf_ros._ros.launch_arguments import REPLAY
from dhinf_ros._ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe(REPLAY)
