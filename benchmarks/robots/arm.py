"""A six-joint arm in MuJoCo with gravity compensated, under speed commands or torques, on sines of 1 rad."""

from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

import dhinf_ros as dh
from benchmarks.plants.loop import Plant
from benchmarks.robots import motion
from benchmarks.robots.motion import Tracker
from dhinf_ros._arrays import Array

STEP, COUNTS, SAMPLES = 0.02, 65536, 1000
JOINTS = ("pan", "lift", "elbow", "pitch", "yaw", "roll")
POSE = np.array([0.0, -1.0, 1.2, -0.8, 0.6, 0.0])
_AXES = ("0 0 1", "0 1 0", "0 1 0", "0 1 0", "0 0 1", "1 0 0")
_LENGTHS = (0.1, 0.35, 0.3, 0.08, 0.08, 0.06)
_MASSES = (2.0, 3.0, 1.6, 0.7, 0.6, 0.3)
_ROTORS = np.array([1.2, 1.2, 0.6, 0.12, 0.12, 0.08])  # inertias behind gears of about 100 to 1
_TORQUES = np.array([60.0, 60.0, 30.0, 8.0, 8.0, 5.0])
_FASTEST = 3.0
_DRIVE_LAG = 0.04  # seconds of a speed loop that turns its rotor alone
_PERIODS = np.array([7.0, 6.2, 5.3, 4.6, 4.1, 3.7])


@dataclass(frozen=True)
class Arm:
    """`command` is `speed` or `torque`."""

    command: str
    response_time: float | None = None

    @property
    def tops(self) -> Array:
        return _TORQUES if self.command == "torque" else np.full(len(JOINTS), _FASTEST)

    def _at_pose(self) -> tuple[mujoco.MjModel, mujoco.MjData]:
        bodies = drives = ""
        for i, joint in enumerate(JOINTS):
            bodies += (
                f'<body pos="{_LENGTHS[i - 1] * (i > 0)} 0 0" gravcomp="1">'
                f'<joint name="{joint}" axis="{_AXES[i]}" armature="{_ROTORS[i]}" damping="{2 * _ROTORS[i]}"/>'
                f'<geom type="capsule" fromto="0 0 0 {_LENGTHS[i]} 0 0" size="0.035" mass="{_MASSES[i]}" contype="0"/>'
            )
            kind = "motor" if self.command == "torque" else f'velocity kv="{_ROTORS[i] / _DRIVE_LAG}"'
            drives += f'<{kind} joint="{joint}" forcerange="{-_TORQUES[i]} {_TORQUES[i]}"/>'
        world = f"<worldbody>{bodies}{'</body>' * len(JOINTS)}</worldbody><actuator>{drives}</actuator>"
        model = mujoco.MjModel.from_xml_string(f'<mujoco><option timestep="0.002"/>{world}</mujoco>')
        data = mujoco.MjData(model)
        data.qpos[:] = POSE
        mujoco.mj_forward(model, data)
        return model, data

    def plant(self) -> tuple[Plant, Array]:
        model, data = self._at_pose()

        def drive(commands: Array) -> Array:
            data.ctrl[:] = commands
            mujoco.mj_step(model, data, round(STEP / model.opt.timestep))
            return np.round(data.qpos * COUNTS / (2 * np.pi)) * 2 * np.pi / COUNTS

        return drive, POSE.copy()

    def network(self) -> dict[str, Any]:
        """A chain, whose commands share one array, as on a forward controller of ros2_control."""
        subsystems = {}
        for i, (joint, top) in enumerate(zip(JOINTS, self.tops.tolist(), strict=True)):
            subsystems[joint] = {
                "outputs": ["angle"],
                "inputs": [self.command],
                "neighbors": list(JOINTS[:i][-1:]),
                "operating_point": {"angle": float(POSE[i]), self.command: 0},
                "limits": {self.command: [-top, top]},
                "baseline": {"gains": {self.command: {"angle": -top / 10}}},
                "excitation": {"kind": "binary", "amplitude": top / 10, "bandwidth": 6},
                "topics": {
                    "angle": {"topic": "/joint_states", "field": f"position[{joint}]"},
                    self.command: {"topic": "/forward_controller/commands", "field": f"data[{i}]"},
                },
            }
        keys = {"sample_time": STEP, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}
        return keys | ({"response_time": self.response_time} if self.response_time else {})

    def designed(self, seed: int) -> dh.Controller:
        return motion.designed(self.network(), *self.plant(), 1500, seed)

    def pid(self, response: float) -> Tracker:
        """With the reference's speed fed forward, by Skogestad's rule for this closed-loop time and delay in all.

        A speed drive counts as an integrator with a lag, and a torque as a double integrator with the joint's inertia.
        """
        model, data = self._at_pose()
        lightness = np.zeros((len(JOINTS), len(JOINTS)))
        mujoco.mj_solveM(model, data, lightness, np.eye(len(JOINTS)))
        if self.command == "torque":
            gain, integral, derivative = 1 / (4 * lightness.diagonal() * response**2), 4 * response, 4 * response
        else:
            gain, integral, derivative = 1 / response, 4 * response, _DRIVE_LAG
        wanted = sines()
        speeds = np.gradient(wanted, STEP, axis=0) * (self.command == "speed")
        total = before = np.zeros(len(JOINTS))

        def law(sample: int, y: Array) -> Array:
            nonlocal total, before
            error = wanted[sample] - y
            damped, before = error + derivative * (error - before) / STEP, error
            total = total + damped * STEP / integral
            return np.asarray(speeds[sample] + gain * (damped + total)).clip(-self.tops, self.tops)

        return law

    def figures(self, readings: Array, commands: Array) -> dict[str, float]:
        error = motion.rms(readings - sines()[: len(readings)])
        return {"error, mrad": 1e3 * error, "movement": motion.movement(commands, self.tops)}

    def tried(self, tracker: Tracker) -> dict[str, float]:
        return self.figures(*motion.driven(tracker, *self.plant(), SAMPLES))

    def compared(self, seed: int) -> tuple[dh.Controller, dict[str, float], dict[str, float]]:
        """The PID is at the rule's tight setting: its closed-loop time equals its delay of one sample."""
        controller = self.designed(seed)
        ours = motion.following(controller, self.network(), sines())
        return controller, self.tried(ours), self.tried(self.pid(2 * STEP))


def sines() -> Array:
    """From rest, and for longer than a trial lasts."""
    clock = motion.eased(STEP * np.arange(SAMPLES + 200), 2.0)
    return np.asarray(POSE + np.sin(2 * np.pi * clock[:, None] / _PERIODS))
