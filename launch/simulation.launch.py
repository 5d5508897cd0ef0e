"""A simulated network: log, certify, agree and control. With no arguments it runs the demo."""

from pathlib import Path

from launch import LaunchDescription

from dhinf_ros._ros.launching import describe

DEMO = Path(__file__).resolve().parents[1] / "config" / "demo" / "network.yaml"


def generate_launch_description() -> LaunchDescription:
    optional = dict.fromkeys(("plant", "samples", "seed", "loss", "realtime"), "")
    return describe({"network": str(DEMO), "out": "runs/simulation", **optional})
