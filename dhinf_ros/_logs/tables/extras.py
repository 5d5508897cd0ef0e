"""The libraries that only some formats need."""

import importlib
from typing import Any

from dhinf_ros._errors import BadInput


def library(module: str, needed_for: str) -> Any:
    """Import `module`, or say how to install it. `needed_for` is the kind of file, in words."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise BadInput(
            f"reading {needed_for} needs {package}; install it with `pip install {package}`, or the readers of all "
            "formats with `pip install 'dhinf_ros[formats]'`"
        ) from None
