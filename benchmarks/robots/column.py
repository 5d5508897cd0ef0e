"""A column of robots that each follow the one ahead: on rails, or as differential drives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import dhinf_ros as dh
from benchmarks.plants.loop import Plant
from benchmarks.robots import motion
from benchmarks.robots.motion import Tracker
from dhinf_ros._arrays import Array

STEP, GAP, RADIUS, SPEED, SAMPLES = 0.1, 0.8, 2.0, 0.3, 500
_TOPS = {"v": 0.5, "omega": 2.0}
_FIELDS = {
    "x": "pose.pose.position.x",
    "y": "pose.pose.position.y",
    "yaw": "pose.pose.orientation.yaw",
    "v": "linear.x",
    "omega": "angular.z",
}


@dataclass(frozen=True)
class Column:
    """Differential drives go round a circle, so that their yaw wraps. `noise` is that of each reading."""

    count: int
    steers: bool = False
    noise: float = 0.001

    @property
    def tops(self) -> Array:
        return np.tile(list(_TOPS.values())[: 1 + self.steers], self.count)

    def network(self) -> dict[str, Any]:
        outputs, inputs = (["x", "y", "yaw"], ["v", "omega"]) if self.steers else (["x"], ["v"])
        subsystems: dict[str, Any] = {}
        for i in range(self.count):
            name = f"robot{i + 1}"
            subsystems[name] = {
                "outputs": outputs,
                "inputs": inputs,
                "limits": {one: [-_TOPS[one], _TOPS[one]] for one in inputs},
                "excitation": {"kind": "binary", "amplitude": {one: _TOPS[one] / 4 for one in inputs}, "bandwidth": 1},
                "topics": {
                    one: {"topic": f"/{name}/{'cmd_vel' if one in inputs else 'odom'}", "field": _FIELDS[one]}
                    for one in outputs + inputs
                },
            }
            on_rails = {"operating_point": {"x": -GAP * i}, "baseline": {"gains": {"v": {"x": -0.3}}}}
            subsystems[name] |= {"vehicle": "differential_drive"} if self.steers else on_rails
            subsystems[name] |= {"follows": f"robot{i}"} if i else {}
        return {"sample_time": STEP, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}

    def _poses(self, travelled: Array) -> Array:
        """As (samples, robots, 3), where the first robot has come so far."""
        arc = travelled[:, None] - GAP * np.arange(self.count)
        if not self.steers:
            return np.stack([arc, 0 * arc, 0 * arc], axis=-1)
        yaw = arc / RADIUS
        return np.stack([RADIUS * np.sin(yaw), RADIUS * (1 - np.cos(yaw)), yaw], axis=-1)

    def route(self, speed: float = SPEED) -> Array:
        """From rest, with a row of outputs for each sample."""
        poses = self._poses(speed * motion.eased(STEP * np.arange(SAMPLES + 100), 4.0))
        return poses[..., : 3 if self.steers else 1].reshape(len(poses), -1)

    def plant(self, seed: int, push_at: int = -1, stall: range = range(0)) -> tuple[Plant, Array]:
        """A push adds 0.3 m/s to the first robot's speed. Its motors are off in the samples of a `stall`."""
        rng, samples = np.random.default_rng(seed), iter(range(10**9))
        lags, gains = np.random.default_rng(0).uniform((0.15, 0.9), (0.3, 1.1), (self.count, 2, 2)).transpose(2, 0, 1)
        poses, twists = self._poses(np.zeros(1))[0], np.zeros((self.count, 2))

        def read() -> Array:
            seen = poses + self.noise * rng.standard_normal(poses.shape)
            seen[:, 2] = np.angle(np.exp(1j * seen[:, 2]))
            return seen[:, : 3 if self.steers else 1].ravel()

        def drive(commands: Array) -> Array:
            sample, asked = next(samples), np.zeros(twists.shape)
            asked[:, : 1 + self.steers] = commands.reshape(self.count, -1)
            asked[0] *= sample not in stall
            twists[0, 0] += 0.3 * (sample == push_at)
            for _ in range(5):
                twists[:] += (gains * asked - twists) * -np.expm1(-STEP / 5 / lags)
                way = twists[:, 0] * np.exp(1j * poses[:, 2])
                poses[:] += STEP / 5 * np.column_stack([way.real, way.imag, twists[:, 1]])
            return read()

        return drive, read()

    def designed(self, seed: int) -> dh.Controller:
        return motion.designed(self.network(), *self.plant(seed), 800, seed)

    def tracker(self, controller: dh.Controller, speed: float = SPEED) -> Tracker:
        return motion.following(controller, self.network(), self.route(speed))

    def places(self, rows: Array) -> Array:
        """From rows of outputs to complex positions (samples, robots)."""
        outputs = rows.reshape(len(rows), self.count, -1)
        return np.asarray(outputs[..., 0] + (1j * outputs[..., 1] if self.steers else 0))

    def figures(self, readings: Array, commands: Array) -> dict[str, float]:
        """The error is that of the readings, so it holds their noise."""
        error = motion.rms(np.abs(self.places(readings) - self.places(self.route())[: len(readings)]))
        return {"error, mm": 1e3 * error, "movement": motion.movement(commands, self.tops)}

    def peaks_after_a_push(self, controller: dh.Controller) -> Array:
        """What a push adds to each gap at most, from the front. Noise would hide the small ones, so there is none."""
        quiet, gaps = Column(self.count, self.steers, noise=0), []
        for push_at in (-1, 50):
            readings, _ = motion.driven(self.tracker(controller, speed=0), *quiet.plant(0, push_at), 300)
            gaps.append(np.abs(np.diff(self.places(readings), axis=1)))
        return np.asarray(np.abs(gaps[1] - gaps[0]).max(axis=0))
