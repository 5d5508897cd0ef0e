"""One of the `machines` on real DDS, in the test's own process and on a /clock that waits for the nodes' commands."""

import contextlib
import math
import types
from functools import partial

import numpy as np
from commands import DHINF, UNHURRIED, Background, run, wait_for, write_yaml
from geometry_msgs.msg import Twist
from machines import STEP, Joints, designed
from nav_msgs.msg import Odometry
from sensor_msgs.msg import JointState
from threaded_rig import ThreadedRig, set_time
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

_GONE_AFTER = 3.0


class MachineRig(ThreadedRig):
    """`history` has the machine's true outputs in each sample."""

    def __init__(self, machine):
        super().__init__("machine")
        node = self.node
        self.machine = machine
        self.history = [machine.true]
        self.commands = np.full((2, len(machine.inputs)), np.nan)
        self.sample = 1000
        self._publishers = {}
        if isinstance(machine, Joints):
            self._sensors = [node.create_publisher(JointState, "/joint_states", 10)]
            node.create_subscription(JointTrajectory, "/arm/joint_trajectory", self._on_positions, 10)
        else:
            self._sensors = [node.create_publisher(Odometry, f"/{name}/odom", 10) for name in machine.names]
            for place, name in enumerate(machine.names):
                node.create_subscription(Twist, f"/{name}/cmd_vel", partial(self._on_twist, place), 10)
        self._start()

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
        for name in names or self.machine.names:
            self.await_diagnostic(name, key, text)

    def _on_positions(self, message):
        positions = dict(zip(message.joint_names, message.points[0].positions, strict=True))
        self.commands = np.array([[positions[name]] for name in self.machine.names])
        self._note_command(0)

    def _on_twist(self, place, message):
        self.commands[place] = message.linear.x, message.angular.z
        self._note_command(place)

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
        self._sense()
        self._spin(0.025)
        self.sample += 1
        self._tick(self.now + 1e-6, _GONE_AFTER)
        self.machine.step(self.commands)
        self.history.append(self.machine.true)


@contextlib.contextmanager
def deployed(machine, folder):
    keys = machine.network() | {"runtime": UNHURRIED | {"state_timeout": 100, "peer_timeout": 8}}
    network = write_yaml(folder / "network.yaml", keys)
    designed(type(machine)).save(folder / "controller.json")
    words = ["up", network, "--out", folder / "run", "--controller", folder / "controller.json", "--use-sim-time"]
    with contextlib.ExitStack() as stack:
        rig = stack.enter_context(MachineRig(machine))

        def dhinf(command, *more):
            return run(command, network, *more)

        def enable():
            assert (done := dhinf("enable")).code == 0, done.err
            rig.await_status("phase", "controlling")

        def start():
            lab.up = stack.enter_context(Background(folder / f"up_{rig.sample}.txt", [*DHINF, *words]))
            lab.up.expect("all nodes are up")
            enable()

        def end():
            lab.up.process.terminate()
            lab.up.process.wait(60)
            rig.diagnostics.clear()

        lab = types.SimpleNamespace(rig=rig, dhinf=dhinf, enable=enable, start=start, end=end, folder=folder)
        start()
        yield lab


def trajectory(token, joints, points, stamp=0.0):
    message = JointTrajectory(joint_names=joints)
    message.header.frame_id = token
    set_time(message.header.stamp, stamp)
    for seconds, *positions in points:
        message.points.append(JointTrajectoryPoint(positions=list(map(float, positions))))
        set_time(message.points[-1].time_from_start, seconds)
    return message
