"""A simulated network: log, certify, agree and control. With no arguments it runs the demo."""

from pathlib import Path

from launch import LaunchDescription

from dhinf_ros._ros.launch_arguments import EXPERIMENT
from dhinf_ros._ros.launching import describe

DEMO = Path(__file__).resolve().parents[1] / "config" / "demo" / "network.yaml"


def generate_launch_description() -> LaunchDescription:
    simulation = {"plant": "auto", "loss": "0.0", "realtime": "false"}
    return describe({"network": str(DEMO), "out": "runs/simulation", **simulation, **EXPERIMENT})
