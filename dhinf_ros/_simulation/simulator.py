"""Stepping a true plant with noise and through its scenario, and making a log of it."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import BadInput, DhinfError, within
from dhinf_ros._network.course import checked_way
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._network.plant import DEFAULT_NOISE, Plant, TrueSubsystem
from dhinf_ros._protocol.phases.experiment import generator
from dhinf_ros._simulation.experiment import Sensed, experiment_log

_BLOCK, _MOST_DENSE = 64, 100_000
SetPointChanges = list[tuple[int, dict[str, Any]]]
"""New set points or trajectories, each after so many samples of control, in order."""


def in_ball(rng: np.random.Generator, count: int, size: int, radius: float) -> Array:
    """`count` points, uniform in a ball of `size` dimensions."""
    directions = rng.standard_normal((count, size))
    lengths = radius * rng.random((count, 1)) ** (1 / max(size, 1))
    return directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)


def _noise(rng: np.random.Generator, own: Subsystem, true: TrueSubsystem, bound: float) -> Iterator[tuple[Array, ...]]:
    """Blocks of w, v, sensor error and exogenous signals, with a row per sample."""
    n, noise = true.size, true.noise
    memory = noise.correlation
    w = np.zeros(n)
    while True:
        if noise.kind == "ball":  # this mix stays within the ball
            ws = (1 - abs(memory)) * in_ball(rng, _BLOCK, n, bound)
        else:
            ws = np.sqrt(1 - memory**2) * bound * rng.standard_normal((_BLOCK, n))
        for row in ws if memory else ():
            row += memory * w
            w = row
        v = in_ball(rng, _BLOCK, own.structure.sensor_noises, bound)
        errors = in_ball(rng, _BLOCK, own.structure.n, noise.sensor_error)
        exogenous = rng.standard_normal((_BLOCK, len(own.keys.exogenous)))
        if noise.sensor:
            errors += noise.sensor * rng.standard_normal(errors.shape)
        yield ws, v, errors, exogenous


def _ranges(network: Network, size_of: Callable[[Subsystem], int]) -> dict[str, slice]:
    return dict(zip(network.names, spans(map(size_of, network.subsystems.values())), strict=True))


def placed(blocks: Iterable[tuple[slice, slice, Array]], rows: int, columns: int) -> Any:
    """A network's matrix from its blocks: dense while that is faster, else sparse."""
    entries = []
    for down, across, block in blocks:
        i, j = np.nonzero(block)
        entries.append((block[i, j], down.start + i, across.start + j))
    values, i, j = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    if rows * columns > _MOST_DENSE:
        from scipy.sparse import csr_array

        return csr_array((values, (i, j)), shape=(rows, columns))
    matrix = np.zeros((rows, columns))
    matrix[i, j] = values
    return matrix


class _Driven:
    """A vehicle's true pose, and that pose as it is `sensed`."""

    def __init__(self, own: Subsystem, true: TrueSubsystem, rng: np.random.Generator) -> None:
        assert own.vehicle is not None
        self._vehicle, self._noise, self._rng = own.vehicle, true.noise.sensor, rng
        self._pose = np.array(true.pose or [0.0] * own.sensed.structure.n)
        if len(self._pose) != own.sensed.structure.n:
            raise BadInput(f"plant: {own.structure.name}.pose: expected a value for each of its outputs")
        self._odometry = np.zeros(own.structure.n)

    def move_to(self, odometry: Array) -> None:
        self._pose, self._odometry = self._vehicle.driven(self._pose, odometry - self._odometry), odometry.copy()
        self.sensed = self._pose + self._noise * self._rng.standard_normal(len(self._pose))


