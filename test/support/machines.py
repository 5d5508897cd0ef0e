"""Joints under position commands and differential drives. They share no code with dhinf_ros."""

import math
from functools import cache

import numpy as np

import dhinf_ros as dh

STEP = 0.1


class Joints:
    """Two servos with a lag, which sag a little under their weight. They start far from their log."""

    names = ("shoulder", "elbow")
    outputs = ("q",)
    inputs = ("target",)
    SAG = 0.004
    RATE = 2.0

    def __init__(self, start=(1.5, -1.0)):
        self.true = np.array(start, dtype=float)[:, None]
        self.is_blocked = False
        self._rng = np.random.default_rng(0)

    @classmethod
    def network(cls):
        def joint(name):
            return {
                "outputs": ["q"],
                "inputs": ["target"],
                "limits": {"target": [-3, 3]},
                "rate_limits": {"target": cls.RATE},
                "excitation": {"amplitude": 0.1},
                "topics": {
                    "q": {"topic": "/joint_states", "field": f"position[{name}]"},
                    "target": {"topic": "/arm/joint_trajectory", "field": f"points[0].positions[{name}]"},
                },
            }

        return {
            "sample_time": STEP,
            "tuning": "auto",
            "accept": "approximate",
            "subsystems": {n: joint(n) for n in cls.names},
        }

    def read(self):
        return self.true + 0.0005 * self._rng.normal(size=self.true.shape)

    def step(self, commands):
        """`commands` has a row for each joint, of NaN for one that has had none."""
        if not self.is_blocked:
            self.true = self.true + np.nan_to_num(0.4 * (commands - self.SAG - self.true))


class Drives:
    """A leader and its follower. Each reports its pose from its `origins`, along the floor's axes."""

    names = ("leader", "follower")
    outputs = ("x", "y", "yaw")
    inputs = ("v", "omega")
    TOPS = (0.26, 1.8)

    def __init__(self, start=((1.5, 0, 0), (0.9, 0, 0))):
        self.true = np.array(start, dtype=float)
        self.origins = np.zeros(self.true.shape)
        self.is_blocked = False
        self._twists = np.zeros((2, 2))
        self._rng = np.random.default_rng(0)

    @classmethod
    def network(cls):
        def drive(name):
            fields = [
                "pose.pose.position.x",
                "pose.pose.position.y",
                "pose.pose.orientation.yaw",
                "linear.x",
                "angular.z",
            ]
            topics = [f"/{name}/odom"] * 3 + [f"/{name}/cmd_vel"] * 2
            return {
                "vehicle": "differential_drive",
                "outputs": list(cls.outputs),
                "inputs": list(cls.inputs),
                "limits": {signal: [-top, top] for signal, top in zip(cls.inputs, cls.TOPS, strict=True)},
                "excitation": {"amplitude": {"v": 0.06, "omega": 0.4}},
                "topics": {
                    signal: {"topic": topic, "field": field}
                    for signal, topic, field in zip(cls.outputs + cls.inputs, topics, fields, strict=True)
                },
            }

        subsystems = {"leader": drive("leader"), "follower": drive("follower") | {"follows": "leader"}}
        return {"sample_time": STEP, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}

    def read(self):
        seen = self.true - self.origins + 0.001 * self._rng.normal(size=self.true.shape)
        seen[:, 2] = (seen[:, 2] + math.pi) % math.tau - math.pi
        return seen

    def step(self, commands):
        """Only the leader is ever blocked."""
        asked = np.nan_to_num(commands) * [[not self.is_blocked], [True]]
        self._twists += 0.6 * (asked - self._twists)
        (speed, turn), yaw = self._twists.T, self.true[:, 2]
        self.true = self.true + STEP * np.column_stack([speed * np.cos(yaw), speed * np.sin(yaw), turn])


@cache
def designed(kind):
    """From random steps about zero."""
    machine, rng = kind(np.zeros(kind().true.shape).squeeze()), np.random.default_rng(1)
    sizes = np.array([0.07, 0.5] if kind is Drives else [0.3])
    commands = np.repeat(sizes * rng.uniform(-1, 1, (150, 2, len(sizes))), 3, axis=0)
    readings = []
    for command in commands:
        readings.append(machine.read())
        machine.step(command)
    log = dh.log_from_arrays(kind.network(), np.reshape(readings, (450, -1)), commands.reshape(450, -1))
    return dh.synthesize(kind.network(), log)


class Loop:
    """A machine under a runner. `commands` are those of all steps so far."""

    def __init__(self, machine, keys=None):
        self.machine = machine
        self.runner = designed(type(machine)).runner(keys or machine.network())
        self.commands = []

    def run(self, samples, sensor=lambda readings: readings):
        """The true outputs, as (samples, subsystems, outputs)."""
        machine, rows = self.machine, []
        for _ in range(samples):
            readings = zip(machine.names, sensor(machine.read()).tolist(), strict=True)
            said = self.runner.step({name: dict(zip(machine.outputs, own, strict=True)) for name, own in readings})
            self.commands.append([list(said[name].values()) for name in machine.names])
            machine.step(np.array(self.commands[-1]))
            rows.append(machine.true)
        return np.array(rows)
