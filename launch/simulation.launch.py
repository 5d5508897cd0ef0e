"""A simulated network: log, certify, agree and control. With no arguments it runs the demo."""

from pathlib import Path

from launch import LaunchDescription

from dhinf_ros._ros.launch.actions import describe
from dhinf_ros._ros.launch.options import SIMULATION

DEMO = Path(__file__).resolve().parents[1] / "config" / "heaters" / "network.yaml"


def generate_launch_description() -> LaunchDescription:
    return describe(SIMULATION | {"network": str(DEMO)})
