"""Measuring |z| / |(w, v)| over a simulated closed loop that starts at rest."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._simulation.simulator import Simulator


class GainMeter:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._integrals = {name: np.zeros(len(own.integrators)) for name, own in simulator.network.structures.items()}
        self._output = self._noise = 0.0
        self.steps = 0

    def add(self, inputs: Mapping[str, Array]) -> None:
        """Call before the simulator steps with these inputs."""
        plant = self._simulator
        for name, own in plant.network.structures.items():
            z = own.Cz.dot(
                np.concatenate(
                    [plant.x[name], *(plant.x[other] for other in own.neighbors), inputs[name] - plant.u0[name]]
                )
            )
            self._output += z.dot(z)
            self._noise += plant.w[name].dot(plant.w[name]) + plant.v[name].dot(plant.v[name])
            if own.integrators:
                self._output += np.sum((own.integral_weights @ self._integrals[name]) ** 2)
                self._integrals[name] += own.integration @ (own.C @ plant.x[name] + own.Dv @ plant.v[name])
        self.steps += 1

    @property
    def gain(self) -> float | None:
        """None without noise, when there is nothing to measure."""
        return float(np.sqrt(self._output / self._noise)) if self._noise else None
