"""Measuring |z| / |(w, v)| over a simulated closed loop that starts at rest."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.runtime.stages import Actuator
from dhinf_ros._controller.runtime.stepping import Stepper, step_together
from dhinf_ros._network.memory import NO_MEMORY
from dhinf_ros._network.model import Network, Structure
from dhinf_ros._network.plant import Plant
from dhinf_ros._protocol.phases.experiment import generator
from dhinf_ros._simulation.simulator import Simulator, placed


class GainMeter:
    """`structures` give z, if it is not that of the network file.

    With unlogged states the sensors' noise is part of the innovation that gamma is about, so it counts as noise here.
    """

    def __init__(self, simulator: Simulator, structures: Mapping[str, Structure] | None = None) -> None:
        self._simulator = simulator
        owns = [
            replace(own, memory=NO_MEMORY, input_delay=0)
            for own in (structures or simulator.network.structures).values()
        ]
        n, m = len(simulator.x), len(simulator.u0)
        known, z = spans(own.known_size for own in owns), spans(len(own.known.z_k) for own in owns)
        # Both matrices act on (x, u, y, the known states).
        first_known, outputs, update = n + m + simulator.C.shape[0], [], []
        for own, rows, states in zip(owns, z, known, strict=True):
            inputs, own_known = slice(n + simulator.us[own.name].start, None), slice(first_known + states.start, None)
            members = [simulator.xs[name] for name in (own.name, *own.neighbors)]
            blocks = np.hsplit(own.known.z_direct, np.cumsum([span.stop - span.start for span in members]))
            outputs += [(rows, span, block) for span, block in zip([*members, inputs], blocks, strict=True)]
            outputs.append((rows, own_known, own.known.z_k))
            update += [(states, own_known, own.known.A), (states, inputs, own.known.Bu)]
            update += [(states, slice(n + m + simulator.ys[name].start, None), By) for name, By in own.known.By.items()]
        self._Cz = placed(outputs, z[-1].stop, first_known + known[-1].stop)
        self._update = placed(update, known[-1].stop, first_known + known[-1].stop)
        self._known = np.zeros(known[-1].stop)
        self._output = self._noise = 0.0
        self.steps = 0

    def add(self, inputs: Array) -> None:
        """Call before the simulator steps with these inputs."""
        plant = self._simulator
        y = plant.C.dot(plant.x) + plant.Dv.dot(plant.v)
        if not plant.shows_state:
            error = plant.sensor_error
            y += plant.C.dot(error)
            self._noise += error.dot(error)
        signals = np.concatenate((plant.x, inputs - plant.u0, y, self._known))
        z, self._known = self._Cz.dot(signals), self._update.dot(signals)
        self._output += z.dot(z)
        self._noise += plant.w.dot(plant.w) + plant.v.dot(plant.v)
        self.steps += 1

    @property
    def gain(self) -> float | None:
        """None without noise, when there is nothing to measure."""
        return float(np.sqrt(self._output / self._noise)) if self._noise else None


def gain_from_rest(
    network: Network, plant: Plant, controller: NetworkController, steps: int, seed: int, loss: float = 0.0
) -> float | None:
    """|z| / |(w, v)| over `steps` samples, in each of which a message is lost with the probability `loss`.

    The controller must have the network file's operating point, which is where the plant rests.
    """
    simulator = Simulator(network, plant, seed)
    simulator.rest(exogenous=False)
    meter = GainMeter(simulator, controller.structures)
    parts = {name: controller.parts[name] for name in network.names}
    steppers = {name: Stepper(ActiveModel(network, part)) for name, part in parts.items()}
    actuators = {name: Actuator(own, switches=False) for name, own in network.subsystems.items()}
    chances = {name: generator(seed, name, "loss") for name in parts}
    y0 = {name: part.structure.C @ part.point[: part.structure.n] for name, part in parts.items()}
    for name, actuator in actuators.items():
        actuator.last = simulator.u0[simulator.us[name]]
    for _ in range(steps):
        measured = simulator.measured()
        y = {name: measured[simulator.ys[name]] - y0[name] for name in parts}
        lost = {name: {other for other in network.graph[name] if chances[name].random() < loss} for name in parts}
        for name, wanted in step_together(steppers, y, controller.claim.exchanges, lost).items():
            u0 = simulator.u0[simulator.us[name]]
            u = actuators[name].limited(u0 + wanted)
            if actuators[name].saturated:
                steppers[name].advance(u - u0, u0 + wanted - u)
            else:
                steppers[name].advance()
        inputs = np.concatenate([actuator.last for actuator in actuators.values()])
        meter.add(inputs)
        simulator.step(inputs)
    return meter.gain
