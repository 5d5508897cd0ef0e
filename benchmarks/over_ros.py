"""A plant as a ROS 2 node on its own /clock, under `dhinf up`. It takes a sample once every node has answered."""

import contextlib
import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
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
from benchmarks.plants.loop import Law, Plant
from benchmarks.robots.motion import by_subsystem, driven, signals
from benchmarks.tools import DHINF
from dhinf_ros._arrays import Array
from dhinf_ros._network.loading import plain

_DOMAIN = 187
_SETTLING = 0.01  # seconds for the readings to arrive before the clock moves
_PATIENT = {"max_misses": 1000, "peer_timeout": 60, "enable_timeout": 60, "state_timeout": 100}


class Bridge:
    """Joints use JointState and arrays, and other robots Odometry and Twist. As a `Law`, it gives the nodes' commands.

    `messages` counts the commands on each topic.
    """

    def __init__(self, keys: dict[str, Any]) -> None:
        self._node, self._keys = rclpy.create_node("plant"), keys
        self._step, self.sample = round(1e9 * keys["sample_time"]), 0
        self._clock = self._node.create_publisher(Clock, "/clock", 10)
        self._targets: dict[str, Any] = {}
        self._answered: set[str] = set()
        owns = keys["subsystems"]
        self._sensors = {name: own["topics"][own["outputs"][0]]["topic"] for name, own in owns.items()}
        self._actuators = [owns[name]["topics"][one] for name, one in signals(keys, "inputs")]
        self._commands = np.zeros(len(self._actuators))
        self.messages = {actuator["topic"]: 0 for actuator in self._actuators}
        self._joints = "/joint_states" in self._sensors.values()
        sensed, commanded = (JointState, Float64MultiArray) if self._joints else (Odometry, Twist)
        self._publishers = {one: self._node.create_publisher(sensed, one, 10) for one in set(self._sensors.values())}
        self._set_points = {
            name: self._node.create_publisher(JointState, f"/dhinf/{name}/set_point", 10) for name in owns
        }
        for topic in self.messages:
            self._node.create_subscription(commanded, topic, partial(self._take, topic), 10)

    def _take(self, topic: str, message: Any) -> None:
        places = [place for place, actuator in enumerate(self._actuators) if actuator["topic"] == topic]
        self._commands[places] = message.data if self._joints else [message.linear.x, message.angular.z][: len(places)]
        self._answered.add(topic)
        self.messages[topic] += 1

    def _publish(self, y: Array) -> None:
        if self._joints:
            self._publishers["/joint_states"].publish(JointState(name=list(self._sensors), position=y.tolist()))
            return
        for name, readings in by_subsystem(self._keys, y.tolist()).items():
            odometry = Odometry()
            pose, (east, north, yaw, *_) = odometry.pose.pose, [*readings.values(), 0.0, 0.0]
            pose.position.x, pose.position.y = east, north
            pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
            self._publishers[self._sensors[name]].publish(odometry)

    def tick(self, y: Array, patience: float | None = None) -> Array:
        """Publish the readings and the next sample's time, and return the commands.

        One that does not come within `patience` seconds is held. With no `patience`, all must come.
        """
        self._publish(y)
        settled = time.monotonic() + _SETTLING
        while (left := settled - time.monotonic()) > 0:  # so that a late command is not taken for the next one
            rclpy.spin_once(self._node, timeout_sec=left)
        self.sample += 1
        self._answered, now = set(), Clock()
        now.clock.sec, now.clock.nanosec = divmod(self.sample * self._step + 1000, 10**9)
        self._clock.publish(now)
        end = time.monotonic() + (patience or 15)
        while len(self._answered) < len(self.messages) and time.monotonic() < end:
            rclpy.spin_once(self._node, timeout_sec=0.01)
        if patience is None and len(self._answered) < len(self.messages):
            raise RuntimeError("a node did not answer")
        return self._commands.copy()

    def __call__(self, y: Array, target: Array) -> Array:
        for name, wanted in by_subsystem(self._keys, target.tolist()).items():
            if self._targets.get(name) != wanted:
                self._targets[name] = wanted
                self._set_points[name].publish(JointState(name=list(wanted), position=list(wanted.values())))
        return self.tick(y)


