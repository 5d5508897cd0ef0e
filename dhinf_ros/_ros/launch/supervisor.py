"""Starting a plan's processes and ending them all, for `dhinf up`."""

import contextlib
import signal
import subprocess
import time
from collections.abc import Iterable

from dhinf_ros._errors import DhinfError
from dhinf_ros._ros.launch.plan import ProcessPlan

_GRACE = 10.0
_REPORT_GRACE = 120.0


def run_plan(plan: ProcessPlan) -> int:
    """Return the recorder's exit code. Subsystem nodes end first, so that their safe inputs are recorded."""
    interrupts: list[int] = []
    ended_by = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    previous = [signal.signal(number, lambda number, _: interrupts.append(number)) for number in ended_by]
    ros_arguments = ["--ros-args", *plan.ros_arguments] if plan.ros_arguments else []
    children: list[subprocess.Popen[bytes]] = []
    failure = ""
    try:
        for process in plan.processes:
            command = [*process.command, *ros_arguments]
            children.append(
                subprocess.Popen(command, env=plan.environment, stdin=subprocess.DEVNULL, start_new_session=True)
            )
        while not interrupts and not failure and children[0].poll() is None:
            time.sleep(0.05)
            if plan.is_simulated_to_the_end():
                _end(children[1:], _GRACE)  # idle nodes would only take the processors from the report
                continue
            dead = [
                (process, child)
                for process, child in zip(plan.processes[1:], children[1:], strict=True)
                if child.poll() is not None
            ]
            if len(dead) >= plan.fatal_deaths:
                failure = f"the process of {dead[0][0].label} ended with code {dead[0][1].returncode}"
    finally:
        _end(children[1:], _GRACE)
        _end(children[:1], _REPORT_GRACE)
        for number, handler in zip(ended_by, previous, strict=True):
            signal.signal(number, handler)
    code = children[0].returncode
    if failure or (code < 0 and not interrupts):
        raise DhinfError(failure or f"the recorder was ended by signal {-code}")
    return code if code >= 0 else 1


def _end(children: Iterable[subprocess.Popen[bytes]], grace: float) -> None:
    running = [child for child in children if child.poll() is None]
    for child in running:
        child.terminate()
    deadline = time.monotonic() + grace + 0.2 * len(running)
    for child in running:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(max(0.0, deadline - time.monotonic()))
        if child.poll() is None:
            child.kill()
            child.wait()
