"""Getting a process plan where only the standard library can be relied on, as under `ros2 launch`."""

import json
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass

from dhinf_ros._errors import BadInput, DhinfError, NoCertificate
from dhinf_ros._ros.launch.interpreter import working_python

_ERRORS = {kind.exit_code: kind for kind in (DhinfError, BadInput, NoCertificate)}


@dataclass(frozen=True)
class Process:
    """`role` is subsystems, plant, player or recorder. The run is over when the recorder ends."""

    role: str
    label: str
    command: list[str]


class RemotePlan:
    """The `Plan` for these launch arguments, or its `DhinfError`. It holds its locks until `release`."""

    def __init__(self, texts: Mapping[str, str], defaults: Mapping[str, str | None]) -> None:
        python = working_python()
        self._planner = subprocess.Popen(
            [python, "-m", "dhinf_ros._ros.launch.planner"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        assert self._planner.stdin and self._planner.stdout
        request = {"texts": {name: texts[name] for name in defaults}, "defaults": dict(defaults)}
        print(json.dumps(request), file=self._planner.stdin, flush=True)
        if not (line := self._planner.stdout.readline()):
            self.release()
            raise DhinfError(f"{python} could not plan the run; its own error is above")
        answer = json.loads(line)
        if "error" in answer:
            self.release()
            raise _ERRORS[answer["code"]](answer["error"])
        self.processes = [Process(**process) for process in answer["processes"]]
        self.environment: dict[str, str] = answer["environment"]
        self.ros_arguments: list[str] = answer["ros_arguments"]
        self.fatal_deaths: int = answer["fatal_deaths"]

    def release(self) -> None:
        """Free the output folder and the domain."""
        self._planner.communicate()