class Simulator:
    """Every signal is one vector for the whole network, in which `xs`, `us`, `ys`, `vs` and `es` locate a subsystem.

    `x` is the logged states' deviation from the operating point, and `sensed` those states as logged. `w` and `v`
    belong to this sample. `load` adds to the inputs that reach the plant.
    """

    def __init__(self, network: Network, plant: Plant, seed: int) -> None:
        self.network, owns = network, network.structures
        self.xs, self.us = _ranges(network, lambda own: own.structure.n), _ranges(network, lambda own: own.structure.m)
        self.ys = _ranges(network, lambda own: len(own.structure.C))
        self.vs = _ranges(network, lambda own: own.structure.sensor_noises)
        self.es = _ranges(network, lambda own: len(own.keys.exogenous))
        n, m, y, v, e = (ranges[network.names[-1]].stop for ranges in (self.xs, self.us, self.ys, self.vs, self.es))
        self._x0 = np.concatenate([own.stated_point(own.structure.states) for own in network.subsystems.values()])
        self.u0 = np.concatenate([own.stated_point(own.structure.inputs) for own in network.subsystems.values()])
        self._hidden = dict(zip(owns, spans(plant[name].size for name in owns), strict=True))
        size, self._lags = self._hidden[network.names[-1]].stop, max(true.delay for true in plant.values())
        # The state's update acts on (the state, the exogenous signals, u, and u of the samples before).
        update, noises = [], []
        for name, true in plant.items():
            own, rows = network.subsystems[name], self._hidden[name]
            stated = own.noise.bound if own.noise.model in ("energy", "per_sample") else DEFAULT_NOISE
            stated /= np.sqrt(len(plant)) if own.noise.joint else 1
            bound = stated if true.noise.bound is None else true.noise.bound
            noises.append(_noise(generator(seed, name, "noise"), own, true, bound))
            update += [(rows, self._hidden[other], block) for other, block in true.A.items()]
            for other, block in true.B.items():
                update.append((rows, slice(size + e + plant[other].delay * m + self.us[other].start, None), block))
            if true.E is not None:
                if true.E.shape[1] != (expected := len(own.keys.exogenous)):
                    raise BadInput(f"plant: {name}.E has {true.E.shape[1]} column(s), expected {expected}")
                update.append((rows, slice(size + self.es[name].start, None), true.E))
        self._update = placed(update, size, size + e + (1 + self._lags) * m)
        self._logged = placed(((self.xs[name], self._hidden[name], plant[name].logged) for name in owns), n, size)
        self._curves = {
            self.xs[name].start + place: points for name, true in plant.items() for place, points in true.curves.items()
        }
        self.shows_state = all(true.C is None for true in plant.values()) and not self._curves
        self._quanta = np.concatenate([np.full(own.n, plant[name].noise.quantum) for name, own in owns.items()])
        self._quantised, self.load = np.flatnonzero(self._quanta), np.zeros(m)
        self.C = placed(((self.ys[name], self.xs[name], own.C) for name, own in owns.items()), y, n)
        self.Dv = placed(((self.ys[name], self.vs[name], own.Dv) for name, own in owns.items()), y, v)
        self._noise = (
            row
            for blocks in zip(*noises, strict=True)
            for row in zip(*map(np.hstack, zip(*blocks, strict=True)), strict=True)
        )
        self._vehicles = {
            name: _Driven(own, plant[name], generator(seed, name, "pose"))
            for name, own in network.subsystems.items()
            if own.vehicle
        }
        self.rest()

    def reading(self, name: str) -> Array:
        """What a subsystem's sensors show: its logged states, or a vehicle's pose."""
        return self._vehicles[name].sensed if name in self._vehicles else self.sensed[self.xs[name]]

    def rest(self, exogenous: bool = True) -> None:
        """Put the plant at its operating point. Exogenous signals are white, or else zero from now on."""
        self._state, self._before = np.zeros(self._update.shape[0]), np.zeros(self._lags * len(self.u0))
        self._exogenous_on = exogenous
        self._draw()

    def _draw(self) -> None:
        self.w, self.v, error, exogenous = next(self._noise)
        self.x = self._state if self.shows_state else self._logged.dot(self._state)
        for place, points in self._curves.items():
            self.x[place] = np.interp(self.x[place], *points)
        self.sensed, self.exogenous = self._x0 + self.x + error, exogenous * self._exogenous_on
        for name, vehicle in self._vehicles.items():
            vehicle.move_to(self.x[self.xs[name]])
        if len(self._quantised):
            quanta = self._quanta[self._quantised]
            self.sensed[self._quantised] = quanta * np.round(self.sensed[self._quantised] / quanta)

    @property
    def sensor_error(self) -> Array:
        """What the sensors add to the logged states in this sample."""
        return self.sensed - self._x0 - self.x

    def measured(self) -> Array:
        """The whole network's y."""
        return self.C.dot(self.sensed) + self.Dv.dot(self.v)

    def step(self, inputs: Array) -> None:
        line = np.concatenate((inputs - self.u0 + self.load, self._before))
        self._state = self._update.dot(np.concatenate((self._state, self.exogenous, line))) + self.w
        self._before = line[: len(self._before)]
        if not self._state.dot(self._state) < 1e100:
            name = max(self._hidden, key=lambda name: np.abs(self._state[self._hidden[name]]).max())
            raise DhinfError(f"the simulated state of {name} diverged; an unstable plant needs a baseline controller")
        self._draw()


def simulated_log(network: Network, plant: Plant, samples: int | None, seed: int) -> Log:
    """The experiment that the nodes would run, with no ROS. With no number of `samples`, it takes its own."""
    simulator = Simulator(network, plant, seed)

    def advance(inputs: Array | None) -> list[Sensed]:
        if inputs is not None:
            simulator.step(inputs)
        return [
            Sensed(
                simulator.sensed[simulator.xs[name]], simulator.reading(name), simulator.exogenous[simulator.es[name]]
            )
            for name in network.names
        ]

    return experiment_log(network, advance, samples, seed)


def runs_unbroken(plant: Plant) -> bool:
    """Whether a simulation lets control take over the moving plant, and does not put it at rest first."""
    return any(true.scenario or true.curves or true.C is not None for true in plant.values())


class Scenario:
    """An event takes effect at the first sample at or after its time. Raises `BadInput` for one that cannot."""

    def __init__(self, network: Network, plant: Plant) -> None:
        self.set_points: dict[str, SetPointChanges] = {name: [] for name in network.names}
        self.loads: dict[str, list[tuple[int, dict[str, float]]]] = {name: [] for name in network.names}
        self._inputs = [(name, signal) for name, own in network.structures.items() for signal in own.inputs]
        for name, subsystem in network.subsystems.items():
            for event in plant[name].scenario:
                with within(f"plant: {name}.scenario: "):
                    subsystem.check_set_point(event.set_point)
                    if event.trajectory:
                        checked_way(subsystem, event.trajectory)
                step = math.ceil(round(event.time / network.sample_time, 6))
                self.set_points[name] += [(step, dict(move)) for move in (event.set_point, event.trajectory) if move]
                if event.load:
                    self.loads[name].append((step, event.load))

    def load_after(self, steps: int) -> Array:
        """What adds to the whole network's inputs once control has run for so many samples."""
        in_force = {
            (name, signal): value
            for name, changes in self.loads.items()
            for step, loads in changes
            if step <= steps
            for signal, value in loads.items()
        }
        return np.array([in_force.get(signal, 0.0) for signal in self._inputs])
