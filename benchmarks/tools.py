"""Timing whole processes and calls, and writing their inputs."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import yaml

import dhinf_ros as dh
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._identification.sets.fitting import Fit, fit_subsystem
from dhinf_ros._logs.csv.file import write_csv
from dhinf_ros._network.model import Network
from dhinf_ros._simulation.examples import Example

os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel gets one core, as the product does

DHINF = [sys.executable, "-m", "dhinf_ros"]
# A child's peak memory starts from that of its parent, so a small process starts it and reports.
_METER = """
import resource, subprocess, sys, time
began = time.perf_counter()
code = subprocess.call(sys.argv[2:])
seconds, usage = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
open(sys.argv[1], "w").write(f"{seconds} {usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}")
sys.exit(code)
"""


@dataclass(frozen=True)
class Timed:
    """`seconds` are on the wall clock. `processor` seconds are those spent computing, which other load changes less."""

    seconds: float
    processor: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        gammas = re.findall(r"gamma = [0-9.]+[0-9]", self.output)
        return ", ".join([f"{self.processor:.2f} s", f"{self.megabytes:.0f} MB", *gammas[:1]])


def timed(command: list[object], repeats: int = 1, check: bool = True) -> Timed:
    """The run of median time. With `check`, a command that fails raises."""
    runs = []
    for _ in range(repeats):
        with tempfile.NamedTemporaryFile("r") as report:
            words = [sys.executable, "-c", _METER, report.name, *map(os.fspath, map(str, command))]
            output = subprocess.run(words, check=check, stdout=subprocess.PIPE, text=True).stdout
            seconds, processor, kilobytes = map(float, report.read().split())
        runs.append(Timed(seconds, processor, kilobytes / 1024, output))
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def seconds_of(call: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def write_case(folder: Path, example: Example, samples: int = 0) -> tuple[Path, Path]:
    """Return the network file, and the log if `samples` is given or else the plant file."""
    for name, content in zip(("network.yaml", "plant.yaml"), example, strict=True):
        (folder / name).write_text(
            yaml.dump(content, Dumper=yaml.CSafeDumper, sort_keys=False, default_flow_style=None)
        )
    if not samples:
        return folder / "network.yaml", folder / "plant.yaml"
    write_csv(dh.simulate(*example, samples=samples), example[0]["sample_time"], folder / "log.csv")
    return folder / "network.yaml", folder / "log.csv"


def fit_network(network: Network, log: Log) -> dict[str, Fit]:
    """Every subsystem's set, with no memory and no screening."""
    return {name: fit_subsystem(network, name, transitions(network, log, name)) for name in network.names}
