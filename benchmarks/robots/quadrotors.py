"""Three quadrotors of the `rotorpy` package under velocity commands, in a triangle that climbs a helix."""

from functools import cache
from typing import Any

import numpy as np
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

import dhinf_ros as dh
from benchmarks.plants.loop import Plant
from benchmarks.robots import motion
from benchmarks.robots.motion import Tracker
from dhinf_ros._arrays import Array

STEP, FASTEST, NOISE, SAMPLES = 0.05, 2.5, 0.002, 400
SLOTS = np.array([[0.0, 0, 2], [-1, 0.8, 2], [-1, -0.8, 2]])
_MASSES = (1.0, 1.1, 0.92)  # times the maker's
_GUST, _GUST_SAMPLES = np.array([4.0, 2.0, 0.0]), range(160, 220)  # m/s, on the leader
_GAINS = (0.75, 1.0, 1.5, 2.0, 3.0)


def network() -> dict[str, Any]:
    subsystems = {}
    for number, slot in enumerate(SLOTS.tolist(), 1):
        subsystems[f"quad{number}"] = {
            "outputs": list("xyz"),
            "inputs": [f"v{axis}" for axis in "xyz"],
            "operating_point": dict(zip("xyz", slot, strict=True)),
            "limits": {f"v{axis}": [-FASTEST, FASTEST] for axis in "xyz"},
            "baseline": {"gains": {f"v{axis}": {axis: -0.5} for axis in "xyz"}},
            "excitation": {"kind": "binary", "amplitude": 0.12, "bandwidth": 2},
        } | ({"follows": "quad1"} if number > 1 else {})
    return {"sample_time": STEP, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}


def flock(seed: int, gusty: bool = False) -> tuple[Plant, Array]:
    rng, samples = np.random.default_rng(seed), iter(range(10**9))
    crafts = [
        Multirotor(quad_params | {"mass": share * quad_params["mass"]}, control_abstraction="cmd_vel")
        for share in _MASSES
    ]
    states = [
        {"x": slot, "q": np.eye(4)[3], "rotor_speeds": np.full(4, np.sqrt(craft.mass * craft.g / 4 / craft.k_eta))}
        | dict.fromkeys(("v", "w", "wind"), np.zeros(3))
        for slot, craft in zip(SLOTS, crafts, strict=True)
    ]

    def fly(commands: Array) -> Array:
        states[0]["wind"] = _GUST * (next(samples) in _GUST_SAMPLES and gusty)
        for i, (craft, velocity) in enumerate(zip(crafts, commands.reshape(-1, 3), strict=True)):
            for _ in range(5):  # the attitude loop runs at 100 Hz
                states[i] = craft.step(states[i], {"cmd_v": velocity}, STEP / 5)
        return np.concatenate([state["x"] for state in states]) + NOISE * rng.standard_normal(SLOTS.size)

    return fly, SLOTS.ravel()


def helix() -> Array:
    angle = 0.6 * motion.eased(STEP * np.arange(SAMPLES + 100), 3.0)
    centre = np.column_stack([1.5 * np.sin(angle), 1.5 - 1.5 * np.cos(angle), 0.3 * angle])
    return np.asarray(centre[:, None] + SLOTS).reshape(len(angle), -1)


def consensus(gain: float) -> Tracker:
    """The path's velocity is fed forward. Each pulls towards its neighbours, and the leader towards its slot too."""
    wanted = helix()
    speeds = np.gradient(wanted, STEP, axis=0)
    coupling = np.kron([[3, -1, -1], [-1, 1, 0], [-1, 0, 1]], np.eye(3))
    return lambda k, y: (speeds[k] + gain * coupling @ (wanted[k] - y)).clip(-FASTEST, FASTEST)


def _flown(tracker: Tracker, seed: int, gusty: bool) -> tuple[Array, Array]:
    """The followers' distances from their places beside the leader, and the commands."""
    readings, commands = motion.driven(tracker, *flock(seed, gusty), SAMPLES)
    errors = (readings - helix()[:SAMPLES]).reshape(SAMPLES, -1, 3)
    return np.linalg.norm(errors[:, 1:] - errors[:, :1], axis=2), commands


def figures(calm: Tracker, windy: Tracker, seed: int) -> dict[str, float]:
    (shape, commands), (blown, _) = _flown(calm, seed, False), _flown(windy, seed, True)
    return {
        "shape error, mm": 1e3 * motion.rms(shape),
        "the same with a gust": 1e3 * motion.rms(blown),
        "its peak": 1e3 * blown.max(),
        "movement": motion.movement(commands, FASTEST),
    }


@cache
def best_gain() -> float:
    """The consensus gain with the least error in the gust, on the true plant."""
    return min(_GAINS, key=lambda gain: motion.rms(_flown(consensus(gain), 0, True)[0]))


def compared(seed: int) -> tuple[dh.Controller, dict[str, float], dict[str, float]]:
    controller, usual = motion.designed(network(), *flock(seed), 1200, seed), consensus(best_gain())
    calm, windy = (motion.following(controller, network(), helix()) for _ in range(2))
    return controller, figures(calm, windy, seed), figures(usual, usual, seed)
