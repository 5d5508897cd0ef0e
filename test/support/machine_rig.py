"""One of the `machines` on real DDS, in the test's own process and on a /clock that waits for the nodes' commands."""

import math
import threading
import time
from functools import partial

import numpy as np
import rclpy
from commands import wait_for
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from machines import STEP, Joints
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

_GONE_AFTER = 3.0


def set_time(stamp, seconds):
    stamp.sec, stamp.nanosec = divmod(round(seconds * 1e9), 10**9)


class MachineRig:
    """`history` has the machine's true outputs in each sample, and `statuses` each node's newest diagnostics."""

    def __init__(self, machine):
        self.machine = machine
        self.history = [machine.true]
        self.statuses = {}
        self.commands = np.full((2, len(machine.inputs)), np.nan)
        self.sample = 1000
        self._context = rclpy.Context()
        rclpy.init(context=self._context)
        self.node = node = rclpy.create_node("machine", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(node)
        self._clock = node.create_publisher(Clock, "/clock", 10)
        self._publishers = {}
        if isinstance(machine, Joints):
            self._sensors = [node.create_publisher(JointState, "/joint_states", 10)]
            node.create_subscription(JointTrajectory, "/arm/joint_trajectory", self._on_positions, 10)
        else:
            self._sensors = [node.create_publisher(Odometry, f"/{name}/odom", 10) for name in machine.names]
            for place, name in enumerate(machine.names):
                node.create_subscription(Twist, f"/{name}/cmd_vel", partial(self._on_twist, place), 10)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self._commanding, self._unanswered = set(), set()
        self._closed = False
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    @property
    def now(self):
        return self.sample * STEP

    def publisher(self, kind, topic, listeners=1):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, 10)
        wait_for(lambda: self._publishers[topic].get_subscription_count() >= listeners, f"subscribers of {topic}")
        return self._publishers[topic]

    def watch(self, samples):
        """The true outputs in so many samples from now, as (samples, subsystems, outputs)."""
        first = len(self.history)
        wait_for(lambda: len(self.history) >= first + samples, f"{samples} samples")
        return np.array(self.history[first : first + samples])

    def await_status(self, key, text, names=None):
        def found():
            return all(text in self.statuses.get(name, {}).get(key, "") for name in names or self.machine.names)

        wait_for(found, lambda: f"'{text}' in the {key} of {self.statuses}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed = True
        self._thread.join()
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def _on_positions(self, message):
        positions = dict(zip(message.joint_names, message.points[0].positions, strict=True))
        self.commands = np.array([[positions[name]] for name in self.machine.names])
        self._note_command(0)

    def _on_twist(self, place, message):
        self.commands[place] = message.linear.x, message.angular.z
        self._note_command(place)

    def _note_command(self, topic):
        self._commanding.add(topic)
        self._unanswered.discard(topic)

    def _on_diagnostics(self, message):
        for status in message.status:
            values = {pair.key: pair.value for pair in status.values}
            self.statuses[values["subsystem"]] = values

    def _spin(self, seconds, until=lambda: False):
        end = time.monotonic() + seconds
        while not until() and (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def _sense(self):
        readings = self.machine.read()
        if isinstance(self.machine, Joints):
            self._sensors[0].publish(JointState(name=self.machine.names, position=readings.ravel().tolist()))
            return
        for name, sensor, (x, y, yaw) in zip(self.machine.names, self._sensors, readings.tolist(), strict=True):
            message = Odometry(child_frame_id=f"{name}/base_link")
            message.header.frame_id, pose = f"{name}/odom", message.pose.pose
            pose.position.x, pose.position.y = x, y
            pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
            sensor.publish(message)

    def _work(self):
        while not self._closed:
            self._sense()
            self._spin(0.025)
            self.sample += 1
            self._unanswered, now = set(self._commanding), Clock()
            set_time(now.clock, self.now + 1e-6)
            self._clock.publish(now)
            self._spin(_GONE_AFTER, until=lambda: not self._unanswered)
            self._commanding -= self._unanswered
            self.machine.step(self.commands)
            self.history.append(self.machine.true)
