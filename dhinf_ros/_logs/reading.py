"""Any log in, one data set out."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing
from dhinf_ros._logs.csv_file import read_csv
from dhinf_ros._logs.transitions import Log, pooled, unbroken
from dhinf_ros._network.loading import NetworkLike, load_network
from dhinf_ros._network.model import Network

_OneLog = Log | str | os.PathLike[str]
LogLike = _OneLog | Sequence[_OneLog]
_BAG_ENDINGS = (".mcap", ".db3", ".zstd", ".zst", "metadata.yaml")


def read_log(network: NetworkLike, source: LogLike) -> Log:
    """Read a CSV file or a rosbag2. Several logs pool into one data set, and no transition spans two of them."""
    network = load_network(network)
    sources = [source] if isinstance(source, Log | str | os.PathLike) else list(source)
    if not sources or not all(isinstance(one, Log | str | os.PathLike) for one in sources):
        raise BadInput(f"log: found {source!r:.60}, expected one or more files or Logs; for arrays use log_from_arrays")
    logs = [one if isinstance(one, Log) else _read(Path(one), network) for one in sources]
    for log in logs:
        if log.signals != network.signals and (absent := set(network.signals) - set(log.signals)):
            raise BadInput(f"the log has no signal {listing(sorted(map('/'.join, absent)))}")
    # The same samples twice would pass for twice the evidence.
    if len(logs) > 1 and len({log.values.tobytes() for log in logs}) < len(logs):
        raise BadInput("two of the logs hold the same data; give each once")
    return pooled(logs)


def _read(path: Path, network: Network) -> Log:
    if not path.exists():
        raise BadInput(f"{path}: no such file or folder")
    if path.is_file() and path.suffix == ".bag":
        raise BadInput(f"{path}: found a ROS 1 bag, expected a rosbag2; `rosbags-convert` converts it")
    if path.is_dir() or path.name.endswith(_BAG_ENDINGS):
        from dhinf_ros._logs.bag_file import read_bag  # the bag libraries are slow to import

        return read_bag(path, network)
    return read_csv(path, network)


def log_from_arrays(network: NetworkLike, x: Any, u: Any, exogenous: Any = None) -> Log:
    """Make a log of arrays with a row per sample, in which u[k] acts between x[k] and x[k + 1].

    Each argument is one array, whose columns follow the subsystems and their signals in order, or a
    mapping from subsystem names to arrays. `u` may have one row fewer than `x`. NaN marks an unknown value.
    """
    network = load_network(network)
    columns: dict[tuple[str, str], Array] = {}
    for argument, kind, given in (("x", "states", x), ("u", "inputs", u), ("exogenous", "exogenous", exogenous)):
        signals = {name: [(name, one) for one in getattr(own.keys, kind)] for name, own in network.subsystems.items()}
        groups = [(argument, [one for own in signals.values() for one in own], given)]
        if isinstance(given, Mapping):
            groups = [(f"{argument}['{name}']", own, given.get(name)) for name, own in signals.items()]
        for label, wanted, values in groups:
            if wanted:
                samples = len(next(iter(columns.values()))) if columns else None
                columns.update(
                    zip(wanted, _columns(values, label, len(wanted), samples, kind != "states"), strict=True)
                )
    return unbroken(network.signals, np.array([columns[signal] for signal in network.signals]))


def _columns(given: Any, label: str, width: int, samples: int | None, may_be_short: bool) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise BadInput(f"{label}: found {given!r:.60}, expected an array of numbers") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim == 2 and may_be_short and len(values) + 1 == samples:
        values = np.vstack([values, np.full(values.shape[1], np.nan)])
    if values.ndim != 2 or values.shape != (samples or len(values), width):
        raise BadInput(
            f"{label}: found the shape {np.shape(given)}, expected ({samples or 'samples'}, {width}): a row per sample"
        )
    return values.T
