"""A simulated week on real nodes: their memory, the bag's size, the time to the report, and a replay."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.tools import DHINF, timed, write_case
from dhinf_ros._protocol.transport.messages import FINISHED
from dhinf_ros._simulation import examples

_WEEK = 7 * 24 * 3600
_LIMIT = 128  # megabytes; the least at which the files have their full size
_LOOK_EVERY = 0.2  # seconds


def _megabytes(supervisor: int) -> list[int]:
    """The resident size of each of its processes, the recorder first."""
    children = Path(f"/proc/{supervisor}/task/{supervisor}/children").read_text().split()
    pages = [int(Path(f"/proc/{child}/statm").read_text().split()[1]) for child in children]
    return [count * os.sysconf("SC_PAGE_SIZE") >> 20 for count in pages]


def a_week(folder: Path) -> Iterator[str]:
    """Two heaters in lock-step."""
    example = examples.heaters(2)
    network, plant = write_case(folder, example)
    out, said = folder / "run", folder / "said.txt"
    steps = round(_WEEK / example[0]["sample_time"])
    options = ["--out", out, "--samples", 600, "--steps", steps, "--bag-limit", _LIMIT]
    memory, largest = [], 0
    with said.open("w") as output:
        run = subprocess.Popen(list(map(str, [*DHINF, "up", network, "--plant", plant, *options])), stdout=output)
        while run.poll() is None and FINISHED not in said.read_text():
            memory.append(_megabytes(run.pid))
            largest = max(largest, sum(entry.stat().st_size for entry in out.glob("bag/*.db3") if entry.exists()))
            time.sleep(_LOOK_EVERY)
        stopped = time.monotonic()
        run.wait()
    yield f"{steps} samples, exit code {run.returncode}; the report came {time.monotonic() - stopped:.1f} s after them"
    yield f"megabytes of each process after a tenth: {memory[len(memory) // 10]}; near the end: {memory[-20]}"
    yield f"the bag took at most {largest / 1e6:.0f} MB of {_LIMIT}"
    replay = timed([*DHINF, "replay", out, "--json"])
    found = json.loads(replay.output)
    dropped = sum(span["samples"] for span in found["dropped"])
    yield f"replay: {replay}; {found['steps_rerun']} of {found['steps']} samples rerun, and {dropped} dropped"


JOBS = [a_week]
