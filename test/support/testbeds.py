"""Stand-ins for hardware. They share no code with dhinf_ros: python testbeds.py tanks|chain|cart|table FOLDER

Each appends a line of JSON to FOLDER/truth.jsonl for each sample.
"""

import itertools
import json
import math
import random
import sys
import threading
import time
from pathlib import Path

import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray

GONE_AFTER = 3.0
rng = random.Random(0)


class SteppedClock:
    """A /clock that waits at each tick for the actuators that were being commanded, up to `gone_after` seconds.

    A tick must last at least 1 / `command_rate`, so that each brings one message: a sample's command, or a repeat.
    If it waited for the samples alone, it could take a late repeat for the next command.
    """

    def __init__(self, node, seconds_per_tick, gone_after=GONE_AFTER):
        self._gone_after = gone_after
        self._publisher = node.create_publisher(Clock, "/clock", 10)
        self._nanoseconds_per_tick = round(1e9 * seconds_per_tick)
        self._ticks = 0
        self._commanded = {}

    def note_command(self, actuator):
        self._commanded.setdefault(actuator, threading.Event()).set()

    def tick(self):
        time.sleep(0.003)  # the states that were just published go first
        self._ticks += 1
        awaited = dict(self._commanded)
        for event in awaited.values():
            event.clear()
        now = Clock()
        now.clock.sec, now.clock.nanosec = divmod(self._ticks * self._nanoseconds_per_tick, 10**9)
        self._publisher.publish(now)
        for actuator, event in awaited.items():
            if not event.wait(self._gone_after):
                del self._commanded[actuator]


def tanks(node, folder, note):
    """Johansson's nonlinear tanks, for a sample time of 10 s."""
    areas = (28, 32, 28, 32)
    outlets = (0.071, 0.057, 0.071, 0.057)
    gains = (3.33, 3.35)
    valves = (0.7, 0.6)
    levels = [12.26, 12.78, 1.63, 1.41]
    volts = [3.0, 3.0]
    commands = []
    clock = SteppedClock(node, 2.5)

    def command(pump, value):
        volts[pump] = value
        commands.append(value)
        clock.note_command(pump)

    node.create_subscription(Float64MultiArray, "/rig/pump1/commands", lambda message: command(0, message.data[0]), 10)
    node.create_subscription(Float64, "/rig/second_pump", lambda message: command(1, message.data), 10)
    publisher = node.create_publisher(JointState, "/rig/joint_states", qos_profile_sensor_data)
    for tick in itertools.count():
        for _ in range(10):
            out = [outlet * math.sqrt(2 * 981 * max(level, 0)) for outlet, level in zip(outlets, levels, strict=True)]
            first, second = (gain * volt for gain, volt in zip(gains, volts, strict=True))
            into = [
                valves[0] * first + out[2],
                valves[1] * second + out[3],
                (1 - valves[1]) * second,
                (1 - valves[0]) * first,
            ]
            levels = [h + 0.25 * (i - o) / a for h, i, o, a in zip(levels, into, out, areas, strict=True)]
        order = rng.sample(range(4), 4)
        readings = [levels[i] + rng.gauss(0, 0.003) for i in order]
        publisher.publish(JointState(name=[f"tank{i + 1}" for i in order], position=readings))
        clock.tick()
        if tick % 4 == 0:
            note(levels=levels, volts=volts, commands=len(commands))


def chain(node, folder, note):
    """Three coupled scalar systems that step late in each tenth of a second. FOLDER/push, if present, holds w."""
    A, x, u = [[0.7, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.5]], [0.0] * 3, [0.0] * 3
    publishers = [node.create_publisher(Float64, f"/x{i}", 10) for i in range(3)]
    for i in range(3):
        node.create_subscription(
            Float64, f"/u{i}", lambda message, i=i: u.__setitem__(i, message.data), qos_profile_sensor_data
        )
    while True:
        time.sleep((0.075 - time.time()) % 0.1)
        push = float((folder / "push").read_text() or 0) if (folder / "push").exists() else None
        w, acting = [rng.uniform(-0.01, 0.01) if push is None else push for _ in x], list(u)
        note(x=x, u=acting, w=w)
        x = [sum(a * state for a, state in zip(row, x, strict=True)) + acting[i] + w[i] for i, row in enumerate(A)]
        for publisher, state in zip(publishers, x, strict=True):
            publisher.publish(Float64(data=state))


def cart(node, folder, note):
    """An integrator for a sample time of 1 s, with its owner's proportional controller on a topic."""
    speed = [0.0]
    position = 1.0
    clock = SteppedClock(node, 0.1)

    def command(message):
        speed[0] = message.linear.x
        clock.note_command("wheels")

    node.create_subscription(Twist, "/cmd_vel", command, 10)
    odometry = node.create_publisher(Odometry, "/odom", 10)
    baseline = node.create_publisher(Float64, "/baseline", 10)
    for tick in itertools.count():
        position += 0.1 * speed[0]
        message = Odometry()
        message.pose.pose.position.x = position
        odometry.publish(message)
        baseline.publish(Float64(data=0.3 * (1 - position)))
        clock.tick()
        if tick % 10 == 0:
            note(position=position, speed=speed[0])


def table(node, folder, note):
    """A sprung turntable for a sample time of 1 s. It has a wrapping angle, a dead band and one spike."""
    torque = [0.0]
    angle = 3.0
    driven = 0
    clock = SteppedClock(node, 0.5)

    def command(message):
        torque[0] = message.data
        clock.note_command("drive")

    node.create_subscription(Float64, "/torque", command, 10)
    publisher = node.create_publisher(Float64, "/heading", 10)
    while True:
        acting = torque[0] - max(-0.3, min(0.3, torque[0]))
        angle += 0.2 * (3 - angle) + 0.3 * acting + rng.gauss(0, 0.005)
        driven += bool(torque[0])
        clock.tick()
        publisher.publish(Float64(data=(angle + 1.5 * (driven == 100) + math.pi) % math.tau - math.pi))
        note(angle=angle, torque=torque[0])
        clock.tick()


def main():
    folder = Path(sys.argv[2])
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)  # a tidy shutdown can hang on the thread below
    node = rclpy.create_node("testbed")

    def work():
        with (folder / "truth.jsonl").open("a", buffering=1) as truth:
            {"tanks": tanks, "chain": chain, "cart": cart, "table": table}[sys.argv[1]](
                node, folder, lambda **row: print(json.dumps(row), file=truth)
            )

    threading.Thread(target=work, daemon=True).start()
    rclpy.spin(node)


if __name__ == "__main__":
    main()
