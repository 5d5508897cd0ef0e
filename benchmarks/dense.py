"""The time of a design under `tuning: auto` for small and dense networks, as users have them."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import dhinf_ros as dh
from benchmarks.processes import trial
from benchmarks.processes.catalog import PROCESSES
from benchmarks.robots import motion
from benchmarks.robots.arm import Arm
from benchmarks.tools import DHINF, timed, write_case
from dhinf_ros._simulation import examples

_SEEDS = range(3)
_SAMPLES = 1500
_DEAD_TIME = 30  # samples; the longest that a design looks for
_Design = Callable[[], dh.Controller]


def _process(name: str, seed: int) -> _Design:
    process = PROCESSES[name]()
    return partial(trial.designed, process, trial.network_of(process), *trial.experiment(process, seed))


def _arm(command: str, seed: int) -> _Design:
    arm = Arm(command)
    keys = arm.network()
    log = motion.driven(motion.experiment(keys, seed), *arm.plant(), _SAMPLES)
    return partial(dh.synthesize, keys, dh.log_from_arrays(keys, *log))


def _delayed_pair(seed: int) -> _Design:
    rng = np.random.default_rng(seed)
    own = {"outputs": ["level"], "inputs": ["flow"], "limits": {"flow": [-2, 2]}}
    keys = {"sample_time": 1, "tuning": "auto", "subsystems": {"a": own | {"neighbors": ["b"]}, "b": own}}
    flows = np.repeat(rng.choice([-1.0, 1.0], (_SAMPLES // 10, 2)), 10, axis=0)
    levels = np.zeros((_SAMPLES, 2))
    for k in range(_DEAD_TIME, _SAMPLES - 1):
        levels[k + 1] = 0.9 * levels[k] + 0.04 * levels[k, ::-1] + 0.1 * flows[k - _DEAD_TIME]
    return partial(dh.synthesize, keys, dh.log_from_arrays(keys, levels + 0.01 * rng.normal(size=levels.shape), flows))


def _seconds(design: _Design) -> float:
    began = time.process_time()
    design()
    return time.process_time() - began


def dense(_: Path) -> Iterator[str]:
    """Processor seconds of the design alone, for three logs of each plant."""
    cases: dict[str, Callable[[int], _Design]] = {name: partial(_process, name) for name in PROCESSES}
    cases |= {f"arm by {command}": partial(_arm, command) for command in ("speed", "torque")}
    cases["a pair behind dead times"] = _delayed_pair
    for label, case in cases.items():
        yield f"{label}: " + ", ".join(f"{_seconds(case(seed)):.1f} s" for seed in _SEEDS)


def _whole_process(network: Path, log: Path) -> str:
    run = timed([*DHINF, "synthesize", network, log, "--out", network.with_name("c.json")], check=False)
    return f"{run}: {run.output.splitlines()[-1]}"


def tuned_lines(folder: Path) -> Iterator[str]:
    """A whole `dhinf synthesize` for lines of heaters."""
    for size in (20, 40, 80):
        yield f"{size} heaters: {_whole_process(*write_case(folder, examples.heaters(size), 2000))}"


def all_neighbors(folder: Path) -> Iterator[str]:
    """The same for 20 heaters that are all declared each other's neighbours."""
    network, plant = examples.heaters(20)
    log = write_case(folder, (network, plant), 2000)[1]
    for name, keys in network["subsystems"].items():
        keys["neighbors"] = [other for other in network["subsystems"] if other != name]
    dense_file, _ = write_case(folder, (network, plant))
    yield _whole_process(dense_file, log)


JOBS = [dense, tuned_lines, all_neighbors]