@contextlib.contextmanager
def _controlling(
    folder: Path, keys: dict[str, Any], options: list[Any], tick: Callable[[Bridge, float], object]
) -> Iterator[Bridge]:
    """Start the nodes and enable them. Until they control, `tick` is called with the bridge and its patience."""
    network, said = folder / "network.yaml", folder / "said.txt"
    runtime = _PATIENT | keys.get("runtime", {})
    network.write_text(yaml.safe_dump(plain(keys | {"accept": "approximate", "runtime": runtime}), sort_keys=False))
    os.environ.setdefault("ROS_DOMAIN_ID", str(_DOMAIN))
    rclpy.init()
    bridge = Bridge(keys)
    with said.open("w") as output:
        arguments = ["up", network, *options, "--use-sim-time", "--out", folder / "run"]
        nodes = subprocess.Popen([*DHINF, *arguments], stdout=output, stderr=subprocess.STDOUT)

    def tick_until(words: str) -> None:
        end = time.monotonic() + 240
        while words not in (text := said.read_text()):
            if time.monotonic() > end or nodes.poll() is not None:
                raise RuntimeError(text)
            tick(bridge, 2.0 if "collecting" in text and "solving" not in text else 0.1)
            time.sleep(0.1 * ("solving" in text))

    try:
        tick_until("all nodes are up")
        with subprocess.Popen([*DHINF, "enable", network], stdout=subprocess.DEVNULL):
            tick_until("controlling")
        yield bridge
    finally:
        nodes.send_signal(signal.SIGINT)
        nodes.wait()
        rclpy.shutdown()


def figures_over_ros(
    folder: Path, keys: dict[str, Any], controller: dh.Controller, y: Array, measure: Callable[[Law], dict[str, float]]
) -> dict[str, float]:
    """Deploy the controller, enable it while the readings stay at `y`, and then let `measure` run the plant."""
    controller.save(saved := folder / "controller.json")
    keys = keys | {"runtime": {"on_model_change": "warn"}}
    with _controlling(folder, keys, ["--controller", saved], lambda bridge, wait: bridge.tick(y, wait)) as bridge:
        return measure(bridge)


def followed_over_ros(
    folder: Path, keys: dict[str, Any], plant: Plant, y: Array, references: Array, experiment: int, samples: int
) -> tuple[Array, Array, Array, int]:
    """From the network file alone: an experiment of so many samples, the design, and `dhinf follow`.

    The references (samples, outputs) are first taken as a set point. Returns the readings, the references at their
    times and the commands, over so many `samples` of the trajectory, and the most messages on any command's topic.
    """

    def tick(bridge: Bridge, patience: float | None = None) -> Array:
        nonlocal y
        y = plant(commands := bridge.tick(y, patience))
        return commands

    step, table = keys["sample_time"], folder / "trajectory.csv"
    headings = ",".join(["time", *map("/".join, signals(keys, "outputs"))])
    rows = np.column_stack([step * np.arange(len(references)), references])
    np.savetxt(table, rows, delimiter=",", header=headings, comments="")
    with _controlling(folder, keys, ["--samples", str(experiment)], tick) as bridge:
        for _ in range(250):
            y = plant(bridge(y, references[0]))
        command = [*DHINF, "follow", folder / "network.yaml", table]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as asking:
            while asking.poll() is None:
                tick(bridge)
                time.sleep(step)  # an operator's command takes the clock to run at the true rate
            if not (said := re.search(r"ROS time ([0-9.]+)", asking.communicate()[0])):
                raise RuntimeError("the trajectory was refused")
        start = float(said[1]) / step
        while bridge.sample < start:
            tick(bridge)
        first, before = bridge.sample + 1 - start, dict(bridge.messages)
        readings, commands = driven(lambda _, read: bridge.tick(read), plant, y, samples)
        most = max(count - before[topic] for topic, count in bridge.messages.items())
    wanted = [np.interp(first + np.arange(samples), range(len(references)), column) for column in references.T]
    return readings, np.transpose(wanted), commands, most
