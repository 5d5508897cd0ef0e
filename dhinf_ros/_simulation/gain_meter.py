"""Measuring |z| / |(w, v)| over a simulated closed loop that starts at rest."""

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._simulation.simulator import Simulator, placed


class GainMeter:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator, owns = simulator, simulator.network.structures.values()
        n, outputs, integrators = len(simulator.x), [], []
        z, integrals = spans(len(own.Cz) for own in owns), spans(len(own.integrators) for own in owns)
        for own, rows, integral_rows in zip(owns, z, integrals, strict=True):
            columns = [
                *(simulator.xs[name] for name in (own.name, *own.neighbors)),
                slice(n + simulator.us[own.name].start, None),
            ]
            ends = np.cumsum([span.stop - span.start for span in columns[:-1]])
            outputs += [(rows, span, block) for span, block in zip(columns, np.hsplit(own.Cz, ends), strict=True)]
            integrators.append((integral_rows, simulator.ys[own.name], own.integral_weights @ own.integration))
        self._Cz = placed(outputs, z[-1].stop, n + len(simulator.u0))
        self._integration = placed(integrators, integrals[-1].stop, simulator.C.shape[0])
        self._integrals = np.zeros(integrals[-1].stop)
        self._output = self._noise = 0.0
        self.steps = 0

    def add(self, inputs: Array) -> None:
        """Call before the simulator steps with these inputs."""
        plant = self._simulator
        z = self._Cz.dot(np.concatenate((plant.x, inputs - plant.u0)))
        self._output += z.dot(z)
        self._noise += plant.w.dot(plant.w) + plant.v.dot(plant.v)
        if len(self._integrals):
            self._output += self._integrals.dot(self._integrals)
            self._integrals += self._integration.dot(plant.C.dot(plant.x) + plant.Dv.dot(plant.v))
        self.steps += 1

    @property
    def gain(self) -> float | None:
        """None without noise, when there is nothing to measure."""
        return float(np.sqrt(self._output / self._noise)) if self._noise else None
