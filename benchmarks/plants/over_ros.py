"""A plant as a ROS 2 node on its own /clock, under `dhinf up` with a saved controller."""

import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
import yaml
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

import dhinf_ros as dh
from benchmarks.plants.loop import Law
from benchmarks.tools import DHINF
from dhinf_ros._arrays import Array
from dhinf_ros._network.loading import plain

_DOMAIN = 187
_SETTLING = 0.02  # seconds for the readings to arrive before the clock moves
_PATIENT = {
    "max_misses": 1000,
    "peer_timeout": 60,
    "enable_timeout": 60,
    "state_timeout": 100,
    "on_model_change": "warn",
}


class Bridge:
    """A `Law` whose commands come from the nodes, over the messages that the network's `topics` name."""

    def __init__(self, keys: dict[str, Any]) -> None:
        self._node, self._keys = rclpy.create_node("plant"), keys["subsystems"]
        self._step, self._sample = round(1e9 * keys["sample_time"]), 0
        self._clock = self._node.create_publisher(Clock, "/clock", 10)
        self.commands: dict[str, float] = {}
        self._targets: dict[str, float] = {}
        self._sensors, self._set_points = {}, {}
        for name, own in self._keys.items():
            sensor, actuator = own["topics"].values()
            joints = sensor["topic"] == "/joint_states"
            self._sensors.setdefault(
                sensor["topic"], self._node.create_publisher(JointState if joints else Odometry, sensor["topic"], 10)
            )
            self._set_points[name] = self._node.create_publisher(JointState, f"/dhinf/{name}/set_point", 10)
            self._node.create_subscription(
                Float64MultiArray if joints else Twist, actuator["topic"], self._taker(name), 10
            )

    def _taker(self, name: str) -> Callable[[Any], None]:
        def take(message: Any) -> None:
            self.commands[name] = message.linear.x if isinstance(message, Twist) else message.data[0]

        return take

    def tick(self, y: Array, patience: float) -> bool:
        """Publish the readings and the next sample's time. Return whether every node has answered."""
        if "/joint_states" in self._sensors:
            self._sensors["/joint_states"].publish(JointState(name=list(self._keys), position=y.tolist()))
        else:
            for publisher, position in zip(self._sensors.values(), y.tolist(), strict=True):
                odometry = Odometry()
                odometry.pose.pose.position.x = position
                publisher.publish(odometry)
        time.sleep(_SETTLING)
        self._sample += 1
        self.commands, now = {}, Clock()
        now.clock.sec, now.clock.nanosec = divmod(self._sample * self._step + 1000, 10**9)
        self._clock.publish(now)
        end = time.monotonic() + patience
        while len(self.commands) < len(self._keys) and time.monotonic() < end:
            rclpy.spin_once(self._node, timeout_sec=0.01)
        return len(self.commands) == len(self._keys)

    def __call__(self, y: Array, target: Array) -> Array:
        for (name, own), value in zip(self._keys.items(), target.tolist(), strict=True):
            if self._targets.get(name) != value:
                self._targets[name] = value
                self._set_points[name].publish(JointState(name=own["outputs"], position=[value]))
        if not self.tick(y, patience=30):
            raise RuntimeError("a node did not answer")
        return np.array([self.commands[name] for name in self._keys])


def figures_over_ros(
    folder: Path, keys: dict[str, Any], controller: dh.Controller, y: Array, measure: Callable[[Law], dict[str, float]]
) -> dict[str, float]:
    """Deploy the controller, enable it while the readings stay at `y`, and then let `measure` run the plant."""
    network, saved = folder / "network.yaml", folder / "controller.json"
    network.write_text(
        yaml.safe_dump(plain(keys | {"noise": {"correlated": "ignore"}, "runtime": _PATIENT}), sort_keys=False)
    )
    controller.save(saved)
    os.environ["ROS_DOMAIN_ID"] = str(_DOMAIN)
    rclpy.init()
    bridge, said = Bridge(keys), folder / "said.txt"
    with said.open("w") as output:
        arguments = ["up", network, "--controller", saved, "--use-sim-time", "--out", folder / "run"]
        nodes = subprocess.Popen([*DHINF, *arguments], stdout=output, stderr=subprocess.STDOUT)

    def tick_until(words: str) -> None:
        end = time.monotonic() + 120
        while words not in said.read_text():
            if time.monotonic() > end or nodes.poll() is not None:
                raise RuntimeError(said.read_text())
            bridge.tick(y, patience=0.1)

    try:
        tick_until("all nodes are up")
        with subprocess.Popen([*DHINF, "enable", network], stdout=subprocess.DEVNULL):
            tick_until("controlling")
        return measure(bridge)
    finally:
        nodes.send_signal(signal.SIGINT)
        nodes.wait()
        rclpy.shutdown()
