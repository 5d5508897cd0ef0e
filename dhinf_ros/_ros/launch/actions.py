"""A process plan as launch actions."""

import atexit
import os
import re
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, EmitEvent, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnProcessIO
from launch.events import Shutdown
from launch.substitutions import TextSubstitution
from launch_ros.actions import Node

from dhinf_ros._errors import DhinfError
from dhinf_ros._ros.launch.options import description_of
from dhinf_ros._ros.launch.remote_plan import Process, RemotePlan


def describe(defaults: Mapping[str, str | None]) -> LaunchDescription:
    """A launch with these arguments and defaults. None makes one required."""
    declared = [
        DeclareLaunchArgument(name, default_value=value, description=description_of(name))
        for name, value in defaults.items()
    ]

    def start(context: LaunchContext) -> list[Any]:
        try:
            plan = RemotePlan(_arguments(context.launch_configurations), defaults)
        except DhinfError as error:
            atexit.register(_say_last, str(error), error.exit_code)
            raise
        atexit.register(plan.release)
        return _Launch(plan).actions()

    return LaunchDescription([*declared, OpaqueFunction(function=start)])


def _arguments(configurations: Mapping[str, Any]) -> dict[str, Any]:
    """With no `namespace` of their own, the nodes are in the one that an including file has pushed."""
    is_stated = configurations["namespace"].strip("/")
    return dict(configurations) | ({} if is_stated else {"namespace": configurations.get("ros_namespace", "/")})


def _say_last(cause: str, code: int) -> None:
    """Launch exits with 1 for any failure, after many lines of its own."""
    sys.stdout.flush()
    print(f"error: {cause}\ndhinf exit code {code}", file=sys.stderr)


class _Launch:
    """Ends the launch when the run is over, and remembers why if it failed."""

    def __init__(self, plan: RemotePlan) -> None:
        self._plan = plan
        self._dead = 0
        self._error_output = {process.label: b"" for process in plan.processes}

    def actions(self) -> list[Any]:
        actions = []
        for process in self._plan.processes:
            node = Node(
                executable=process.command[0],
                arguments=[TextSubstitution(text=word) for word in process.command[1:]],
                ros_arguments=[TextSubstitution(text=word) for word in self._plan.ros_arguments] or None,
                exec_name=re.sub(r"\W+", "_", process.label),
                env=self._plan.environment,
                output="screen",
                on_exit=partial(self._on_exit, process),
                sigterm_timeout="60",
            )
            listener = OnProcessIO(target_action=node, on_stderr=partial(self._on_error_output, process))
            actions += [RegisterEventHandler(listener), node]
        return actions

    def _on_error_output(self, process: Process, event: Any) -> None:
        self._error_output[process.label] = self._error_output[process.label][-10_000:] + event.text

    def _on_exit(self, process: Process, event: Any, context: LaunchContext) -> list[EmitEvent]:
        if context.is_shutdown:
            return []
        if process.role != "recorder":
            self._dead += 1
            if self._dead < self._plan.fatal_deaths:
                return []
        if event.returncode:
            ending = f"the process of {process.label} ended with code {event.returncode}"
            atexit.register(self._say_failure, process, ending, max(event.returncode, 1))
            raise DhinfError(ending)  # makes launch exit non-zero
        return [EmitEvent(event=Shutdown(reason="the run is over"))]

    def _say_failure(self, process: Process, ending: str, code: int) -> None:
        output = os.fsdecode(bytes(self._error_output[process.label]))
        _, found, cause = f"\n{output}".rpartition("\nerror: ")
        _say_last(cause.strip() if found else ending, code)
