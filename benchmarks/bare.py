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
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Float64MultiArray

LIVE = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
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
    """State in, a message to each neighbour; with theirs in, the command out, and every 20th time the recorded rows."""
    peers, heard, received, latencies = plan["graph"][name], Counter[int](), {}, []
    outboxes = [node.create_publisher(Float64MultiArray, f"{peer}/inbox", LIVE) for peer in peers]
    commands = node.create_publisher(Float64MultiArray, f"{name}/command", LIVE)
    rows = node.create_publisher(Float64MultiArray, f"{name}/rows", 2000)
    signal, command, block = (Float64MultiArray(data=[0.0] * size) for size in (10, 3, 1 + 12 * 20))
    turn = 5 * list(plan["graph"]).index(name)

    def count(k: int) -> None:
        heard[k] += 1
        if heard[k] > len(peers) and k in received:
            command.data[0] = k
            commands.publish(command)
            latencies.append(time.monotonic() - received.pop(k))
            if k % 20 == turn:
                rows.publish(block)

    def on_state(message: Float64MultiArray) -> None:
        received[k := int(message.data[0])] = time.monotonic()
        signal.data[0] = k
        for outbox in outboxes:
            outbox.publish(signal)
        count(k)

    node.create_subscription(Float64MultiArray, f"{name}/state", on_state, LIVE)
    node.create_subscription(Float64MultiArray, f"{name}/inbox", lambda message: count(int(message.data[0])), LIVE)
    await_start([*outboxes, commands, rows])
    spin_until(lambda: heard[plan["steps"] - 1] or heard[plan["steps"] - 2])
    return latencies


def plant() -> list[float]:
    """Return how many commands had not come when the next sample was due, and by how many samples the clock slipped."""
    publishers = [node.create_publisher(Float64MultiArray, f"{other}/state", LIVE) for other in plan["graph"]]
    answers = set()
    for other in plan["graph"]:
        node.create_subscription(
            Float64MultiArray, f"{other}/command", lambda m, other=other: answers.add((other, m.data[0])), LIVE
        )
    await_start(publishers)
    state, due, late, slips = Float64MultiArray(data=[0.0] * 4), time.monotonic(), 0, 0
    for k in range(plan["steps"]):
        answers.clear()
        state.data[0] = k
        for publisher in publishers:
            publisher.publish(state)
        now = time.monotonic()
        slipped = int((now - due) / plan["period"] + 0.5)
        due, slips = (now if slipped else due) + plan["period"], slips + slipped
        time.sleep(max(0.0, due - time.monotonic()))
        for _ in range(2 * len(publishers)):
            executor.spin_once(timeout_sec=1e-5)
        late += sum((other, k) not in answers for other in plan["graph"]) if k < plan["steps"] - 3 else 0
    return [late, slips]


def sink() -> list[float]:
    for other in plan["graph"]:
        node.create_subscription(Float64MultiArray, f"{other}/rows", lambda _: None, 2000, raw=True)
    await_start([])
    return []


result = {"plant": plant, "sink": sink}.get(name, hops if "scripts" in plan else relay)()
(folder / f"{name}.part").write_text(json.dumps(result))
(folder / f"{name}.part").rename(folder / f"{name}.json")
spin_until((folder / f"{name}.leave").exists)
node.destroy_node()
rclpy.shutdown()
