"""Stand-ins for hardware. They share no code with dhinf_ros: python testbeds.py tanks|chain|cart FOLDER

Each appends a line of JSON to FOLDER/truth.jsonl about ten times a second.
"""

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

rng = random.Random(0)


def tanks(node, folder, note):
    """Johansson's nonlinear tanks, 100 times as fast as the real ones, on a clock of their own."""
    areas, outlets, gains, valves = (28, 32, 28, 32), (0.071, 0.057, 0.071, 0.057), (3.33, 3.35), (0.7, 0.6)
    levels, volts, commands = [12.26, 12.78, 1.63, 1.41], [3.0, 3.0], [0]

    def command(pump, value):
        volts[pump], commands[0] = value, commands[0] + 1

    node.create_subscription(Float64MultiArray, "/rig/pump1/commands", lambda message: command(0, message.data[0]), 10)
    node.create_subscription(Float64, "/rig/second_pump", lambda message: command(1, message.data), 10)
    publisher = node.create_publisher(JointState, "/rig/joint_states", qos_profile_sensor_data)
    before = noted = time.monotonic()
    while True:
        time.sleep(0.0023)
        now = time.monotonic()
        for _ in range(4):
            out = [outlet * math.sqrt(2 * 981 * max(level, 0)) for outlet, level in zip(outlets, levels, strict=True)]
            first, second = (gain * volt for gain, volt in zip(gains, volts, strict=True))
            into = [
                valves[0] * first + out[2],
                valves[1] * second + out[3],
                (1 - valves[1]) * second,
                (1 - valves[0]) * first,
            ]
            levels = [
                h + 25 * min(now - before, 0.02) * (i - o) / a
                for h, i, o, a in zip(levels, into, out, areas, strict=True)
            ]
        before, order = now, rng.sample(range(4), 4)
        readings = [levels[i] + rng.gauss(0, 0.003) for i in order]
        publisher.publish(JointState(name=[f"tank{i + 1}" for i in order], position=readings))
        if now > noted + 0.1:
            noted = now
            note(levels=levels, volts=volts, commands=commands[0])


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
    """An integrator in simulated time, with its owner's proportional controller on a topic."""
    speed, position = [0.0], 1.0
    node.create_subscription(Twist, "/cmd_vel", lambda message: speed.__setitem__(0, message.linear.x), 10)
    odometry, clock = node.create_publisher(Odometry, "/odom", 10), node.create_publisher(Clock, "/clock", 10)
    baseline = node.create_publisher(Float64, "/baseline", 10)
    for tick in range(1, 10**9):
        time.sleep(0.004)
        position += 0.05 * speed[0]
        message, now = Odometry(), Clock()
        message.pose.pose.position.x = position
        now.clock.sec, now.clock.nanosec = divmod(tick * 50_000_000, 10**9)
        odometry.publish(message)
        baseline.publish(Float64(data=0.3 * (1 - position)))
        clock.publish(now)
        if tick % 20 == 0:
            note(position=position, speed=speed[0])


def main():
    folder = Path(sys.argv[2])
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)  # a tidy shutdown can hang on the thread below
    node = rclpy.create_node("testbed")

    def work():
        with (folder / "truth.jsonl").open("a", buffering=1) as truth:
            {"tanks": tanks, "chain": chain, "cart": cart}[sys.argv[1]](
                node, folder, lambda **row: print(json.dumps(row), file=truth)
            )

    threading.Thread(target=work, daemon=True).start()
    rclpy.spin(node)


if __name__ == "__main__":
    main()
