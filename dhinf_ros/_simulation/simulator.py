"""Stepping a true plant with noise, and making a log of it."""

from collections.abc import Iterator, Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._logs.transitions import Log, unbroken
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._protocol.actuator import Actuator
from dhinf_ros._protocol.experiment import Experiment, generator
from dhinf_ros._simulation.plant import Plant, PlantNoise

_BLOCK = 64
DEFAULT_NOISE = 0.01
"""The ball's radius where neither the plant file nor the network states one."""


def in_ball(rng: np.random.Generator, count: int, size: int, radius: float) -> Array:
    """`count` points, uniform in a ball of `size` dimensions."""
    directions = rng.standard_normal((count, size))
    lengths = radius * rng.random((count, 1)) ** (1 / max(size, 1))
    return directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)


def _noise(rng: np.random.Generator, own: Subsystem, noise: PlantNoise, bound: float) -> Iterator[tuple[Array, ...]]:
    """Each sample's w, v, sensor error and exogenous signals, drawn a block at a time."""
    n, memory = own.structure.n, noise.correlation
    w = np.zeros(n)
    while True:
        if noise.kind == "ball":  # this mix stays within the ball
            ws = (1 - abs(memory)) * in_ball(rng, _BLOCK, n, bound)
        else:
            ws = np.sqrt(1 - memory**2) * bound * rng.standard_normal((_BLOCK, n))
        for row in ws if memory else ():
            row += memory * w
            w = row
        v, errors = (
            in_ball(rng, _BLOCK, own.structure.sensor_noises, bound),
            in_ball(rng, _BLOCK, n, noise.sensor_error),
        )
        yield from zip(ws, v, errors, rng.standard_normal((_BLOCK, len(own.keys.exogenous))), strict=True)


class Simulator:
    """Values go in and out in the user's units. `v`, `w` and `sensed` belong to the current sample."""

    def __init__(self, network: Network, plant: Plant, seed: int) -> None:
        self.network, self.plant = network, plant
        self._x0 = {name: own.stated_point(own.structure.states) for name, own in network.subsystems.items()}
        self.u0 = {name: own.stated_point(own.structure.inputs) for name, own in network.subsystems.items()}
        self._noises = {}
        for name, true in plant.items():
            noise, exogenous = network.subsystems[name].noise, network.subsystems[name].keys.exogenous
            stated = noise.bound if noise.model in ("energy", "per_sample") else DEFAULT_NOISE
            if noise.joint:
                stated /= np.sqrt(len(plant))
            bound = stated if true.noise.bound is None else true.noise.bound
            self._noises[name] = _noise(generator(seed, name, "noise"), network.subsystems[name], true.noise, bound)
            if true.E is not None and true.E.shape[1] != len(exogenous):
                raise BadInput(f"plant: {name}.E has {true.E.shape[1]} column(s), expected {len(exogenous)}")
        self.rest()

    def rest(self, exogenous: bool = True) -> None:
        """Put the plant at its operating point. Exogenous signals are white, or else zero from now on."""
        self.x = {name: np.zeros(len(x0)) for name, x0 in self._x0.items()}
        self._delayed = {name: np.zeros(len(u0)) for name, u0 in self.u0.items()}
        self._exogenous_on = exogenous
        self._draw()

    def _draw(self) -> None:
        self.w, self.v, self.sensed, self.exogenous = {}, {}, {}, {}
        for name, noise in self._noises.items():
            self.w[name], self.v[name], error, exogenous = next(noise)
            self.sensed[name] = self._x0[name] + self.x[name] + error
            self.exogenous[name] = exogenous if self._exogenous_on else 0 * exogenous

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
