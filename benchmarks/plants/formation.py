"""Five robots in a row that take a speed command, with a motor lag that is not logged. z is their spacing."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

import dhinf_ros as dh
from benchmarks.plants.loop import Law, Plant, law_of, load_error, logged, run
from dhinf_ros._arrays import Array

STEP, COUNT, FASTEST, NOISE = 0.1, 5, 1.0, 0.001
PLACES = np.arange(COUNT, dtype=float)
_LAGS = np.array([0.3, 0.36, 0.26, 0.33, 0.28])
_PUSH = 0.5  # m/s, added at once to the speed of the middle robot


def network() -> dict[str, Any]:
    subsystems = {}
    for i in range(COUNT):
        name, ahead = f"robot{i + 1}", f"robot{i + 2}"
        subsystems[name] = {
            "outputs": ["position"],
            "inputs": ["speed"],
            "operating_point": {"position": PLACES[i], "speed": 0},
            "limits": {"speed": [-FASTEST, FASTEST]},
            "baseline": {"gains": {"speed": {"position": -0.5}}},
            "excitation": {"kind": "binary", "amplitude": 0.2, "bandwidth": 1.5},
            "topics": {
                "position": {"topic": f"/{name}/odom", "field": "pose.pose.position.x"},
                "speed": {"topic": f"/{name}/cmd_vel", "field": "linear.x"},
            },
        }
        if i + 1 < COUNT:  # the last robot leads, and holds its own place
            subsystems[name] |= {"neighbors": [ahead], "performance": {"C": {name: [[-1]], ahead: [[1]]}}}
    return {"sample_time": STEP, "tuning": "auto", "subsystems": subsystems}


def robots(seed: int, push_at: int = -1) -> tuple[Plant, Array]:
    rng, positions, speeds, decay = np.random.default_rng(seed), PLACES.copy(), np.zeros(COUNT), np.exp(-STEP / _LAGS)
    samples = 0

    def drive(commands: Array) -> Array:
        nonlocal samples
        speeds[COUNT // 2] += _PUSH * (samples == push_at)
        speeds[:] += 0.003 * rng.standard_normal(COUNT)  # the floor is uneven
        positions[:] += STEP * commands + _LAGS * (1 - decay) * (speeds - commands)
        speeds[:] = commands + decay * (speeds - commands)
        samples += 1
        return positions + NOISE * rng.standard_normal(COUNT)

    return drive, PLACES.copy()


def designed(seed: int) -> dh.Controller:
    return dh.synthesize(network(), logged(network(), *robots(seed), samples=1500, seed=seed))


def consensus(gain: float) -> Law:
    """Each robot moves towards the middle of its neighbours, and the leader towards its place too."""
    gaps = np.diff(np.eye(COUNT), axis=0)
    coupling = gaps.T @ gaps + np.diag(np.arange(COUNT) == COUNT - 1)
    return lambda y, target: np.clip(gain * coupling @ (target - y), -FASTEST, FASTEST)


def push_figures(law: Law, seed: int) -> dict[str, float]:
    readings, commands = run(law, *robots(seed, push_at=30), np.tile(PLACES, (230, 1)))
    spacing = np.abs(np.diff(readings - PLACES, axis=1))
    return {"peak": spacing.max(), "command": np.abs(commands).max(), "left": spacing[-30:].max()}


def compared(seed: int) -> tuple[dh.Controller, dict[str, float], dict[str, float]]:
    """The consensus gain is the one that gives the same peak command."""
    controller = designed(seed)
    ours = push_figures(law_of(controller, network()), seed)
    gain = brentq(lambda gain: push_figures(consensus(gain), seed)["command"] - 0.9999 * ours["command"], 0.01, 50)
    slope = (0.1 * np.eye(COUNT)[COUNT // 2]).tolist()
    loaded = [load_error(law, *robots(seed), slope, STEP) for law in (law_of(controller, network()), consensus(gain))]
    return controller, ours | loaded[0], push_figures(consensus(gain), seed) | loaded[1]
