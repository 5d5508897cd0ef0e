"""A simulation sends nothing to a peer that the user's DDS settings name. The peer is a socket of this test."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from commands import Background, example_arguments, needs_ros, run

from dhinf_ros._ros.launch.isolation import isolated

PROFILE = """<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="lab" is_default_profile="true"><rtps><builtin><initialPeersList>
    <locator><udpv4><address>127.0.0.1</address><port>{port}</port></udpv4></locator>
  </initialPeersList></builtin></rtps></participant>
</profiles>
"""
PLAIN_NODE = "import rclpy, time; rclpy.init(); node = rclpy.create_node('plain'); time.sleep(0.5)"
# On a busy machine, `spin` can miss the wake-up from rclpy's handler of SIGTERM and never end. The product has its own.
LATE_NODE = """
import rclpy, rclpy.signals
rclpy.init(signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
node = rclpy.create_node("late")
print("up", flush=True)
rclpy.spin(node)
"""
ASK_LATE_NODE = """
import sys, rclpy
from rcl_interfaces.srv import ListParameters
rclpy.init()
node = rclpy.create_node("asking")
client = node.create_client(ListParameters, "/late/list_parameters")
if client.wait_for_service(float(sys.argv[1])):
    answer = client.call_async(ListParameters.Request())
    rclpy.spin_until_future_complete(node, answer, timeout_sec=20)
    print(*answer.result().result.names)
"""
PRINT_THREADS = """
import pathlib, time
from dhinf_ros._ros.calling import operator_node
with operator_node([]):
    time.sleep(0.5)
    print(*(name.read_text() for name in pathlib.Path("/proc/self/task").glob("*/comm")))
"""


@needs_ros
def test_a_peer_in_the_users_profile_gets_no_packet(tmp_path, domain):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.setblocking(False)
        # Fast DDS reads files of these names in the working folder even with no variable set.
        for name in ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml"):
            (tmp_path / name).write_text(PROFILE.format(port=peer.getsockname()[1]))
        variables = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
        users = {"env": os.environ | dict.fromkeys(variables, str(tmp_path / name)), "cwd": tmp_path}

        options = ["--out", tmp_path / "run", "--samples", 30, "--steps", 5, "--processes", 1]
        assert run("up", *example_arguments("three"), *options, **users).code == 0
        with pytest.raises(BlockingIOError):
            peer.recv(4)

        subprocess.run([sys.executable, "-c", PLAIN_NODE], check=True, timeout=60, **users)
        assert peer.recv(4) == b"RTPS", "the profile has no effect, so the simulation's silence proves nothing"


@needs_ros
@pytest.mark.parametrize(("processes", "patience", "found"), [(40, 20, True), (5, 4, False)])
def test_an_ordinary_node_reaches_the_last_of_many_processes(tmp_path, domain, processes, patience, found):
    """Sockets stand in for the first 32 processes. A small run's settings show that the last would be lost."""
    first_port = 7410 + 250 * int(os.environ["ROS_DOMAIN_ID"])  # by the RTPS standard
    with contextlib.ExitStack() as stack:
        for port in range(first_port, first_port + 64, 2):
            stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)).bind(("127.0.0.1", port))
        environment = isolated(os.environ, tmp_path, processes)
        late = Background(tmp_path / "late.txt", [sys.executable, "-c", LATE_NODE], env=environment)
        stack.enter_context(late).expect("up\n")
        asked = subprocess.run(
            [sys.executable, "-c", ASK_LATE_NODE, str(patience)], check=True, timeout=60, capture_output=True, text=True
        )
    assert ("use_sim_time" in asked.stdout) == found


@needs_ros
@pytest.mark.parametrize("way", ["FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE", "working folder"])
def test_types_are_not_looked_up_unless_the_user_has_a_profile(tmp_path, domain, way):
    def looks_up_types(**options):
        command = [sys.executable, "-c", PRINT_THREADS]
        return "dds.tls" in subprocess.check_output(command, timeout=60, text=True, **options)

    if not list(Path(sys.prefix, "lib").glob("libfastdds.so.3*")):
        pytest.skip("only Fast DDS 3 looks up types")
    own = {name: value for name, value in os.environ.items() if not name.endswith("_DEFAULT_PROFILES_FILE")}
    assert not looks_up_types(env=own)

    profile = tmp_path / "DEFAULT_FASTDDS_PROFILES.xml"
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.settimeout(10)
        profile.write_text(PROFILE.format(port=peer.getsockname()[1]))
        users = {"env": own, "cwd": tmp_path} if way == "working folder" else {"env": own | {way: str(profile)}}
        assert looks_up_types(**users)
        assert peer.recv(4) == b"RTPS"


@pytest.mark.parametrize("processes", [5, 40])
def test_no_discovery_setting_of_the_users_is_inherited(tmp_path, processes):
    names = [
        *("CYCLONEDDS_URI", "ROS2_EASY_MODE", "ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS", "ZENOH_SESSION_CONFIG_URI"),
        *("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_ENVIRONMENT_FILE"),
        *("ROS_AUTOMATIC_DISCOVERY_RANGE", "HOME"),
    ]
    environment = isolated(dict.fromkeys(names, "the user's"), tmp_path, processes)
    assert [name for name, value in environment.items() if value == "the user's"] == ["HOME"]
    assert environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
