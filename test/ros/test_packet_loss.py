"""Three subsystems in three network namespaces, with real packet loss between them."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from commands import DHINF, PATIENT, Background, needs_ros, processes_of, start_testbed, truth, wait_for, write_yaml

import dhinf_ros as dh

pytestmark = [needs_ros, pytest.mark.realtime]
SAFE = 0.001
# Shared memory would bypass the lossy links. Multicast stays inside the namespaces, which have no way out.
ENVIRONMENT = os.environ | {
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
    "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
    "ROS_DOMAIN_ID": "0",
}


def space(host):
    return f"dhinf{os.getpid()}_{host}"


def inside(host):
    return ["ip", "netns", "exec", space(host)]


def ip(host, command):
    subprocess.run(["ip", "-n", space(host), *command.split()], check=True)


def lose(host, percent):
    """Drop this share of the packets that reach `host` from the other subsystems. The plant's link is sound."""
    chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
    rule = f"type filter hook prerouting priority -450; ip saddr 10.77.0.10-10.77.0.12 iifname wire {chance} drop;"
    subprocess.run(
        [*inside(host), "nft", "-f", "-"],
        input=f"flush ruleset\ntable ip loss {{ chain input {{ {rule} }}; }}\n",
        text=True,
        check=True,
    )


@pytest.fixture
def namespaces():
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("iproute2 and nftables are needed")
    with contextlib.ExitStack() as stack:
        try:
            for host in ("hub", 0, 1, 2):
                subprocess.run(["ip", "netns", "add", space(host)], check=True, capture_output=True)
                stack.callback(subprocess.run, ["ip", "netns", "delete", space(host)])
                if host == "hub":
                    ip(host, "link add wire type bridge mcast_snooping 0")
                else:
                    ip("hub", f"link add port{host} type veth peer name wire netns {space(host)}")
                    ip("hub", f"link set port{host} master wire up")
                    lose(host, 10)
                address = 1 if host == "hub" else 10 + host
                for command in (
                    f"addr add 10.77.0.{address}/24 dev wire",
                    "link set lo up",
                    "link set wire up",
                    "route add 224.0.0.0/4 dev wire",
                ):
                    ip(host, command)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error}")
        yield


def test_loss_a_partition_and_a_killed_node(tmp_path, namespaces):
    subsystems = {
        f"n{i}": {
            "states": ["x"],
            "inputs": ["u"],
            "neighbors": [f"n{i - 1}"] if i else [],
            "limits": {"u": [-5, 5]},
            "safe_input": {"u": SAFE},
            "excitation": {"amplitude": 0.5},
            "baseline": {"gains": {"u": {"x": -0.2}}},
            "topics": {"x": {"topic": f"/x{i}"}, "u": {"topic": f"/u{i}"}},
        }
        for i in range(3)
    }
    content = {
        "runtime": PATIENT,
        "sample_time": 0.1,
        "noise": {"model": "energy", "bound": 0.02},
        "link_loss": "any",
        "subsystems": subsystems,
    }
    network = write_yaml(tmp_path / "network.yaml", content)

    def machine(i):
        command = [*inside(i), *DHINF, "up", network, "--only", f"n{i}", "--out", tmp_path / f"n{i}", "--samples", 40]
        return Background(tmp_path / f"n{i}.txt", command, env=ENVIRONMENT)

    def enable(count):
        """Discovery takes its time under loss, and an enable is refused while a peer is still silent."""
        command, deadline = [*inside("hub"), *DHINF, "enable", network], time.monotonic() + 90
        while first.output.count("controlling") < count:
            assert time.monotonic() < deadline, first.output
            done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
            assert done.returncode == 0 or re.search("no message from|waiting for|was restarted", done.stderr), (
                done.stderr
            )
            time.sleep(1)

    with contextlib.ExitStack() as stack:
        stack.enter_context(start_testbed("chain", tmp_path, inside("hub"), env=ENVIRONMENT))
        first, _, last = (stack.enter_context(machine(i)) for i in range(3))
        first.expect("all nodes are up")
        enable(1)
        first.expect("certificate verified")
        controller = dh.load_controller(tmp_path / "n0" / "controller.json")

        (tmp_path / "push").write_text("0")
        time.sleep(2.5)
        at_rest = len(truth(tmp_path)) - 1
        (tmp_path / "push").write_text("0.01")
        time.sleep(8)
        x, w = (np.array([row[key] for row in truth(tmp_path)[at_rest:]]) for key in "xw")
        assert np.abs(x[0]).max() < 1e-4
        assert np.any(np.abs(x[10:] - np.median(x[10:], axis=0)) > 5e-4), "no message was lost"
        assert 0.5 < np.linalg.norm(x) / np.linalg.norm(w) < controller.gamma_lossy

        for host in range(3):
            lose(host, 100)
        wait_for(lambda: truth(tmp_path)[-1]["u"] == [SAFE] * 3, "safe input after the partition", 3.5)
        first.expect("no message from n1", 2)
        for host in range(3):
            lose(host, 10)
        enable(2)

        (node,) = (pid for role, pid in processes_of(tmp_path / "n2").items() if role.startswith("subsystems"))
        os.kill(node, signal.SIGKILL)
        wait_for(lambda: truth(tmp_path)[-1]["u"][:2] == [SAFE] * 2, "safe input after the kill", 3.5)
        first.expect("no message from n2", 10)
        assert last.process.wait(60) == 1
        stack.enter_context(machine(2))
        enable(3)
        assert first.output.count("certificate verified") == 1, (
            "the restarted node must rejoin with its saved controller"
        )
