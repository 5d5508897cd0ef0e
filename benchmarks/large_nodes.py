"""The speed of a design for nodes with several states, as a memory gives them."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.offline import against_cvxpy, synthesized
from benchmarks.one_solve import write_problem
from benchmarks.tools import timed, write_case
from dhinf_ros._network.loading import plain
from dhinf_ros._simulation import examples

_HEATER_SAMPLES = 1000


def three_masses_each(size: int) -> examples.Example:
    """A chain of masses on springs, cut into subsystems of three. Forces act on the outer two of each."""
    step, chain = 0.1, 3 * size
    springs = 3 * np.eye(chain) - np.eye(chain, k=1) - np.eye(chain, k=-1)
    A = np.kron(np.eye(chain), [[1, step], [0, 1 - 0.5 * step]]) - step * np.kron(springs, [[0, 0], [1, 0.2]])
    states = [f"{kind}{mass}" for mass in (1, 2, 3) for kind in ("position", "speed")]
    subsystems, plant = {}, {}
    for i in range(size):
        members = {f"part{j + 1}": j for j in (i, i - 1, i + 1) if 0 <= j < size}
        name, *neighbors = members
        weights = dict.fromkeys(states[::2], 1.0) | {"force1": 0.1, "force3": 0.1}
        subsystems[name] = {
            "states": states,
            "inputs": ["force1", "force3"],
            "neighbors": neighbors,
            "weights": weights,
        }
        blocks = {other: A[6 * i : 6 * i + 6, 6 * j : 6 * j + 6] for other, j in members.items()}
        plant[name] = {"A": blocks, "B": step * np.eye(6)[:, [1, 5]]}
    network = {"sample_time": step, "noise": {"model": "energy", "bound": 1e-4}, "subsystems": subsystems}
    return plain(network), plain(plant)


def _heaters(folder: Path, size: int) -> tuple[Path, Path]:
    """With stated weights in place of `tuning: auto`, so that there is one bound."""
    network, plant = examples.heaters(size)
    del network["tuning"]
    for keys in network["subsystems"].values():
        keys |= {"weights": {"temperature": 1.0, "power": 0.05}, "integral": {"temperature": 0.02}}
    return write_case(folder, (network, plant), _HEATER_SAMPLES)


def six_states(folder: Path) -> Iterator[str]:
    """A line of 50 subsystems with six measured states each."""
    return against_cvxpy(write_case(folder, three_masses_each(50), 400), ["CLARABEL"], turns=1)


def heaters(folder: Path) -> Iterator[str]:
    """A line of 50 heaters: the whole design, one solve of the structure that it chose, and that solve by Clarabel."""
    files, problem = _heaters(folder, 50), folder / "problem.pickle"
    whole = synthesized(files)
    write_problem(*files, folder / "controller.json", problem)
    solve = [sys.executable, "-m", "benchmarks.one_solve", problem]
    ours = timed([*solve, "message_passing"], 3)
    yield f"synthesize: {whole}; one solve: {ours}; {whole.processor / ours.processor:.1f} times"
    theirs = timed([*solve, "clarabel"])
    yield f"cvxpy with Clarabel: {theirs}; {theirs.processor / ours.processor:.1f} times one solve"


def many_heaters(folder: Path) -> Iterator[str]:
    """The whole design for lines of 100 and of 1,000 heaters."""
    few = synthesized(_heaters(folder, 100))
    yield f"100 heaters: {few}"
    many = synthesized(_heaters(folder, 1000))
    yield f"1,000 heaters: {many}; {many.processor / few.processor:.1f} times the time"


JOBS = [six_states, heaters, many_heaters]
