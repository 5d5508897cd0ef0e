"""How long `dhinf stop` takes to reach a node, against a bare rclpy client."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from benchmarks.tools import DHINF, write_case
from dhinf_ros._network.naming import topic
from dhinf_ros._ros.launch.isolation import claim_domain
from dhinf_ros._simulation import examples

_ROUNDS = 25
# rclpy's own wait for a service looks only four times a second, which would flatter the product.
_BARE_CLIENT = """
import sys, time, rclpy
from std_srvs.srv import Trigger
rclpy.init()
node = rclpy.create_node("bare", enable_rosout=False, start_parameter_services=False)
client = node.create_client(Trigger, sys.argv[1])
while not client.service_is_ready():
    time.sleep(0.002)
rclpy.spin_until_future_complete(node, client.call_async(Trigger.Request()), timeout_sec=3)
node.destroy_node()
rclpy.shutdown()
"""


def stop(folder: Path) -> Iterator[str]:
    """From the start of each client's process until its request is at a stop service of a ring of 25."""
    import rclpy  # only this needs it
    from rclpy.executors import SingleThreadedExecutor
    from std_srvs.srv import Trigger

    from dhinf_ros._ros.starting import start_ros

    example = examples.ring(25)
    network, _ = write_case(folder, example)
    services = [topic(name, "stop") for name in example[0]["subsystems"]]
    arrivals: list[float] = []

    def on_request(_: Any, response: Any) -> Any:
        arrivals.append(time.monotonic())
        response.success = True
        return response

    def seconds_to_arrive(command: list[Any]) -> float:
        arrivals.clear()
        began = time.monotonic()
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as client:
            while client.poll() is None:
                executor.spin_once(timeout_sec=0.05)
        if client.returncode or not arrivals:
            raise RuntimeError("a stop did not arrive")
        return arrivals[0] - began

    locks: list[IO[str]] = []
    domain = claim_domain(locks)
    context = rclpy.Context()
    start_ros([], context=context, domain_id=domain)
    environment = os.environ | {"ROS_DOMAIN_ID": str(domain)}  # it now names the product's DDS profile, for both
    node = rclpy.create_node("services", context=context)
    executor = SingleThreadedExecutor(context=context)
    executor.add_node(node)
    for service in services:
        node.create_service(Trigger, service, on_request)
    commands = [*DHINF, "stop", network], [sys.executable, "-c", _BARE_CLIENT, services[0]]
    try:
        rounds = [[seconds_to_arrive(command) for command in commands] for _ in range(_ROUNDS)]
    finally:
        node.destroy_node()
        rclpy.shutdown(context=context)
        locks[0].close()
    # Discovery often keeps either client waiting for seconds, so the fastest runs tell best what a client itself costs.
    for label, statistic in (("fastest", min), ("median", statistics.median), ("slowest", max)):
        ours, bare = map(statistic, zip(*rounds, strict=True))
        yield f"{label} of {_ROUNDS}: {ours:.2f} s against {bare:.2f} s for the bare client; {ours - bare:+.2f} s"


JOBS = [stop]
