"""Finding the Python that has this package's libraries. This module needs none of them.

colcon and `ros2 launch` run under the system's Python, while the libraries are in the user's virtual environment.
"""

import importlib.util
import os
import sys
from pathlib import Path

from dhinf_ros._errors import DhinfError

_TELLTALE_LIBRARIES = ("click", "pydantic", "rosbags", "mcap")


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
