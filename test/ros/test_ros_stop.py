"""`dhinf stop`, against services on real DDS that obey, refuse or never answer."""

import os
import re
import subprocess
import sys

import pytest
from commands import DHINF, ROOT, write_yaml

pytest.importorskip("rclpy", reason="rclpy is not installed")
import rclpy
from rclpy.executors import SingleThreadedExecutor
from std_srvs.srv import Trigger

from dhinf_ros._network.naming import topic

ODD = "Tank 1/ü"
LEFT = "stop was refused: gone has left the network"


class Services:
    """`asked` are the subsystems that got a request."""

    def __init__(self, context):
        self.asked = []
        self.node = rclpy.create_node("services", context=context)
        self.hung = rclpy.create_node("hung", context=context)  # it is never spun
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)

    def offer(self, name, success=True, message="stopped", namespace=""):
        def answer(*_):
            self.asked.append(name)
            return Trigger.Response(success=success, message=message)

        self.node.create_service(Trigger, f"{namespace}/{topic(name, 'stop')}", answer)

    def stop(self, *arguments, entry=DHINF, **variables):
        command = [*entry, "stop", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | variables, **pipes) as process:
            while True:
                self._executor.spin_once(timeout_sec=0.01)
                try:
                    out, err = process.communicate(timeout=0.01)
                except subprocess.TimeoutExpired:
                    continue
                return process.returncode, out, err


@pytest.fixture
def services(domain):
    context = rclpy.Context()
    rclpy.init(context=context)
    services = Services(context)
    yield services
    services.node.destroy_node()
    services.hung.destroy_node()
    rclpy.shutdown(context=context)


def network_of(folder, *names, **keys):
    subsystems = {name: {"outputs": ["x"], "inputs": ["u"]} for name in names}
    return write_yaml(folder / "network.yaml", {"sample_time": 1, "subsystems": subsystems} | keys)


@pytest.mark.parametrize("entry", [DHINF, [sys.executable, ROOT / "scripts" / "dhinf"]], ids=["module", "script"])
def test_a_stop_imports_none_of_the_slow_modules(services, tmp_path, entry):
    services.offer("a")
    code, out, err = services.stop(network_of(tmp_path, "a"), entry=entry, PYTHONPROFILEIMPORTTIME="1")
    assert (code, out) == (0, "stopped\n")
    imported = re.findall(r"^import time:.*\| +(\S+)$", err, re.MULTILINE)
    # numpy is not among them, as rclpy's own messages import it.
    slow = r"pydantic|scipy|pandas|rosbags|rich|dhinf_ros\.(_arrays|_protocol|_controller|_design|_logs|_report)"
    assert "dhinf_ros._ros.starting" in imported and not [name for name in imported if re.match(slow, name)]


@pytest.mark.parametrize("mistake", ["runtime: {deadline: soon}\n", "runtime: {deadline: [\n"])
def test_a_mistake_in_the_file_does_not_keep_a_stop_from_an_odd_name_in_a_namespace(services, tmp_path, mistake):
    services.offer(ODD, namespace="/lab/rig")
    network = network_of(tmp_path, ODD)
    network.write_bytes(mistake.encode() + network.read_bytes())
    flags = ["--namespace", "lab/rig", "--domain", os.environ["ROS_DOMAIN_ID"]]
    assert services.stop(network, *flags, ROS_DOMAIN_ID="")[:2] == (0, "stopped\n")
    assert set(services.asked) == {ODD}


def test_a_stop_goes_past_nodes_that_hang_have_left_or_are_absent(services, tmp_path):
    services.hung.create_service(Trigger, topic("hung", "stop"), print)
    services.offer("gone", success=False, message=LEFT)
    services.offer("well")
    assert services.stop(network_of(tmp_path, "absent", "hung", "gone", "well"))[:2] == (0, "stopped\n")


def test_a_stop_that_no_node_obeys_says_why(services, tmp_path):
    services.offer("gone", success=False, message=LEFT)
    code, _, err = services.stop(network_of(tmp_path, "gone"), "--timeout", 5)
    assert code == 1 and LEFT in err
    code, _, err = services.stop(network_of(tmp_path, "absent"), "--timeout", 0.1)
    assert code == 1 and "check ROS_DOMAIN_ID and the namespace" in err
    code, _, err = services.stop(network_of(tmp_path, "absent", sample_time="soon"), "--timeout", 0.1)
    assert code == 2 and "no node of this network answered" in err and "sample_time" in err


def test_a_stop_with_no_answer_may_have_been_obeyed(services, tmp_path):
    services.hung.create_service(Trigger, topic("hung", "stop"), print)
    code, _, err = services.stop(network_of(tmp_path, "hung"), "--timeout", 3)
    assert code == 1 and "may have obeyed" in err
