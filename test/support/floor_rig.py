"""Differential drives with odometry frames of their own on real DDS, on a /clock that waits for the nodes' commands."""

import math
from functools import partial

import numpy as np
from commands import UNHURRIED, wait_for
from geometry_msgs.msg import PoseStamped, TwistStamped
from nav_msgs.msg import Odometry, Path
from threaded_rig import ThreadedRig, set_time

from benchmarks.robots.bases import STEP

_FIELDS = {
    "x": "pose.pose.position.x",
    "y": "pose.pose.position.y",
    "yaw": "pose.pose.orientation.yaw",
    "v": "twist.linear.x",
    "omega": "twist.angular.z",
}
_GONE_AFTER = 2.0


def wired(bases, runtime=(), **keys):
    """Their network file, with its topics."""
    network = bases.network(**keys)
    for name, own in network["subsystems"].items():
        own["topics"] = {
            signal: {"topic": f"/{name}/{'odom' if signal in own['outputs'] else 'cmd_vel'}", "field": field}
            for signal, field in _FIELDS.items()
        }
    return network | {"runtime": UNHURRIED | dict(runtime)}


def path_in(frame, points):
    """As a planner on a grid sends it: with no times and no headings."""
    path = Path(poses=[PoseStamped() for _ in points])
    path.header.frame_id = frame
    for pose, point in zip(path.poses, points, strict=True):
        pose.pose.position.x, pose.pose.position.y = float(np.real(point)), float(np.imag(point))
    return path


class FloorRig(ThreadedRig):
    """`history` has each sample's true poses, `heard` each robot's commands, and `blind` those with no odometry.

    A controller from an offline log has learned the odometry's latency, so it goes with odometry that has no stamps.
    """

    def __init__(self, bases, is_stamped=True):
        super().__init__("floor")
        self._is_stamped = is_stamped
        self.bases = bases
        self.history = [bases.poses]
        self.heard = [[] for _ in bases.names]
        self.blind = set()
        self.sample = 1000
        self._sensors = [self.node.create_publisher(Odometry, f"/{name}/odom", 10) for name in bases.names]
        for place, name in enumerate(bases.names):
            self.node.create_subscription(TwistStamped, f"/{name}/cmd_vel", partial(self._on_twist, place), 10)
        self._start()

    def watch(self, samples):
        """The true poses in so many samples from now, as (samples, robots, 3)."""
        first = len(self.history)
        wait_for(lambda: len(self.history) >= first + samples, f"{samples} samples", 200)
        return np.array(self.history[first : first + samples])

    def await_phase(self, phase):
        def all_in_it():
            return all(self.diagnostics.get(name, {}).get("phase") == phase for name in self.bases.names)

        wait_for(all_in_it, lambda: f"{phase} in {self.diagnostics}", 200)

    def _on_twist(self, place, message):
        self.heard[place].append(message)
        self._note_command(place)

    def _work(self):
        for name, sensor, (x, y, yaw) in zip(self.bases.names, self._sensors, self.bases.read().tolist(), strict=True):
            message = Odometry(child_frame_id=f"{name}/base_link")
            message.header.frame_id, pose = f"{name}/odom", message.pose.pose
            if self._is_stamped:
                set_time(message.header.stamp, self.sample * STEP)  # the bases report their poses of the sample before
            pose.position.x, pose.position.y = x, y
            pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
            if name not in self.blind:
                sensor.publish(message)
        self._spin(0.012 if self._commanding else 0.05)
        self.sample += 1
        self._tick(self.sample * STEP + 1e-6, _GONE_AFTER)
        twists = [own[-1].twist if own else TwistStamped().twist for own in self.heard]
        self.bases.step([[twist.linear.x, twist.angular.z] for twist in twists])
        self.history.append(self.bases.poses)
