"""A bag fed to the real nodes, with actuation off."""

from launch import LaunchDescription

from dhinf_ros._ros.launch.actions import describe
from dhinf_ros._ros.launch.options import REPLAY


def generate_launch_description() -> LaunchDescription:
    return describe(REPLAY)
