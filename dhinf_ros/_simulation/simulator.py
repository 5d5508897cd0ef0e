"""Stepping a true plant with noise, and making a log of it."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._logs.transitions import Log, unbroken
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.actuator import Actuator
from dhinf_ros._protocol.experiment import Experiment, generator
from dhinf_ros._simulation.plant import Plant

DEFAULT_NOISE = 0.01
"""The ball's radius where neither the plant file nor the network states one."""


def in_ball(rng: np.random.Generator, size: int, radius: float) -> Array:
    if not size:
        return np.zeros(0)
    direction = rng.standard_normal(size)
    return direction * (radius * rng.random() ** (1 / size) / np.sqrt(direction.dot(direction)))


class Simulator:
    """Values go in and out in the user's units. `v`, `w` and `sensed` belong to the current sample."""

    def __init__(self, network: Network, plant: Plant, seed: int) -> None:
        self.network, self.plant = network, plant
        self._rngs = {name: generator(seed, name, "noise") for name in plant}
        self._x0 = {name: own.stated_point(own.structure.states) for name, own in network.subsystems.items()}
        self.u0 = {name: own.stated_point(own.structure.inputs) for name, own in network.subsystems.items()}
        self._bounds = {}
        for name, true in plant.items():
            noise, exogenous = network.subsystems[name].noise, network.subsystems[name].keys.exogenous
            stated = noise.bound if noise.model in ("energy", "per_sample") else DEFAULT_NOISE
            if noise.joint:
                stated /= np.sqrt(len(plant))
            self._bounds[name] = stated if true.noise.bound is None else true.noise.bound
            if true.E is not None and true.E.shape[1] != len(exogenous):
                raise BadInput(f"plant: {name}.E has {true.E.shape[1]} column(s), expected {len(exogenous)}")
        self.rest()

    def rest(self, exogenous: bool = True) -> None:
        """Put the plant at its operating point. Exogenous signals are white, or else zero from now on."""
        self.x = {name: np.zeros(len(x0)) for name, x0 in self._x0.items()}
        self.w = dict(self.x)
        self._delayed = {name: np.zeros(len(u0)) for name, u0 in self.u0.items()}
        self._exogenous_on = exogenous
        self._draw()

    def _draw(self) -> None:
        self.v, self.sensed, self.exogenous = {}, {}, {}
        for name, true in self.plant.items():
            rng, own, bound = self._rngs[name], self.network.subsystems[name], self._bounds[name]
            n, memory = own.structure.n, true.noise.correlation
            if true.noise.kind == "ball":  # this mix stays within the ball
                self.w[name] = memory * self.w[name] + (1 - abs(memory)) * in_ball(rng, n, bound)
            else:
                self.w[name] = memory * self.w[name] + np.sqrt(1 - memory**2) * bound * rng.standard_normal(n)
            self.v[name] = in_ball(rng, own.structure.sensor_noises, bound)
            self.sensed[name] = self._x0[name] + self.x[name]
            if true.noise.sensor_error:
                self.sensed[name] += in_ball(rng, n, true.noise.sensor_error)
            self.exogenous[name] = rng.standard_normal(len(own.keys.exogenous)) * self._exogenous_on

    def measured(self, name: str) -> Array:
        own = self.network.structures[name]
        return own.C.dot(self.sensed[name]) + own.Dv.dot(self.v[name])

    def step(self, inputs: Mapping[str, Array]) -> None:
        following = {}
        for name, true in self.plant.items():
            u = inputs[name] - self.u0[name]
            if self.network.structures[name].input_delay:
                u, self._delayed[name] = self._delayed[name], u
            following[name] = (
                sum(block.dot(self.x[other]) for other, block in true.A.items()) + true.B.dot(u) + self.w[name]
            )
            if true.E is not None:
                following[name] += true.E.dot(self.exogenous[name])
            if not following[name].dot(following[name]) < 1e100:
                raise DhinfError(
                    f"the simulated state of {name} diverged; an unstable plant needs a baseline controller"
                )
        self.x = following
        self._draw()


def simulated_log(network: Network, plant: Plant, samples: int, seed: int) -> Log:
    """The experiment that the nodes would run, with no ROS."""
    simulator = Simulator(network, plant, seed)
    experiments = {name: Experiment(own, seed) for name, own in network.subsystems.items()}
    actuators = {name: Actuator(own) for name, own in network.subsystems.items()}
    rows = np.empty((samples + 1, len(network.signals)))
    for row in rows:
        states = simulator.sensed
        inputs = {name: actuators[name].limited(experiments[name].excited(states[name])) for name in plant}
        row[:] = np.concatenate(
            [part for name in plant for part in (states[name], inputs[name], simulator.exogenous[name])]
        )
        simulator.step(inputs)
    return unbroken(network.signals, rows.T)
