"""Mobile bases of three kinds on one floor, each with odometry of its own. They share no code with dhinf_ros."""

import json
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

import dhinf_ros as dh
from dhinf_ros._arrays import Array

STEP, WHEELBASE, RADIUS, NOISE = 0.1, 0.33, 0.15, 0.002
DRIVE, OMNI, CAR = "differential_drive", "omnidirectional", "ackermann"
TOPS = {
    DRIVE: {"v": 0.26, "omega": 1.8},
    OMNI: {"vx": 0.4, "vy": 0.4, "omega": 1.5},
    CAR: {"v": 0.6, "steering": 0.5},
}
_ACCELERATIONS = np.array([2.0, 2.0, 4.0])
_SUBSTEPS = 4
Commands = list[list[float]]
"""Each robot's, in the order of its inputs."""


class Bases:
    """Drives with unequal lags and gains and a limited acceleration, whose odometry is one sample late.

    Attributes:
        poses: The true ones on the floor, as (robots, 3).
        origins: Those of their odometries, which start at zero.
        is_held: Whether each one's motors are off.
    """

    def __init__(self, kinds: Sequence[str], starts: Any, seed: int = 0) -> None:
        self.kinds = tuple(kinds)
        self.names = [f"robot{place + 1}" for place in range(len(kinds))]
        self.poses = np.array(starts, dtype=float)
        self.origins = self.poses.copy()
        self.is_held = np.zeros(len(kinds), dtype=bool)
        self._seen = self.poses.copy()
        self._twists = np.zeros((len(kinds), 3))
        self._is_car = np.array([kind == CAR for kind in kinds])
        self._rng = np.random.default_rng(seed)
        drawn = np.array(
            [np.random.default_rng(place).uniform((0.08, 0.9), (0.2, 1.05)) for place in range(len(kinds))]
        )
        self._lags, self._gains = drawn.T[:, :, None]

    def network(self, **keys: Any) -> dict[str, Any]:
        """With these further `keys` for every robot, or for one under its name."""
        common = {key: value for key, value in keys.items() if key not in self.names}
        subsystems = {}
        for name, kind, origin in zip(self.names, self.kinds, self.origins, strict=True):
            subsystems[name] = {
                "vehicle": kind,
                "outputs": ["x", "y", "yaw"],
                "inputs": list(TOPS[kind]),
                "limits": {signal: [-top, top] for signal, top in TOPS[kind].items()},
                "start_pose": origin.tolist(),
                "excitation": "auto",
                **({"wheelbase": WHEELBASE} if kind == CAR else {}),
                **common,
                **keys.get(name, {}),
            }
        return {"sample_time": STEP, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}

    def read(self) -> Array:
        """Their odometries' poses, as (robots, 3)."""
        off = self._seen - self.origins
        points = (off[:, 0] + 1j * off[:, 1]) * np.exp(-1j * self.origins[:, 2])
        poses = np.column_stack([points.real, points.imag, off[:, 2]]) + NOISE * self._rng.standard_normal(off.shape)
        poses[:, 2] = np.angle(np.exp(1j * poses[:, 2]))
        return poses

    def step(self, commands: Commands) -> None:
        asked = np.array([one if len(one) == 3 else [one[0], 0.0, one[1]] for one in commands])
        asked *= self._gains * ~self.is_held[:, None]
        self._seen, step = self.poses.copy(), STEP / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            self._twists += step * ((asked - self._twists) / self._lags).clip(-_ACCELERATIONS, _ACCELERATIONS)
            ahead, aside, last = self._twists.T
            turns = step * np.where(self._is_car, ahead * np.tan(last * self._is_car) / WHEELBASE, last)
            moved = step * (ahead + 1j * aside) * np.exp(1j * (self.poses[:, 2] + turns / 2))
            self.poses = self.poses + np.column_stack([moved.real, moved.imag, turns])


@cache
def designed(kinds: tuple[str, ...], keys: str = "{}") -> dh.Controller:
    """From a minute of random driving, with the `keys` of `Bases.network` as JSON."""
    bases, rng = Bases(kinds, np.zeros((len(kinds), 3))), np.random.default_rng(1)
    readings, inputs = [], []
    for sample in range(600):
        if sample % 4 == 0:
            shares = [np.array([0.3, 0.7]) if kind == CAR else 0.25 for kind in kinds]
            tops = [share * np.array(list(TOPS[kind].values())) for share, kind in zip(shares, kinds, strict=True)]
            commands = [rng.uniform(-top, top).tolist() for top in tops]
            for command in (one for one, kind in zip(commands, kinds, strict=True) if kind == CAR):
                command[0] = (0.2 + command[0] / 2) * (-1) ** (sample // 60)
        readings.append(bases.read().ravel())
        inputs.append(np.concatenate(commands))
        bases.step(commands)
    network = bases.network(**json.loads(keys))
    return dh.synthesize(network, dh.log_from_arrays(network, np.array(readings), np.array(inputs)))


class Floor:
    """Bases under a runner, whose controller is `designed`. `keys` are as in `Bases.network`.

    Attributes:
        commands: Those of all samples so far.
        sensor: Turns the odometries' poses into what the runner is given.
    """

    def __init__(self, bases: Bases, **keys: Any) -> None:
        self.bases = bases
        following = {
            name: {key: own[key] for key in ("follows", "offset") if key in own}
            for name, own in keys.items()
            if name in bases.names
        }
        self.runner = designed(bases.kinds, json.dumps({name: own for name, own in following.items() if own})).runner(
            bases.network(**keys)
        )
        self.commands: list[Commands] = []
        self.sensor: Callable[[Array], Array] = lambda poses: poses

    def send_to(self, goals: Any) -> None:
        """Give the first so many robots these poses as set points."""
        pairs = zip(self.bases.names, goals, strict=False)
        self.runner.set_point({name: dict(zip(("x", "y", "yaw"), goal, strict=True)) for name, goal in pairs})

    def run(self, seconds: float) -> Array:
        """The true poses at each sample, as (samples, robots, 3)."""
        bases, poses = self.bases, []
        for _ in range(round(seconds / STEP)):
            readings = zip(bases.names, self.sensor(bases.read()).tolist(), strict=True)
            said = self.runner.step({name: {"x": x, "y": y, "yaw": yaw} for name, (x, y, yaw) in readings})
            self.commands.append([list(said[name].values()) for name in bases.names])
            poses.append(bases.poses)
            bases.step(self.commands[-1])
        return np.array(poses)


def closest(poses: Array) -> float:
    """The least distance between two robots' centres, for `poses` (samples, robots, 3)."""
    first, second = np.triu_indices(poses.shape[1], 1)
    return float(np.linalg.norm(poses[:, first, :2] - poses[:, second, :2], axis=-1).min())
