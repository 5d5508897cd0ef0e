"""The entry of the installed `dhinf` command, which colcon may have tied to a Python without our libraries."""

import os
import sys

from dhinf_ros._errors import DhinfError
from dhinf_ros._ros.launch.remote_plan import working_python


def start() -> None:
    """Run the command, under another Python if need be."""
    try:
        python = working_python()
    except DhinfError as error:
        sys.exit(f"error: {error}")
    if python != sys.executable:
        os.execv(python, [python, "-c", f"from {__name__} import start; start()", *sys.argv[1:]])
    from dhinf_ros._cli.main import main

    main()
