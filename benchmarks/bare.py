"""Bare rclpy processes that pass the product's messages and compute nothing: python bare.py PLAN.json NAME"""

import json
import sys
import time
from array import array
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import rclpy
from rclpy.experimental import EventsExecutor
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

plan, name = json.loads(Path(sys.argv[1]).read_text()), sys.argv[2]
folder = Path(sys.argv[1]).parent
rclpy.init()
node, executor = rclpy.create_node(name, enable_rosout=False, start_parameter_services=False), EventsExecutor()
executor.add_node(node)


def spin_until(done: Callable[[], object], longest: float = 0.05) -> None:
    while not done():
        executor.spin_once(timeout_sec=longest)


def await_start(publishers: list[Any]) -> None:
    spin_until(lambda: all(publisher.get_subscription_count() for publisher in publishers))
    (folder / f"{name}.ready").touch()
    spin_until((folder / "go").exists, 0.01)


def hops() -> list[float]:
    """Send this node's messages of a solve, each after the ones that it waited for."""
    script, arrived = deque(plan["scripts"][name]), [0]
    publishers = {
        peer: node.create_publisher(Float64MultiArray, f"{peer}/inbox", 2000) for _, peer, _ in script if peer
    }
    message = Float64MultiArray()

    def on_message(_: Any) -> None:
        arrived[0] += 1

    node.create_subscription(Float64MultiArray, f"{name}/inbox", on_message, 2000)
    await_start(list(publishers.values()))
    began = time.time()
    for needed, peer, size in script:
        spin_until(lambda needed=needed: arrived[0] >= needed)
        if peer:
            message.data = array("d", bytes(8 * size))
            publishers[peer].publish(message)
    return [began, time.time()]


def relay() -> list[float]:
    """State in, a message to each neighbour; with theirs in, the command and the recorded row out."""
    peers, heard, received, latencies = plan["graph"][name], Counter[int](), {}, []
    outboxes = [node.create_publisher(Float64MultiArray, f"{peer}/inbox", 2000) for peer in peers]
    commands, rows = (
        node.create_publisher(Float64MultiArray, f"{name}/command", 2000),
        node.create_publisher(JointState, f"{name}/sample", 2000),
    )
    signal, command = Float64MultiArray(data=[0.0] * 10), Float64MultiArray(data=[0.0])
    command.layout.dim = [MultiArrayDimension(label="sample"), MultiArrayDimension(label="start")]
    row = JointState(name=[f"signal{i}" for i in range(11)], position=[0.0] * 11)

    def count(k: int) -> None:
        heard[k] += 1
        if heard[k] > len(peers):
            commands.publish(command)
            latencies.append(time.monotonic() - received.pop(k))
            rows.publish(row)

    def on_state(message: JointState) -> None:
        received[k := int(message.header.frame_id)] = time.monotonic()
        signal.data[0] = k
        for outbox in outboxes:
            outbox.publish(signal)
        count(k)

    node.create_subscription(JointState, f"{name}/state", on_state, 2000)
    node.create_subscription(Float64MultiArray, f"{name}/inbox", lambda message: count(int(message.data[0])), 2000)
    await_start([*outboxes, commands, rows])
    spin_until(lambda: len(latencies) == plan["steps"])
    return latencies


def plant() -> list[float]:
    publishers = [node.create_publisher(JointState, f"{other}/state", 2000) for other in plan["graph"]]
    for other in plan["graph"]:
        node.create_subscription(Float64MultiArray, f"{other}/command", lambda _: None, 2000)
    await_start(publishers)
    state, due = JointState(name=["x", "y", "u"], position=[0.0] * 3), time.monotonic()
    for k in range(plan["steps"]):
        due = max(due + plan["period"], time.monotonic())
        while (left := due - time.monotonic()) > 0:
            executor.spin_once(timeout_sec=left)
        state.header.frame_id = str(k)
        for publisher in publishers:
            publisher.publish(state)
    return []


def sink() -> list[float]:
    for other in plan["graph"]:
        node.create_subscription(JointState, f"{other}/sample", lambda _: None, 2000, raw=True)
    await_start([])
    return []


result = {"plant": plant, "sink": sink}.get(name, hops if "scripts" in plan else relay)()
(folder / f"{name}.part").write_text(json.dumps(result))
(folder / f"{name}.part").rename(folder / f"{name}.json")
spin_until((folder / f"{name}.leave").exists)
node.destroy_node()
rclpy.shutdown()
