"""Makes a launch's plan in a process of its own: a line of JSON in, a line of JSON out.

The process then holds the plan's locks until its input closes. `remote_plan` is the other end.
"""

import json
import signal
import sys
from dataclasses import asdict

from dhinf_ros._errors import DhinfError
from dhinf_ros._ros.launch.arguments import options_from
from dhinf_ros._ros.launch.plan import make_plan


def main() -> None:
    """Answer one request."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the locks must outlast the nodes, which a Ctrl-C ends
    request = json.loads(sys.stdin.readline())
    try:
        plan = make_plan(options_from(request["texts"], request["defaults"]))
    except DhinfError as error:
        print(json.dumps({"error": str(error), "code": error.exit_code}))
        return
    answer = {
        "processes": [asdict(process) for process in plan.processes],
        "environment": plan.environment,
        "ros_arguments": plan.ros_arguments,
        "fatal_deaths": plan.fatal_deaths,
    }
    print(json.dumps(answer), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
