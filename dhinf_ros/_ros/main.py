"""The entry of every process of a plan: python -m dhinf_ros._ros.main RUN.json ROLE [FIRST LAST] [--ros-args ...]"""

import contextlib
import os
import signal
import sys
from pathlib import Path


def _prefer_throughput() -> None:
    """With no deadline of its own, a woken thread need not interrupt another. Later threads inherit this.

    Nodes on hardware do without it, since any busy process could then delay a command.
    """
    with contextlib.suppress(AttributeError, OSError):  # Linux only
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main() -> int:
    """Run this process's role until it ends or is told to, and return the exit code."""
    # Before the slow imports, so that an early Ctrl-C shows no traceback.
    interrupts: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: interrupts.append(number))
    parent = os.getppid()

    from dhinf_ros._errors import DhinfError
    from dhinf_ros._ros.loop import Hosted, Loop
    from dhinf_ros._ros.run import Run

    path, role = sys.argv[1:3]
    try:
        run = Run.load(Path(path))
        if run.settings.paced_by_nodes or role == "recorder":
            _prefer_throughput()
        with Loop(sys.argv, stop=lambda: bool(interrupts) or os.getppid() != parent, turnstile=Path(path)) as loop:
            hosted: list[Hosted]
            if role == "subsystems":
                from dhinf_ros._ros.node.subsystem import host_subsystems

                hosted = [*host_subsystems(loop, run, run.local[int(sys.argv[3]) : int(sys.argv[4])])]
            elif role == "recorder":
                from dhinf_ros._ros.record.recorder import Recorder

                os.nice(5)  # its work must never come before a control sample
                recorder = Recorder(loop, run)
                loop.spin([recorder])
                return recorder.conclude()
            else:
                from dhinf_ros._ros.node.sources import Player, SimulatedPlant

                hosted = [(Player if role == "player" else SimulatedPlant)(loop, run)]
            loop.spin(hosted, punctual=role != "subsystems" or not run.settings.paced_by_nodes)
    except DhinfError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main())
