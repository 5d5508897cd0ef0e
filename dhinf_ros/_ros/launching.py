"""A process plan as launch actions."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, EmitEvent, OpaqueFunction
from launch.events import Shutdown
from launch.substitutions import TextSubstitution
from launch_ros.actions import Node

from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._ros.plan import Options, Plan, make_plan


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError(text)
    return text.lower() in ("true", "1")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_ARGUMENTS: dict[str, tuple[Callable[[str], Any], str]] = {
    "network": (str, "the network file"),
    "plant": (str, "the plant file to simulate"),
    "bag": (lambda text: [text], "the bag, run folder or CSV file to play"),
    "out": (str, "the folder for controller.json, summary.json, report.html and the bag"),
    "controller": (str, "a saved controller.json to run with no new experiment"),
    "only": (_names, "the subsystems of this machine, separated by commas; all if empty"),
    "samples": (int, "the number of transitions to log"),
    "steps": (int, "the number of control samples before the run ends"),
    "seed": (int, "the seed of the excitation and the simulated noise"),
    "method": (str, "static, dynamic or elimination"),
    "alpha": (lambda text: text if text == "common" else float(text), "the elimination method's alpha, or common"),
    "loss": (float, "the probability that a controller message is lost"),
    "realtime": (_flag, "true to follow the wall clock, false for lock-step"),
    "analyze": (_flag, "true to bound the open-loop gain in place of designing a controller"),
    "processes": (int, "the number of processes that share the subsystems"),
    "domain": (int, "the ROS domain"),
    "namespace": (str, "the namespace of every node and relative topic"),
    "use_sim_time": (_flag, "true to follow /clock"),
    "remap": (_names, "remapping rules FROM:=TO, separated by commas"),
}
_COMMON = (
    "network",
    "out",
    "controller",
    "steps",
    "method",
    "alpha",
    "analyze",
    "processes",
    "domain",
    "namespace",
    "remap",
)


def describe(defaults: Mapping[str, str | None]) -> LaunchDescription:
    """`defaults` adds arguments to the common ones. None makes one required, and "" leaves it unset."""
    arguments = dict.fromkeys(_COMMON, "") | dict(defaults)
    declared = [
        DeclareLaunchArgument(name, default_value=value, description=_ARGUMENTS[name][1])
        for name, value in arguments.items()
    ]

    def start(context: LaunchContext) -> list[Node]:
        given = {}
        for name in arguments:
            if text := context.launch_configurations[name]:
                try:
                    given["logs" if name == "bag" else name] = _ARGUMENTS[name][0](text)
                except ValueError:
                    raise BadInput(f"{name}: found '{text}', expected {_ARGUMENTS[name][1]}") from None
        if "plant" in arguments and "plant" not in given:
            given["plant"] = str(Path(given["network"]).with_name("plant.yaml"))
        return _actions(make_plan(Options(**given)))

    return LaunchDescription([*declared, OpaqueFunction(function=start)])


def _actions(plan: Plan) -> list[Node]:
    def ended(role: str) -> Callable[[Any, LaunchContext], list[EmitEvent]]:
        def react(event: Any, context: LaunchContext) -> list[EmitEvent]:
            if context.is_shutdown or (role == "subsystems" and plan.run.settings.mode == "hardware"):
                return []
            if event.returncode:
                raise DhinfError(f"the {role} process ended with code {event.returncode}")  # makes launch exit non-zero
            return [EmitEvent(event=Shutdown(reason="the run is over"))]

        return react

    return [
        Node(
            executable=process.command[0],
            arguments=[TextSubstitution(text=word) for word in process.command[1:]],
            ros_arguments=[TextSubstitution(text=word) for word in plan.ros_arguments] or None,
            exec_name=re.sub(r"\W+", "_", process.label),
            additional_env=plan.environment,
            output="screen",
            on_exit=ended(process.role),
            sigterm_timeout="60",
        )
        for process in plan.processes
    ]
