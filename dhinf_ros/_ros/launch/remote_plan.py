"""Getting a process plan where only the standard library can be relied on, as under `ros2 launch`.

colcon and `ros2 launch` run under the system's Python, while the libraries are in the user's virtual environment.
"""

import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from dhinf_ros._errors import BadInput, DhinfError, NoCertificate

_TELLTALE_LIBRARIES = ("click", "pydantic", "rosbags", "mcap")
_ERRORS = {kind.exit_code: kind for kind in (DhinfError, BadInput, NoCertificate)}


def working_python() -> str:
    """This Python if it has the libraries, else that of the active virtual environment."""
    missing = [name for name in _TELLTALE_LIBRARIES if importlib.util.find_spec(name) is None]
    if not missing:
        return sys.executable
    if environment := os.environ.get("VIRTUAL_ENV"):
        python = Path(environment, "bin", "python")
        if python.exists() and Path(environment).resolve() != Path(sys.prefix).resolve():
            return str(python)
    raise DhinfError(
        f"{sys.executable} cannot import {missing[0]}; activate the virtual environment into which dhinf_ros was "
        "installed with pip, as docs/running.md describes"
    )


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
            [python, "-m", "dhinf_ros._ros.launch.plan"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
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
