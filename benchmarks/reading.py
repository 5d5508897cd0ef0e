"""Reading a long CSV log, against `pandas.read_csv` on the same file."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import dhinf_ros as dh
from benchmarks.tools import write_case
from dhinf_ros._simulation import examples

ROWS = 1_000_000
REPEATS = 5


def _cpu_seconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def csv_reading(folder: Path) -> Iterator[str]:
    """The median CPU time of each reader over alternating runs, for two kinds of time column."""
    network = dh.load_network(write_case(folder, examples.ring(3))[0])
    path = folder / "log.csv"
    values = np.random.default_rng(0).normal(size=(ROWS, len(network.signals))).round(9)
    seconds = (network.sample_time * np.arange(ROWS)).round(6)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta((1000 * seconds).round(), "ms")
    readers = {
        "seconds": (seconds, lambda: pd.read_csv(path)),
        "dates": (dates, lambda: pd.read_csv(path, parse_dates=["time"])),
    }
    yield "| time column | MB | `read_log` | `pandas.read_csv` | ratio |"
    yield "|---|---|---|---|---|"
    for name, (times, baseline) in readers.items():
        pd.DataFrame(values, times, ["/".join(signal) for signal in network.signals]).to_csv(path, index_label="time")
        runs = [(_cpu_seconds(lambda: dh.read_log(network, path)), _cpu_seconds(baseline)) for _ in range(REPEATS)]
        ours, theirs = map(statistics.median, zip(*runs, strict=True))
        yield f"| {name} | {path.stat().st_size / 1e6:.0f} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |"


JOBS = [csv_reading]
