"""The launch files, on the real launch and launch_ros."""

import importlib.util
import json
import os
import signal
import sys

import pytest
from commands import CONFIG, ROOT, Background, processes_of, write_yaml
from test_hardware import tank_network

pytestmark = pytest.mark.skipif(importlib.util.find_spec("launch_ros") is None, reason="launch_ros is not installed")
LAUNCH = """
import sys
from launch import LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
service = LaunchService(noninteractive=False)
arguments = [word.split(":=", 1) for word in sys.argv[2:]]
source = PythonLaunchDescriptionSource(sys.argv[1])
service.include_launch_description(IncludeLaunchDescription(source, launch_arguments=arguments))
sys.exit(service.run())
"""


def launched(tmp_path, file, **arguments):
    words = [f"{name}:={value}" for name, value in arguments.items()]
    command = [sys.executable, "-c", LAUNCH, ROOT / "launch" / f"{file}.launch.py", *words]
    return Background(
        tmp_path / f"{file}.txt",
        command,
        start_new_session=True,
        env=os.environ | {"ROS_LOG_DIR": str(tmp_path / "log")},
    )


def test_a_simulation_and_its_replay(tmp_path):
    network = CONFIG / "three" / "network.yaml"
    for file, arguments in (("simulation", {"steps": 20}), ("replay", {"bag": tmp_path / "simulation"})):
        with launched(tmp_path, file, network=network, out=tmp_path / file, **arguments) as started:
            assert started.process.wait(120) == 0, started.output
        assert not processes_of(tmp_path / file)
    first, second = (json.loads((tmp_path / file / "summary.json").read_text()) for file in ("simulation", "replay"))
    assert first["measured_gain"] < first["gamma"] == second["gamma"]


def test_a_refusal_fails_the_launch(tmp_path):
    with launched(tmp_path, "simulation", out=tmp_path / "run", samples=3) as started:
        assert started.process.wait(120) != 0
    assert not processes_of(tmp_path / "run")
    last_words = started.output.rpartition("\nerror: ")[2]
    assert "too few data" in last_words and last_words.endswith("\ndhinf exit code 3\n")


def test_a_bad_argument_is_the_last_thing_said(tmp_path):
    with launched(tmp_path, "simulation", out=tmp_path / "run", samples="many") as started:
        assert started.process.wait(120) != 0
    assert started.output.splitlines()[-2:] == [
        "error: samples: found 'many', expected the number of transitions to log; auto is 200, or what "
        "`excitation: auto` needs",
        "dhinf exit code 2",
    ]


def test_hardware_waits_and_ends_on_ctrl_c(tmp_path):
    network = write_yaml(tmp_path / "network.yaml", tank_network())
    with launched(tmp_path, "hardware", network=network, only="left", out=tmp_path / "run", domain=49) as started:
        started.expect("left: waiting for right")
        os.killpg(started.process.pid, signal.SIGINT)
        assert started.process.wait(60) == 0
    assert "Traceback" not in started.output and not processes_of(tmp_path / "run")


BRING_UP = """
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch_ros.actions import PushRosNamespace

def generate_launch_description():
    ours = GroupAction([PushRosNamespace("robot"), IncludeLaunchDescription({file!r})])
    return LaunchDescription([DeclareLaunchArgument("params_file", default_value={parameters!r}), ours])
"""


@pytest.mark.parametrize(("node", "steps"), [("amcl", 200), ("/robot/*", 7)])
def test_a_bring_up_with_its_own_parameters_and_namespace_may_include_it(tmp_path, node, steps):
    parameters = write_yaml(tmp_path / "robot.yaml", {node: {"ros__parameters": {"steps": 7, "speed": 1}}})
    text = BRING_UP.format(file=str(ROOT / "launch" / "simulation.launch.py"), parameters=str(parameters))
    (tmp_path / "robot.launch.py").write_text(text)
    network = CONFIG / "three" / "network.yaml"
    with launched(tmp_path, tmp_path / "robot", network=network, out=tmp_path / "run") as started:
        assert started.process.wait(120) == 0, started.output
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["steps"] == steps
